"""Stage 1: choose features, and weigh features, cells and modalities.

A feature's precision is the weight of its squared differences in the distance between cells. Its own mean
and variance set it. A pilot PCA of each modality then shows which genes vary together, and how far the
modality rises above its noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..data.depth import depth_weights
from ..data.named_views import Scales, build_view, pca_view_names
from ..data.views import View
from ..execution.sample import Sample
from ..linear.baseline import Baseline, fit_baselines
from ..linear.cell_sums import noise_weights
from ..linear.noise import NOISE_KEPT, Spectrum, spectrum
from ..linear.pca import principal_components
from ..linear.regression import Regression, regress
from ..solvers.settings import DEFAULT_COMPS
from .count_matrix import CountMatrix

#: A precision is the variance of the logs to minus this power: 0 is plain PCA's rule, and 1 scaled PCA's.
#: Abundant genes say more of subtypes than their share of the noise suggests. Peaks differ less in abundance.
GENE_POWER, PEAK_POWER = 0.6, 0.9
#: A marker of few cells has far more variance on the linear scale than its logs imply. Its precision is
#: raised by this power of that ratio.
MARKER_POWER = 0.3
#: The weighted variance of the chosen genes on the linear scale, over theirs in logs. A small type's
#: markers, and a panel's bright genes, stand out only on the linear scale.
LINEAR_SHARE = 0.6
#: The genes that the logs fit, and the best of them, which every view fits.
LOG_GENES, CHOSEN_GENES = 5000, 1000
#: A feature that is seen in fewer cells can vary together with another only by chance.
FEWEST_CELLS = 3
#: The pilot PCA needs only the clear axes, which few passes over the cells find.
PILOT_PASSES = 3
#: The weight of the logs' likelihood in the EM, for each feature that the counts fit with a weight of 1.
LOG_WEIGHT = 20.0
#: A few antibodies are precise, but at equal noise thousands of genes would outweigh them.
PROTEIN_WEIGHT = 2.5


@dataclass(frozen=True, eq=False)
class Weighted:
    """One modality's features with their weights."""

    matrix: CountMatrix
    scales: Scales
    #: By name: the logs, and for counts the linear scale. Their weights are precisions.
    pca_views: dict[str, View]
    baselines: list[Baseline]
    #: A mask of the features that every view fits.
    chosen: np.ndarray
    #: The modality's.
    weight: float = 1.0
    #: The sample's factors in the pilot PCA that ranked its genes, if there was one.
    pilot: np.ndarray | None = None

    def features_of(self, name: str) -> np.ndarray:
        """A mask of those that a view fits."""
        return np.asarray(self.pca_views[name].weight) > 0 if self.is_in_pca(name) else self.chosen

    def is_in_pca(self, name: str) -> bool:
        return name in self.pca_views and bool(np.any(self.pca_views[name].weight))

    def scaled(self, weight: float) -> Self:
        views = {name: replace(view, weight=weight * view.weight) for name, view in self.pca_views.items()}
        return replace(self, pca_views=views, weight=weight)

    def regress(self, sample: Sample, factors: np.ndarray) -> tuple[list[Regression], Spectrum]:
        """Every feature's regression on the sample's factors, and the modality's axes among those."""
        cells = sample.open(list(self.pca_views.values()))
        regressions = regress(cells, self.baselines, factors)
        return regressions, spectrum(cells, regressions, factors)


def _candidates(matrix: CountMatrix) -> np.ndarray:
    common = matrix.varies & (matrix.scan.nonzero >= FEWEST_CELLS)
    return (
        common if matrix.choose_genes and matrix.assay in ("RNA", "ATAC") and common.any() else matrix.varies
    )


def _log_precisions(matrix: CountMatrix, baselines: Sequence[Baseline]) -> np.ndarray:
    variance = baselines[0].noise
    power = {"RNA": GENE_POWER, "ATAC": PEAK_POWER, "protein": 0, "other": 1}[matrix.assay]
    precision = _candidates(matrix) * variance**-power
    if matrix.assay == "RNA":  # by the delta method, the ratio is about 1 for a gene that all cells have
        precision *= (baselines[1].noise / (variance * (1 + baselines[1].mean) ** 2)) ** MARKER_POWER
    return precision


def _linear_precisions(baselines: Sequence[Baseline], of_logs: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The geometric mean of Pearson residuals' precision, 1 / mean, and that of z-scores, 1 / variance."""
    logs, linear = baselines
    precision = chosen / np.sqrt(np.maximum(linear.mean, 1 / linear.n_cells) * linear.noise)
    return precision * LINEAR_SHARE * (chosen * of_logs @ logs.noise) / (precision @ linear.noise + 1e-300)


def _cell_weights(matrix: CountMatrix, logs: View, sample: Sample) -> np.ndarray | None:
    if matrix.assay == "ATAC":
        (baseline,) = fit_baselines(sample.open([logs]))
        precision = _log_precisions(matrix, [baseline])
        return noise_weights(matrix.source, logs, precision, baseline.noise, sample.pool)
    return depth_weights(matrix.size) if matrix.assay == "RNA" and matrix.size is not None else None


def _pilot_factors(pilot: Weighted, sample: Sample, seed: int) -> np.ndarray:
    views = list(pilot.pca_views.values())
    precisions = [np.asarray(view.weight) for view in views]
    q = max(1, min(DEFAULT_COMPS, int(np.sum(precisions[0] > 0)) - 1, pilot.baselines[0].n_cells - 1))
    return principal_components(
        sample.open(views), pilot.baselines, precisions, q, seed, start=pilot.pilot, most_passes=PILOT_PASSES
    ).factors


def _gene_ranks(logs: Weighted, sample: Sample, pilot: np.ndarray) -> np.ndarray:
    """From 0 up, by the share of each gene's variance that the pilot's shrunken axes explain."""
    (regression,), found = logs.regress(sample, pilot)
    # Where no axis is more than noise, the axes as they are break the tie.
    kept = found.signal / found.variance + 1e-9
    explained = np.square(regression.loadings @ found.rotation) @ kept / regression.baseline.noise
    return np.argsort(np.argsort(np.where(_candidates(logs.matrix), -explained, 1), kind="stable"))


def weigh_modality(matrix: CountMatrix, k: int, sample: Sample, seed: int, n_chosen: int) -> Weighted:
    """`matrix` is the sample's source k."""
    scales, names = matrix.scales(sample.pool), pca_view_names(matrix.views, matrix.assay)
    views = [build_view(name, k, scales) for name in names]
    cell_weight = _cell_weights(matrix, views[0], sample)
    views = [replace(view, cell_weight=cell_weight, weight_is_precision=True) for view in views]
    baselines = fit_baselines(sample.open(views))

    of_logs, chosen, pilot = _log_precisions(matrix, baselines), np.ones(scales.n_features, bool), None
    if matrix.assay == "RNA" and matrix.choose_genes and of_logs.any():
        chosen = of_logs > 0
        if chosen.sum() > n_chosen:
            logs = Weighted(
                matrix, scales, {names[0]: replace(views[0], weight=of_logs)}, baselines[:1], chosen
            )
            ranks = _gene_ranks(logs, sample, pilot := _pilot_factors(logs, sample, seed))
            of_logs, chosen = of_logs * (ranks < max(LOG_GENES, n_chosen)), ranks < n_chosen
    of_logs *= LOG_WEIGHT * chosen.sum() / (of_logs @ baselines[0].noise + 1e-300)
    precisions = [of_logs, np.zeros_like(of_logs)]
    if matrix.assay == "RNA":
        precisions[1] = _linear_precisions(baselines, of_logs, chosen & matrix.varies)
    weighted = {
        name: replace(view, weight=own) for name, view, own in zip(names, views, precisions, strict=False)
    }
    return Weighted(matrix, scales, weighted, baselines, chosen, pilot=pilot)


def _modality_weights(modalities: Sequence[Weighted], sample: Sample, seed: int) -> np.ndarray:
    """They give all modalities the same noise edge, whatever their widths, and 1 to the one with most signal.

    Each is then multiplied by the share of its first axis above the edge, so noise gets next to none.
    """
    weights, signal = np.ones((2, len(modalities)))
    for k, own in enumerate(modalities):
        if not own.matrix.varies.any():
            weights[k], signal[k] = np.nan, -1
            continue
        found = own.regress(sample, _pilot_factors(own, sample, seed))[1]
        weights[k] = max(1 - found.edge[0] / found.variance[0], NOISE_KEPT) / found.edge[0]
        weights[k] *= PROTEIN_WEIGHT if own.matrix.assay == "protein" else 1
        signal[k] = weights[k] * found.signal.sum()
    return np.nan_to_num(weights / weights[signal.argmax()], nan=1)


def weigh_features(matrices: Sequence[CountMatrix], sample: Sample, seed: int) -> list[Weighted]:
    modalities = [weigh_modality(matrix, k, sample, seed, CHOSEN_GENES) for k, matrix in enumerate(matrices)]
    weights = _modality_weights(modalities, sample, seed) if len(matrices) > 1 else [1.0]
    return [own.scaled(own.matrix.weight or float(w)) for own, w in zip(modalities, weights, strict=True)]
