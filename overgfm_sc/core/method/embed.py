"""The method: its stages in order. docs/model.md gives the equations, and tests/dense_twin.py plain NumPy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..batches.integrate import integrate
from ..data.design import Design
from ..data.problem import Problem
from ..execution.sample import Sample, learning_sample
from ..execution.threads import Pool
from ..fitted.columns import Column
from ..fitted.count_matrix import CountMatrix
from ..fitted.model import FittedModel, PlacedCells
from ..solvers.rank import NComps, n_comps_to_try, rank_by_ratios, singular_value_ratios
from ..solvers.settings import Settings
from .as_in_paper import embed_as_in_the_paper
from .assembly import assemble, with_summaries
from .batch_screen import screen_batches
from .features import WeightedModality, weigh_features, weigh_modality
from .loadings import completed_modality
from .shrunken_axes import shrunken_axes, variance_over_edge
from .variational_em import variational_em
from .weighted_pca import count_signal_axes, weighted_pca


def embed(
    matrices: Sequence[CountMatrix],
    design: Design | None,
    columns: Sequence[Column],
    n_comps: NComps,
    settings: Settings,
    pool: Pool,
    *,
    whiten: bool = False,
) -> tuple[FittedModel, PlacedCells]:
    """Fit a model to the modalities of some cells, and place those cells. `columns` describe the design."""
    if settings.method == "paper":
        return embed_as_in_the_paper(matrices, design, columns, n_comps, settings, pool, whiten=whiten)
    sample = screen_batches(matrices, _sample(matrices, design, settings.seed, pool), settings.seed)

    modalities = weigh_features(matrices, sample, settings.seed)
    q, trial_over_edge, ratios = _number_of_factors(modalities, n_comps, sample, settings)
    pca = weighted_pca(modalities, q, sample, settings.seed, of_all_cells=True)
    problem, solution = variational_em(modalities, pca, sample, settings)
    metric, spectra, regressions = shrunken_axes(modalities, solution.factors[sample.selector], sample)

    solution.warn_if_stopped(settings)
    aligned, alignment = integrate(problem, sample, solution, metric, settings.seed)
    fitted = [
        completed_modality(modality, of_views, problem, solution, sample, settings)
        for modality, of_views in zip(modalities, regressions, strict=True)
    ]
    logs = [modality.logs for modality in modalities]
    del modalities, regressions, pca, problem, solution  # what follows is the peak of memory
    model = assemble(aligned, metric, fitted, columns, alignment, method=settings.method, whiten=whiten)
    del fitted
    model = with_summaries(model, matrices, aligned.factors, sample)
    del sample

    over_edge = variance_over_edge(spectra) if trial_over_edge is None else trial_over_edge
    model = replace(model, variance_over_edge=over_edge, singular_value_ratios=ratios)
    return model, PlacedCells.of(model.basis.factors(aligned.factors, np.float32), model, matrices, logs)


def _sample(matrices: Sequence[CountMatrix], design: Design | None, seed: int, pool: Pool) -> Sample:
    sources = [matrix.source for matrix in matrices]
    scans = [matrix.scan for matrix in matrices]
    return learning_sample(Problem.of(sources, scans, [], design), seed, pool)


def _number_of_factors(
    modalities: Sequence[WeightedModality], n_comps: NComps, sample: Sample, settings: Settings
) -> tuple[int, np.ndarray | None, np.ndarray | None]:
    """Return it with what a rule chose it by: the variances over the edge, and the ratios of "svr"."""
    views = [modality.fitted_part(name) for modality in modalities for name in modality.matrix.fitted]
    q = n_comps_to_try(n_comps, sample.whole.with_views(views), settings)
    if not isinstance(n_comps, str):
        return q, None, None
    pca = weighted_pca(modalities, q, sample, settings.seed)
    if n_comps == "auto":
        _, spectra, _ = shrunken_axes(modalities, pca.factors, sample)
        return count_signal_axes(spectra), variance_over_edge(spectra), None
    _, solution = variational_em(modalities, pca, sample, settings)
    ratios = singular_value_ratios(solution)
    return rank_by_ratios(ratios), None, ratios


def choose_genes(
    matrix: CountMatrix, n_genes: int, design: Design | None, seed: int, pool: Pool
) -> np.ndarray:
    """Return a mask of the genes that `embed` would choose, if it chose this many."""
    return weigh_modality(matrix, 0, _sample([matrix], design, seed, pool), seed, n_genes).chosen
