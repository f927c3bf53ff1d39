"""Axes, colours and showing, shared by all plots."""

import math
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..._errors import InputError

#: The main colour of points, lines and bars.
BLUE = "#3b75af"
#: For what must stand out, and for positive values where blue marks negative ones.
RED = "#c8453c"
#: For guide lines, and for what matters less.
GREY = "#b8b8b8"
#: For text that comes from the user's data, where "$" must not start a formula.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

#: More panels wrap to a new row. This is also scanpy's default.
_MAX_PANELS_IN_ROW = 4
#: matplotlib measures fonts in points and figures in inches.
_POINTS_PER_INCH = 72

_Drawn = TypeVar("_Drawn")


def panels(ax: Any, count: int, size: tuple[float, float]) -> list[Axes]:
    """Return `count` axes to draw into: the caller's `ax`, or if that is None those of a new figure.

    `size` is a new panel's width and height. Its unit is the font size, so that labels fit under any style.
    """
    if ax is None:
        return _new_panels(count, size)
    axes = list(np.ravel(ax))
    if len(axes) != count or not all(isinstance(item, Axes) for item in axes):
        wanted = "one matplotlib Axes" if count == 1 else f"{count} matplotlib Axes, one for each panel"
        raise InputError(f"`ax` does not fit this plot. Pass {wanted}, or None for a new figure.")
    return axes


def _new_panels(count: int, size: tuple[float, float]) -> list[Axes]:
    """Make a figure with `count` panels in as few rows as possible, and return their axes."""
    from matplotlib import pyplot as plt

    n_rows = math.ceil(count / _MAX_PANELS_IN_ROW)
    n_columns = math.ceil(count / n_rows)
    width, height = size
    font_inches = plt.rcParams["font.size"] / _POINTS_PER_INCH
    figure_size = (n_columns * width * font_inches, n_rows * height * font_inches)
    figure = plt.figure(figsize=figure_size, layout="constrained")
    axes = [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(False)
    return axes


def panel(ax: Axes | None, size: tuple[float, float] = (38, 25)) -> Axes:
    """Return the axes of a plot that has a single panel. The arguments are those of `panels`."""
    return panels(ax, 1, size)[0]


def integer_x_axis(ax: Axes, label: str) -> None:
    """Label the x axis, and put its ticks on whole numbers only."""
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.set_xlabel(label)


def shorten(name: object, max_length: int = 50) -> str:
    """Return a name cut to `max_length` characters, since a long label would squeeze its axes to nothing."""
    text = str(name)
    if len(text) <= max_length:
        return text
    return text[: max_length - 1] + "…"


def longest(labels: Iterable[str]) -> int:
    """Return the number of characters in the longest label, or 0 if there is none."""
    return max((len(label) for label in labels), default=0)


def finish(drawn: _Drawn, show: bool | None) -> _Drawn | None:
    """Show the figure and return None, or else return the axes that were drawn, as scanpy's plots do."""
    from matplotlib import pyplot as plt
    from scanpy import settings

    if show is None:
        show = settings.autoshow
    if not show:
        return drawn
    plt.show()
    return None
