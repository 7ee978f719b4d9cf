"""What all plots share: fonts, margins and legends."""

import contextlib
import functools
import logging
from collections.abc import Iterator
from typing import IO, Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from klipsniff.output.safe import clipped, printable

WIDTH = 10.0

_FAMILIES = (
    *("DejaVu Sans", "Noto Sans CJK JP", "Noto Sans CJK SC", "WenQuanYi Micro Hei", "Droid Sans Fallback"),
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "Arial Unicode MS"),  # Windows and macOS
)
_REGULAR = 400, "normal"
_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a name is a $
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.titlepad": 4,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-7, 13),  # a factor such as 1e6 would stand behind the title
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "legend.fontsize": 8,
}


def label(text: str, most: int = 32) -> str:
    """A letter that no font here has is spelled out, which says more than an empty box."""
    letters = (each if each.isascii() or _is_drawable(each) else ascii(each)[1:-1] for each in printable(text))
    return clipped("".join(letters), most)


@functools.cache
def _fonts() -> dict[str, str]:
    """The files of matplotlib's own font and of the installed ones for the scripts that it lacks, by family."""
    installed = {
        font.name: font.fname for font in font_manager.fontManager.ttflist if (font.weight, font.style) == _REGULAR
    }
    return {name: installed[name] for name in _FAMILIES if name in installed}


@functools.cache
def _is_drawable(letter: str) -> bool:
    return any(font_manager.get_font(path).get_char_index(ord(letter)) for path in _fonts().values())


@contextlib.contextmanager
def styled() -> Iterator[None]:
    # It would warn of each fallback font that has no bold face, and then use the regular one, as it should.
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    with mpl.rc_context(_SETTINGS | {"font.family": list(_fonts())}):
        yield


def plain_log_ticks(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def side_legend(axes: Axes, dot_size: float | None = None) -> None:
    if axes.get_legend_handles_labels()[0]:
        legend = axes.legend(
            loc="upper left", bbox_to_anchor=(1.005, 1.04), borderaxespad=0, handlelength=1.4, labelspacing=0.25
        )
        for line in legend.get_lines() if dot_size else ():
            line.set_markersize(dot_size or 0)


def sheet(
    heights: list[float], top: float, bottom: float = 0.55, left: float = 0.85, share: bool = True
) -> tuple[Figure, list[Axes]]:
    """Axes of these heights, in inches, one above the other. Fixed margins cost far less than a layout engine."""
    gap = 0.42 if share else 0.8
    right = 1.9
    total = top + sum(heights) + gap * (len(heights) - 1) + bottom
    figure = Figure(figsize=(WIDTH, total), dpi=110, facecolor="white")
    made: list[Axes] = []
    y = total - top
    for height in heights:
        box = (left / WIDTH, (y - height) / total, (WIDTH - left - right) / WIDTH, height / total)
        made.append(figure.add_axes(box, sharex=made[0] if made and share else None))
        y -= height + gap
    return figure, made


def save(figure: Figure, file: IO[bytes], format: str) -> None:
    with styled():
        figure.savefig(file, format=format)
