"""Matplotlib figures that are quick to draw. Its automatic layout and its typeset exponents would take longer than a run.

Matplotlib is imported only when it is needed, because that would slow the start of every run.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

#: The inches around each pair of axes, for its labels and its title.
_LEFT, _RIGHT, _BELOW, _ABOVE = 0.8, 0.15, 0.55, 0.35
#: The inches for a colour bar with its labels, for the gap before it, and for the bar alone.
_BAR_ROOM, _BAR_GAP, _BAR_WIDTH = 0.8, 0.1, 0.12
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def panels(count: int, width: float, height: float, columns: int = 0, bars: bool = False) -> tuple[Figure, list[Axes]]:
    """A figure with axes of this size in inches, by default in one row. `bars` leaves room for colour bars."""
    from matplotlib.figure import Figure

    columns = min(columns or count, count)
    rows = -(-count // columns)
    across, up = _LEFT + width + _RIGHT + bars * _BAR_ROOM, _BELOW + height + _ABOVE
    figure = Figure(figsize=(across * columns, up * rows))
    size = width / across / columns, height / up / rows
    for row, column in (divmod(index, columns) for index in range(count)):
        axis = figure.add_axes(((column + _LEFT / across) / columns, 1 - (row + 1 - _BELOW / up) / rows, *size))
        axis.locator_params(nbins=4)  # Ticks are what takes the time.
        axis.xaxis.set_label_coords(0.5, -0.32 / height)
        axis.yaxis.set_label_coords(-0.5 / width, 0.5)
    return figure, list(figure.axes)


def set_title(axis: Axes, title: str) -> None:
    axis.set_title(title, y=1)  # A given height spares the search for one.


def add_colour_bar(figure: Figure, axis: Axes, image: ScalarMappable) -> None:
    from matplotlib.ticker import MaxNLocator

    place, inch = axis.get_position(), 1 / figure.get_figwidth()
    bar = figure.add_axes((place.x1 + _BAR_GAP * inch, place.y0, _BAR_WIDTH * inch, place.height))
    figure.colorbar(image, bar, ticks=MaxNLocator(4))


def make_logarithmic(axis: Axes, directions: str) -> None:
    """Call it when the data is drawn. `directions` holds x, y or both."""
    from matplotlib import ticker

    for direction in directions:
        getattr(axis, f"set_{direction}scale")("log")
        scale, (low, high) = getattr(axis, f"{direction}axis"), getattr(axis, f"get_{direction}lim")()
        scale.set_minor_locator(ticker.NullLocator())
        if high > 30 * low:
            scale.set_major_formatter(lambda value, _: "10" + str(round(math.log10(value))).translate(_SUPERSCRIPTS))
        else:
            scale.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if high > 5 * low else ticker.MaxNLocator(5))
            scale.set_major_formatter("{x:.4g}")


def save(figure: Figure, path: Path) -> None:
    """`savefig` would draw the figure twice."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 1})
