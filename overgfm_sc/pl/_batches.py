"""`pl.batches`."""

import numpy as np
from matplotlib.axes import Axes

from .. import get
from .._adapter.modalities import Data
from ._canvas import BLUE, GREY, PLAIN, RED, finish, panels, shorten


def batches(
    data: Data, *, n_batches: int = 30, key: str | None = None, ax: object = None, show: bool | None = None
) -> list[Axes] | None:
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
        Two axes to draw into; by default those of a new figure.
    show
        Show the figure; by default as ``scanpy.settings.autoshow`` says.

    Returns
    -------
    The two axes, or None if the figure is shown.
    """
    table = get.batches(data, key=key)
    is_ambiguous = table["ambiguous"].fillna(False).to_numpy(bool)
    shown = np.sort(np.lexsort((table["mixing"], ~is_ambiguous))[: max(n_batches, 1)])
    title = f"{len(shown)} of {len(table):,} batches" if len(shown) < len(table) else ""
    table, is_ambiguous, rows = table.iloc[shown], is_ambiguous[shown], np.arange(len(shown))
    moved, mixed = axes = panels(ax, 2, (27, 9 + 1.4 * len(rows)))
    moved.barh(rows, table["shift"], color=np.where(is_ambiguous, RED, BLUE).tolist())
    moved.set_yticks(rows, [shorten(name, 30) for name in table.index], **PLAIN)
    moved.set(
        xlabel="Shift, over the spread of all cells",
        title=title,
        xlim=(0, max(1.05 * table["shift"].max(), 0.5)),
    )
    mixed.axvline(1, color=GREY, linestyle=":")
    mixed.hlines(rows, table["mixing_before"], table["mixing"], color=GREY)
    mixed.scatter(table["mixing_before"], rows, color="white", edgecolor=GREY, label="Before", zorder=2)
    for own, colour, label in ((~is_ambiguous, BLUE, "After"), (is_ambiguous, RED, "May be biology")):
        if own.any():
            mixed.scatter(table["mixing"][own], rows[own], color=colour, label=label, zorder=3)
    mixed.set(xlabel="Mixing (1 is as by chance)", xlim=(-0.05, None))
    mixed.set_yticks(rows, [""] * len(rows))
    mixed.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
        columnspacing=0.5,
        handletextpad=0,
    )
    for own in axes:
        own.set_ylim(len(rows) - 0.5, -0.5)
    return finish(axes, show)
