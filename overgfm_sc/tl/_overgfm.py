"""The call that fits a model to an AnnData or a MuData."""

from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._adapter import logging
from .._adapter.accessors import takes_accessors
from .._adapter.inputs.params import resolved_params
from .._adapter.inputs.prepare import modality_options, prepare
from .._adapter.modalities import Data, MaybeData
from .._adapter.progress import progress
from .._adapter.report import report_fit
from .._adapter.stored.edits import require_writable
from .._adapter.stored.keys import checked_key, obsm_key
from .._adapter.stored.write import write_fit
from ..core.data.arguments import draw_seed
from ..core.execution.threads import thread_pool
from ..core.fitted.placing import place
from ..core.method.embed import embed
from ..core.solvers.rank import require_n_comps
from ..core.solvers.settings import Settings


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
    ``obs["overgfm_fit_id"]``, ``obs["overgfm_fit_depth"]``, ``obs["overgfm_fit_weight"]``
        Which fit placed each cell, and its depth and weight there. They let a subset give the results of the
        whole, and keep the factors of different fits from being mixed. With several modalities, the last
        two end in each one's name.
    ``obs["overgfm_near_empty"]``
        Only for an unfiltered matrix: the barcodes that were projected instead of fitted.
    ``uns["overgfm"]``
        ``params``, ``elbo``, ``converged``, ``variance_ratio``, ``variance_explained``, ``format_version``,
        ``fit_id``, ``variance_over_edge``, and with ``"svr"`` ``singular_value_ratios``.
    ``var["overgfm_<view>_intercept"]``, ``var["overgfm_<view>_slope"]``, ``var["overgfm_count_share"]``, \
``var["overgfm_norm_ceiling"]``, ``var["overgfm_counts_ceiling"]``, ``var["overgfm_feature_type"]``, \
``varm["overgfm_<view>_effects"]``, ``varm["overgfm_state_moments"]``, ``uns["overgfm"]["model"]``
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
    key = checked_key(data, key_added)
    settings = Settings(method, bool(overdispersion), q_max, max_iter, tol, draw_seed(random_state, rng))
    started = logging.info("computing OverGFM")
    with progress() as show, thread_pool(n_jobs, show) as pool:
        options = modality_options(
            data,
            views=views,
            layer=layer,
            use_raw=use_raw,
            check_values=check_values,
            mask_var=mask_var,
            exclude_var=exclude_var,
            size_factors=size_factors,
            weights=weights,
        )
        prepared = prepare(data, options, batch_key, covariates, method, pool)
        model, cells = embed(
            prepared.matrices, prepared.design, prepared.columns, n_comps, settings, pool, whiten=bool(whiten)
        )
        if prepared.droplets is not None and prepared.is_near_empty is not None:
            droplets = place(model, prepared.droplets, pool, measure_novelty=False)
            cells = cells.with_rest(droplets, prepared.is_near_empty)
    report_fit(model, prepared.matrices)

    data = data.copy() if copy else data
    write_fit(
        data, key, model, cells, prepared.is_near_empty, resolved_params(model, options, n_comps, settings)
    )
    logging.info(
        f"    finished with {model.n_comps} factors",
        time=started,
        deep=f"added\n    {obsm_key(key)!r}, the factors (obsm)\n    '{key}_<view>', the loadings (varm)",
    )
    return data if copy else None
