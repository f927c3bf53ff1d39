"""`tl.correct`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike
from scanpy import logging
from scipy import sparse

from .._adapter.accessors import takes_accessors
from .._adapter.inputs.layers import searches_of
from .._adapter.inputs.own_data import OwnCounts, kept_columns, own_counts, own_design
from .._adapter.inputs.size_factors import size_factor_options
from .._adapter.modalities import Data, MaybeData, modalities_of
from .._adapter.progress import progress
from .._adapter.selection import feature_rows
from .._adapter.stored.programs import require_own_factors
from .._adapter.stored.record import Recipe
from .._adapter.stored.slots import CORRECTED_SUFFIX, StoredFit
from .._adapter.stored.write import all_or_nothing, require_writable
from .._errors import InputError
from ..core.data.arguments import draw_seed
from ..core.data.depth import depth_weights
from ..core.data.named_views import needs_counts
from ..core.data.views import View
from ..core.downstream.correction import Populations, corrected_counts, state_shares
from ..core.execution.threads import Pool, thread_pool
from ..core.numerics.spans import spans_of


def _levels(fit: StoredFit, keep_effects: str | Sequence[str] | None) -> list[list[np.ndarray]]:
    """Each cell's level in the columns whose effects are removed, and in those whose effects stay."""
    columns, alignment = fit.record.columns, fit.record.alignment
    if alignment is None:
        raise InputError("This fit has no batches to correct. Run og.tl.overgfm with `batch_key` first.")
    is_batch = np.array([own.kind == "batch" for own in columns])
    removed = is_batch & ~kept_columns(fit, keep_effects)
    if not removed.any():
        raise InputError(
            "`keep_effects` names every batch column, which leaves nothing to correct. Name fewer."
        )
    spans = spans_of(len(own.levels) for own in columns if own.kind == "batch")
    for k, span in zip(np.flatnonzero(is_batch), spans, strict=True):
        if removed[k] and not alignment.absorbed[span].any():
            logging.warning(
                f"The batches in {columns[k].name!r} show no technical effect, so their counts stay."
            )
            removed[k] = False
    variables = list(zip(own_design(fit).variables, removed, strict=True))
    return [
        [own.values for own, is_removed in variables if is_removed] or [np.zeros(fit.data.n_obs, int)],
        [own.values for own, is_removed in variables if not is_removed and own.n_levels is not None],
    ]


def _wanted(
    fit: StoredFit, features: ArrayLike | None, modality: str | None
) -> list[tuple[Recipe, np.ndarray | None]]:
    """The modalities to correct, each with its rows of var; None for all."""
    if features is not None:
        view = fit.expression_view(modality, None)
        rows = feature_rows(view, features, fit.gene_symbols)
        kin = [own for own in fit.record.recipes if own.name == view.recipe.name]
        wanted = [(own, np.unique(rows[fit.mask(own)[rows]])) for own in kin]
        if not any(len(own) for _, own in wanted):
            raise InputError("`features` names none of the fit's features. Pass some, or None for all.")
        found: list[tuple[Recipe, np.ndarray | None]] = [pair for pair in wanted if len(pair[1])]
    else:
        left = [own for own in fit.record.recipes if fit.modality(own).adata.n_obs and fit.mask(own).any()]
        found = [
            (own, None)
            for own in (left or fit.record.recipes if modality is None else [fit.recipe(modality)])
        ]
    if not (found := [pair for pair in found if needs_counts(pair[0].views)]):
        raise InputError(
            "These values were fitted as 'continuous', and only counts can be corrected. Fit the counts."
        )
    return found


def _corrected(
    fit: StoredFit, counts: OwnCounts, rows: np.ndarray, levels: list[list[np.ndarray]], seed: int, pool: Pool
) -> sparse.csr_array:
    """The modality's own cells x these rows of its var."""
    source, is_cell = counts.input.source, np.zeros(fit.data.n_obs, bool)
    cells = np.flatnonzero(source.present)
    cells = cells if source.rows is None else cells[np.argsort(source.rows[cells])]
    is_cell[fit.fitted_cells] = counts.is_filled[fit.fitted_cells]
    if not is_cell.any():
        raise InputError(f"{source.name} has no counts. Pass the `layer` that holds them.")
    sizes, is_cell = counts.sizes[cells], is_cell[cells]
    logs = View("gaussian", 0, "log1p", size=sizes, cell_weight=depth_weights(sizes) * is_cell)
    shares = state_shares(fit.factors[cells], is_cell)
    populations = Populations.of(shares, *([own[cells] for own in columns] for columns in levels))
    features, as_they_are = counts.positions[rows], counts.is_partial[rows]
    return corrected_counts(replace(source, rows=None), logs, populations, features, as_they_are, seed, pool)


@takes_accessors
def correct(
    data: Data,
    features: ArrayLike | None = None,
    *,
    keep_effects: str | Sequence[str] | None = None,
    modality: str | None = None,
    layer: str | Mapping[str, str | None] | None = None,
    size_factors: str | ArrayLike | Mapping[str, str | ArrayLike | None] | EllipsisType | None = ...,
    gene_symbols: str | None = None,
    key: str | None = None,
    random_state: int | np.random.RandomState | None = 0,
    rng: np.random.Generator | int | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> MaybeData:
    """Write counts without the batch effect, for plots, gene scores and tools that want counts.

    Within each cell state, a feature's counts are thinned in the batches that have too many, and reads are
    added in those that have too few. Counts stay as they are where the data shows no effect, and in a state
    that only one batch has. The counts are read three times, a chunk at a time; the result is in memory.

    Do not test between conditions on these counts. Sum the raw counts by sample for that.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm` with `batch_key`, which still has its counts and batch columns.
    features
        Names, or a mask or positions in var. The others are left at zero. By default all.
    keep_effects
        Batch columns whose effects should stay, such as a condition. Those of covariates always stay.
    modality
        By default all, or with `features` the RNA.
    layer, size_factors
        As in :func:`project`; by default as in the fit.
    gene_symbols
        A column of var that holds the names in `features`, as in scanpy.
    key
        The fit's `key_added`, which replaces the prefix ``"overgfm"`` in the slots below.
    random_state, rng
        The seed. `rng` wins if both are given.
    n_jobs
        Threads; all available cores by default.
    copy
        Return a copy instead of writing into `data`.

    Returns
    -------
    None, or with `copy` the copy. These slots are set; for a MuData, in each modality.

    ``layers["overgfm_corrected"]``
        Whole, non-negative counts, as sparse float32.
    ``var["overgfm_corrected"]``
        Whether the layer holds the feature. Controls and excluded features are left out.

    Notes
    -----
    An effect that is confined to one cell type leaves a slight trace of the opposite sign in the others.
    Features that a batch did not measure stay as they are. On large data, pass `features` to save memory.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> adata = og.datasets.pbmc()
    >>> adata.obs["batch"] = ["a", "b"] * 350  # made up, so next to nothing changes
    >>> og.tl.overgfm(adata, batch_key="batch")
    >>> og.tl.correct(adata)
    >>> bool(abs(adata.layers["overgfm_corrected"] - adata.X).sum() < 0.02 * adata.X.sum())
    True
    """
    require_writable(data, copy=copy)
    fit, seed = StoredFit(data, key, gene_symbols), draw_seed(random_state, rng)
    require_own_factors(fit)
    levels, wanted, recipes = _levels(fit, keep_effects), _wanted(fit, features, modality), fit.record.recipes
    parts = [replace(fit.modality(own), kind=own.kind) for own in recipes]
    searches, sizes = searches_of(parts, layer, None, True), size_factor_options(size_factors, parts)
    started, name = logging.info("correcting the counts"), fit.key + CORRECTED_SUFFIX
    layers: dict[str, sparse.csr_matrix] = {}
    held: dict[str, np.ndarray] = {}
    with progress() as show, thread_pool(n_jobs, show) as pool:
        for recipe, asked in wanted:
            k = recipes.index(recipe)
            counts = own_counts(fit, recipe, searches[k], sizes[k], pool)
            rows = np.flatnonzero(counts.positions >= 0)
            rows = rows if asked is None else np.intersect1d(rows, asked)
            found = _corrected(fit, counts, rows, levels, seed + k, pool)
            if len(rows) < (n_vars := len(counts.positions)):
                found.indices = rows.astype(found.indices.dtype)[found.indices]
            whole = sparse.csr_matrix((found.data, found.indices, found.indptr), (found.shape[0], n_vars))
            layers[recipe.name] = whole + layers[recipe.name] if recipe.name in layers else whole
            held.setdefault(recipe.name, np.zeros(n_vars, bool))[rows] = True

    data = data.copy() if copy else data
    with all_or_nothing(data) as edits:
        for own in (own for own in modalities_of(data) if (own.name or "") in layers):
            edits.set(own.adata.layers, name, layers[own.name or ""])
            edits.set(own.adata.var, name, held[own.name or ""])
    logging.info("    finished", time=started, deep=f"added\n    {name!r}, the corrected counts (layers)")
    return data if copy else None
