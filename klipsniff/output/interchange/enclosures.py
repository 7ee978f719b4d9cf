"""What a pcapng encloses beside its frames. decoding/enclosure.py has the format."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from klipsniff.columns import Array, Coded, group_rows, python_values
from klipsniff.decoding.enclosure import FORMAT_VERSION, ROW_NUMBERS, Json, row_places
from klipsniff.printer.redaction.words import without_build_host
from klipsniff.protocol.dictionary import IDENTIFY_ONLY, Dictionary
from klipsniff.protocol.packets import NO_UUID, RETRANSMIT, Kind, uuid_text
from klipsniff.sources.frames import Extent
from klipsniff.store.cuts import Cut, Decoded
from klipsniff.store.rows import Rows

_ROWS_IN_A_BLOCK = 8192
_CONSTANTS = ("CLOCK_FREQ", "MCU", "CANBUS_FREQUENCY", "CANBUS_BRIDGE", "RECEIVE_WINDOW", "ADC_MAX", "PWM_MAX")


def head_documents(capture: Decoded, cut: Cut, extent: Extent) -> list[Json]:
    boards: dict[tuple[int | None, int], str | None] = {}
    dictionaries: dict[str, tuple[int, Dictionary]] = {}
    uses: list[Json] = []
    latest: dict[tuple[str | None, int | None], tuple[int, bool]] = {}
    for chunk in (each for each in capture.chunks() if cut.reaches(each)):
        packets = np.flatnonzero(cut.packets(chunk))
        parties = (chunk.parties[each] for each in np.unique(chunk.packets.party[packets]).tolist())
        boards |= {
            (each.node, each.uuid): each.name for each in parties if each.node is not None and each.uuid != NO_UUID
        }
        blocks = packets[chunk.packets.kind[packets] == Kind.BLOCK]
        for _, own in group_rows(chunk.packet_streams[blocks] >> 1):
            for packet in blocks[own][np.diff(chunk.packets.dictionary[blocks[own]], prepend=-1) != 0].tolist():
                party, code = chunk.parties[chunk.packets.party[packet]], chunk.packets.dictionary[packet]
                if (dictionary := chunk.dictionaries[code]).digest == IDENTIFY_ONLY.digest:
                    continue
                use = (
                    dictionaries.setdefault(dictionary.digest, (len(dictionaries), dictionary))[0],
                    chunk.inferred[code],
                )
                if latest.get((party.bus, party.node)) != use:
                    latest[party.bus, party.node] = use
                    line = int(chunk.packets.line[packet] - chunk.packets.last_back[packet])
                    uses.append(
                        {"bus": party.bus, "node": party.node, "line": line, "dictionary": use[0], "inferred": use[1]}
                    )
    named = [{"node": node, "uuid": uuid_text(uuid), "name": name} for (node, uuid), name in boards.items()]
    head = {"format": FORMAT_VERSION, "extent": extent, "boards": named, "uses": uses}
    return [head, *({"dictionary": number, "content": _shared(each)} for number, each in dictionaries.values())]


def _shared(dictionary: Dictionary) -> Json:
    document = dictionary.document()
    document["config"] = {name: value for name, value in dictionary.config.items() if name in _CONSTANTS}
    return document | ({"version": without_build_host(dictionary.version)} if dictionary.version else {})


def row_documents(rows: Rows, extent: Extent) -> Iterator[Json]:
    """A whole capture shows its own timing, and so gets only what rests on the config or on the cache."""
    if extent is Extent.WHOLE:
        rows = rows.take((rows.objects.codes > 0) | (rows.details.codes > 0))
    for start in range(0, len(rows), _ROWS_IN_A_BLOCK):
        own = rows.take(slice(start, start + _ROWS_IN_A_BLOCK))
        packets = own.chunk.packets
        first_lines = own.of_packets(packets.line) - own.of_packets(packets.first_back)
        columns: dict[str, Array] = {
            "place": row_places(first_lines, own.of_packets(packets.first_byte), own.own(own.chunk.rows.start))
        }
        columns |= {
            name: own.array(name) for name in ROW_NUMBERS if extent is not Extent.WHOLE or name == "signal_value"
        }
        if extent is not Extent.WHOLE:
            columns["retransmit"] = own.marked(RETRANSMIT).view(np.uint8)
            columns["nak"] = (own.of_packets(packets.kind) == Kind.NAK).view(np.uint8)
        objects, columns["object"] = _used(own.objects)
        details, columns["detail"] = _used(own.details)
        lists = {name: python_values(column) for name, column in columns.items()}
        yield {"rows": lists, "objects": objects, "details": [each[:3] for each in details]}


def _used(column: Coded) -> tuple[list[Any], Array]:
    """Its first value is None, which gets the code -1."""
    used, codes = np.unique(np.append(0, column.codes), return_inverse=True)
    return [column.values[each] for each in used[1:].tolist()], codes[1:] - 1
