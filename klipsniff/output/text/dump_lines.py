"""The dumped messages of a klippy.log as lines of text, CSV or JSON."""

from collections.abc import Iterable, Iterator

from klipsniff.output.safe import printable
from klipsniff.output.tables import lines
from klipsniff.output.text.row_lines import text_value
from klipsniff.store.dump_rows import DumpRow, DumpRows
from klipsniff.store.filters.context import Picked
from klipsniff.store.row import ROW_FIELDS


def dump_text(dumped: DumpRow) -> str:
    params = "".join(f" {name}={text_value(value)}" for name, value in dumped.row.params.items())
    comment = f"  # {printable(dumped.comment)}" if dumped.comment else ""
    return f"{dumped.row.name}{params}{comment}"


def dump_lines(chunks: Iterable[Picked[DumpRows]], format: str) -> Iterator[bytes]:
    heading = f"{'time':>13} {'line':>8}  {'MCU':<20} seq {'kind':<9} message\n"
    header = heading.encode() if format == "text" else lines.header(list(ROW_FIELDS), format)
    for rows, after_gap in chunks:
        yield header
        header = b""
        if format != "text":
            yield from lines.lines(rows.columns(), format)
            continue
        gaps = [False] * len(rows) if after_gap is None else after_gap.tolist()
        yield "".join("--\n" * gap + _line(row) for row, gap in zip(rows.all, gaps, strict=True)).encode()


def _line(dumped: DumpRow) -> str:
    row = dumped.row
    party = f"host {'->' if row.direction == 'to_node' else '<-'} {printable(str(row.node_name))}"
    return f"{row.time:13.6f} {row.line:8}  {party:<20} {row.seq:>3} {row.kind:<9} {dump_text(dumped)}\n"
