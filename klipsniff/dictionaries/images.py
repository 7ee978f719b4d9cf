"""Find the dictionary inside a firmware image."""

import re
import struct
import zlib

from klipsniff.protocol.dictionary import Dictionary, DictionaryError, LimitError

_ZLIB_HEADER = re.compile(rb"\x78[\x01\x5e\x9c\xda]")
_UF2_MAGIC = b"UF2\nWQ]\x9e"
_UF2_BLOCK = 512
_HEX_RECORD = re.compile(rb"^\s*:((?:[0-9A-Fa-f]{2}){5,260})\s*$", re.M)
_MOST_STREAMS = 100_000


def _memory(data: bytes) -> bytes:
    """A .bin or .elf holds the firmware's bytes as they are; .uf2 and Intel .hex chop them up."""
    if data.startswith(_UF2_MAGIC):
        return _flatten(_uf2_pieces(data))
    text = data.removeprefix(b"\xef\xbb\xbf")
    return _flatten(_hex_pieces(text)) if _HEX_RECORD.match(text) else data


def is_katapult(data: bytes) -> bool:
    """Of an image with no dictionary; Klipper's hold this signature too."""
    return b"CanBoot!" in _memory(data)


def dictionaries_in_image(data: bytes) -> list[Dictionary]:
    data = _memory(data)
    found = {}
    view = memoryview(data)
    attempts = 0
    for count, header in enumerate(_ZLIB_HEADER.finditer(data)):
        if count > _MOST_STREAMS or attempts > 16:
            break
        try:
            if zlib.decompressobj().decompress(view[header.start() : header.start() + 1024], 16).lstrip()[:1] == b"{":
                attempts += 1
                dictionary = Dictionary.unpack(view[header.start() :])
                found[dictionary.digest] = dictionary
        except LimitError:
            raise
        except (zlib.error, DictionaryError):
            continue
    return list(found.values())


def _flatten(pieces: dict[int, bytes]) -> bytes:
    return b"".join(pieces[address] for address in sorted(pieces))


def _uf2_pieces(data: bytes) -> dict[int, bytes]:
    pieces = {}
    for start in range(0, len(data) - _UF2_BLOCK + 1, _UF2_BLOCK):
        if data.startswith(_UF2_MAGIC, start):
            address, size = struct.unpack_from("<II", data, start + 12)
            pieces[address] = data[start + 32 : start + 32 + min(size, 476)]
    return pieces


def _hex_pieces(data: bytes) -> dict[int, bytes]:
    pieces = {}
    base = 0
    for match in _HEX_RECORD.finditer(data):
        record = bytes.fromhex(match[1].decode())
        kind = record[3]
        payload = record[4:-1]
        if kind == 0:
            pieces[base + int.from_bytes(record[1:3])] = payload
        elif kind in (2, 4):
            base = int.from_bytes(payload) << (4 if kind == 2 else 16)
    return pieces
