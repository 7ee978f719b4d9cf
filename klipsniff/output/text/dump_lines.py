"""The dumped messages of a klippy.log as lines of text, CSV or JSON."""

from collections.abc import Iterable, Iterator

from klipsniff.decoding.dump_rows import DumpRow, table_of
from klipsniff.decoding.row import ROW_FIELDS
from klipsniff.output.safe import printable
from klipsniff.output.tables import lines
from klipsniff.output.text.row_lines import text_value


def dump_text(dumped: DumpRow) -> str:
    params = "".join(f" {name}={text_value(value)}" for name, value in dumped.row.params.items())
    comment = f"  # {printable(dumped.comment)}" if dumped.comment else ""
    return f"{dumped.row.name}{params}{comment}"


def dump_lines(chunks: Iterable[list[DumpRow]], format: str) -> Iterator[bytes]:
    heading = f"{'time':>13} {'line':>8}  {'MCU':<20} seq {'kind':<9} message\n"
    header = heading.encode() if format == "text" else lines.header(list(ROW_FIELDS), format)
    for rows in chunks:
        yield header
        header = b""
        yield from ["".join(map(_line, rows)).encode()] if format == "text" else lines.lines(table_of(rows), format)


def _line(dumped: DumpRow) -> str:
    row = dumped.row
    party = f"host {'->' if row.direction == 'to_node' else '<-'} {printable(str(row.node_name))}"
    return f"{row.time:13.6f} {row.line:8}  {party:<20} {row.seq:>3} {row.kind:<9} {dump_text(dumped)}\n"
