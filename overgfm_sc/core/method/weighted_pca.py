"""Stage 2: weighted PCA of all the modalities side by side. It gives the variational EM its first factors."""

from collections.abc import Sequence

import numpy as np

from ..execution.sample import Sample
from ..linear.noise import Spectrum
from ..linear.pca import principal_components
from .features import Weighted


def weighted_pca(modalities: Sequence[Weighted], q: int, sample: Sample, seed: int) -> np.ndarray:
    """The sample's cells x q, with variance 1."""
    views = [view for own in modalities for view in own.pca_views.values()]
    baselines = [baseline for own in modalities for baseline in own.baselines]
    precisions = [np.asarray(view.weight) for view in views]
    pilots = [own.pilot for own in modalities if own.pilot is not None]
    start = pilots[0] if pilots else None
    cells = sample.open(views)
    return principal_components(cells, baselines, precisions, q, seed, start=start).factors


def count_signal_axes(spectra: Sequence[Spectrum]) -> int:
    """How many axes lie above their noise edge. One that several modalities show counts once.

    The projections on those axes add up to a matrix whose eigenvalues are about the number of modalities
    that show each direction.
    """
    axes = np.hstack([own.axes[:, own.is_signal] for own in spectra])
    axes /= np.linalg.norm(axes, axis=0)
    return max(1, int(np.sum(np.linalg.eigvalsh(axes @ axes.T) > 0.5)))
