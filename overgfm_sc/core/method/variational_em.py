"""Stage 3: fit OverGFM to every modality's views, from the factors of the weighted PCA.

The objective is sum_j w_j bound_j - penalty, over the features j of all the views. The parameters are learnt
from the sample, and then every cell is placed under them. They are learnt in one of two ways, which
`variational_em` chooses between.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.problem import Problem
from ..data.scan import Scan
from ..data.views import View
from ..execution.cells import Cells
from ..execution.sample import Sample, draw_by_leverage
from ..likelihood.parameters import MAX_DISPERSION, Parameters
from ..linear.absence import fitted_pieces
from ..linear.axes import with_full_rank
from ..linear.baseline import fit_baselines
from ..linear.regression import Regression, regress
from ..numerics.guards import TINY
from ..solvers.placement import PLACEMENT_TOL, Placer, place_cells
from ..solvers.priors import Shrinkage
from ..solvers.reparametrise import centre_batches
from ..solvers.settings import Settings
from ..solvers.solution import Solution
from ..solvers.start import start
from ..solvers.variational import LONG_WARM_UP, fit_variational, learn_prior
from .completion import excess_variance
from .features import WeightedModality
from .weighted_pca import WeightedPca

#: The least weight of a view that repeats the evidence of the logs. With less, its prior would prevail,
#: and the ascent would take about one more iteration.
LEAST_WEIGHT = 0.1
#: In nats for each factor value and loading. The start is close, and what is left lies in the noise.
TOL = 0.01
#: Iterations before the priors are estimated. Without any, the ascent takes about one more.
WARM_UP = 1
#: With the factors known, the other views' parameters are learnt from about this many cells. More would not
#: predict held-out reads better.
EM_CELLS = 5000
#: And from this many more for each batch and covariate, whose effects need cells too.
EM_CELLS_PER_TERM = 20
#: Lambda is estimated on a log scale, which it cannot leave from zero.
LEAST_FIRST_DISPERSION = 0.02


def _first_dispersions(modality: WeightedModality, pca: WeightedPca, sample: Sample) -> np.ndarray:
    """Estimate lambda by the method of moments: a mean m has the excess variance m^2 (exp(lambda) - 1)."""
    linear = modality.pca_views["norm"].only(modality.chosen)
    baseline = modality.baselines[1].only(modality.chosen)
    if (linear.source, linear.name) in pca.regressions:
        regression = pca.regressions[linear.source, linear.name].only(modality.chosen)
    else:
        (regression,) = regress(sample.open([linear]), [baseline], pca.factors)
    unexplained = baseline.residual_variance - np.square(regression.loadings).sum(axis=1)
    excess = excess_variance(linear, baseline.mean, unexplained)
    dispersions = np.ones(len(modality.chosen))
    dispersions[modality.chosen] = np.log1p(np.maximum(excess, 0) / (baseline.mean**2 + TINY))
    return np.clip(dispersions, LEAST_FIRST_DISPERSION, MAX_DISPERSION / 2)


def _weights_beside_logs(scan: Scan) -> np.ndarray:
    """Weigh another view by what it adds to the logs, which is much only with many zeros and small counts."""
    share_of_zeros = 1 - scan.nonzero / max(scan.n_present, 1)
    inverse_mean_count = scan.nonzero / np.maximum(scan.sums, TINY)
    return np.clip(share_of_zeros * inverse_mean_count, LEAST_WEIGHT, 1)


def _weighted_view(name: str, modality: WeightedModality, pca: WeightedPca, sample: Sample) -> View:
    """Return the named view with the weights of its features' likelihoods."""
    if modality.is_in_pca(name):
        view = modality.pca_views[name]
        if name == "continuous":  # its noise is the model's, so the EM estimates it
            return replace(view, weight=view.weight * modality.baselines[0].noise, weight_is_precision=False)
        return view
    view = modality.views[name]
    if view.family == "poisson":
        view = replace(view, first_dispersion=_first_dispersions(modality, pca, sample))
    weight = modality.weight * modality.chosen
    if modality.logs.name in modality.matrix.fitted:
        weight = weight * _weights_beside_logs(modality.matrix.scan)
    return replace(view, weight=weight)


def _fitted_views(modalities: Sequence[WeightedModality], pca: WeightedPca, sample: Sample) -> list[View]:
    """Return the views to fit, cut to the features of some weight and split by the batches that lack them."""
    pieces = []
    for modality in modalities:
        views = {name: _weighted_view(name, modality, pca, sample) for name in modality.matrix.fitted}
        absence = modality.matrix.absence
        if absence is not None:
            views = absence.measured(views)
        for view in views.values():
            pieces += fitted_pieces(view, absence)
    return pieces


def _regressions(views: Sequence[View], pca: WeightedPca, sample: Sample) -> list[Regression]:
    """Return one for each view. Stage 2 has those of the PCA's views, but for features that a batch lacks."""
    regressions = {
        v: pca.regressions[view.source, view.name].only(view.selector)
        for v, view in enumerate(views)
        if (view.source, view.name) in pca.regressions and view.present is None
    }
    missing = [v for v in range(len(views)) if v not in regressions]
    if missing:
        cells = sample.open([views[v] for v in missing])
        regressions |= dict(zip(missing, regress(cells, fit_baselines(cells), pca.factors), strict=True))
    return [regressions[v] for v in range(len(views))]


def _fit_to_known_factors(
    views: Sequence[View],
    factors: np.ndarray,
    parameters: Parameters,
    shrinkage: Shrinkage,
    sample: Sample,
    settings: Settings,
) -> Solution:
    """Hold the PCA's factors fixed, and fit only the views that it did not see.

    The PCA's views keep their regressions on the factors, which are their maximum. All the cells
    gave those, as weak axes need. The objective is that of the other views, and ATAC has none.
    """
    curvature = shrinkage.curvature.copy()
    score = np.zeros(parameters.loadings.shape)
    objective = [0.0]
    converged = True
    other_views = [view for view in views if not view.weight_is_precision]
    if other_views:
        n_drawn = EM_CELLS + EM_CELLS_PER_TERM * len(sample.whole.term_variances)
        drawn, _ = draw_by_leverage(factors, sample.of(sample.whole).design, n_drawn, settings.seed)
        cells = sample.subsample(drawn).open(other_views).keep_tables()
        rows = np.concatenate([np.full(np.size(view.weight), not view.weight_is_precision) for view in views])
        first = replace(parameters.rows(rows), spans=cells.problem.spans, gaussian=cells.problem.gaussian)
        warmed_up = learn_prior(cells, factors[drawn], first, shrinkage.given_factors(rows), (WARM_UP,))
        of_others = fit_variational(cells, *warmed_up, settings, moves_cells=False)
        parameters.matrix[rows] = of_others.parameters.matrix
        curvature[rows] = of_others.curvature
        score[rows] = of_others.score
        objective = of_others.objective
        converged = of_others.converged
    centre_batches(parameters, sample.whole.design)
    return Solution(
        factors=factors,
        parameters=parameters,
        cell_precision=replace(shrinkage, curvature=curvature).prior(parameters, len(factors)).cell_precision,
        curvature=curvature,
        objective=objective,
        converged=converged,
        score=score,
    )


def _fit_jointly(
    cells: Cells, factors: np.ndarray, parameters: Parameters, shrinkage: Shrinkage, settings: Settings
) -> Solution:
    """Move the factors and all the parameters together."""
    starts_close = any(view.weight_is_precision for view in cells.problem.views)
    warm_up = (WARM_UP,) if starts_close else LONG_WARM_UP
    return fit_variational(cells, *learn_prior(cells, factors, parameters, shrinkage, warm_up), settings)


def variational_em(
    modalities: Sequence[WeightedModality], pca: WeightedPca, sample: Sample, settings: Settings
) -> tuple[Problem, Solution]:
    """From the factors of the sample's cells, return the problem of all the cells and its solution."""
    factors = pca.factors
    views = _fitted_views(modalities, pca, sample)
    problem = sample.whole.with_views(views)
    settings = replace(settings, tol=TOL if settings.tol is None else settings.tol)
    first = start(sample.open(views), _regressions(views, pca, sample), factors, settings)

    # The PCA's factors are as good as known if its views are fitted, since those outweigh the others. But it
    # takes what was not measured for zeros, and only a joint fit removes that from the factors.
    if problem.is_complete and any(view.weight_is_precision for view in views):
        solution = _fit_to_known_factors(views, factors, *first, sample, settings)
    else:
        cells = sample.open(views).keep_tables()
        solution = _fit_jointly(cells, factors, *first, settings)
        del cells

    placer = Placer.of(solution.parameters, solution.cell_precision, PLACEMENT_TOL)
    placed = place_cells(problem, placer, sample.pool, share=1)
    return problem, replace(solution, factors=with_full_rank(placed))
