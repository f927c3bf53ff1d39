"""The plot of each batch's shift and mixing."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .. import get
from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from ._shared.canvas import BLUE, GREY, PLAIN_TEXT, RED, finish, panel, shorten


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
    all_batches = get.batches(data, key=key)
    # A fit by an earlier release does not say which batches are ambiguous.
    is_ambiguous = all_batches["ambiguous"].fillna(False).to_numpy(bool)
    all_batches = all_batches.assign(ambiguous=is_ambiguous)
    table = _worst_batches(all_batches, max(n_batches, 1))
    n_shown = len(table)
    rows = np.arange(n_shown)

    ax = panel(ax, (46, 11 + 1.5 * n_shown))
    ax.axvline(1, color=GREY, linestyle=":")
    ax.barh(rows, table["shift"], color=GREY, alpha=0.4, label="Shift")
    _draw_mixing(ax, table)
    ax.set_yticks(rows, [shorten(name, 30) for name in table.index], **PLAIN_TEXT)
    ax.set_xlabel("Mixing, and shift over the cells' spread")
    ax.set_ylabel(f"{n_shown} of {len(all_batches):,} batches" if n_shown < len(all_batches) else "")
    ax.set_xlim(left=-0.03)
    ax.set_ylim(n_shown - 0.5, -0.5)
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=4,
        frameon=False,
        columnspacing=0.8,
        handletextpad=0.3,
    )
    return finish(ax, show)


def _worst_batches(table: pd.DataFrame, n_batches: int) -> pd.DataFrame:
    """Return up to `n_batches` rows, in the table's order.

    The ambiguous batches are chosen first, and then those that mix least.
    """
    # lexsort sorts by its last key first.
    worst_first = np.lexsort((table["mixing"], ~table["ambiguous"]))
    return table.iloc[np.sort(worst_first[:n_batches])]


def _draw_mixing(ax: Axes, table: pd.DataFrame) -> None:
    """Draw a line for each batch, from an open dot at its mixing before the shift to a filled one after."""
    rows = np.arange(len(table))
    before = table["mixing_before"]
    after = table["mixing"]
    is_ambiguous = table["ambiguous"].to_numpy()
    ax.hlines(rows, before, after, color=BLUE, linewidth=0.8)
    ax.scatter(before, rows, color="white", edgecolor=BLUE, label="Mixing before", zorder=2)
    # An empty scatter would still get an entry in the legend.
    if not is_ambiguous.all():
        ax.scatter(after[~is_ambiguous], rows[~is_ambiguous], color=BLUE, label="After", zorder=3)
    if is_ambiguous.any():
        ax.scatter(after[is_ambiguous], rows[is_ambiguous], color=RED, label="May be biology", zorder=3)
