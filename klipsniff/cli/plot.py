"""`klipsniff plot`: figures, as files."""

import argparse
from pathlib import Path

from klipsniff.cli.shared.options import Commands, add_capture, add_knowledge, add_time_range, comma_list, command, warn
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
    parser.add_argument(
        "--plot",
        action="extend",
        type=comma_list(PLOTS),
        help=f"{', '.join(PLOTS)} (default: overview for a file, all for a folder)",
    )
    add_time_range(parser)
    add_knowledge(parser)


def run(options: argparse.Namespace) -> None:
    from klipsniff.cli.shared.destinations import announce, output_plan
    from klipsniff.cli.shared.progress import batches
    from klipsniff.cli.shared.setup import opened
    from klipsniff.diagnosis.diagnose import Analysis
    from klipsniff.measurements.series import plot_series
    from klipsniff.output.plots.figures import Figures

    file, format = output_plan(options.output, options.format, PLOT_FORMATS)
    names = list(dict.fromkeys(options.plot or (["overview"] if file else PLOTS)))
    if file and len(names) > 1:
        raise KlipsniffError(f"{options.output}: a file holds one plot; name a folder for several")
    window = None if options.start is None or options.end is None else (options.start, options.end)
    if names == ["incident"] and not window and (options.start, options.end) != (None, None):
        raise KlipsniffError("a close-up needs both --start and --end")
    with opened(options) as setup:
        paths = {name: setup.guard(file or Path(options.output, f"{name}.{format}")) for name in names}
        series = plot_series(options.start, options.end)
        analysis = Analysis(setup.inputs, [series])
        summary = analysis.run(setup.batches())
        figures = Figures(analysis, summary, series, lambda again: batches(again, "Gathering the incidents"))
        setup.warn_of_input()
        if (end := summary.capture["duration"]) is not None and (options.start or 0) > end:
            raise KlipsniffError(f"--start {options.start:g} is past the end, which is at {end:,.1f} s")
        if not (file or options.plot):
            paths = {name: path for name, path in paths.items() if name in figures.names}
        from klipsniff.output.plots.style import save

        for name, path in paths.items():
            try:
                figure = figures.figure(name, window)
            except KlipsniffError as reason:
                if len(paths) == 1:
                    raise
                warn(f"{reason}" + (f"; {path} is from an earlier run" if path.exists() else ""))
                continue
            with setup.writing(path) as output:
                save(figure, output, format)
            announce(path)
