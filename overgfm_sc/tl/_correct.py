"""The call that writes counts without the batch effect."""

from collections.abc import Mapping, Sequence
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._adapter import logging
from .._adapter.accessors import takes_accessors
from .._adapter.inputs.correction import corrected_modality, removed_columns
from .._adapter.inputs.layers import searches_of
from .._adapter.inputs.own_data import own_counts, own_design
from .._adapter.inputs.size_factors import size_factor_options
from .._adapter.modalities import Data, MaybeData, modalities_of
from .._adapter.progress import progress
from .._adapter.selection import feature_rows
from .._adapter.stored.edits import all_or_nothing, require_writable
from .._adapter.stored.fit import StoredFit
from .._adapter.stored.keys import CORRECTED_SUFFIX
from .._errors import InputError
from ..core.data.arguments import draw_seed
from ..core.data.named_views import needs_counts
from ..core.execution.threads import thread_pool


def _wanted_rows(fit: StoredFit, features: ArrayLike | None, modality: str | None) -> dict[int, np.ndarray]:
    """Return the rows of var to correct, by the index of the modality that they belong to."""
    modalities = fit.model.modalities
    holders = [fit.holder(fitted) for fitted in modalities]
    rows = {index: np.flatnonzero(holder.mask) for index, holder in enumerate(holders)}
    main = fit.model.index_of(fit.modality(modality).origin)
    if features is not None:
        with_loadings = np.concatenate([view.features for _, view in fit.expression_views(modality, None)])
        named = feature_rows(holders[main].adata.var, with_loadings, features, fit.gene_symbols)
        siblings = [index for index, holder in enumerate(holders) if holder.name == holders[main].name]
        rows = {index: np.intersect1d(rows[index], named) for index in siblings}
        rows = {index: of_modality for index, of_modality in rows.items() if len(of_modality)}
        if not rows:
            raise InputError("`features` names none of the fit's features. Pass some, or None for all.")
    elif modality is not None:
        rows = {main: rows[main]}
    else:  # subsetting may have emptied some modalities
        rows = {
            index: rows[index] for index in rows if holders[index].adata.n_obs and len(rows[index])
        } or rows
    rows = {index: rows[index] for index in rows if needs_counts(list(modalities[index].views))}
    if not rows:
        raise InputError(
            "These values were fitted as 'continuous', and only counts can be corrected. Fit the counts."
        )
    return rows


def _in_all_columns(corrected: sparse.csr_array, rows: np.ndarray, n_vars: int) -> sparse.csr_matrix:
    """Spread a matrix of these rows of var over all of them."""
    indices = corrected.indices
    if len(rows) < n_vars:
        indices = rows.astype(indices.dtype)[indices]
    return sparse.csr_matrix((corrected.data, indices, corrected.indptr), (corrected.shape[0], n_vars))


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

    An object that was cut to some genes or to one batch is corrected as it would be in the whole, by what the
    fit stored of each state. Where that is not possible, as with `keep_effects`, the call warns.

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
    fit = StoredFit(data, key, gene_symbols)
    seed = draw_seed(random_state, rng)
    fit.require_own_factors()
    is_removed = removed_columns(fit, keep_effects)
    design = own_design(fit)
    wanted = _wanted_rows(fit, features, modality)
    holders = [fit.holder(fitted) for fitted in fit.model.modalities]
    searches = searches_of(holders, layer, None, True)
    sizes = size_factor_options(size_factors, holders)

    started = logging.info("correcting the counts")
    # Both are by the name of the AnnData, which may hold several types of feature.
    layers: dict[str | None, sparse.csr_matrix] = {}
    is_corrected: dict[str | None, np.ndarray] = {}
    with progress() as show, thread_pool(n_jobs, show) as pool:
        for index, rows in wanted.items():
            fitted = fit.model.modalities[index]
            holder = holders[index]
            counts = own_counts(fit, fitted, searches[index], sizes[index], pool)
            positions = np.flatnonzero(np.isin(counts.features, rows))
            corrected = corrected_modality(
                fit, fitted, counts, positions, design, is_removed, seed + index, pool
            )
            corrected = _in_all_columns(corrected, counts.features[positions], holder.adata.n_vars)
            layers[holder.name] = corrected + layers[holder.name] if holder.name in layers else corrected
            is_corrected.setdefault(holder.name, np.zeros(holder.adata.n_vars, bool))
            is_corrected[holder.name][counts.features[positions]] = True

    data = data.copy() if copy else data
    name = fit.key + CORRECTED_SUFFIX
    with all_or_nothing(data) as edits:
        for holder in modalities_of(data):
            if holder.name in layers:
                edits.set(holder.adata.layers, name, layers[holder.name])
                edits.set(holder.adata.var, name, is_corrected[holder.name])
    logging.info("    finished", time=started, deep=f"added\n    {name!r}, the corrected counts (layers)")
    return data if copy else None
