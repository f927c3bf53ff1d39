"""The bar charts of each factor's or program's top features."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .. import get
from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.fit import StoredFit
from .._adapter.stored.programs import asks_for_programs, require_programs
from ._shared.canvas import BLUE, PLAIN_TEXT, RED, finish, longest, panels, shorten
from ._shared.choose import factor_numbers, is_single, program_numbers

#: So many panels are drawn by default. They fill one row.
_N_DEFAULT_PANELS = 4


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
    chosen = fit.modality(modality)
    programs = asks_for_programs(programs)
    stored_view = chosen.lead_view if programs and view is None else fit.view(chosen, view)
    table = get.top_features(
        data, n_features, programs=programs, view=view, modality=modality, gene_symbols=gene_symbols, key=key
    )
    if programs:
        program_names = require_programs(fit).names
        numbers = program_numbers(factors, program_names, n_default=_N_DEFAULT_PANELS)
        titles = [program_names[number - 1] for number in numbers]
        panel_tables = [table[table["program"] == title] for title in titles]
    else:
        numbers = factor_numbers(factors, stored_view.loadings.shape[1], n_default=_N_DEFAULT_PANELS)
        titles = [f"Factor {number}" for number in numbers]
        panel_tables = [table[table["factor"] == number] for number in numbers]

    # All panels have room for the same number of bars, so that their bars are equally thick.
    most_bars = max(len(top_features) for top_features in panel_tables)
    n_rows = max(most_bars, 1)
    label_length = max(longest(_feature_labels(top_features)) for top_features in panel_tables)
    # A program's title is longer than a factor's.
    bars_width = 20 if programs else 14
    axes = panels(ax, len(panel_tables), (bars_width + 0.6 * label_length, 6 + 1.4 * n_rows))
    for panel_ax, title, top_features in zip(axes, titles, panel_tables, strict=True):
        _draw_bars(panel_ax, top_features, n_rows)
        panel_ax.set_xlabel(f"Loading ({stored_view.name})")
        panel_ax.set_title(shorten(title, 28), **PLAIN_TEXT)
    return finish(axes[0] if is_single(factors) else axes, show)


def _feature_labels(top_features: pd.DataFrame) -> list[str]:
    return [shorten(name) for name in top_features["feature"]]


def _draw_bars(ax: Axes, top_features: pd.DataFrame, n_rows: int) -> None:
    """Draw each feature's loading as a bar, from the top down, in axes with room for `n_rows` bars."""
    values = top_features["loading"].to_numpy()
    rows = np.arange(len(top_features))
    ax.barh(rows, values, color=np.where(values < 0, BLUE, RED))
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(rows, _feature_labels(top_features), **PLAIN_TEXT)
    ax.set_ylim(n_rows - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=3)
