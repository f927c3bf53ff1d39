"""`og.fit`: the engine on plain arrays."""

from collections.abc import Sequence
from types import UnionType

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
from .execution.scanning import scan
from .execution.threads import Pool, thread_pool
from .given_views import fit_given_views
from .linear.axes import with_full_rank
from .method.count_matrix import CountMatrix
from .method.embed import embed
from .model import Model
from .solvers.rank import NComps, require_n_comps
from .solvers.settings import Method, Settings

#: exp() of more overflows float32.
MAX_OFFSET_RANGE = 88


def _trials(block: Binomial, source: Source, found: Scan) -> np.ndarray:
    trials = finite_vector(block.trials, source.n_features, f"`trials` of {source.name}", "feature")
    if (trials < 1).any() or (trials % 1).any():
        raise InputError(f"`trials` of {source.name} must be whole numbers from 1 up.")
    if len(over := np.flatnonzero(found.high > trials)):
        raise InputError(
            f"Column {over[0]} of {source.name} holds {found.high[over[0]]:g} successes in "
            f"{trials[over[0]]:g} trials. Raise `trials`, or binarise the values with `values > 0`."
        )
    if found.fractional.any():
        raise InputError(f"{source.name} holds fractions. Pass whole numbers of successes, with `trials`.")
    return trials.astype(np.float32)


def _view(block: Block, index: int, source: Source, found: Scan) -> View:
    offset = block.offset
    if offset is not None:
        offset = finite_vector(offset, source.n_cells, f"`offset` of {source.name}", "cell")
    weight = positive_weight(block.weight, f"`weight` of {source.name}")
    if isinstance(block, Gaussian):
        require_moderate(found, source.name)
        return View("gaussian", index, offset=offset, weight=weight)
    if offset is not None and np.ptp(offset) > MAX_OFFSET_RANGE:
        raise InputError(
            f"`offset` of {source.name} runs from {offset.min():.3g} to {offset.max():.3g}, which is too "
            "wide for a logarithm. Pass the log of each cell's size factor."
        )
    remedy = "Pass the raw counts, or make it a Gaussian block."
    if isinstance(block, Binomial):
        require_counts(found, source.name, None, remedy, quiet=True)
        return View("binomial", index, offset=offset, trials=_trials(block, source, found), weight=weight)
    require_counts(found, source.name, judge_counts(source.matrix), remedy)
    return View("poisson", index, offset=offset, weight=weight)


def _count_matrix(block: Counts, source: Source, found: Scan, method: str, *, alone: bool) -> CountMatrix:
    if block.assay not in (None, "RNA", "ATAC", "protein"):
        raise InputError(f"`assay` of {source.name} is {block.assay!r}. Choose 'RNA', 'ATAC' or 'protein'.")
    require_counts(found, source.name, judge_counts(source.matrix), "Pass the raw counts.")
    assay = block.assay or assay_of_counts(found)
    views, fitted = default_views(assay, found, alone=alone, method=method)
    weight = None if block.weight is None else positive_weight(block.weight, f"`weight` of {source.name}")
    return CountMatrix(source, found, assay, views, fitted, found.totals, weight=weight)


def _fit_counts(matrices: Sequence[CountMatrix], n_comps: NComps, settings: Settings, pool: Pool) -> Model:
    found = embed(matrices, None, n_comps, settings, pool)
    views = [(k, name, view) for k, own in enumerate(found.modalities) for name, view in own.views.items()]
    names = [
        pd.DataFrame({"modality": k, "view": name, "feature": np.arange(len(view.weights))})
        for k, name, view in views
    ]
    return Model._of(
        with_full_rank(found.factors),
        np.vstack([view.loadings for *_, view in views]),
        np.concatenate([view.intercepts for *_, view in views]),
        dispersions=np.concatenate([view.dispersions for *_, view in views]),
        elbo=found.objective,
        converged=found.converged,
        singular_value_ratios=found.diagnostics.get("singular_value_ratios"),
        features=pd.concat(names, ignore_index=True),
        embedding=found.factors,
    )


def _sources(blocks: Sequence[Block | Counts]) -> list[Source]:
    kinds: tuple[type | UnionType, ...] = Gaussian | Poisson | Binomial, Counts
    if not (
        isinstance(blocks, Sequence) and blocks and any(all(isinstance(b, k) for b in blocks) for k in kinds)
    ):
        raise InputError(
            "`blocks` must be a list of Gaussian, Poisson or Binomial blocks, as in [og.Poisson(x)]; or for "
            "the method of og.tl.overgfm a list of Counts alone, as in [og.Counts(x)]."
        )
    names = [f"block {k} ({type(block).__name__})" for k, block in enumerate(blocks)]
    sources = [Source(as_matrix(block.values, name), name) for block, name in zip(blocks, names, strict=True)]
    if len(rows := {source.n_cells for source in sources}) > 1:
        raise InputError(
            f"The blocks have different numbers of rows, {sorted(rows)}. Give each a row per cell."
        )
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
        scans = [scan(source, pool) for source in sources]
        matrices = [
            _count_matrix(block, sources[k], scans[k], method, alone=len(blocks) == 1)
            for k, block in enumerate(blocks)
            if isinstance(block, Counts)
        ]
        if matrices:
            return _fit_counts(matrices, n_comps, settings, pool)
        views = [_view(b, k, sources[k], scans[k]) for k, b in enumerate(blocks) if isinstance(b, Block)]
        problem = Problem.of(sources, scans, views, None)
        solution, ratios = fit_given_views(problem, n_comps, settings, pool)
        at = solution.parameters
        return Model._of(
            solution.factors,
            at.loadings,
            problem.centring.as_given(at.intercepts, at.slopes),
            dispersions=at.dispersions,
            elbo=np.array(solution.objective),
            converged=solution.converged,
            singular_value_ratios=ratios,
        )
