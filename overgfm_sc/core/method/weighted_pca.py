"""Stage 2: weighted PCA of all the modalities side by side. It gives the count model its first factors.

The matrix has a column sqrt(p_j) (y_ij - baseline_ij) for each feature of each of the PCA's views, where p_j
is its precision from stage 1. Its rows count by the cells' weights.
"""

from collections.abc import Sequence

import numpy as np

from ..execution.sample import Sample
from ..linear.noise import Spectrum
from ..linear.pca import principal_components
from .features import WeightedModality

#: A direction counts as shown if this much of it lies in the span of the modalities' axes of signal.
LEAST_SHOWN = 0.5


def weighted_pca(modalities: Sequence[WeightedModality], q: int, sample: Sample, seed: int) -> np.ndarray:
    """Return the sample's cells x q factors, with variance 1."""
    views = [view for modality in modalities for view in modality.pca_views.values()]
    baselines = [baseline for modality in modalities for baseline in modality.baselines]
    precisions = [np.asarray(view.weight) for view in views]
    start = next((modality.pilot for modality in modalities if modality.pilot is not None), None)
    return principal_components(sample.open(views), baselines, precisions, q, seed, start=start).factors


def count_signal_axes(spectra: Sequence[Spectrum]) -> int:
    """Count the axes that lie above their noise edge. One that several modalities show counts once.

    The projections on those axes add up to a matrix whose eigenvalues are about the number of modalities
    that show each direction.
    """
    axes = np.hstack([spectrum.axes[:, spectrum.is_signal] for spectrum in spectra])
    axes /= np.linalg.norm(axes, axis=0)
    return max(1, int(np.sum(np.linalg.eigvalsh(axes @ axes.T) > LEAST_SHOWN)))
