"""`get.coefficients`."""

import numpy as np
import pandas as pd

from .._adapter.modalities import Data
from .._adapter.stored.slots import StoredFit
from .._errors import InputError
from ..core.integration.alignment import groups


def coefficients(
    data: Data,
    *,
    view: str | None = None,
    modality: str | None = None,
    gene_symbols: str | None = None,
    key: str | None = None,
) -> pd.DataFrame:
    """Each fitted feature's batch and covariate effects on the view's linear predictor.

    A numeric covariate's is per unit of its column. A categorical covariate's are against its first
    level. A batch's is against the average cell, and is the mean over its cell types.

    With several batch columns, a cell's effect is the sum of those of its levels. Where one column is nested
    in another, a study gets the mean effect over its cells, and each sample its departure from that
    mean. Where columns are only partly crossed, what the data cannot assign to either is split between them,
    so read their sum.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm` with `batch_key` or `covariates`.
    view
        By default ``"counts"``, whose effects are natural-log fold changes, else the first view.
    modality
        By default the RNA, or else the one with the most views.
    gene_symbols
        A column of var that holds the names to show, as in scanpy.
    key
        The fit's `key_added`.

    Returns
    -------
    Features x terms, named ``column`` or ``column[level]``.
    """
    fit = StoredFit(data, key, gene_symbols)
    columns, alignment = fit.record.columns, fit.record.alignment
    if not columns:
        raise InputError("This fit has no coefficients. Fit with `batch_key` or `covariates`.")
    stored = fit.expression_view(modality, view)
    widths = [len(column.terms) for column in columns]
    effects = stored.effects / np.repeat([column.scale for column in columns], widths)
    if alignment is not None:
        moved = (alignment.mean_shifts - alignment.absorbed) @ fit.record.basis.matrix
        effects[:, np.repeat([column.kind == "batch" for column in columns], widths)] += (
            stored.loadings @ moved.T
        )
    terms = pd.Index([term for column in columns for term in column.terms])
    for column in sorted(reversed(columns), key=lambda own: -len(own.levels)):
        for outer, levels in groups(terms.get_indexer(pd.Index(column.within))) if column.within else ():
            inner = terms.get_loc(column.terms[0]) + levels
            effects[:, outer] += (
                mean := np.average(effects[:, inner], axis=1, weights=np.take(column.sizes, levels))
            )
            effects[:, inner] -= mean[:, None]
    return pd.DataFrame(effects, index=stored.features, columns=terms)
