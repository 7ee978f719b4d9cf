"""One capture, in every way that people save it."""

import bz2
import gzip
import io
import itertools
import lzma
import re
import struct
import zipfile

from support import sample, text_of
from wire import frames_of, since

EPOCH = 1_700_000_000

FRAMES = since(frames_of("short"), 0, 2.95)

TEXT = "".join(text_of(sample("short")).splitlines(keepends=True)[: len(FRAMES)])


def screen(frame):
    return f"can0  {frame.id:03X}   [{len(frame.data)}]  {frame.data.hex(' ').upper()}"


def gaps():
    return zip(FRAMES, [0, *(b.time - a.time for a, b in itertools.pairwise(FRAMES))], strict=True)


def asc(times, digits="02X"):
    return "".join(
        f"{stamp:11.6f} 1  {f.id:{digits}}   Rx   d {len(f.data)} {' '.join(format(b, digits) for b in f.data)}\n"
        for f, stamp in times
    )


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def pcap(link_type, wrap, order="<"):
    data = struct.pack(f"{order}IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type)
    for frame in FRAMES:
        for packet in wrap(frame):
            ticks = round(frame.time * 1e6)
            data += struct.pack(f"{order}4I", EPOCH + ticks // 10**6, ticks % 10**6, len(packet), len(packet)) + packet
    return data


def socketcan(frame, order):
    return struct.pack(f"{order}IB3x8s", frame.id, len(frame.data), frame.data)


def cooked(frame, kind):
    return struct.pack(">HHH8xH", kind, 280, 0, 0x0C) + socketcan(frame, "<")


ABSOLUTE = [(frame, frame.time) for frame in FRAMES]

SAVED = {
    "-ta": "".join(f" ({EPOCH + f.time:.6f})  {screen(f)}\n" for f in FRAMES),
    "-ta -N": "".join(f" ({EPOCH + f.time:.6f}000)  {screen(f)}\n" for f in FRAMES),
    "-td": "".join(f" ({gap:010.6f})  {screen(f)}\n" for f, gap in gaps()),
    "-tA over midnight": "".join(
        f" ({'2024-02-29 23:59:' if f.time < 1 else '2024-03-01 00:00:'}{(59 + f.time) % 60:09.6f})  {screen(f)}\n"
        for f in FRAMES
    ),
    "-a": "".join(
        f" ({f.time:010.6f})  {screen(f):42}   '{re.sub(rb'[^ -~]', b'.', f.data).decode()}'\n" for f in FRAMES
    ),
    "-c": "".join(f" \x1b[1m\x1b[34m({f.time:010.6f})  {screen(f)}\x1b[0m\n" for f in FRAMES),
    "-x with flags": TEXT.replace("TX - -", "TX B E"),
    "-i": re.sub(r" [0-9A-F]{2}\b", lambda match: f" {int(match[0], 16):08b}", TEXT),
    "-S": "".join(f" ({f.time:010.6f})  can0  {f.id:03X}   [{len(f.data)}]  {f.data[::-1].hex('`')}\n" for f in FRAMES),
    "-L": "".join(f"({EPOCH + f.time:.6f}) can0 {f.id:03X}#{f.data.hex().upper()} R\n" for f in FRAMES),
    "ASC": "date Sam Mai 30 15:06:13.191 2017\nbase hex  timestamps absolute\n" + asc(ABSOLUTE),
    "ASC with no header": asc(ABSOLUTE),
    "ASC relative": "base hex  timestamps relative\n" + asc(gaps()),
    "ASC decimal": "base dec  timestamps absolute\n" + asc(ABSOLUTE, "d"),
    "ASC decimal with no header": asc(ABSOLUTE, "d"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "BOM": TEXT.encode("utf-8-sig"),
    "PowerShell": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no BOM": TEXT.encode("utf-16-be"),
    "lower-case hex": re.sub(r"\b[0-9A-F]{2,3}\b", lambda match: match[0].lower(), TEXT),
    "collapsed spaces": re.sub(" +", " ", TEXT),
    "no-break spaces": TEXT.replace(" ", "\xa0"),
    "no-break spaces in Latin-1": TEXT.replace(" ", "\xa0").encode("latin-1"),
    "tabs": re.sub(" +", "\t", TEXT),
    "blank lines": TEXT.replace("\n", "\n\n"),
    "no last newline": TEXT.rstrip(),
    "pasted": f"```text\npi@voron:~ $ candump -tz -Ddex can0,#FFFFFFFF\n{TEXT}^C\npi@voron:~ $\n```\n",
    "NULs at the end": TEXT + "\0" * 200_000,
    "NULs in the middle": TEXT.replace(" (002.376593)", "\0" * 4096 + " (002.376593)"),
    "gzip": gzip.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "zip": zipped(mycanlog=TEXT),
    "zip with a log beside it": zipped(log="Starting Klippy...\n", mycanlog=gzip.compress(TEXT.encode())),
    "pcap": pcap(227, lambda frame: [socketcan(frame, ">")]),
    "big-endian pcap": pcap(227, lambda frame: [socketcan(frame, ">")], ">"),
    "cooked pcap": pcap(113, lambda frame: [cooked(frame, 1 if frame.id & 1 else 4)]),
    "cooked pcap with echoes": pcap(
        113, lambda frame: [cooked(frame, kind) for kind in ([1] if frame.id & 1 else [4, 5])]
    ),
}
