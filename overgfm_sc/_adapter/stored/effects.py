"""A stored view's batch and covariate effects, as one number for each feature and term."""

import numpy as np
import pandas as pd

from ...core.batches.alignment import groups
from ...core.fitted.effects import Contrast, share_out
from .record import Record
from .slots import StoredView


def terms_of(record: Record) -> pd.Index:
    return pd.Index([term for column in record.columns for term in column.terms])


def contrasts_of(record: Record) -> list[Contrast]:
    """From the coarsest column to the finest. A nested column has one for each batch that it lies in."""
    found, terms, first = [], terms_of(record), 0
    for column in record.columns:
        own, sizes = first + np.arange(len(column.terms)), np.array(column.sizes, float)
        first += len(own)
        parts = groups(terms.get_indexer(pd.Index(column.within))) if column.within else [(None, slice(None))]
        found += [(len(own), Contrast(own[k], sizes[k] / sizes[k].sum(), outer)) for outer, k in parts]
    return [contrast for _, contrast in sorted(found, key=lambda pair: pair[0])]


def whole_effects(record: Record, view: StoredView) -> np.ndarray:
    """With each batch's mean shift in the factors. A numeric covariate's is for a standard deviation."""
    effects, alignment = view.effects.copy(), record.alignment
    if alignment is not None:
        moved = (alignment.mean_shifts - alignment.absorbed) @ record.basis.matrix
        is_batch = [column.kind == "batch" for column in record.columns for _ in column.terms]
        effects[:, is_batch] += view.loadings @ moved.T
    share_out(effects, contrasts_of(record))
    return effects
