"""The method: its stages in order. docs/model.md gives the equations, and tests/dense_twin.py plain NumPy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..batches.integrate import integrate
from ..data.design import Design
from ..data.named_views import build_view
from ..data.problem import Problem
from ..execution.sample import Sample, learning_sample
from ..execution.threads import Pool
from ..given_views import fit_given_views, model_metric
from ..solvers.rank import NComps, n_comps_to_try, rank_by_ratios, singular_value_ratios
from ..solvers.settings import Settings
from .batch_screen import screen_batches
from .count_matrix import CountMatrix
from .embedding import Embedding, embedding_of
from .features import Weighted, weigh_features, weigh_modality
from .loadings import all_loadings, fitted_loadings
from .shrunken_axes import shrunken_axes
from .variational_em import Fit, variational_em
from .weighted_pca import count_signal_axes, weighted_pca


def embed(
    matrices: Sequence[CountMatrix],
    design: Design | None,
    n_comps: NComps,
    settings: Settings,
    pool: Pool,
    *,
    whiten: bool = False,
) -> Embedding:
    if settings.method == "paper":
        return _embed_as_in_the_paper(matrices, design, n_comps, settings, pool, whiten=whiten)
    sample = screen_batches(matrices, _sample(matrices, design, settings.seed, pool), settings.seed)
    modalities = weigh_features(matrices, sample, settings.seed)
    q, diagnostics = _number_of_factors(modalities, n_comps, sample, settings)

    factors = weighted_pca(modalities, q, sample, settings.seed)
    fit = variational_em(modalities, factors, sample, settings)
    axes = shrunken_axes(modalities, fit.solution.factors[sample.selector], sample)

    fit.solution.warn_if_stopped()
    solution, alignment = integrate(fit.problem, sample, fit.solution, axes.metric, settings.seed)
    loadings = all_loadings(modalities, fit, axes.regressions, sample, settings.seed)
    diagnostics.setdefault("variance_over_edge", np.array([own.variance / own.edge for own in axes.spectra]))
    errors = _error_variances(sample)
    del sample, modalities, fit  # turning all cells' factors to their axes is the peak of memory
    found = embedding_of(solution, axes.metric, loadings, alignment, diagnostics, whiten=whiten)
    return replace(found, error_variances=errors)


def _sample(matrices: Sequence[CountMatrix], design: Design | None, seed: int, pool: Pool) -> Sample:
    whole = Problem.of([own.source for own in matrices], [own.scan for own in matrices], [], design)
    return learning_sample(whole, seed, pool)


def _error_variances(sample: Sample) -> np.ndarray | None:
    if (design := sample.of(sample.whole).design) is None:
        return None
    return np.array([design.take(source.present).error_variances() for source in sample.sources])


def _number_of_factors(
    modalities: Sequence[Weighted], n_comps: NComps, sample: Sample, settings: Settings
) -> tuple[int, dict[str, np.ndarray]]:
    """With the figures that a rule chose it by."""
    views = [
        build_view(name, k, own.scales).only(own.features_of(name))
        for k, own in enumerate(modalities)
        for name in own.matrix.fitted
    ]
    q = n_comps_to_try(n_comps, sample.whole.with_views(views), settings)
    if not isinstance(n_comps, str):
        return q, {}
    factors = weighted_pca(modalities, q, sample, settings.seed)
    if n_comps == "auto":
        spectra = shrunken_axes(modalities, factors, sample).spectra
        over_edge = np.array([own.variance / own.edge for own in spectra])
        return count_signal_axes(spectra), {"variance_over_edge": over_edge}
    ratios = singular_value_ratios(variational_em(modalities, factors, sample, settings).solution)
    return rank_by_ratios(ratios), {"singular_value_ratios": ratios}


def _embed_as_in_the_paper(
    matrices: Sequence[CountMatrix],
    design: Design | None,
    n_comps: NComps,
    settings: Settings,
    pool: Pool,
    *,
    whiten: bool,
) -> Embedding:
    """It fits every feature of every view alike."""
    scales, views, names = [own.scales(pool) for own in matrices], [], []
    for k, own in enumerate(matrices):
        weight = np.full(own.source.n_features, own.weight or 1.0)
        views += [replace(build_view(name, k, scales[k], "paper"), weight=weight) for name in own.views]
        names += own.views
    problem = Problem.of([own.source for own in matrices], [own.scan for own in matrices], views, design)
    solution, ratios = fit_given_views(problem, n_comps, settings, pool)
    loadings = fitted_loadings(matrices, scales, Fit(problem, solution, names))
    diagnostics = {} if ratios is None else {"singular_value_ratios": ratios}
    return embedding_of(solution, model_metric(problem, solution), loadings, None, diagnostics, whiten=whiten)


def choose_genes(
    matrix: CountMatrix, n_genes: int, design: Design | None, seed: int, pool: Pool
) -> np.ndarray:
    """A mask of the genes that `embed` would choose, if it chose this many."""
    return weigh_modality(matrix, 0, _sample([matrix], design, seed, pool), seed, n_genes).chosen
