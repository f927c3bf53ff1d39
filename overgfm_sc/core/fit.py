"""`og.fit`: the engine on plain arrays."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import InputError
from .blocks import Binomial, Block, Counts, Gaussian, Poisson
from .data.arguments import draw_seed, finite_vector, positive_weight
from .data.assays import assay_of_counts, default_views
from .data.containers import as_matrix
from .data.count_check import judge_counts, require_counts
from .data.problem import Problem
from .data.scan import Scan, require_moderate
from .data.sources import Source
from .data.views import View
from .execution import scanning
from .execution.threads import Pool, thread_pool
from .fitted.count_matrix import CountMatrix, Origin
from .given_views import fit_given_views
from .method.embed import embed
from .model import Model, paper_form
from .solvers.rank import NComps, require_n_comps
from .solvers.settings import Method, Settings

#: exp() of more overflows float32.
MAX_OFFSET_RANGE = 88


def _trials(block: Binomial, source: Source, scan: Scan) -> np.ndarray:
    trials = finite_vector(block.trials, source.n_features, f"`trials` of {source.name}", "feature")
    if (trials < 1).any() or (trials % 1).any():
        raise InputError(f"`trials` of {source.name} must be whole numbers from 1 up.")
    too_high = np.flatnonzero(scan.high > trials)
    if len(too_high):
        column = too_high[0]
        raise InputError(
            f"Column {column} of {source.name} holds {scan.high[column]:g} successes in "
            f"{trials[column]:g} trials. Raise `trials`, or binarise the values with `values > 0`."
        )
    if scan.fractional.any():
        raise InputError(f"{source.name} holds fractions. Pass whole numbers of successes, with `trials`.")
    return trials.astype(np.float32)


def _view(block: Block, index: int, source: Source, scan: Scan) -> View:
    """Check a block's values and options, and return its view."""
    offset = block.offset
    if offset is not None:
        offset = finite_vector(offset, source.n_cells, f"`offset` of {source.name}", "cell")
    weight = positive_weight(block.weight, f"`weight` of {source.name}")
    if isinstance(block, Gaussian):
        require_moderate(scan, source.name)
        return View("gaussian", index, offset=offset, weight=weight)
    if offset is not None and np.ptp(offset) > MAX_OFFSET_RANGE:
        raise InputError(
            f"`offset` of {source.name} runs from {offset.min():.3g} to {offset.max():.3g}, which is too "
            "wide for a logarithm. Pass the log of each cell's size factor."
        )
    remedy = "Pass the raw counts, or make it a Gaussian block."
    if isinstance(block, Binomial):
        require_counts(scan, source.name, None, remedy, quiet=True)
        return View("binomial", index, offset=offset, trials=_trials(block, source, scan), weight=weight)
    require_counts(scan, source.name, judge_counts(source.matrix), remedy)
    return View("poisson", index, offset=offset, weight=weight)


def _count_matrix(
    block: Counts, index: int, source: Source, scan: Scan, method: str, alone: bool
) -> CountMatrix:
    if block.assay not in (None, "RNA", "ATAC", "protein"):
        raise InputError(f"`assay` of {source.name} is {block.assay!r}. Choose 'RNA', 'ATAC' or 'protein'.")
    require_counts(scan, source.name, judge_counts(source.matrix), "Pass the raw counts.")
    assay = block.assay or assay_of_counts(scan)
    views, fitted = default_views(assay, scan, alone=alone, method=method)
    return CountMatrix(
        source=source,
        scan=scan,
        features=np.arange(source.n_features),
        assay=assay,
        views=views,
        depths=scan.totals,
        origin=Origin(name=str(index)),
        fitted=fitted,
        weight=None if block.weight is None else positive_weight(block.weight, f"`weight` of {source.name}"),
    )


def _fit_counts(matrices: Sequence[CountMatrix], n_comps: NComps, settings: Settings, pool: Pool) -> Model:
    fitted, cells = embed(matrices, None, [], n_comps, settings, pool)
    names = [
        pd.DataFrame({"modality": index, "view": view.name, "feature": view.features})
        for index, modality in enumerate(fitted.modalities)
        for view in modality.views.values()
    ]
    return replace(paper_form(fitted, cells.factors, names), embedding=cells.factors)


def _fit_views(problem: Problem, n_comps: NComps, settings: Settings, pool: Pool) -> Model:
    solution, ratios, _ = fit_given_views(problem, n_comps, settings, pool)
    parameters = solution.parameters
    return Model._of(
        solution.factors,
        parameters.loadings,
        problem.centring.as_given(parameters.intercepts, parameters.slopes),
        dispersions=parameters.dispersions,
        elbo=np.array(solution.objective),
        converged=solution.converged,
        singular_value_ratios=ratios,
    )


def _sources(blocks: Sequence[Block | Counts]) -> list[Source]:
    is_list = isinstance(blocks, Sequence) and len(blocks) > 0
    are_families = is_list and all(isinstance(block, Gaussian | Poisson | Binomial) for block in blocks)
    are_counts = is_list and all(isinstance(block, Counts) for block in blocks)
    if not (are_families or are_counts):
        raise InputError(
            "`blocks` must be a list of Gaussian, Poisson or Binomial blocks, as in [og.Poisson(x)]; or for "
            "the method of og.tl.overgfm a list of Counts alone, as in [og.Counts(x)]."
        )
    names = [f"block {k} ({type(block).__name__})" for k, block in enumerate(blocks)]
    sources = [Source(as_matrix(block.values, name), name) for block, name in zip(blocks, names, strict=True)]
    heights = sorted({source.n_cells for source in sources})
    if len(heights) > 1:
        raise InputError(f"The blocks have different numbers of rows, {heights}. Give each a row per cell.")
    return sources


def fit(
    blocks: Sequence[Block | Counts] | Block | Counts,
    n_comps: NComps = None,
    *,
    method: Method = "variational",
    overdispersion: bool = True,
    q_max: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    random_state: int | np.random.RandomState | None = 0,
    rng: np.random.Generator | int | None = None,
    n_jobs: int | None = None,
) -> Model:
    """Fit the overdispersed generalized factor model to blocks of features of the same cells.

    Parameters
    ----------
    blocks
        :class:`Gaussian`, :class:`Poisson` and :class:`Binomial` blocks with the same rows, which are
        fitted as they are. Or :class:`Counts`, one for each modality, which get the method and defaults of
        :func:`overgfm_sc.tl.overgfm`.
    n_comps
        The number of factors; None for 30, or fewer where the data is too small. ``"auto"`` counts the
        factors that rise above the noise, and ``"svr"`` is the paper's singular value ratio.
    method
        ``"variational"`` has an exact E-step and empirical-Bayes shrinkage, and stores no cells x
        features array. ``"paper"`` is the paper's Algorithm 1.
    overdispersion
        False fixes the count features' lambda at zero, which gives the plain generalized factor model:
        shrunk under the default method, and by maximum likelihood under ``"paper"``.
    q_max
        The size of the trial fit for ``"svr"`` (15) or ``"auto"`` (50).
    max_iter
        300 by default, and 29 for ``"paper"`` with overdispersion.
    tol
        The fit stops when an iteration gains less than this per factor and loading (1e-3, and 0.01 for
        :class:`Counts`), or for ``"paper"`` with overdispersion relative to the objective (1e-5).
    random_state, rng
        The seed of the start. `rng` wins if both are given.
    n_jobs
        Threads; all available cores by default. The result does not depend on it.

    Raises
    ------
    InputError
        Before the fit starts, if the data or an option cannot be used.
    FitError
        If the objective stops being finite.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> og.fit(og.datasets.simulate(300, 300).blocks, n_comps=6)
    Model(300 cells, 300 features, 6 factors, converged=True)
    """
    require_n_comps(n_comps)
    settings = Settings(method, bool(overdispersion), q_max, max_iter, tol, draw_seed(random_state, rng))
    with thread_pool(n_jobs) as pool:
        blocks = [blocks] if isinstance(blocks, Block | Counts) else blocks
        sources = _sources(blocks)
        scans = [scanning.scan(source, pool) for source in sources]
        matrices = []
        views = []
        for k, block in enumerate(blocks):
            if isinstance(block, Counts):
                matrices.append(_count_matrix(block, k, sources[k], scans[k], method, len(blocks) == 1))
            else:
                views.append(_view(block, k, sources[k], scans[k]))
        if matrices:
            return _fit_counts(matrices, n_comps, settings, pool)
        return _fit_views(Problem.of(sources, scans, views, None), n_comps, settings, pool)
