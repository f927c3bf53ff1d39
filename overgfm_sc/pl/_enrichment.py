"""`pl.enrichment`."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._adapter.modalities import listing
from .._errors import InputError
from ..core.data.arguments import is_count
from ._shared.canvas import BLUE, GREY, PLAIN, finish, panel, shorten

_LEVEL = 0.05
#: Between groups, in bars.
_GAP = 0.6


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
    tops = _top_terms(table, groups, n_terms)
    rows = pd.concat(tops.values())
    sizes = np.array([len(top) for top in tops.values()])
    places = np.arange(len(rows)) + _GAP * np.repeat(np.arange(len(tops)), sizes)
    padj, terms = rows["padj"].to_numpy(float), [shorten(term) for term in rows["term"]]
    names = [shorten(group) for group in tops]

    ax = panel(ax, (26 + 0.6 * (max(map(len, terms)) + max(map(len, names))), 7 + 1.4 * places[-1]))
    ax.barh(places, -np.log10(np.maximum(padj, 1e-300)), color=np.where(padj <= _LEVEL, BLUE, GREY))
    ax.axvline(-np.log10(_LEVEL), color="black", linestyle="--", linewidth=0.8)
    ax.set_yticks(places, terms, **PLAIN)
    ax.set_ylim(places[-1] + 0.7, -0.7)
    ax.set_xlim(left=0)
    ax.set_xlabel(r"$-\log_{10}$ adjusted p-value")
    beside = ax.get_yaxis_transform()
    for name, own in zip(names, np.split(places, np.cumsum(sizes)[:-1]), strict=True):
        ax.plot([1.02] * 2, [own[0] - 0.4, own[-1] + 0.4], "k", linewidth=1, transform=beside, clip_on=False)
        ax.text(1.04, own.mean(), name, transform=beside, va="center", **PLAIN)
    return finish(ax, show)


def _top_terms(table: pd.DataFrame, groups: object, n_terms: int) -> dict[Hashable, pd.DataFrame]:
    if not isinstance(table, pd.DataFrame) or not {"group", "term", "padj"} <= set(table.columns):
        raise InputError("`table` needs the columns group, term and padj. Pass the result of og.tl.enrich.")
    if not is_count(n_terms):
        raise InputError(f"`n_terms` is {n_terms!r}. Pass a positive integer.")
    if table.empty:
        raise InputError("`table` has no rows to draw. Test longer gene lists or other gene sets.")
    known = table["group"].drop_duplicates().tolist()
    chosen = known if groups is None else np.atleast_1d(np.asarray(groups, dtype=object)).tolist()
    if not chosen or any(group not in known for group in chosen):
        raise InputError(f"`groups` is {groups!r}. Choose among those with rows: {listing(known)}.")
    ranked = table.sort_values("padj", kind="stable")
    return {group: ranked[ranked["group"] == group].head(n_terms) for group in chosen}
