"""`klipsniff fields`: the names that a filter can use on a capture."""

import argparse
import json
from collections.abc import Iterable
from typing import TYPE_CHECKING

from klipsniff.cli.shared.options import Commands, add_capture, add_knowledge, command
from klipsniff.errors import KlipsniffError
from klipsniff.output.safe import clipped, printable

if TYPE_CHECKING:
    from klipsniff.store.filters.conditions import Askable
    from klipsniff.store.names import Offered

_MOST_MESSAGES = 3


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "fields",
        run,
        "list the names that --where and --field can use on a capture",
        "fields mycanlog",
        "fields mycanlog --frames",
    )
    add_capture(parser)
    parser.add_argument("--frames", action="store_true", help="those for `decode --frames`")
    parser.add_argument("--json", action="store_true", help="write them as JSON")
    add_knowledge(parser)


def run(options: argparse.Namespace) -> None:
    from klipsniff.cli.shared.setup import opened
    from klipsniff.store.dump_rows import all_dumped
    from klipsniff.store.frame_rows import FRAME_FIELDS, FrameRows
    from klipsniff.store.names import offered, unit_of
    from klipsniff.store.row import ROW_FIELDS
    from klipsniff.store.rows import Rows

    all_rows: Iterable[Askable]
    with opened(options) as setup:
        if setup.inputs.log and not (setup.inputs.pipeline or options.frames):
            all_rows = all_dumped(setup.inputs.log)
        else:
            rows = (Rows(chunk, setup.inputs.knowledge.foreign) for chunk in setup.needed_store(one_pass=True).chunks())
            all_rows = map(FrameRows, rows) if options.frames else rows
        found = offered(all_rows, FRAME_FIELDS if options.frames else ROW_FIELDS)
        setup.warn_of_input()
    if not found:
        raise KlipsniffError("klippy dumps messages only at a shutdown, and this log has none")
    if options.json:
        records = [
            {
                "name": each.name,
                "type": each.type,
                "unit": unit_of(each.name),
                "example": each.example,
                "messages": [*each.messages],
            }
            for each in found
        ]
        print(json.dumps(records, indent=2))
        return
    table = [("name", "type", "example", "a parameter of"), *(_cells(each, unit_of(each.name)) for each in found)]
    widths = [max(len(row[column]) for row in table) for column in range(3)]
    for *cells, last in table:
        print("  ".join([*map(str.ljust, cells, widths), last]).rstrip())


def _cells(each: "Offered", unit: str | None) -> tuple[str, str, str, str]:
    messages = [*each.messages][:_MOST_MESSAGES]
    if more := len(each.messages) - len(messages):
        messages.append(f"and {more} more")
    example = json.dumps(each.example, ensure_ascii=False)
    cells = each.name, f"{each.type} ({unit})" if unit else each.type, clipped(example, 28), ", ".join(messages)
    name, kind, shown, owners = map(printable, cells)
    return name, kind, shown, owners
