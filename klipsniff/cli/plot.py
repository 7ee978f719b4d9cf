"""`klipsniff plot`: figures, as files."""

import argparse
import re
from pathlib import Path

from klipsniff.cli.shared.options import (
    Commands,
    add_capture,
    add_filters,
    add_knowledge,
    comma_list,
    command,
    warn,
)
from klipsniff.errors import KlipsniffError
from klipsniff.vocabulary import PLOT_FORMATS, PLOTS


def add_command(commands: Commands) -> None:
    parser = command(
        commands,
        "plot",
        run,
        "draw bus load, round trips, lead times and more",
        "plot mycanlog -o overview.png",
        "plot mycanlog -o plots/ --format svg",
        "plot mycanlog -o lead.png --field lead_time --where 'name == queue_step'",
        "plot mycanlog -o closeup.png --plot incident --start 14.0 --end 14.1",
    )
    add_capture(parser)
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="PATH",
        help="a file for one plot, a folder for all, or - for standard output",
    )
    parser.add_argument("--format", choices=PLOT_FORMATS, help="default: from the file's name, else png")
    which = parser.add_mutually_exclusive_group()
    which.add_argument(
        "--plot",
        action="extend",
        type=comma_list(PLOTS),
        help=f"{', '.join(PLOTS)} (default: overview for a file, all for a folder)",
    )
    which.add_argument("--field", metavar="NAME", help="any number of the rows, such as lead_time or interval")
    parser.add_argument(
        "--histogram", action="store_true", help="draw the --field as a histogram, and not against time"
    )
    add_filters(parser, with_context=False)
    add_knowledge(parser)


def run(options: argparse.Namespace) -> None:
    from klipsniff.cli.shared.destinations import announce, output_plan
    from klipsniff.cli.shared.setup import opened
    from klipsniff.output.plots.figures import Figures

    file, format = output_plan(options.output, options.format, PLOT_FORMATS)
    names = list(dict.fromkeys(options.plot or (["overview"] if file else PLOTS)))
    if options.field:
        names = [re.sub(r"\W", "_", options.field)]
    elif options.histogram:
        raise KlipsniffError("--histogram needs --field, which says of what")
    if file and len(names) > 1:
        raise KlipsniffError(f"{options.output}: a file holds one plot; name a folder for several")
    if options.plot == ["incident"] and (options.start is None) != (options.end is None):
        raise KlipsniffError("a close-up needs both --start and --end")
    with opened(options) as setup:
        paths = {name: setup.guard(file or Path(options.output, f"{name}.{format}")) for name in names}
        figures = Figures(setup.inputs, setup.store(), setup.filter)
        setup.warn_of_input()
        if not (file or options.plot or options.field):
            paths = {name: path for name, path in paths.items() if name in figures.names}
        from klipsniff.output.plots.style import save

        for name, path in paths.items():
            try:
                figure = figures.of_field(options.field, options.histogram) if options.field else figures.figure(name)
            except KlipsniffError as reason:
                if len(paths) == 1:
                    raise
                warn(f"{reason}" + (f"; {path} is from an earlier run" if path.exists() else ""))
                continue
            with setup.writing(path) as output:
                save(figure, output, format)
            announce(path)
