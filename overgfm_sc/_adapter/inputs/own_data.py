"""A fitted object's own counts and design, read again for what is computed after the fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import InputError
from ...core.data.design import Design
from ...core.execution.chunks import Chunk
from ...core.execution.passes import over_cells
from ...core.execution.threads import Pool, thread_pool
from ...core.fitted.count_matrix import CountMatrix
from ...core.fitted.expected import Observed
from ...core.fitted.model import FittedModality
from .. import logging
from ..modalities import listing
from ..options import SizeFactors
from ..stored.fit import StoredFit
from .covariates import column_names, repeat_design
from .layers import Search
from .matched import LEAST_DROPPED_SHARE, read_matched


def own_design(fit: StoredFit) -> Design:
    columns = fit.model.columns
    design, unseen = repeat_design(fit.data, columns, fit.model.modalities[0].origin.name)
    if design is None or unseen.any():
        raise InputError(
            f"obs no longer holds the batches of the fit in {[column.name for column in columns]}: it has "
            "others, which the fit has no effects for. If they were renamed, restore them. If a projected "
            "query was joined on, take the reference's cells alone, or fit the joined object."
        )
    return design


def kept_columns(fit: StoredFit, keep_effects: bool | str | Sequence[str] | None) -> np.ndarray:
    """Return a mask over the fit's batch and covariate columns."""
    names = [column.name for column in fit.model.columns]
    if keep_effects is None or isinstance(keep_effects, bool | np.bool_):
        return np.full(len(names), bool(keep_effects))
    asked = column_names(keep_effects)
    unknown = [name for name in asked if name not in names]
    if unknown:
        raise InputError(
            f"`keep_effects` names {listing(unknown)}, which the fit has no effect for. Choose among its "
            f"batches and covariates: {listing(names)}."
        )
    return np.array([name in asked for name in names], bool)


def has_all_counts(modality: FittedModality) -> bool:
    """Whether var still has every feature whose counts set the depth."""
    shares = modality.origin.count_shares
    return shares is not None and bool(np.nansum(shares) > 1 - LEAST_DROPPED_SHARE)


def own_size_factors(fit: StoredFit, modality: FittedModality, asked: SizeFactors) -> SizeFactors:
    """Resolve the default to the depths that the fit stored, unless the cells' totals can be counted again.

    Counting them again is right also where the user has since changed the counts, or names another layer.
    """
    origin = modality.origin
    if asked is not ... or origin.depth == "none" or has_all_counts(modality):
        return asked
    if fit.depths is not None:
        return fit.depths[:, fit.model.index_of(origin)]
    if modality.is_cut and origin.depth == "totals":
        logging.warning(
            "Features were dropped after the fit, and obs does not hold the depths that it used, so they are "
            "estimated from the features that are left. Pass `size_factors`, or run og.tl.overgfm again on "
            "all the features."
        )
    return asked


def own_counts(
    fit: StoredFit, modality: FittedModality, search: Search, size_factors: SizeFactors, pool: Pool
) -> CountMatrix:
    """Read all of a modality's features, with loadings or not. Those that only .raw has are numbered -1.

    A cell that had counts in the fit has a depth, even if none of them is left. `counted` masks the features
    that every batch measured.
    """
    size_factors = own_size_factors(fit, modality, size_factors)
    matched = read_matched(fit.holder(modality), fit, modality, search, size_factors, None, pool)
    counts = matched.counts
    has_counts = counts.scan.totals > 0
    if fit.depths is not None and not has_all_counts(modality):
        has_counts |= fit.depths[:, fit.model.index_of(modality.origin)] > 0
    depths = matched.depths(pool)
    depths = np.where(
        has_counts & counts.source.present, modality.median_depth if depths is None else depths, 0
    )
    shares = modality.origin.count_shares
    counted = np.ones(len(counts.var_rows), bool) if shares is None else np.isfinite(shares[counts.var_rows])
    return replace(
        modality.count_matrix(counts.source, counts.scan, counts.var_rows, depths), counted=counted
    )


def _rows_of_chunk(chunk: Chunk) -> list[sparse.csr_array]:
    """Return a row for each of the chunk's cells, which is empty for a cell that the source lacks."""
    (counts,) = chunk.matrices
    lengths = np.zeros(len(chunk.index), counts.indptr.dtype)
    lengths[chunk.present[0]] = np.diff(counts.indptr)
    indptr = np.concatenate([[0], np.cumsum(lengths)], dtype=lengths.dtype)
    return [sparse.csr_array((counts.data, counts.indices, indptr), (len(lengths), counts.shape[1]))]


def observed_counts(
    fit: StoredFit,
    modality: FittedModality,
    cells: np.ndarray,
    features: np.ndarray,
    layer: str | None,
    size_factors: SizeFactors,
) -> Observed:
    """Read the counts of some of the container's cells, for some rows of var that have loadings."""
    with thread_pool(None) as pool:
        counts = own_counts(fit, modality, Search(layer), size_factors, pool)
        numbered = np.flatnonzero(counts.features >= 0)
        positions = numbered[pd.Index(counts.features[numbered]).get_indexer(pd.Index(features))]
        distinct, back = np.unique(cells, return_inverse=True)  # files are read forwards, each row once
        source = counts.source.only(positions)
        source = replace(source, rows=distinct if source.rows is None else source.rows[distinct])
        values = sparse.vstack(over_cells(_rows_of_chunk, [source], [], None, pool), format="csr")
    return Observed(
        counts=values if np.array_equal(distinct, cells) else values[back],
        sizes=np.where(np.asarray(counts.depths) > 0, np.asarray(counts.size), 0)[cells],
        is_measured=np.asarray(counts.counted)[positions] & (counts.features[positions] == features),
    )
