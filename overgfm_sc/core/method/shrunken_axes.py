"""Stage 4: the embedding's axes, each shrunk by its noise.

The PCA's views are regressed on the final factors. The distance between two cells is then the weighted
distance between their fitted values, along the principal axes of each modality.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..execution.sample import Sample
from ..linear.axes import Metric
from ..linear.noise import Spectrum
from ..linear.regression import Regression
from .features import Weighted

#: Programs take an axis of the embedding for signal if it has this share of the variance of the weakest axis
#: that passed the test. The two variances differ by the cells' weights.
SIGNAL_SLACK = 0.8


@dataclass(frozen=True, eq=False)
class Axes:
    metric: Metric
    #: For each modality.
    regressions: list[list[Regression]]
    spectra: list[Spectrum]


def shrunken_axes(modalities: Sequence[Weighted], factors: np.ndarray, sample: Sample) -> Axes:
    """`factors` are those of the sample's cells."""
    regressions, spectra = zip(*(own.regress(sample, factors) for own in modalities), strict=True)
    features = [
        np.sqrt(weight[weight > 0])[:, None] * logs.loadings[weight > 0] @ logs.whitening.T
        for own, (logs, *_) in zip(modalities, regressions, strict=True)
        for weight in [np.asarray(next(iter(own.pca_views.values())).weight)]
    ]
    metric = Metric(
        root=np.vstack([(own.axes * np.sqrt(own.kept)).T for own in spectra]),
        power=1.0,
        features=np.vstack(features),
        noise=sum(max(own.total - own.kept.sum(), 0) for own in spectra),
        least_signal=SIGNAL_SLACK * min(own.kept[own.is_signal].min(initial=np.inf) for own in spectra),
    )
    return Axes(metric, list(regressions), list(spectra))
