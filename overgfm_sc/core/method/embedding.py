"""The method's result, turned from the solver's basis to the embedding's axes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..batches.alignment import Alignment
from ..linear.axes import Basis, Metric, embedding_axes, explained_shares, principal_axes
from ..solvers.solution import Solution
from .loadings import ModalityLoadings


@dataclass(frozen=True, eq=False)
class Embedding:
    #: Cells x components, strongest first. Times a view's loadings they give its low-rank term.
    factors: np.ndarray
    modalities: list[ModalityLoadings]
    #: Each component's share of signal plus noise.
    variance_ratio: np.ndarray
    objective: np.ndarray
    converged: bool
    #: "variance_over_edge" as modalities x axes, and "singular_value_ratios", where they were found.
    diagnostics: dict[str, np.ndarray]
    #: What a projection needs: the way from the solver's basis, and in that basis the prior and the batches.
    basis: Basis
    cell_precision: np.ndarray
    alignment: Alignment | None
    #: A component with less variance is noise. None where nothing has tested them.
    least_signal: float | None
    #: For each modality: `Design.error_variances` of the cells that the effects were learnt from.
    error_variances: np.ndarray | None = None


def embedding_of(
    solution: Solution,
    metric: Metric,
    modalities: Sequence[ModalityLoadings],
    alignment: Alignment | None,
    diagnostics: dict[str, np.ndarray],
    *,
    whiten: bool,
) -> Embedding:
    if whiten:
        views = [view for own in modalities for view in own.views.values()]
        loadings = np.vstack([view.loadings for view in views])
        noise = sum(float(view.dispersions @ (view.curvature > 0)) for view in views)
        basis, metric = principal_axes(solution.factors, loadings)[0], Metric(loadings, 0, loadings, noise)
    else:
        basis = embedding_axes(solution.factors, metric)
    factors = basis.factors(solution.factors, np.float32)
    variances = np.einsum("ik,ik->k", factors, factors, dtype=float) / len(factors)

    def turned(own: ModalityLoadings) -> ModalityLoadings:
        views, explained = {}, {}
        for name, view in own.views.items():
            loadings, intercepts = basis.features(view.loadings, view.intercepts)
            views[name] = view._replace(loadings=loadings, intercepts=intercepts)
            against_noise = loadings * np.sqrt(view.curvature).astype(np.float32)[:, None]
            explained[name] = explained_shares(variances, against_noise, float(np.sum(view.curvature > 0)))
        return replace(own, views=views, explained=explained)

    root = basis.features(metric.root, np.zeros(len(metric.root)))[0]
    return Embedding(
        factors,
        [turned(own) for own in modalities],
        explained_shares(variances, root, metric.noise),
        np.array(solution.objective),
        solution.converged,
        diagnostics,
        basis,
        solution.cell_precision,
        alignment,
        None if metric.least_signal is None else float(min(metric.least_signal, 2 * variances.max())),
    )
