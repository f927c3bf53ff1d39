"""From new cells and a stored fit to a problem for the engine."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from types import EllipsisType
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._errors import InputError, warn
from ...core.batches.alignment import Alignment
from ...core.batches.states import states_of
from ...core.data.depth import depth_weights
from ...core.data.depth import size_factors as relative_sizes
from ...core.data.design import Design
from ...core.data.named_views import Scales, build_view, pca_view_names
from ...core.data.problem import Problem
from ...core.data.scan import Scan
from ...core.data.sources import Source
from ...core.data.views import View
from ...core.execution.threads import Pool
from ...core.fitted.placing import Reference
from ...core.likelihood.parameters import Parameters
from ...core.linear.absence import Absence, depth_features, fitted_pieces
from ...core.linear.axes import Metric
from ...core.linear.cell_sums import mean_logs, noise_weights
from ..feature_types import parts_of
from ..modalities import Data, Modality, modalities_of
from ..names import feature_names, require_symbols
from ..options import ColumnNames, Each, Layer, SizeFactors
from ..pairing import locate, pairs_of, require_overlap
from ..stored.distance import distance_map
from ..stored.record import Recipe
from ..stored.slots import CEILING_SUFFIX, SHARE_SUFFIX, StoredFit, StoredView
from ..technical import technical_features
from .absent import absent_features, has_values, without_unmeasured
from .covariates import repeat_design
from .droplets import near_empty
from .layers import RAW, Place, Search, searches_of
from .prepare import mention_lost_cells
from .reading import Input, read_input
from .size_factors import given_depths, size_factor_options

#: How far a set of features' share of the counts may differ between two samples.
SHARE_SLACK = 1.5


class QueryOptions(NamedTuple):
    layer: Each[Layer] = None
    size_factors: Each[SizeFactors] = ...
    batch_key: ColumnNames = None
    use_raw: Each[bool | None] = None
    gene_symbols: str | None = None
    check_values: bool = True


class Placing(NamedTuple):
    """Some of a query's cells, ready to be placed."""

    #: A mask, or None for all.
    cells: np.ndarray | None
    problem: Problem
    reference: Reference

    @property
    def is_blank(self) -> np.ndarray:
        """For each of its cells: whether it has nothing but zeros."""
        return np.all([own.totals == 0 for own in self.problem.scans], axis=0)


class _Paired(NamedTuple):
    input: Input
    #: The reference's views of the modality that it answers to.
    stored: list[StoredView]
    #: For each row of the reference's var, its position in the input, or -1.
    positions: np.ndarray
    size_factors: SizeFactors


def _depths(
    found: Input, fit: StoredFit, recipe: Recipe, positions: np.ndarray, size_factors: SizeFactors, pool: Pool
) -> np.ndarray:
    if not isinstance(size_factors, EllipsisType):
        return given_depths(found, size_factors)
    if recipe.depth == "column":
        return given_depths(found, recipe.depth_column)
    if recipe.depth == "array":
        raise InputError(
            "The reference was fitted with an array of size factors. Pass `size_factors` on the same scale."
        )
    # Each cell's total over the features that the reference had when it was fitted, estimated if need be.
    shares = fit.var(recipe, SHARE_SUFFIX)
    positions, shares = np.where(np.isnan(shares), -1, positions), np.nan_to_num(shares)
    common = positions[positions >= 0]
    share, dropped = max(shares[positions >= 0].sum(), 1e-12), 1 - shares.sum()
    if len(common) == found.source.n_features:
        return found.scan.totals / share
    # The query's other features may be those that the reference has dropped since. Then they hold as much.
    if dropped > 1e-6 and "exclude_var" not in fit.uns["params"]:
        expected, observed = share / (share + dropped), found.scan.sums[common].sum()
        if observed <= SHARE_SLACK * expected * found.scan.sums.sum() <= SHARE_SLACK**2 * observed:
            return found.scan.totals / (share + dropped)
    return found.totals(common, pool) / share


def fitted_size_factors(
    found: Input, fit: StoredFit, recipe: Recipe, positions: np.ndarray, size_factors: SizeFactors, pool: Pool
) -> np.ndarray | None:
    """On the fit's scale; None if it had none, or if the caller wants none."""
    if recipe.depth == "none" or size_factors is None:
        return None
    return relative_sizes(_depths(found, fit, recipe, positions, size_factors, pool), recipe.median_depth)


class _Match(NamedTuple):
    """A stored view, which of its rows the query has and the fit used, and the view of the query."""

    stored: StoredView
    rows: np.ndarray
    view: View


def _match_views(
    fit: StoredFit,
    stored: Sequence[StoredView],
    rows: np.ndarray,
    source: Source,
    k: int,
    size: np.ndarray | None,
    absence: Absence | None,
    pool: Pool,
) -> tuple[list[_Match], list[_Match]]:
    """Repeat one modality's fitted views for source k, whose features are `rows` of the stored ones.

    The second list has its logs, if they are one of the views, over all the features that were measured.
    """
    recipe, scales, columns = stored[0].recipe, Scales(len(rows), size), stored[0].columns[rows]
    measured = np.ones(len(rows), bool) if absence is None else absence.common
    if "norm" in recipe.views:
        scales = replace(scales, ceiling=fit.var(recipe, CEILING_SUFFIX)[columns].astype(np.float32))
    for own in (own for own in stored if own.name == "clr"):
        # Intercepts give the centre's level, so that it does not hang on which features are missing.
        used = own.loadings[rows].any(axis=1) & measured
        if recipe.depth == "totals":
            used &= np.isfinite(fit.var(recipe, SHARE_SUFFIX)[columns])
        level = own.intercepts[rows] @ used / max(used.sum(), 1)
        scales = replace(scales, log_centre=mean_logs(source, used, pool) - level)

    in_pca, cell_weight, matches, logs = pca_view_names(recipe.views, recipe.assay), None, [], []
    if recipe.cell_weights == "depth" and size is not None:
        cell_weight = depth_weights(size)
    views = {
        own.name: replace(build_view(own.name, k, scales, fit.record.method), weight=own.weights[rows])
        for own in stored
    }
    for own in (own for own in stored if own.name == in_pca[0] and recipe.cell_weights == "noise"):
        lam = own.dispersions[rows]
        cell_weight = noise_weights(source, views[own.name], own.weights[rows] / lam, lam, pool)
    for own in stored:
        view = replace(views[own.name], cell_weight=cell_weight) if own.name in in_pca else views[own.name]
        matches += [_Match(own, rows[piece.selector], piece) for piece in fitted_pieces(view, absence)]
        if own.name == in_pca[0] and measured.any():
            logs.append(_Match(own, rows[measured], view.only(measured)))
    return matches, logs


def _rates(stored: Sequence[StoredView], columns: np.ndarray, n_features: int) -> np.ndarray | None:
    """The chance that an average cell of the reference has each of the query's features, if it is known."""
    for own in (own for own in stored if own.name == "binary"):
        rates = np.zeros(n_features)
        rates[columns[columns >= 0]] = expit(own.intercepts[columns >= 0])
        return rates
    return None


def _alignment(fit: StoredFit, unseen: np.ndarray) -> Alignment | None:
    """A reference without batches has stored no states, so its cells give them."""
    if fit.record.alignment is not None or not unseen.any():
        return fit.record.alignment
    basis = fit.record.basis
    if len(fit.factors) <= len(basis.centre):
        raise InputError(
            f"The reference was fitted without batches and has only {len(fit.factors)} cells left, so "
            "`batch_key` has nothing to align the query to. Pass the reference with its cells."
        )
    root = (basis.matrix @ distance_map(fit)).T
    return states_of(basis.inverse().factors(fit.factors, np.float32), Metric(root, 1, root, 0))


def _parameters(
    matches: Sequence[_Match], fit: StoredFit, problem: Problem, unseen: np.ndarray
) -> Parameters:
    to_solver = fit.record.basis.inverse()
    at = Parameters.blank(problem, len(to_solver.centre))
    for (stored, rows, _), span in zip(matches, at.spans, strict=True):
        own = at.rows(span)
        own.loadings[:], own.intercepts[:] = to_solver.features(
            stored.loadings[rows].astype(float), stored.intercepts[rows]
        )
        own.slopes[:], own.effects[:, ~unseen] = stored.slopes[rows], stored.effects[rows]
        own.low[:] = own.high[:] = stored.dispersions[rows]
        own.weight[:] = stored.weights[rows] * stored.loadings[rows].any(axis=1)
    return at


def _read(
    part: Modality, fit: StoredFit, recipe: Recipe, search: Search, symbols: str | None, pool: Pool
) -> Input:
    """From where the reference had its counts, if the query has that place too."""
    adata = part.adata
    if search.layer is None and not search.use_raw:
        if recipe.layer == RAW and adata.raw is not None and search.use_raw is None:
            search = search._replace(
                use_raw=Place(part, RAW).seems_counts() or not recipe.check_values or None
            )
        elif recipe.layer in adata.layers:
            search = search._replace(layer=recipe.layer)
        elif not recipe.layer and part.container is fit.data and Place(part, None).seems_counts():
            search = search._replace(layer="X")  # the fit has chosen between two candidates already
    names = [feature_names(adata.var, name)[part.mask] for name in dict.fromkeys([symbols, None])]
    shared = locate(fit, recipe, names, symbols)[fit.view(recipe).columns]
    wanted = np.isin(np.arange(adata.n_vars), np.flatnonzero(part.mask)[shared[shared >= 0]])
    if fit.version > 1:
        part = replace(part, features=part.mask & (wanted | ~technical_features(adata.var, part.name)))
    search = search._replace(check_values=search.check_values and recipe.check_values)
    return read_input(part, search, recipe.views, pool, wanted if wanted.any() else None)


def read_paired(
    part: Modality, fit: StoredFit, recipe: Recipe, search: Search, symbols: str | None, pool: Pool
) -> tuple[Input, list[StoredView], np.ndarray]:
    found = _read(part, fit, recipe, search, symbols, pool)
    stored = [fit.view(recipe, name) for name in recipe.views]
    if part.adata.var_names.equals(stored[0].modality.adata.var_names):  # whatever they are, and .raw's too
        positions = np.full(part.adata.n_vars + 1, -1)
        positions[found.var_rows] = np.arange(len(found.var_rows))
        return found, stored, np.where(fit.mask(recipe), positions[:-1], -1)
    return (
        found,
        stored,
        locate(fit, recipe, [found.names(name) for name in dict.fromkeys([symbols, None])], symbols),
    )


def _mention_lacking(paired: Sequence[_Paired], fit: StoredFit) -> None:
    lacking = []
    for found, stored, positions, _ in paired:
        fitted = stored[0].columns[np.any([own.weights > 0 for own in stored], axis=0)]
        n_shared = int(np.sum(positions[fitted] >= 0))
        require_overlap(found.modality, fit, stored[0].recipe, fitted, n_shared)
        if n_shared < len(fitted):
            lacking.append(
                f"{len(fitted) - n_shared:,} of the {len(fitted):,} fitted features of {found.modality.label}"
            )
    if lacking:
        warn(f"The query lacks {' and '.join(lacking)}. They are treated as missing, not as zero.")


def _placing(
    paired: Sequence[_Paired],
    fit: StoredFit,
    design: Design | None,
    unseen: np.ndarray,
    cells: np.ndarray | None,
    pool: Pool,
    *,
    are_empty: bool = False,
) -> Placing:
    """Near-empty barcodes lack features and modalities by chance, so their zeros stand."""
    read = [own.input if cells is None else own.input.of_cells(cells, pool) for own in paired]
    design = design if cells is None or design is None else design.take(cells)
    read = read if are_empty else without_unmeasured(read, design, pool)
    inputs: list[tuple[Source, Scan]] = []
    matches: list[_Match] = []
    logs: list[_Match] = []
    for found, (_, stored, positions, sizes) in zip(read, paired, strict=True):
        recipe, columns = stored[0].recipe, positions[stored[0].columns]
        rates = _rates(stored, columns, found.source.n_features)
        absence = None if are_empty else absent_features(found, design, pool, rates)
        if (counted := depth_features(found.scan, absence)) is not None:
            positions = np.where(counted[positions], positions, -1)
        size = fitted_size_factors(found, fit, recipe, positions, sizes, pool)
        rows = np.flatnonzero(columns >= 0)
        source, cut = found.cut_to(columns[rows])
        absence = None if absence is None else absence.take(columns[rows])
        own, own_logs = _match_views(fit, stored, rows, source, len(inputs), size, absence, pool)
        matches, logs = matches + own, logs + own_logs
        inputs.append((source, cut))
    sources, scans = zip(*inputs, strict=True)
    mention_lost_cells(sources)
    problem, measure = Problem.of(sources, scans, [match.view for match in matches], design), None
    if logs:
        linear = problem.with_views([match.view for match in logs])
        measure = linear, _parameters(logs, fit, linear, unseen)
    at = _parameters(matches, fit, problem, unseen)
    return Placing(
        cells, problem, Reference(at, fit.record.cell_precision, unseen, _alignment(fit, unseen), measure)
    )


def prepare_query(
    query: Data, fit: StoredFit, options: QueryOptions, pool: Pool, only: np.ndarray | None = None
) -> list[Placing]:
    """All the cells together, or near-empty barcodes apart from the rest. `only` masks such barcodes."""
    # Version 1 fitted an AnnData as one modality, whatever its features' types.
    parts, symbols = parts_of(query) if fit.version > 1 else modalities_of(query), options.gene_symbols
    holders = [modality.adata for data in (query, fit.data) for modality in modalities_of(data)]
    require_symbols(symbols, *(own.var for adata in holders for own in (adata, adata.raw) if own is not None))
    searches = searches_of(parts, options.layer, options.use_raw, options.check_values)
    sizes, pairs = size_factor_options(options.size_factors, parts), pairs_of(parts, fit, symbols)
    design, unseen = repeat_design(query, fit.record.columns, pairs[0][1].name, options.batch_key)
    paired = [
        _Paired(*read_paired(parts[k], fit, recipe, searches[k], symbols, pool), sizes[k])
        for k, recipe in pairs
    ]
    _mention_lacking(paired, fit)
    if only is not None:
        return [_placing(paired, fit, design, unseen, only, pool, are_empty=True)]
    paired = list(compress(paired, has_values([own.input for own in paired])))
    if (empty := near_empty([own.input for own in paired], design)) is None:
        return [_placing(paired, fit, design, unseen, None, pool)]
    return [
        _placing(paired, fit, design, unseen, ~empty, pool),
        _placing(paired, fit, design, unseen, empty, pool, are_empty=True),
    ]


def joined(placings: Sequence[Placing], values: Sequence[np.ndarray]) -> np.ndarray:
    """Rows for all the cells, from those of each placing."""
    if placings[0].cells is None:
        return values[0]
    result = np.zeros((len(placings[0].cells), *values[0].shape[1:]), values[0].dtype)
    for placing, own in zip(placings, values, strict=True):
        result[placing.cells] = own
    return result
