"""From new cells and a stored fit to the queries that the model places."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy.special import expit

from ..._errors import InputError, warn
from ...core.data.design import Design
from ...core.execution.threads import Pool
from ...core.fitted.count_matrix import CountMatrix
from ...core.fitted.model import FittedModel
from ...core.fitted.placing import Query, with_states
from ...core.linear.absence import Absence, depth_features
from ..feature_types import parts_of
from ..modalities import Data, modalities_of
from ..names import require_symbols
from ..options import ColumnNames, Each, Layer, SizeFactors
from ..pairing import pairs_of, require_overlap
from ..stored.fit import StoredFit
from .absent import absent_features, has_values, without_unmeasured
from .covariates import repeat_design
from .droplets import near_empty
from .layers import searches_of
from .matched import Matched, read_matched
from .own_data import own_size_factors
from .prepare import mention_lost_cells
from .size_factors import size_factor_options


def _mention_lacking(matches: Sequence[Matched], fit: StoredFit) -> None:
    lacking = []
    for counts, modality, positions, _ in matches:
        has_weight = np.any([view.weights > 0 for view in modality.views.values()], axis=0)
        fitted_rows = modality.first_view.features[has_weight]
        n_fitted = len(fitted_rows)
        n_shared = int(np.sum(positions[fitted_rows] >= 0))
        require_overlap(counts.modality, fit.holder(modality), fitted_rows, n_shared)
        if n_shared < n_fitted:
            lacking.append(
                f"{n_fitted - n_shared:,} of the {n_fitted:,} fitted features of {counts.modality.label}"
            )
    if lacking:
        warn(f"The query lacks {' and '.join(lacking)}. They are treated as missing, not as zero.")


def _absence(matched: Matched, design: Design | None, pool: Pool) -> Absence | None:
    """Find the features that a batch lacks, by how often the reference's average cell has each."""
    rates = None
    if "binary" in matched.modality.view_weights:
        binary = matched.modality.views["binary"]
        positions = matched.positions[binary.features]
        rates = np.zeros(matched.counts.source.n_features)
        rates[positions[positions >= 0]] = expit(binary.intercepts[positions >= 0])
    return absent_features(matched.counts, design, pool, rates)


def _count_matrix(matched: Matched, absence: Absence | None, pool: Pool) -> CountMatrix:
    """Cut the counts to the features that have loadings."""
    features = matched.modality.first_view.features
    features = features[matched.positions[features] >= 0]
    positions = matched.positions[features]
    counted = depth_features(matched.counts.scan, absence)
    if counted is not None:
        matched = matched._replace(positions=np.where(counted[matched.positions], matched.positions, -1))
    return matched.modality.count_matrix(
        *matched.counts.cut_to(positions),
        features=features,
        depths=matched.depths(pool),
        absence=None if absence is None else absence.take(positions),
    )


def _query(matches: Sequence[Matched], design: Design | None, unseen: np.ndarray, pool: Pool) -> Query:
    """Return that of real cells, in which zeros beyond chance count as missing."""
    inputs = without_unmeasured([matched.counts for matched in matches], design, pool)
    matrices = []
    for matched, counts in zip(matches, inputs, strict=True):
        matched = matched._replace(counts=counts)
        matrices.append(_count_matrix(matched, _absence(matched, design, pool), pool))
    mention_lost_cells(matrices)
    return Query(matrices, design, unseen)


def _take_cells(matches: Sequence[Matched], cells: np.ndarray, pool: Pool) -> list[Matched]:
    return [matched._replace(counts=matched.counts.of_cells(cells, pool)) for matched in matches]


def prepare_query(
    data: Data,
    fit: StoredFit,
    pool: Pool,
    *,
    layer: Each[Layer] = None,
    size_factors: Each[SizeFactors] = ...,
    batch_key: ColumnNames = None,
    use_raw: Each[bool | None] = None,
    gene_symbols: str | None = None,
    check_values: bool = True,
    are_own_cells: bool = False,
) -> tuple[list[Query], np.ndarray | None]:
    """Return a query of the cells, and a mask of any near-empty barcodes, which then get a second query.

    With `are_own_cells`, `data` is the fitted object, and the depths that it has stored may be used.
    """
    model = fit.model
    parts = modalities_of(data) if model.modalities[0].origin.ignores_types else parts_of(data)
    holders = [modality.adata for side in (data, fit.data) for modality in modalities_of(side)]
    holders += [adata.raw for adata in holders if adata.raw is not None]
    require_symbols(gene_symbols, *(holder.var for holder in holders))
    searches = searches_of(parts, layer, use_raw, check_values)
    sizes = size_factor_options(size_factors, parts)
    pairs = pairs_of(parts, fit, gene_symbols)
    _, first_modality = pairs[0]
    design, unseen = repeat_design(data, model.columns, first_modality.origin.name, batch_key)

    matches = []
    for k, modality in pairs:
        asked_sizes = own_size_factors(fit, modality, sizes[k]) if are_own_cells else sizes[k]
        matches.append(read_matched(parts[k], fit, modality, searches[k], asked_sizes, gene_symbols, pool))
    _mention_lacking(matches, fit)
    matches = list(compress(matches, has_values([matched.counts for matched in matches])))
    is_near_empty = near_empty([matched.counts for matched in matches], design)
    if is_near_empty is None:
        return [_query(matches, design, unseen, pool)], None

    cell_design = None if design is None else design.take(~is_near_empty)
    cells = _query(_take_cells(matches, ~is_near_empty, pool), cell_design, unseen, pool)
    # Near-empty barcodes lack features and modalities by chance, so their zeros stand.
    matrices = [_count_matrix(matched, None, pool) for matched in _take_cells(matches, is_near_empty, pool)]
    droplets = Query(matrices, None if design is None else design.take(is_near_empty), unseen)
    return [cells, droplets], is_near_empty


def model_to_align_to(fit: StoredFit, query: Query) -> FittedModel:
    """Return the fit's model. One without batches has no states, so its cells give any that are needed."""
    if fit.model.alignment is not None or not query.unseen.any():
        return fit.model
    if len(fit.factors) <= fit.model.n_comps:
        raise InputError(
            f"The reference was fitted without batches and has only {len(fit.factors)} cells left, so "
            "`batch_key` has nothing to align the query to. Pass the reference with its cells."
        )
    return with_states(fit.model, fit.factors)
