"""One dictionary, inside each kind of firmware image."""

import random
import struct
import zlib

from support import CAPTURES
from wire import chopped

B = CAPTURES / "lab-b.dict"
IMAGE = random.Random(1).randbytes(3001) + zlib.compress(b"other data") + zlib.compress(B.read_bytes(), 9) + bytes(999)


def hex_record(kind, address, data):
    record = bytes([len(data), address >> 8, address & 255, kind]) + data
    return f":{record.hex().upper()}{-sum(record) & 255:02X}\r\n".encode()


def uf2_block(number, data):
    return struct.pack(
        "<8I476sI", 0x0A324655, 0x9E5D5157, 0, 0x10000000 + 256 * number, 256, number, 0, 0, data, 0x0AB16F30
    )


IMAGES = {
    "bin": IMAGE,
    "elf": b"\x7fELF" + bytes(48) + IMAGE,
    "uf2": b"".join(uf2_block(*each) for each in enumerate(chopped(IMAGE, 256))),
    "hex": b"".join(
        hex_record(4, 0, (address >> 16).to_bytes(2)) + hex_record(0, address & 0xFFFF, data)
        for address, data in zip(range(0x0800F000, 1 << 32, 16), chopped(IMAGE, 16), strict=False)
    ),
}
