"""Stage 4: the embedding's axes, each shrunk by its noise.

The PCA's views are regressed on the final factors. The squared distance between two cells is then
sum_k kept_k (a_k' (h - h'))^2, over the principal axes a_k of each modality. kept_k is what `linear/noise.py`
leaves of the axis's variance.
"""

from collections.abc import Sequence

import numpy as np

from ..execution.sample import Sample
from ..linear.axes import Metric
from ..linear.noise import Spectrum
from ..linear.regression import Regression
from .features import WeightedModality

#: Programs take an axis of the embedding for signal if it has this share of the variance of the weakest axis
#: that passed the test. The two variances differ by the cells' weights.
SIGNAL_SLACK = 0.8


def _weighted_loadings(modality: WeightedModality, of_logs: Regression) -> np.ndarray:
    precision = np.asarray(modality.logs.weight)
    is_used = precision > 0
    return np.sqrt(precision[is_used])[:, None] * of_logs.loadings[is_used] @ of_logs.whitening.T


def shrunken_axes(
    modalities: Sequence[WeightedModality], factors: np.ndarray, sample: Sample
) -> tuple[Metric, list[Spectrum], list[list[Regression]]]:
    """From the factors of the sample's cells, return the metric, and each modality's axes and regressions."""
    spectra = []
    regressions = []
    weighted_loadings = []
    for modality in modalities:
        of_views, spectrum = modality.regress(sample, factors)
        spectra.append(spectrum)
        regressions.append(of_views)
        weighted_loadings.append(_weighted_loadings(modality, of_views[0]))
    weakest_signal = min(spectrum.kept[spectrum.is_signal].min(initial=np.inf) for spectrum in spectra)
    metric = Metric(
        root=np.vstack([(spectrum.axes * np.sqrt(spectrum.kept)).T for spectrum in spectra]),
        power=1.0,
        features=np.vstack(weighted_loadings),
        noise=sum(max(spectrum.total - spectrum.kept.sum(), 0) for spectrum in spectra),
        least_signal=SIGNAL_SLACK * weakest_signal,
    )
    return metric, spectra, regressions


def variance_over_edge(spectra: Sequence[Spectrum]) -> np.ndarray:
    return np.array([spectrum.variance / spectrum.edge for spectrum in spectra])
