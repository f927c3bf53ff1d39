"""Each view's parameters for all the features: the EM's where it fitted them, and regressions elsewhere."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..data.depth import SHALLOW_QUANTILE, median_depth
from ..data.named_views import Scales, build_view
from ..execution.chunks import Chunk
from ..execution.sample import Sample
from ..linear.baseline import fit_baselines
from ..linear.regression import Regression, regress
from ..numerics.sparse_products import column_sums
from .completion import Columns, count_columns, gaussian_columns, log_rates
from .count_matrix import CountMatrix
from .features import Weighted
from .variational_em import Fit


@dataclass(frozen=True, eq=False)
class ModalityLoadings:
    matrix: CountMatrix
    scales: Scales
    views: dict[str, Columns]
    #: A mask of the features that every view fits.
    chosen: np.ndarray
    weight: float
    #: The rule that weighed its cells: "none", "depth" or "noise".
    cell_weights: str = "none"
    #: The share of each feature's counts that the cap of "norm" leaves, if that view has loadings.
    below_cap: np.ndarray | None = None
    #: By view: each axis's share of the variance, with each feature measured against its noise.
    explained: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def median_depth(self) -> float:
        depths = self.matrix.depths
        return 1.0 if depths is None or self.scales.size is None else median_depth(depths)

    @property
    def most_counts(self) -> np.ndarray:
        """At size factor 1: each feature's largest count, had it come from a shallow cell."""
        filled, size = self.matrix.scan.totals > 0, self.scales.size
        shallow = 1 if size is None or not filled.any() else np.quantile(size[filled], SHALLOW_QUANTILE)
        return np.maximum(self.matrix.scan.high, 1) / shallow


def fitted_loadings(
    matrices: Sequence[CountMatrix], scales: Sequence[Scales], fit: Fit
) -> list[ModalityLoadings]:
    """Zero for the features that a view did not fit."""
    problem, at, modalities = fit.problem, fit.solution.parameters, []
    intercepts = problem.centring.as_given(at.intercepts, at.slopes)
    for k, matrix in enumerate(matrices):
        # A cell that lacks a modality adds no curvature, and must not count as noise.
        curvature = fit.solution.curvature * (at.weight > 0) / matrix.source.coverage
        fitted = Columns(at.loadings, intercepts, at.slopes, at.effects, at.dispersions, curvature, at.weight)
        n_features = matrix.source.n_features
        views = {
            name: Columns(*(np.zeros((n_features, *own.shape[1:]), own.dtype) for own in fitted))
            for name in matrix.views
        }
        for name, piece, span in zip(fit.names, problem.views, at.spans, strict=True):
            if piece.source == k:
                for whole, rows in zip(views[name], fitted, strict=True):
                    whole[piece.selector] = rows[span]
                # A constant feature has no likelihood in the fit, but keeps the weight that it was given.
                views[name].weights[piece.selector] += piece.weight * (at.weight[span] == 0)
        chosen = np.ones(n_features, bool)
        modalities.append(ModalityLoadings(matrix, scales[k], views, chosen, matrix.weight or 1.0))
    return modalities


def _regressed(
    k: int,
    own: Weighted,
    lacking: dict[str, np.ndarray],
    regressions: Sequence[Regression],
    fit: Fit,
    seed: int,
    sample: Sample,
) -> Iterator[tuple[str, Columns]]:
    """For modality k's views that left out the features under the masks `lacking`."""
    by_name, rates = dict(zip(own.pca_views, regressions, strict=True)), None
    of_counts = [mask for name, mask in lacking.items() if name in ("counts", "binary")]
    for name in lacking:
        view = build_view(name, k, own.scales)
        problem = fit.problem.with_views([view])
        if view.family == "gaussian":
            if name not in by_name:
                cells = sample.open([view])
                (by_name[name],) = regress(cells, fit_baselines(cells), fit.solution.factors[sample.selector])
            yield name, gaussian_columns(problem, by_name[name])
            continue
        if rates is None:
            linear, factors = own.pca_views["norm"], fit.solution.factors
            rates = log_rates(
                fit.problem, linear, by_name["norm"], factors, np.any(of_counts, 0), seed, sample.pool
            )
        yield name, count_columns(problem, rates, fit.solution.parameters.n_comps)


def _as_if_measured(name: str, own: Columns, coverage: np.ndarray) -> Columns:
    """A regression took absent entries for zeros, which scaled its features' values by their coverage."""
    if name in ("counts", "binary"):
        return own._replace(intercepts=own.intercepts - np.log(coverage))
    return own._replace(loadings=own.loadings / coverage[:, None], intercepts=own.intercepts / coverage)


def _below_cap(own: Weighted, sample: Sample) -> np.ndarray:
    def sums(chunk: Chunk) -> np.ndarray:
        (table,) = chunk.tables()
        per_count = np.ones(table.values.shape[0]) / (1 if table.view.size is None else table.view.size)
        return column_sums(table.values, table.weighted(per_count[:, None])[:, 0].astype(np.float32), None)[1]

    capped = own.baselines[1]
    whole = (
        sample.open([replace(own.pca_views["norm"], family="poisson", transform="identity")]).sum(sums)
        / capped.mass
    )
    return np.minimum((capped.mean + 1e-30) / (whole + 1e-30), 1)


def all_loadings(
    modalities: Sequence[Weighted],
    fit: Fit,
    regressions: Sequence[Sequence[Regression]],
    sample: Sample,
    seed: int,
) -> list[ModalityLoadings]:
    fitted, results = fitted_loadings([m.matrix for m in modalities], [m.scales for m in modalities], fit), []
    for k, (own, found) in enumerate(zip(modalities, fitted, strict=True)):
        lacking = {name: view.weights == 0 for name, view in found.views.items() if not view.weights.all()}
        for name, columns in _regressed(k, own, lacking, regressions[k], fit, seed, sample):
            if own.matrix.absence is not None:
                columns = _as_if_measured(name, columns, own.matrix.absence.coverage)
            for whole, rows in zip(found.views[name], columns, strict=True):
                np.copyto(whole.T, rows.T, where=lacking[name])
            del columns, rows  # with thousands of batches, one view's effects are large
        is_weighed = next(iter(own.pca_views.values())).cell_weight is not None
        rule = "none" if not is_weighed else "noise" if own.matrix.assay == "ATAC" else "depth"
        below_cap = _below_cap(own, sample) if "norm" in found.views and "norm" in own.pca_views else None
        results.append(
            replace(found, chosen=own.chosen, weight=own.weight, cell_weights=rule, below_cap=below_cap)
        )
    return results
