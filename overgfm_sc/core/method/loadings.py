"""Each view's parameters for all the features: the EM's where it fitted them, and regressions elsewhere.

The results are still in the solver's basis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..data.problem import Problem
from ..data.views import View
from ..execution.chunks import Chunk
from ..execution.sample import Sample
from ..fitted.count_matrix import CountMatrix
from ..fitted.model import FittedModality, FittedView
from ..fitted.uncertainty import information_of
from ..linear.baseline import fit_baselines
from ..linear.regression import Regression, regress
from ..numerics.guards import TINY
from ..numerics.sparse_products import column_sums
from ..solvers.settings import Settings
from ..solvers.solution import Solution
from .completion import log_rates, regressed_count_view, regressed_gaussian_view
from .features import WeightedModality, cell_weight_rule

#: An expected count is capped at the feature's largest, had that come from a cell at this quantile of depth.
CEILING_QUANTILE = 0.05


def _most_counts(matrix: CountMatrix) -> np.ndarray:
    is_filled = matrix.scan.totals > 0
    shallow_size = 1.0
    if matrix.size is not None and is_filled.any():
        shallow_size = float(np.quantile(matrix.size[is_filled], CEILING_QUANTILE))
    return np.maximum(matrix.scan.high, 1) / shallow_size


def _solved_view(matrix: CountMatrix, view: View, problem: Problem, solution: Solution) -> FittedView:
    """Gather one view's rows from the solution's pieces of it. Features that it did not fit get zeros."""
    parameters = solution.parameters
    solved = {
        "loadings": parameters.loadings,
        "intercepts": problem.centring.as_given(parameters.intercepts, parameters.slopes),
        "slopes": parameters.slopes,
        "effects": parameters.effects,
        "dispersions": parameters.dispersions,
        "weights": parameters.weight,
        # A cell that lacks a modality adds no curvature, and must not count as noise.
        "curvature": solution.curvature * (parameters.weight > 0) / matrix.source.coverage,
    }
    n_features = len(matrix.features)
    gathered = {name: np.zeros((n_features, *rows.shape[1:]), rows.dtype) for name, rows in solved.items()}
    for piece, span in zip(problem.views, problem.spans, strict=True):
        if (piece.source, piece.name) == (view.source, view.name):
            for name, rows in solved.items():
                gathered[name][piece.selector] = rows[span]
            # A constant feature has no likelihood in the fit, but keeps the weight that it was given.
            gathered["weights"][piece.selector] += piece.weight * (parameters.weight[span] == 0)
    ceiling = _most_counts(matrix) if view.name == "counts" else view.ceiling
    return FittedView(view.name, matrix.features, ceiling=ceiling, **gathered)


def solved_modality(
    matrix: CountMatrix, views: dict[str, View], problem: Problem, solution: Solution, sample: Sample
) -> FittedModality:
    """Return a modality with the parameters that the solver found, and zeros for the other features."""
    fitted = {name: _solved_view(matrix, views[name], problem, solution) for name in matrix.views}
    weights = {name: view.weights[view.weights > 0] for name, view in fitted.items()}
    design = sample.of(sample.whole).design
    present = sample.sources[views[matrix.views[0]].source].present
    return FittedModality(
        origin=matrix.origin,
        assay=matrix.assay,
        views=fitted,
        view_weights={name: float(values.mean()) if len(values) else 0.0 for name, values in weights.items()},
        median_depth=matrix.median_depth,
        cell_weights="none",
        error_variances=None if design is None else design.take(present).error_variances(),
        weight=matrix.weight or 1.0,
        selected=np.ones(len(matrix.features), bool),
    )


def _regressed_views(
    modality: WeightedModality,
    lacking: dict[str, np.ndarray],
    regressions: Sequence[Regression],
    factors: np.ndarray,
    sample: Sample,
    settings: Settings,
) -> Iterator[FittedView]:
    """Yield the regressions of the views that left out the features under the masks `lacking`."""
    by_name = dict(zip(modality.pca_views, regressions, strict=True))
    count_views = [name for name in lacking if modality.views[name].family != "gaussian"]
    rates = None
    for name in lacking:
        view = modality.views[name]
        problem = sample.whole.with_views([view])
        if name in count_views:
            if rates is None:
                wanted = np.any([lacking[name] for name in count_views], axis=0)
                linear = modality.pca_views["norm"]
                rates = log_rates(
                    problem, linear, by_name["norm"], factors, wanted, settings.seed, sample.pool
                )
            yield regressed_count_view(
                problem, rates, factors.shape[1], overdispersion=settings.overdispersion
            )
            continue
        if name not in by_name:
            cells = sample.open([view])
            (by_name[name],) = regress(cells, fit_baselines(cells), factors[sample.selector])
        yield regressed_gaussian_view(problem, by_name[name])


def _as_if_measured(regressed: FittedView, family: str, coverage: np.ndarray) -> FittedView:
    """Undo that a regression took absent entries for zeros, which scaled each feature by its coverage."""
    if family != "gaussian":
        return replace(regressed, intercepts=regressed.intercepts - np.log(coverage))
    return replace(
        regressed, loadings=regressed.loadings / coverage[:, None], intercepts=regressed.intercepts / coverage
    )


def _uncapped_sums(chunk: Chunk) -> np.ndarray:
    """Sum each feature's count / size factor, with the cells' weights."""
    (table,) = chunk.tables()
    per_count = np.ones(table.values.shape[0]) if table.view.size is None else 1 / table.view.size
    weights = table.weighted(per_count[:, None])[:, 0].astype(np.float32)
    return column_sums(table.values, weights, None)[1]


def _below_cap(modality: WeightedModality, sample: Sample) -> np.ndarray:
    """Return the share of each feature's counts that the cap of "norm" leaves."""
    capped = modality.baselines[1]
    as_counts = replace(modality.pca_views["norm"], family="poisson", transform="identity")
    uncapped_mean = sample.open([as_counts]).sum(_uncapped_sums) / capped.mass
    return np.minimum((capped.mean + TINY) / (uncapped_mean + TINY), 1)


def completed_modality(
    modality: WeightedModality,
    regressions: Sequence[Regression],
    problem: Problem,
    solution: Solution,
    sample: Sample,
    settings: Settings,
) -> FittedModality:
    """Return a modality with parameters for every feature. `regressions` are those of the PCA's views."""
    matrix = modality.matrix
    solved = solved_modality(matrix, modality.views, problem, solution, sample)
    views = dict(solved.views)
    lacking = {name: view.weights == 0 for name, view in views.items() if not view.weights.all()}
    for regressed in _regressed_views(modality, lacking, regressions, solution.factors, sample, settings):
        name = regressed.name
        if matrix.absence is not None:
            regressed = _as_if_measured(regressed, modality.views[name].family, matrix.absence.coverage)
        for field in regressed.arrays().keys() - {"features"}:
            np.copyto(getattr(views[name], field).T, getattr(regressed, field).T, where=lacking[name])
        del regressed  # with thousands of batches, one view's effects are large
    if "norm" in views:
        views["norm"] = replace(views["norm"], below_cap=_below_cap(modality, sample))

    # One matrix describes every cell only if the logs prevail, and all cells have the same features.
    has_even_information = modality.logs.name in matrix.fitted and matrix.absence is None
    return replace(
        solved,
        views=views,
        cell_weights=cell_weight_rule(matrix),
        weight=modality.weight,
        selected=modality.chosen,
        information=information_of(list(views.values())) if has_even_information else None,
    )
