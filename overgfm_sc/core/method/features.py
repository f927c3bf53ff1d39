"""Stage 1: choose features, and weigh features, cells and modalities.

A feature's precision is the weight of its squared differences in the distance between cells. Its mean and
variance set it. A pilot PCA of each modality then shows which genes vary together, and how far the modality
rises above its noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..data.views import View
from ..execution.sample import Sample
from ..fitted.count_matrix import CountMatrix
from ..fitted.views import build_views, weigh_cells
from ..linear.baseline import Baseline, fit_baselines
from ..linear.noise import Spectrum, spectrum
from ..linear.pca import principal_components
from ..linear.regression import Regression, regress
from ..numerics.guards import TINY_DOUBLE

#: A gene's precision is the variance of its logs to minus this power: 0 is plain PCA's rule, and 1 scaled
#: PCA's. Abundant genes say more of subtypes than their share of the noise suggests.
GENE_POWER = 0.6
#: The same for peaks, which differ less in abundance.
PEAK_POWER = 0.9
#: A marker of few cells has far more variance on the linear scale than its logs imply. Its precision is
#: raised by this power of that ratio.
MARKER_POWER = 0.3
#: The weighted variance of the chosen genes on the linear scale, over theirs in logs. A small type's
#: markers, and a panel's bright genes, stand out only on the linear scale.
LINEAR_SHARE = 0.6
#: The genes that the logs fit. More add time, and no accuracy.
LOG_GENES = 5000
#: The best of them, which every view fits. The views of counts visit every zero, so these set the EM's time.
CHOSEN_GENES = 1000
#: A feature that is seen in fewer cells can vary together with another only by chance.
FEWEST_CELLS = 3
#: The axes of the pilot PCA, whatever the number of factors, so that the choice of genes does not hang on it.
PILOT_COMPS = 30
#: The pilot PCA needs only the clear axes, which few passes over the cells find.
PILOT_PASSES = 3
#: The weight of the logs' likelihood in the EM, for each feature that the counts fit with a weight of 1.
LOG_WEIGHT = 20.0
#: A few antibodies are precise, but at equal noise thousands of genes would outweigh them.
PROTEIN_WEIGHT = 2.5
#: A modality of pure noise keeps this share of its weight, so that such data still gets an embedding.
LEAST_SIGNAL_SHARE = 1e-3
#: Every axis counts this much in ranking genes, which breaks the tie where none is more than noise.
TIE_BREAK = 1e-9


@dataclass(frozen=True, eq=False)
class WeightedModality:
    """One modality's features with their weights."""

    matrix: CountMatrix
    #: All its views by name, with the cells' weights and no others.
    views: dict[str, View]
    #: The logs, and for counts the linear scale, with the features' precisions for weights.
    pca_views: dict[str, View]
    #: One for each of those.
    baselines: list[Baseline]
    #: A mask of the features that every view fits.
    chosen: np.ndarray
    #: The weight of the whole modality, which the precisions include.
    weight: float = 1.0
    #: The sample's factors in the pilot PCA that ranked its genes, if there was one.
    pilot: np.ndarray | None = None

    @property
    def logs(self) -> View:
        return self.pca_views[self.matrix.pca_views[0]]

    def is_in_pca(self, name: str) -> bool:
        return name in self.pca_views and bool(np.any(self.pca_views[name].weight))

    def fitted_part(self, name: str) -> View:
        """Return the named view, cut to the features that it fits."""
        is_fitted = np.asarray(self.pca_views[name].weight) > 0 if self.is_in_pca(name) else self.chosen
        return self.views[name].only(is_fitted)

    def scaled(self, weight: float) -> Self:
        views = {name: replace(view, weight=weight * view.weight) for name, view in self.pca_views.items()}
        return replace(self, pca_views=views, weight=weight)

    def regress(self, sample: Sample, factors: np.ndarray) -> tuple[list[Regression], Spectrum]:
        """Regress every feature on the sample's factors, and find the modality's axes among those."""
        cells = sample.open(list(self.pca_views.values()))
        regressions = regress(cells, self.baselines, factors)
        return regressions, spectrum(cells, regressions, factors)


def cell_weight_rule(matrix: CountMatrix) -> str:
    """Name the rule by which `weigh_cells` weighs this modality's cells."""
    if matrix.assay == "ATAC":
        return "noise"
    return "depth" if matrix.assay == "RNA" and matrix.size is not None else "none"


def _candidates(matrix: CountMatrix) -> np.ndarray:
    """Return a mask of the features that may get a weight."""
    is_common = matrix.varies & (matrix.scan.nonzero >= FEWEST_CELLS)
    drops_rare = matrix.choose_genes and matrix.assay in ("RNA", "ATAC") and is_common.any()
    return is_common if drops_rare else matrix.varies


def _log_precisions(matrix: CountMatrix, baselines: Sequence[Baseline]) -> np.ndarray:
    """Return v^-power for logs of the variance v; for genes, times (w / (v (1 + m)^2))^MARKER_POWER.

    m and w are the mean and the variance on the linear scale. By the delta method, that ratio is about 1 for
    a gene that all cells express.
    """
    variance = baselines[0].noise
    power = {"RNA": GENE_POWER, "ATAC": PEAK_POWER, "protein": 0, "other": 1}[matrix.assay]
    precision = _candidates(matrix) * variance**-power
    if matrix.assay == "RNA":
        linear = baselines[1]
        precision *= (linear.noise / (variance * (1 + linear.mean) ** 2)) ** MARKER_POWER
    return precision


def _linear_precisions(baselines: Sequence[Baseline], of_logs: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the geometric mean of Pearson residuals' precision, 1 / m, and that of z-scores, 1 / w.

    It is scaled so that the chosen genes have `LINEAR_SHARE` of the weighted variance that their logs have.
    """
    logs, linear = baselines
    precision = chosen / np.sqrt(np.maximum(linear.mean, 1 / linear.n_cells) * linear.noise)
    log_variance = chosen * of_logs @ logs.noise
    return precision * LINEAR_SHARE * log_variance / (precision @ linear.noise + TINY_DOUBLE)


def _pilot(
    modality: WeightedModality, sample: Sample, seed: int
) -> tuple[np.ndarray, list[Regression], Spectrum]:
    """Return the factors of a PCA of this modality alone, its views' regressions on them, and its axes."""
    views = list(modality.pca_views.values())
    precisions = [np.asarray(view.weight) for view in views]
    n_features = int(np.sum(precisions[0] > 0))
    q = max(1, min(PILOT_COMPS, n_features - 1, modality.baselines[0].n_cells - 1))
    components = principal_components(
        sample.open(views),
        modality.baselines,
        precisions,
        q,
        seed,
        start=modality.pilot,
        most_passes=PILOT_PASSES,
    )
    regressions = components.regressions(modality.baselines)
    read_views = [view for view, regression in zip(views, regressions, strict=True) if regression]
    of_read = [regression for regression in regressions if regression]
    return components.factors, of_read, spectrum(sample.open(read_views), of_read, components.factors)


def _gene_ranks(matrix: CountMatrix, regression: Regression, axes: Spectrum) -> np.ndarray:
    """Rank genes from 0 up, by the share of their variance that the pilot's shrunken axes explain."""
    signal_shares = axes.signal / axes.variance + TIE_BREAK
    explained = np.square(regression.loadings @ axes.rotation) @ signal_shares / regression.baseline.noise
    order = np.argsort(np.where(_candidates(matrix), -explained, 1), kind="stable")
    return np.argsort(order)


def _views_with_cell_weights(matrix: CountMatrix, index: int, sample: Sample) -> dict[str, View]:
    views = build_views(matrix, index, "variational", sample.pool)
    rule = cell_weight_rule(matrix)
    noise = None
    if rule == "noise":
        (unweighted,) = fit_baselines(sample.open([views[matrix.pca_views[0]]]))
        noise = _log_precisions(matrix, [unweighted]), unweighted.noise
    return weigh_cells(views, matrix, rule, sample.pool, noise)


def weigh_modality(
    matrix: CountMatrix, index: int, sample: Sample, seed: int, n_chosen: int
) -> WeightedModality:
    """Choose and weigh the features of the sample's source of this index."""
    views = _views_with_cell_weights(matrix, index, sample)
    baselines = fit_baselines(sample.open([views[name] for name in matrix.pca_views]))

    def with_precisions(*precisions: np.ndarray) -> dict[str, View]:
        pairs = zip(matrix.pca_views, precisions, strict=False)
        return {name: replace(views[name], weight=weight, weight_is_precision=True) for name, weight in pairs}

    of_logs = _log_precisions(matrix, baselines)
    chosen = np.ones(len(of_logs), bool)
    pilot = None
    if matrix.assay == "RNA" and matrix.choose_genes and of_logs.any():
        chosen = of_logs > 0
        if chosen.sum() > n_chosen:
            logs_alone = WeightedModality(matrix, views, with_precisions(of_logs), baselines[:1], chosen)
            pilot, (regression,), axes = _pilot(logs_alone, sample, seed)
            ranks = _gene_ranks(matrix, regression, axes)
            of_logs = of_logs * (ranks < max(LOG_GENES, n_chosen))
            chosen = ranks < n_chosen
    of_logs *= LOG_WEIGHT * chosen.sum() / (of_logs @ baselines[0].noise + TINY_DOUBLE)
    of_linear = np.zeros_like(of_logs)
    if matrix.assay == "RNA":
        of_linear = _linear_precisions(baselines, of_logs, chosen & matrix.varies)
    return WeightedModality(
        matrix, views, with_precisions(of_logs, of_linear), baselines, chosen, pilot=pilot
    )


def _modality_weights(modalities: Sequence[WeightedModality], sample: Sample, seed: int) -> np.ndarray:
    """Return weights that give all modalities the same noise edge e, whatever their widths.

    Each is then multiplied by 1 - e / v, the share of its first axis's variance v that lies above the edge,
    so noise gets next to none. The modality with the most signal has the weight 1.
    """
    weights = np.full(len(modalities), np.nan)
    signal = np.full(len(modalities), -1.0)
    for k, modality in enumerate(modalities):
        if modality.matrix.varies.any():
            _, _, axes = _pilot(modality, sample, seed)
            weights[k] = max(1 - axes.edge[0] / axes.variance[0], LEAST_SIGNAL_SHARE) / axes.edge[0]
            weights[k] *= PROTEIN_WEIGHT if modality.matrix.assay == "protein" else 1
            signal[k] = weights[k] * axes.signal.sum()
    return np.nan_to_num(weights / weights[signal.argmax()], nan=1)


def weigh_features(matrices: Sequence[CountMatrix], sample: Sample, seed: int) -> list[WeightedModality]:
    modalities = [weigh_modality(matrix, k, sample, seed, CHOSEN_GENES) for k, matrix in enumerate(matrices)]
    weights = _modality_weights(modalities, sample, seed) if len(matrices) > 1 else [1.0]
    return [
        modality.scaled(modality.matrix.weight or float(weight))
        for modality, weight in zip(modalities, weights, strict=True)
    ]
