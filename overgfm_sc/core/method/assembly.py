"""Put a solution together as a `FittedModel`, turned from the solver's basis to the embedding's axes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..batches.alignment import Alignment
from ..downstream.correction import (
    correction_states,
    removed_by_default,
    split_states,
    state_moments,
    state_shares,
)
from ..execution.sample import Sample
from ..fitted.columns import Column
from ..fitted.count_matrix import CountMatrix
from ..fitted.effects import effect_priors
from ..fitted.model import FittedModality, FittedModel, fit_id_of
from ..linear.axes import Basis, Metric, covariance_of, embedding_axes, explained_shares, principal_axes
from ..solvers.solution import Solution


def _paper_basis(factors: np.ndarray, modalities: Sequence[FittedModality]) -> tuple[Basis, Metric]:
    """Return the basis that meets the paper's (A1) and (A2), and the plain metric of all loadings."""
    views = [view for modality in modalities for view in modality.views.values()]
    loadings = np.vstack([view.loadings for view in views])
    noise = sum(float(view.dispersions @ (np.asarray(view.curvature) > 0)) for view in views)
    return principal_axes(factors, loadings)[0], Metric(loadings, 0, loadings, noise)


def _in_basis(modality: FittedModality, basis: Basis, variances: np.ndarray) -> FittedModality:
    """Turn a modality's loadings. `variances` are those of the turned factors."""
    views = {}
    variance_explained = {}
    for name, view in modality.views.items():
        loadings, intercepts = basis.features(view.loadings, view.intercepts)
        views[name] = replace(view, loadings=loadings, intercepts=intercepts, curvature=None)
        curvature = np.asarray(view.curvature)
        against_noise = loadings * np.sqrt(curvature).astype(np.float32)[:, None]
        variance_explained[name] = explained_shares(variances, against_noise, float(np.sum(curvature > 0)))
    return replace(modality, views=views, variance_explained=variance_explained)


def assemble(
    solution: Solution,
    metric: Metric,
    modalities: Sequence[FittedModality],
    columns: Sequence[Column],
    alignment: Alignment | None,
    *,
    method: str,
    whiten: bool,
) -> FittedModel:
    """Choose the embedding's axes, and return the model in them. The solution's batches are aligned."""
    if whiten:
        basis, metric = _paper_basis(solution.factors, modalities)
    else:
        basis = embedding_axes(solution.factors, metric)
    _, covariance = covariance_of(solution.factors)
    variances = np.einsum("kl,kl->l", basis.matrix, covariance @ basis.matrix)
    turned_root, _ = basis.features(metric.root, np.zeros(len(metric.root)))
    least_signal = metric.least_signal
    if least_signal is not None:  # it is infinite if no axis is signal, and any number above them all says so
        least_signal = float(min(least_signal, 2 * variances.max()))
    return FittedModel(
        fit_id=fit_id_of(basis),
        method=method,
        modalities=[_in_basis(modality, basis, variances) for modality in modalities],
        columns=columns,
        basis=basis,
        is_whitened=whiten,
        cell_precision=solution.cell_precision,
        alignment=alignment,
        objective=np.array(solution.objective),
        converged=solution.converged,
        variance_ratio=explained_shares(variances, turned_root, metric.noise),
        least_signal=least_signal,
    )


def with_summaries(
    model: FittedModel, matrices: Sequence[CountMatrix], solver_factors: np.ndarray, sample: Sample
) -> FittedModel:
    """Add what lets a subset of the features or of the batches be treated as the whole would be."""
    modalities = [
        replace(modality, effect_priors=effect_priors(model, modality, sample.pool))
        for modality in model.modalities
    ]
    design = sample.of(sample.whole).design
    if model.alignment is None or design is None:
        return replace(model, modalities=modalities)
    factors = model.basis.factors(solver_factors[sample.selector], np.float32)
    states = correction_states(factors)
    shares = split_states(state_shares(states, factors), design, removed_by_default(model))
    modalities = [
        replace(modality, state_moments=state_moments(matrices[index], index, shares, sample))
        for index, modality in enumerate(modalities)
    ]
    return replace(model, modalities=modalities, correction_states=states)
