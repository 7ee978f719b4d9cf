"""The admin messages as a DBC file, written by cantools from the decoder's own definition."""

from collections import OrderedDict

from cantools.database import Database
from cantools.database.can import Message, Node, Signal
from cantools.database.conversion import BaseConversion

from klipsniff.protocol.admin import ADMIN_FORMATS, AdminField
from klipsniff.protocol.packets import ADMIN_FROM_NODE, ADMIN_TO_NODES
from klipsniff.sources.frames import CLASSIC_BYTES

_MESSAGES = (
    (ADMIN_TO_NODES, "KlipperAdminToNodes", "Host", "Node"),
    (ADMIN_FROM_NODE, "KlipperAdminFromNode", "Node", "Host"),
)


def _signal(field: AdminField, name: str, receiver: str, opcode: int | None) -> Signal:
    return Signal(
        name,
        start=8 * field.offset + 7,
        length=8 * field.size,
        byte_order="big_endian",
        conversion=BaseConversion.factory(choices=OrderedDict(field.labels) or None),
        receivers=[receiver],
        is_multiplexer=opcode is None,
        multiplexer_ids=None if opcode is None else [opcode],
        multiplexer_signal=None if opcode is None else "opcode",
    )


def admin_dbc() -> str:
    messages = []
    for can_id, name, sender, receiver in _MESSAGES:
        formats = [format for format in ADMIN_FORMATS if format.can_id == can_id]
        opcode = AdminField("opcode", 0, labels=tuple((format.opcode, format.name) for format in formats))
        signals = [_signal(opcode, "opcode", receiver, None)]
        # One signal for each opcode and field, since not every tool reads extended multiplexing.
        signals += [
            _signal(field, f"{format.name}_{field.name}", receiver, format.opcode)
            for format in formats
            for field in format.fields
        ]
        comment = "Most opcodes use fewer than 8 bytes, so allow truncated frames when decoding."
        messages.append(
            Message(can_id, name, CLASSIC_BYTES, signals, senders=[sender], comment=comment, sort_signals=None)
        )
    database = Database(messages, [Node("Host"), Node("Node")], sort_signals=None)
    return database.as_dbc_string(sort_signals=None).replace("\r\n", "\n")
