"""Stage 3: fit OverGFM to every modality's views by variational EM, from the factors of the weighted PCA."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.named_views import build_view
from ..data.problem import Problem
from ..data.scan import Scan
from ..data.views import View
from ..execution.cells import Cells
from ..execution.sample import FEWEST_IN_GROUP, Sample, draw_by_leverage
from ..likelihood.parameters import MAX_DISPERSION
from ..likelihood.sweep import Sweep
from ..linear.absence import fitted_pieces
from ..linear.axes import with_full_rank
from ..linear.baseline import Baseline, fit_baselines
from ..linear.regression import regress
from ..solvers.placement import PLACEMENT_TOL, Placer, place_cells
from ..solvers.reparametrise import centre_batches
from ..solvers.settings import Settings
from ..solvers.solution import Solution
from ..solvers.start import Start, start
from ..solvers.variational import LONG_WARM_UP, fit_variational
from .completion import excess_variance
from .features import Weighted

#: The least weight of a view that repeats the evidence of the logs. With less, its prior would prevail,
#: and the ascent would take about one more iteration.
LEAST_WEIGHT = 0.1
#: In nats for each factor value and loading. The start is close, and what is left lies in the noise.
TOL = 0.01
#: Iterations before the priors are estimated. Without any, the ascent takes about one more.
WARM_UP = 1
#: With more cells than the first number, the PCA's factors are as good as known, and the EM moves only the
#: other views' parameters. It learns those from about the second number, and a few more for each batch.
JOINT_CELLS, EM_CELLS = 3000, 5000
#: Lambda is estimated on a log scale, which it cannot leave from zero.
LEAST_FIRST_DISPERSION = 0.02


@dataclass(frozen=True, eq=False)
class Fit:
    #: Of all the cells.
    problem: Problem
    solution: Solution
    #: For each of the problem's views. Absent features split a named view into several.
    names: list[str]


def _first_dispersions(own: Weighted, sample: Sample, factors: np.ndarray) -> np.ndarray:
    """By the method of moments, on the linear scale."""
    view, baseline = own.pca_views["norm"].only(own.chosen), own.baselines[1].only(own.chosen)
    (regression,) = regress(sample.open([view]), [baseline], factors)
    explained, found = np.square(regression.loadings).sum(axis=1), np.ones(len(own.chosen))
    excess = excess_variance(view, baseline.mean, baseline.residual_variance - explained)
    found[own.chosen] = np.log1p(np.maximum(excess, 0) / (baseline.mean**2 + 1e-30))
    return np.clip(found, LEAST_FIRST_DISPERSION, MAX_DISPERSION / 2)


def _weights_beside_logs(found: Scan) -> np.ndarray:
    """Another view knows more than the logs only for a feature of many zeros and small counts."""
    zeros, small = 1 - found.nonzero / max(found.n_present, 1), found.nonzero / np.maximum(found.sums, 1e-30)
    return np.clip(zeros * small, LEAST_WEIGHT, 1)


def _fitted_view(name: str, k: int, own: Weighted, sample: Sample, factors: np.ndarray) -> View:
    if own.is_in_pca(name):
        view = own.pca_views[name]
        if name == "continuous":  # its noise is the model's own, so the EM estimates it
            return replace(view, weight=view.weight * own.baselines[0].noise, weight_is_precision=False)
        return view
    view, has_logs = build_view(name, k, own.scales), next(iter(own.pca_views)) in own.matrix.fitted
    if view.family == "poisson":
        view = replace(view, first_dispersion=_first_dispersions(own, sample, factors))
    return replace(
        view, weight=own.weight * own.chosen * (_weights_beside_logs(own.matrix.scan) if has_logs else 1)
    )


def _fitted_views(
    modalities: Sequence[Weighted], sample: Sample, factors: np.ndarray
) -> list[tuple[str, View]]:
    pieces = []
    for k, own in enumerate(modalities):
        views = {name: _fitted_view(name, k, own, sample, factors) for name in own.matrix.fitted}
        if (absence := own.matrix.absence) is not None:
            views = absence.measured(views)
        pieces += [(name, piece) for name, view in views.items() for piece in fitted_pieces(view, absence)]
    return pieces


def _baselines(
    modalities: Sequence[Weighted], pieces: Sequence[tuple[str, View]], sample: Sample
) -> list[Baseline]:
    """Stage 1 has those of the PCA's views, but for features that a batch lacks."""
    known = {}
    for v, (name, view) in enumerate(pieces):
        if (own := modalities[view.source]).is_in_pca(name) and view.present is None:
            known[v] = own.baselines[list(own.pca_views).index(name)].only(view.selector)
    found = iter(fit_baselines(sample.open([view for v, (_, view) in enumerate(pieces) if v not in known])))
    return [known.get(v) or next(found) for v in range(len(pieces))]


def _fit_to_known_factors(
    views: Sequence[View], factors: np.ndarray, sample: Sample, first: Start, settings: Settings
) -> Solution:
    """The PCA's views keep the regressions that all cells gave them, since weak axes need many cells."""
    (at, shrinkage), whole = first, sample.whole
    n_drawn = EM_CELLS + FEWEST_IN_GROUP * len(whole.term_variances)
    drawn = draw_by_leverage(factors, sample.of(whole).design, n_drawn, settings.seed)[0]
    cells = sample.subsample(drawn).open([view for view in views if not view.weight_is_precision])
    moves = np.concatenate([np.full(np.size(view.weight), not view.weight_is_precision) for view in views])
    own = replace(at.rows(moves), spans=cells.problem.spans, gaussian=cells.problem.gaussian)
    given = shrinkage.given_factors(moves)
    found = fit_variational(cells.keep_tables(), factors[drawn], own, given, settings, (WARM_UP,))

    curvature, score = shrinkage.curvature, np.zeros(at.loadings.shape)
    at.matrix[moves], curvature[moves], score[moves] = found.parameters.matrix, found.curvature, found.score
    centre_batches(at, whole.design)
    return replace(found, factors=factors, parameters=at, curvature=curvature, score=score)


def _regressed_only(cells: Cells, factors: np.ndarray, first: Start) -> Solution:
    """Where all the views are the PCA's, their regressions on its factors are the maximum."""
    (at, shrinkage), sweep = first, Sweep.at(first[0], features=True, curvature=False)
    totals = sweep.totals(cells.sum(lambda chunk: sweep.over(chunk.tables(), factors[chunk.index]).shares))
    precision = shrinkage.prior(at, cells.n_cells).cell_precision
    centre_batches(at, cells.problem.design)
    return Solution(
        factors, at, precision, shrinkage.curvature, [float(at.weight @ totals.bound)], True, None
    )


def variational_em(
    modalities: Sequence[Weighted], factors: np.ndarray, sample: Sample, settings: Settings
) -> Fit:
    """`factors` are those of the sample's cells."""
    pieces = _fitted_views(modalities, sample, factors)
    views = [view for _, view in pieces]
    problem, cells = sample.whole.with_views(views), sample.open(views)
    in_pca = [view.weight_is_precision for view in views]
    # The PCA takes what was not measured for zeros, and only a joint fit removes that from its factors.
    is_known = problem.is_complete and any(in_pca) and (all(in_pca) or len(factors) > JOINT_CELLS)
    cells = cells if is_known else cells.keep_tables()
    first = start(cells, _baselines(modalities, pieces, sample), factors, settings)

    settings = replace(settings, tol=TOL if settings.tol is None else settings.tol)
    is_whole = not is_known and sample.cells is None
    if is_known and all(in_pca):
        solution = _regressed_only(cells, factors, first)
    elif is_known:
        solution = _fit_to_known_factors(views, factors, sample, first, settings)
    else:
        warm_up = (WARM_UP,) if any(in_pca) else LONG_WARM_UP
        solution = fit_variational(cells, factors, *first, settings, warm_up, place=is_whole)
    if not is_whole:
        placer = Placer.of(solution.parameters, solution.cell_precision, PLACEMENT_TOL)
        placed = place_cells(problem, placer, sample.pool, share=1)
        solution = replace(solution, factors=with_full_rank(placed))
    return Fit(problem, solution, [name for name, _ in pieces])
