"""The features that each factor or program loads on most."""

import numpy as np
import pandas as pd

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.stored.fit import StoredFit
from .._adapter.stored.programs import asks_for_programs, require_programs
from .._errors import InputError
from ..core.data.arguments import is_count


def _ranked(loadings: np.ndarray, scores: np.ndarray, names: pd.Index, n_top: int) -> pd.DataFrame:
    """List each column's features of the highest scores. Columns are numbered from 0, under "factor"."""
    order = np.argsort(-scores, axis=0, kind="stable")[:n_top].T
    column, rank = np.indices(order.shape).reshape(2, -1)
    features = order.ravel()
    return pd.DataFrame(
        {
            "factor": column,
            "rank": rank + 1,
            "feature": names[features],
            "loading": loadings[features, column],
        }
    )


@takes_accessors
def top_features(
    data: Data,
    n_features: int = 10,
    *,
    programs: bool = False,
    view: str | None = None,
    modality: str | None = None,
    gene_symbols: str | None = None,
    key: str | None = None,
) -> pd.DataFrame:
    """Each factor's features with the largest absolute loadings, or those that each program raises most.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm`.
    n_features
        How many for each factor.
    programs
        Read the programs of :func:`overgfm_sc.tl.programs` in place of the factors.
    view
        By default the modality's first view; for programs, that of its logs.
    modality
        By default the RNA, or else the one with the most views.
    gene_symbols
        A column of var that holds the names to show, as in scanpy.
    key
        The fit's `key_added`.

    Returns
    -------
    A table with the columns ``factor`` and ``rank``, both counted from 1, ``feature`` and ``loading``.
    For programs, their names in a column ``program`` stand in place of ``factor``.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> adata = og.tl.overgfm(og.datasets.pbmc(), 5, copy=True)
    >>> og.get.top_features(adata, 3).shape
    (15, 4)
    """
    if not is_count(n_features):
        raise InputError(f"`n_features` is {n_features!r}. Pass a positive integer.")
    fit = StoredFit(data, key, gene_symbols)
    chosen = fit.modality(modality)
    if not asks_for_programs(programs):
        fitted = fit.view(chosen, view)
        # A constant feature is top of nothing.
        n_top = min(n_features, int(fitted.loadings.any(axis=1).sum()))
        table = _ranked(fitted.loadings, np.abs(fitted.loadings), fit.names(chosen, fitted), n_top)
        table["factor"] += 1
        return table
    named = require_programs(fit)
    fitted = chosen.lead_view if view is None else fit.view(chosen, view)
    loadings = fitted.loadings @ named.programs.to_loadings
    table = _ranked(loadings, loadings, fit.names(chosen, fitted), n_features)
    table.insert(0, "program", pd.Categorical.from_codes(table.pop("factor"), pd.Index(named.names)))
    return table[table["loading"] > 0].reset_index(drop=True)


@takes_accessors
def gene_sets(
    data: Data,
    n_features: int = 50,
    *,
    programs: bool = False,
    view: str | None = None,
    modality: str | None = None,
    gene_symbols: str | None = None,
    key: str | None = None,
) -> dict[str, list[str]]:
    """The top features as a set for each factor (section 5.2 of the paper) or program.

    They are what :func:`overgfm_sc.tl.enrich` tests. The parameters are those of :func:`top_features`.

    Returns
    -------
    Lists of names under ``"factor 1"``, ``"factor 2"``, ..., or under the programs' names.
    """
    table = top_features(
        data, n_features, programs=programs, view=view, modality=modality, gene_symbols=gene_symbols, key=key
    )
    if programs:
        return {str(name): list(rows["feature"]) for name, rows in table.groupby("program", observed=True)}
    return {f"factor {factor}": list(rows["feature"]) for factor, rows in table.groupby("factor")}
