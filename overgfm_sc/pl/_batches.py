"""`pl.batches`."""

import numpy as np
from matplotlib.axes import Axes

from .. import get
from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from ._shared.canvas import BLUE, GREY, PLAIN, RED, finish, panel, shorten


@takes_accessors
def batches(
    data: Data,
    *,
    n_batches: int = 30,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot how far each batch was moved, and its mixing before and after.

    :func:`overgfm_sc.get.batches` defines the figures. Red batches could not be told from biology.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm` with `batch_key`.
    n_batches
        The most to show. Of more, the red ones and those that mix least are shown.
    key
        The fit's `key_added`.
    ax
        The axes to draw into; by default those of a new figure.
    show
        Show the figure; by default as ``scanpy.settings.autoshow`` says.

    Returns
    -------
    The axes, or None if the figure is shown.
    """
    table = get.batches(data, key=key)
    is_ambiguous = table["ambiguous"].fillna(False).to_numpy(bool)
    shown = np.sort(np.lexsort((table["mixing"], ~is_ambiguous))[: max(n_batches, 1)])
    title = f"{len(shown)} of {len(table):,} batches" if len(shown) < len(table) else ""
    table, is_ambiguous, rows = table.iloc[shown], is_ambiguous[shown], np.arange(len(shown))
    ax = panel(ax, (46, 11 + 1.5 * len(rows)))
    ax.axvline(1, color=GREY, linestyle=":")
    ax.barh(rows, table["shift"], color=GREY, alpha=0.4, label="Shift")
    ax.hlines(rows, table["mixing_before"], table["mixing"], color=BLUE, linewidth=0.8)
    ax.scatter(table["mixing_before"], rows, color="white", edgecolor=BLUE, label="Mixing before", zorder=2)
    for own, colour, label in ((~is_ambiguous, BLUE, "After"), (is_ambiguous, RED, "May be biology")):
        if own.any():
            ax.scatter(table["mixing"][own], rows[own], color=colour, label=label, zorder=3)
    ax.set_yticks(rows, [shorten(name, 30) for name in table.index], **PLAIN)
    ax.set(xlabel="Mixing, and shift over the cells' spread", ylabel=title)
    ax.set(xlim=(-0.03, None), ylim=(len(rows) - 0.5, -0.5))
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=4,
        frameon=False,
        columnspacing=0.8,
        handletextpad=0.3,
    )
    return finish(ax, show)
