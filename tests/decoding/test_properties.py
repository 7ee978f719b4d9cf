"""Seeded properties: how input is cut makes no difference, repairs invent nothing, and no input breaks a parser."""

import gzip
import itertools
import json
import random
import zlib
from dataclasses import replace

import pytest
from firmware_images import IMAGES
from saved_captures import SAVED
from simulation import troubled_capture
from support import CAPTURES, analyze, decode, klipsniff, messages, sample, seeds
from wire import Frame, block, frames_of, save, since

from klipsniff.protocol.blocks import many_whole_blocks
from klipsniff.sources import chunks


def recut(frames, generator):
    """The same streams in the same order, in frames of random sizes."""
    result, run = [], []
    for frame in [*frames, None]:
        if run and (frame is None or frame.id != run[0].id or frame.id >= 0x3F0):
            data = b"".join(each.data for each in run)
            while data:
                size = 8 if run[0].id >= 0x3F0 else generator.randint(0, 8)
                result.append(replace(run[-1], data=data[:size]))
                data = data[size:]
            run = []
        run.append(frame)
    return result


@pytest.mark.parametrize("seed", seeds(4))
def test_any_cut_of_the_streams_into_frames_gives_the_same_rows(tmp_path, seed):
    frames = frames_of(["host-stalled", "node-unplugged", "katapult-retry", "short"][seed])
    whole, cut = (decode(save(tmp_path / "capture", each)) for each in (frames, recut(frames, random.Random(seed))))
    untimed = dict.fromkeys(("line", "time", "lead_time", "round_trip", "reply_time"))
    assert [row | untimed for row in cut] == [row | untimed for row in whole]


@pytest.mark.parametrize("seed", seeds(6))
def test_any_cut_into_batches_gives_the_same_rows_and_findings(tmp_path, monkeypatch, seed):
    capture, generator = save(tmp_path / "capture", troubled_capture(seed)), random.Random(seed)
    options = ("--no-cache", "--dict", CAPTURES / "lab-a.dict", "--dict", CAPTURES / "lab-b.dict")

    def results():
        tables = [
            klipsniff("export", capture, "-o", "-", "--table", name, *options).out for name in ("blocks", "messages")
        ]
        return decode(capture, *options), analyze(capture, *options), [table.splitlines() for table in tables]

    whole = results()
    assert len(whole[1]["findings"]) > 3
    sizes = [1, 70, 500, 3000, 20_000]
    monkeypatch.setattr(
        "klipsniff.sources.capture.read_file", lambda file, *_: iter(lambda: file.read(generator.choice(sizes)), b"")
    )
    assert results() == whole


@pytest.mark.parametrize("how", ["CRLF", "PowerShell", "no-break spaces", "NULs in the middle", "-td", "-c", "pcap"])
def test_a_file_may_be_read_in_pieces_of_any_size(tmp_path, monkeypatch, how):
    (path := tmp_path / "capture").write_bytes(SAVED[how].encode() if isinstance(SAVED[how], str) else SAVED[how])
    whole = decode(path)
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 1013)
    assert decode(path) == whole


def node_frames(frames, generator, count):
    """Places of a node's frames, far enough apart for each fault to stand alone."""
    own = [index for index, frame in enumerate(frames) if frame.id == 0x10B]
    return [own[at : at + 4] for at in sorted(generator.sample(range(750, len(own) - 4, 12), count))]


@pytest.mark.parametrize("seed", seeds(5))
@pytest.mark.parametrize("fault", ["swap", "far move", "double"])
def test_swapped_and_doubled_frames_are_put_right(tmp_path, seed, fault):
    frames = frames_of("short")
    sound = decode(save(tmp_path / "capture", frames))
    for places in reversed(node_frames(frames, random.Random(seed), 25)):
        if fault == "double":
            frames.insert(places[0], frames[places[0]])
            continue
        places = places[: 2 if fault == "swap" else 3]
        for place, data in zip(places, [frames[each].data for each in places[1:] + places[:1]], strict=True):
            frames[place] = replace(frames[place], data=data)
    rows = decode(capture := save(tmp_path / "capture", frames))
    assert messages(rows) == messages(sound)
    assert any(row["recovered"] for row in rows)
    assert analyze(capture)["verdict"]["cause"] == ("frames_duplicated" if fault == "double" else "frames_reordered")


@pytest.mark.parametrize("seed", seeds(4))
def test_a_repair_invents_no_message(tmp_path, seed):
    frames, generator = since(frames_of("long-print"), 0, 45), random.Random(seed)
    sound = {
        json.dumps([stream, each])
        for stream, own in messages(decode(save(tmp_path / "a", frames))).items()
        for each in own
    }
    for place in sorted(generator.sample(range(2500, len(frames)), 1500), reverse=True):
        data = bytearray(frames[place].data)
        data[generator.randrange(len(data))] ^= generator.randint(1, 255)
        frames[place : place + 1] = [replace(frames[place], data=bytes(data))] * generator.randrange(2)
    rows = decode(save(tmp_path / "b", frames))
    assert sum(row["kind"] == "invalid" for row in rows) > 800
    assert {json.dumps([stream, each]) for stream, own in messages(rows).items() for each in own} <= sound


def mutated(data, generator):
    data = bytearray(data)
    for _ in range(generator.choice([1, 3, 30])):
        at = generator.randrange(min(len(data), generator.choice([60, 400, 10**9])) + 1)
        other = generator.randrange(len(data) + 1)
        pieces = [
            b"",
            generator.randbytes(1),
            generator.randbytes(4),
            b"\xff" * 4,
            b"9" * 30,
            b"-",
            data[other : other + 50],
        ]
        data[at : at + generator.choice([0, 1, 1, 4, 40])] = generator.choice(pieces)
    return bytes(data[: generator.choice([len(data), generator.randrange(len(data) + 1)])])


def survives(*arguments):
    result = klipsniff(*arguments, "--no-cache", status=None)  # a traceback would come through as an exception
    assert result.status == 0 or (result.status, result.err.count("\n")) == (2, 1), result.err


@pytest.mark.parametrize(
    "how", ["-tA over midnight", "-L", "-i", "ASC", "ASC decimal", "PowerShell", "zip", "xz", "cooked pcap", "pcapng"]
)
@pytest.mark.slow
def test_mutated_captures(tmp_path, how):
    content = SAVED.get(how, "")
    if how == "pcapng":
        klipsniff("export", sample("katapult-retry"), "-o", tmp_path / "a.pcapng", "--end", 4.7)
        content = (tmp_path / "a.pcapng").read_bytes()
    generator, path = random.Random(how), tmp_path / "capture"
    for _ in range(40):
        path.write_bytes(mutated((content.encode() if isinstance(content, str) else content)[:12_000], generator))
        survives(generator.choice(["decode", "analyze"]), path)


@pytest.mark.parametrize("seed", seeds(6))
def test_shuffled_traffic(tmp_path, seed):
    """Whole frames out of place reach the link and the detectors, which mutated bytes seldom do."""
    generator = random.Random(seed)
    original = frames_of(["host-stalled", "homing-timeout", "katapult-retry"][seed % 3])
    for _ in range(4):
        frames = list(original)
        for _ in range(generator.choice([3, 60, 400])):
            at, other, size = *(generator.randrange(len(frames)) for _ in "ab"), generator.choice([1, 2, 9, 60])
            admin = [
                Frame(frames[at].time, 0x3F0, generator.choice([b"\0", b"\x01abcdef\x05", b"\x02abcdef", b"\x12"]))
            ]
            frames[at : at + generator.choice([0, size])] = generator.choice([[], admin, frames[other : other + size]])
        survives("analyze", save(tmp_path / "capture", frames))
    survives("report", tmp_path / "capture", "-o", tmp_path / "report.html")
    survives("export", tmp_path / "capture", "-o", tmp_path / "tables")


@pytest.mark.parametrize("form", ["json", "values", "zlib", "gzip", *IMAGES])
@pytest.mark.slow
def test_mutated_dictionaries(tmp_path, form):
    text, generator = (CAPTURES / "lab-b.dict").read_bytes(), random.Random(form)
    capture = save(tmp_path / "capture", since(frames_of("short"), 16, 17.2))
    forms = {"json": text, "zlib": zlib.compress(text), "gzip": gzip.compress(text)} | IMAGES
    for _ in range(40):
        if form == "values":
            section = document = json.loads(text)
            while isinstance(section[key := generator.choice(list(section))], dict) and generator.random() < 0.8:
                section = section[key]
            section[key] = generator.choice(
                [None, -1, 2**70, 1e308, "x", "\ud800", [], [1, 2**40], [[1], 2], {"a": {}}, True]
            )
        (tmp_path / "given").write_bytes(
            json.dumps(document).encode() if form == "values" else mutated(forms[form], generator)
        )
        survives("analyze", capture, "--dict", tmp_path / "given")


def test_mutated_logs_and_configs(tmp_path):
    text, generator = gzip.decompress((CAPTURES / "host-stalled.klippy.log.gz").read_bytes())[:5000], random.Random(0)
    capture = save(tmp_path / "capture", since(frames_of("short"), 0, 2.4))
    for _ in range(60):
        (tmp_path / "given").write_bytes(mutated(b"[include *]\n" + text, generator))
        survives("analyze", capture, generator.choice(["--config", "--klippy-log"]), tmp_path / "given")


@pytest.mark.parametrize("seed", seeds(20))
def test_checking_many_blocks_at_once_finds_the_first_bad_one(seed):
    chance = random.Random(seed)
    blocks = [block(seq, chance.randbytes(chance.randrange(60))) for seq in range(2000)]
    data = bytearray(b"".join(blocks))
    ends = list(itertools.accumulate(map(len, blocks)))
    assert many_whole_blocks(data, 0) == ends
    assert many_whole_blocks(data[:-1], 0) == ends[:-1]
    data[place := chance.randrange(len(data))] ^= 1 << chance.randrange(8)
    assert many_whole_blocks(data, 0) == [end for end in ends if end <= place]
