"""Axes, colours and showing, shared by all plots."""

from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..._errors import InputError

BLUE, RED, GREY = "#3b75af", "#c8453c", "#b8b8b8"
#: For text that comes from the user's data, where "$" must not start a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

_PANELS_IN_A_ROW = 4
_Drawn = TypeVar("_Drawn")


def panels(ax: Any, count: int, size: tuple[float, float]) -> list[Axes]:
    """The caller's axes, or new ones whose `size` is in font sizes, so that labels fit under any style."""
    from matplotlib import pyplot as plt

    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) != count or not all(isinstance(one, Axes) for one in given):
            wanted = "one matplotlib Axes" if count == 1 else f"{count} matplotlib Axes, one for each panel"
            raise InputError(f"`ax` does not fit this plot. Pass {wanted}, or None for a new figure.")
        return given
    rows = -(-count // _PANELS_IN_A_ROW)
    columns = -(-count // rows)
    unit = plt.rcParams["font.size"] / 72
    figure = plt.figure(figsize=(columns * size[0] * unit, rows * size[1] * unit), layout="constrained")
    made = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for one in made:
        one.spines[["top", "right"]].set_visible(False)
        one.grid(False)
    return made


def panel(ax: Axes | None, size: tuple[float, float] = (38, 25)) -> Axes:
    return panels(ax, 1, size)[0]


def count_along_x(ax: Axes, label: str) -> None:

    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.set_xlabel(label)


def shorten(name: object, most: int = 50) -> str:
    """A long label would squeeze its axes to nothing."""
    text = str(name)
    return text if len(text) <= most else text[: most - 1] + "…"


def finish(drawn: _Drawn, show: bool | None) -> _Drawn | None:
    from matplotlib import pyplot as plt
    from scanpy import settings

    if not (settings.autoshow if show is None else show):
        return drawn
    plt.show()
    return None
