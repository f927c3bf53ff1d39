"""`pl.loadings`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from .. import get
from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.programs import asks_for_programs, require_programs
from .._adapter.stored.slots import StoredFit
from ._shared.canvas import BLUE, PLAIN, RED, finish, panels, shorten
from ._shared.choose import factor_numbers, is_single, program_numbers, require_features


@takes_accessors
def loadings(
    data: Data,
    factors: int | str | Sequence[int | str] | None = None,
    *,
    programs: bool = False,
    n_features: int = 10,
    view: str | None = None,
    modality: str | None = None,
    gene_symbols: str | None = None,
    key: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Plot the features with the largest absolute loadings, in a panel for each factor or program.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm`.
    factors
        The factors' numbers, counted from 1, or the programs' numbers or names. By default the first four.
    programs
        Show the features that the programs of :func:`overgfm_sc.tl.programs` raise most.
    n_features
        How many features for each factor.
    view
        By default the modality's first view; for programs, that of its logs.
    modality
        By default the RNA, or else the one with the most views.
    gene_symbols
        A column of var that holds the names to show, as in scanpy.
    key
        The fit's `key_added`.
    ax
        The axes to draw into, one for each factor; by default those of a new figure.
    show
        Show the figure; by default as ``scanpy.settings.autoshow`` says.

    Returns
    -------
    The axes, as a list unless `factors` is a single one; or None if the figure is shown.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> adata = og.tl.overgfm(og.datasets.pbmc(), 5, copy=True)
    >>> [ax.get_title() for ax in og.pl.loadings(adata, [1, 2], show=False)]
    ['Factor 1', 'Factor 2']
    """
    fit = StoredFit(data, key)
    recipe, programs = fit.recipe(modality), asks_for_programs(programs)
    stored = fit.lead_view(recipe) if programs and view is None else fit.view(recipe, view)
    require_features(stored)
    table = get.top_features(
        data, n_features, programs=programs, view=view, modality=modality, gene_symbols=gene_symbols, key=key
    )
    if programs:
        known = require_programs(fit).names
        titles = [known[number - 1] for number in program_numbers(factors, known, default=4)]
        tops = [table[table["program"] == title] for title in titles]
    else:
        numbers = factor_numbers(factors, stored.loadings.shape[1], default=4)
        titles = [f"Factor {number}" for number in numbers]
        tops = [table[table["factor"] == number] for number in numbers]
    names = [[shorten(name) for name in top["feature"]] for top in tops]

    longest, n_rows = max((len(name) for own in names for name in own), default=0), max(1, *map(len, tops))
    axes = panels(ax, len(tops), ((20 if programs else 14) + 0.6 * longest, 6 + 1.4 * n_rows))
    for one, title, top, own in zip(axes, titles, tops, names, strict=True):
        values, rows = top["loading"].to_numpy(), np.arange(len(top))
        one.barh(rows, values, color=np.where(values < 0, BLUE, RED))
        one.axvline(0, color="black", linewidth=0.8)
        one.set_yticks(rows, own, **PLAIN)
        one.set_ylim(n_rows - 0.4, -0.6)
        one.locator_params(axis="x", nbins=3)
        one.set_xlabel(f"Loading ({stored.name})")
        one.set_title(shorten(title, 28), **PLAIN)
    return finish(axes[0] if is_single(factors) else axes, show)
