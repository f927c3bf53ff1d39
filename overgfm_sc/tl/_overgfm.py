"""`tl.overgfm`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import EllipsisType
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scanpy import logging

from .._adapter.accessors import takes_accessors
from .._adapter.inputs.prepare import Prepared, prepare
from .._adapter.inputs.query import QueryOptions, prepare_query
from .._adapter.modalities import Data, MaybeData
from .._adapter.options import Each, SizeFactors
from .._adapter.progress import progress
from .._adapter.slot_values import collect, mention_ambiguous, mention_spared
from .._adapter.stored.slots import StoredFit, checked_key, obsm_key
from .._adapter.stored.write import require_writable, write_fit
from ..core.data.arguments import draw_seed
from ..core.execution.threads import Pool, thread_pool
from ..core.fitted import placing
from ..core.method.embed import embed
from ..core.solvers.rank import require_n_comps
from ..core.solvers.settings import Settings


def _place_empty(
    data: Data, key: str, prepared: Prepared, size_factors: Each[SizeFactors], pool: Pool
) -> None:
    """Project the barcodes that the stored fit left out."""
    if prepared.empty is None:
        return
    fit, options = StoredFit(data, key), QueryOptions(size_factors=size_factors, check_values=False)
    ((cells, problem, reference),) = prepare_query(data, fit, options, pool, only=prepared.empty)
    placed = placing.project(problem, replace(reference, logs=None), pool).factors  # without novelty
    data.obsm[obsm_key(key)][cells] = fit.record.basis.factors(placed, np.float32)


@takes_accessors
def overgfm(
    data: Data,
    n_comps: int | Literal["svr", "auto"] | None = None,
    *,
    views: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    layer: str | Mapping[str, str | None] | None = None,
    use_raw: bool | Mapping[str, bool | None] | None = None,
    check_values: bool = True,
    mask_var: str | ArrayLike | Mapping[str, str | ArrayLike | None] | EllipsisType | None = ...,
    exclude_var: str | ArrayLike | Mapping[str, str | ArrayLike | None] | None = None,
    size_factors: str | ArrayLike | Mapping[str, str | ArrayLike | None] | EllipsisType | None = ...,
    weights: Mapping[str, float] | None = None,
    batch_key: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    method: Literal["variational", "paper"] = "variational",
    overdispersion: bool = True,
    whiten: bool = False,
    q_max: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    key_added: str | None = None,
    random_state: int | np.random.RandomState | None = 0,
    rng: np.random.Generator | int | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
    use: str | Mapping[str, str | None] | None = None,
    mask: str | ArrayLike | Mapping[str, str | ArrayLike | None] | EllipsisType | None = ...,
    batch: str | Sequence[str] | None = None,
    out: str | None = None,
) -> MaybeData:
    """Embed cells with the overdispersed generalized factor model, in place of PCA.

    It starts from raw counts: do not normalise or scale first, or keep them in ``layers["counts"]``.
    The assay (RNA, ATAC or protein) is recognised, and genes need not be selected first.
    The matrix may be in memory, backed by a file or a Dask array. For a MuData, `views`, `layer`, `use_raw`,
    `mask_var`, `exclude_var` and `size_factors` also take a mapping by modality; cells are matched by name,
    and a cell that lacks a modality is missing there. Several ``var["feature_types"]`` in one AnnData are
    modalities too, named ``"rna"``, ``"atac"`` and ``"prot"``.

    Parameters
    ----------
    data
        An AnnData, or a MuData whose modalities share one set of factors.
    n_comps
        The number of factors; None for 30, or fewer where the data is too small. ``"auto"`` counts the
        factors that rise above the noise. ``"svr"`` is the paper's singular value ratio, which picks too
        few on real counts.
    views
        Any of ``"lognorm"``, ``"counts"``, ``"binary"``, ``"norm"``, ``"clr"``, ``"log1p"`` and
        ``"continuous"``. The default is the first four, with ``"clr"`` too for
        proteins. An empty tuple leaves a modality out.
    layer
        Where the counts are: a layer's name, or ``"X"``. By default X if it holds counts, else
        ``layers["counts"]``, else ``.raw``.
    use_raw
        True takes the counts from ``.raw``, and False never does. Results go to the object's own genes.
    check_values
        False fits values that do not look like counts, unless some are negative.
    mask_var
        ``"auto"`` lets the call choose the genes, None fits them all, and a boolean var column or array
        selects them. By default ``var["highly_variable"]`` if it exists, with a warning if that is much
        narrower than the call's own choice; otherwise ``"auto"``. Hashtags, isotype controls, guides,
        control probes and spike-ins are left out unless another mask selects them.
    exclude_var
        Features to leave out of the fit and of the depth, such as mitochondrial genes: a boolean var column
        or array, or a list of names. `mask_var` then applies to the rest.
    size_factors
        An obs column or an array of depths, which is divided by its median; None for no size factors.
        By default each cell's total over all features of the layer. A Series is matched by name, and an
        array given for one modality follows that modality's cells.
    weights
        Each modality's weight. By default it follows how far the modality rises above its own noise.
    batch_key
        One or more obs columns of batches, whose effects may differ by cell type. The columns may be nested,
        as in ``["study", "sample"]``, or crossed. :func:`overgfm_sc.get.batches` shows what was done.
    covariates
        Numeric or categorical obs columns whose linear effects are kept out of the factors.
    method
        ``"variational"`` has an exact E-step and empirical-Bayes shrinkage, and stores no cells x
        features array. ``"paper"`` is the paper's Algorithm 1.
    overdispersion
        False fixes lambda at zero in the count views, which gives the plain generalized factor model.
    whiten
        True stores the paper's H, with ``H.T @ H / n`` the identity. It makes a poorer neighbour graph.
    q_max
        The size of the trial fit for ``"svr"`` (15) or ``"auto"`` (50).
    max_iter
        300 by default, and 29 for ``"paper"`` with overdispersion.
    tol
        The fit stops when an iteration gains less than this per number that it fits: 0.01 by default.
        For ``"paper"`` with overdispersion it is relative to the objective (1e-5).
    key_added
        Replaces ``"X_overgfm"`` and the prefix ``"overgfm"`` in the slots below.
    random_state, rng
        The seed. `rng` wins if both are given.
    n_jobs
        Threads; all available cores by default. The result does not depend on it.
    copy
        Return a copy instead of writing into `data`.
    use, mask, batch, out
        scanpy 1.13's names for `layer`, `mask_var`, `batch_key` and `key_added`. Under either name, a layer
        or column may also be given as ``A.layers["counts"]`` or ``"obs.donor"``.

    Returns
    -------
    None, or with `copy` the copy. These slots are set; for a MuData, `varm` and `var` are each modality's.

    ``obsm["X_overgfm"]``
        Cells x components, strongest first, ready for :func:`scanpy.pp.neighbors`.
    ``varm["overgfm_<view>"]``
        Loadings, zero for unused features. ``obsm @ varm.T`` is the view's low-rank term.
    ``var["overgfm_<view>_dispersion"]``
        Each feature's lambda, NaN for unused features.
    ``var["overgfm_selected"]``, ``var["overgfm_<view>_weight"]``
        The features that were chosen, and each feature's weight in each view. Where that is zero, its
        loadings come from a regression on the factors.
    ``obs["overgfm_near_empty"]``
        Only for an unfiltered matrix: the barcodes that were projected instead of fitted.
    ``uns["overgfm"]``
        ``params``, ``elbo``, ``converged``, ``variance_ratio``, ``variance_explained``, ``format_version``,
        ``variance_over_edge``, and with ``"svr"`` ``singular_value_ratios``.
    ``var["overgfm_<view>_intercept"]``, ``var["overgfm_<view>_slope"]``, ``var["overgfm_count_share"]``, \
``var["overgfm_norm_ceiling"]``, ``var["overgfm_counts_ceiling"]``, ``var["overgfm_feature_type"]``, \
``varm["overgfm_<view>_effects"]``, ``uns["overgfm"]["model"]``
        What :func:`project` and :mod:`overgfm_sc.get` read.

    Raises
    ------
    InputError
        Before the fit starts, if the data or an option cannot be used.
    FitError
        If the objective stops being finite.

    Notes
    -----
    If X and ``layers["counts"]`` hold different counts, the call warns, and takes X if it is whole or is the
    other with ambient RNA removed. With counts only in ``.raw``, the depth comes from all of its genes.

    Unspliced and ambiguous counts and the summary rows of HTSeq, STAR and featureCounts are left out, as
    controls are. A modality that is all zeros in a batch, or in a cell where others have many counts, is
    missing there. With under five antibodies, ``"log1p"`` stands in for ``"clr"``.

    A fit of q factors needs about 80 q (cells + features + 20 q) bytes, and is refused if that is not free.
    Views of counts, such as ``"binary"``, visit every zero, and so are slow on 100,000 peaks. A backed object
    cannot be a view or take `copy`.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> adata = og.datasets.pbmc()
    >>> og.tl.overgfm(adata)
    >>> adata.obsm["X_overgfm"].shape
    (700, 30)
    """
    require_n_comps(n_comps)
    require_writable(data, copy=copy)
    key, seed = checked_key(data, key_added), draw_seed(random_state, rng)
    started = logging.info("computing OverGFM")
    with progress() as show, thread_pool(n_jobs, show) as pool:
        settings = Settings(method, bool(overdispersion), q_max, max_iter, tol, seed)
        prepared = prepare(
            data,
            views=views,
            layer=layer,
            use_raw=use_raw,
            check_values=check_values,
            mask_var=mask_var,
            exclude_var=exclude_var,
            size_factors=size_factors,
            weights=weights,
            batch_key=batch_key,
            covariates=covariates,
            method=method,
            pool=pool,
        )
        matrices = [part.matrix for part in prepared.parts]
        embedding = embed(matrices, prepared.design, n_comps, settings, pool, whiten=bool(whiten))
        params: dict[str, object] = {
            "method": method,
            "overdispersion": bool(overdispersion),
            "whiten": bool(whiten),
            "random_state": seed,
        }
        rule = n_comps if isinstance(n_comps, str) else None
        optional = {"n_comps_rule": rule, "q_max": q_max, "max_iter": max_iter, "tol": tol}
        params |= {name: value for name, value in optional.items() if value is not None}
        mention_spared(prepared, embedding)
        mention_ambiguous(prepared, embedding)
        results = collect(prepared, embedding, params)

        data = data.copy() if copy else data
        write_fit(data, key, results, partial(_place_empty, data, key, prepared, size_factors, pool))
    logging.info(
        f"    finished with {embedding.factors.shape[1]} factors",
        time=started,
        deep=f"added\n    {obsm_key(key)!r}, the factors (obsm)\n    '{key}_<view>', the loadings (varm)",
    )
    return data if copy else None
