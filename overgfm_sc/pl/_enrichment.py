"""The bar chart of each group's most enriched terms."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._adapter.modalities import listing
from .._errors import InputError
from ..core.data.arguments import is_count
from ..core.numerics.guards import TINY_DOUBLE
from ._shared.canvas import BLUE, GREY, PLAIN_TEXT, finish, longest, panel, shorten

#: The customary level. Terms whose adjusted p-value is above it are grey.
_SIGNIFICANCE_LEVEL = 0.05
#: The extra space that sets two groups apart, where neighbouring bars are 1 apart.
_GROUP_GAP = 0.6


def enrichment(
    table: pd.DataFrame,
    groups: Hashable | Sequence[Hashable] | None = None,
    *,
    n_terms: int = 5,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot each group's most enriched terms as bars. Those with an adjusted p-value above 0.05 are grey.

    Parameters
    ----------
    table
        The result of :func:`overgfm_sc.tl.enrich` or :func:`overgfm_sc.tl.annotate`, or some of its rows.
    groups
        Names from its column ``group``, such as ``"factor 1"``. By default all.
    n_terms
        The most terms to draw for each group.
    ax
        The axes to draw into; by default those of a new figure.
    show
        Show the figure; by default as ``scanpy.settings.autoshow`` says.

    Returns
    -------
    The axes, or None if the figure is shown.
    """
    top_terms = _top_terms(table, groups, n_terms)
    bars = pd.concat(top_terms.values())
    group_sizes = [len(group_terms) for group_terms in top_terms.values()]
    group_of_bars = np.repeat(np.arange(len(top_terms)), group_sizes)
    positions = np.arange(len(bars)) + _GROUP_GAP * group_of_bars
    padj = bars["padj"].to_numpy(float)
    # A p-value can underflow to zero.
    lengths = -np.log10(np.maximum(padj, TINY_DOUBLE))
    term_labels = [shorten(term) for term in bars["term"]]
    group_labels = [shorten(group) for group in top_terms]

    width = 26 + 0.6 * (longest(term_labels) + longest(group_labels))
    height = 7 + 1.4 * positions[-1]
    ax = panel(ax, (width, height))
    ax.barh(positions, lengths, color=np.where(padj <= _SIGNIFICANCE_LEVEL, BLUE, GREY))
    ax.axvline(-np.log10(_SIGNIFICANCE_LEVEL), color="black", linestyle="--", linewidth=0.8)
    ax.set_yticks(positions, term_labels, **PLAIN_TEXT)
    ax.set_ylim(positions[-1] + 0.7, -0.7)
    ax.set_xlim(left=0)
    ax.set_xlabel(r"$-\log_{10}$ adjusted p-value")
    for k, label in enumerate(group_labels):
        _label_group(ax, label, positions[group_of_bars == k])
    return finish(ax, show)


def _label_group(ax: Axes, label: str, positions: np.ndarray) -> None:
    """Draw a line that spans a group's bars just right of the axes, and write its label beside that."""
    # In this transform x is a share of the axes' width, and y is in the units of the data.
    transform = ax.get_yaxis_transform()
    ends = [positions[0] - 0.4, positions[-1] + 0.4]
    ax.plot([1.02, 1.02], ends, color="black", linewidth=1, transform=transform, clip_on=False)
    ax.text(1.04, positions.mean(), label, transform=transform, va="center", **PLAIN_TEXT)


def _top_terms(table: pd.DataFrame, groups: object, n_terms: int) -> dict[Hashable, pd.DataFrame]:
    """Check the arguments, and return each chosen group's `n_terms` rows of lowest adjusted p-value."""
    if not isinstance(table, pd.DataFrame) or not {"group", "term", "padj"} <= set(table.columns):
        raise InputError("`table` needs the columns group, term and padj. Pass the result of og.tl.enrich.")
    if not is_count(n_terms):
        raise InputError(f"`n_terms` is {n_terms!r}. Pass a positive integer.")
    if table.empty:
        raise InputError("`table` has no rows to draw. Test longer gene lists or other gene sets.")
    all_groups = table["group"].drop_duplicates().tolist()
    chosen = all_groups if groups is None else np.atleast_1d(np.asarray(groups, dtype=object)).tolist()
    if not chosen or any(group not in all_groups for group in chosen):
        raise InputError(f"`groups` is {groups!r}. Choose among those with rows: {listing(all_groups)}.")
    ranked = table.sort_values("padj", kind="stable")
    return {group: ranked[ranked["group"] == group].head(n_terms) for group in chosen}
