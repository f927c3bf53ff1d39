"""Stage 2: weighted PCA of all the modalities side by side. It gives the count model its first factors.

The matrix has a column sqrt(p_j) (y_ij - baseline_ij) for each feature of each of the PCA's views, where p_j
is its precision from stage 1. Its rows count by the cells' weights. With many cells, each gene's own noise is
left out of its covariance. Where the axes come from a sample, one pass over all the cells gives the loadings.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..execution.sample import Sample
from ..linear.noise import MAX_LEVERAGE, Spectrum
from ..linear.pca import principal_components
from ..linear.regression import Regression
from .features import WeightedModality

#: A direction counts as shown if this much of it lies in the span of the modalities' axes of signal.
LEAST_SHOWN = 0.5
#: With fewer cells, their own noise hides the weak axes, and leaving out the genes' gains nothing.
FEWEST_CELLS_FOR_OWN_NOISE = 20_000


class WeightedPca(NamedTuple):
    #: The sample's cells x factors, with variance 1.
    factors: np.ndarray
    #: By the index of the modality and the name of the view: its regression on the factors.
    regressions: dict[tuple[int, str], Regression]


def _has_many_genes(modality: WeightedModality, q: int) -> bool:
    """Whether what a gene shows alone is noise. In a small panel, or for an antibody, it is signal too."""
    n_genes = int(np.count_nonzero(modality.logs.weight))
    return modality.matrix.assay == "RNA" and q < MAX_LEVERAGE * n_genes


def weighted_pca(
    modalities: Sequence[WeightedModality], q: int, sample: Sample, seed: int, *, of_all_cells: bool = False
) -> WeightedPca:
    views = [view for modality in modalities for view in modality.pca_views.values()]
    baselines = [baseline for modality in modalities for baseline in modality.baselines]
    precisions = [np.asarray(view.weight) for view in views]
    start = next((modality.pilot for modality in modalities if modality.pilot is not None), None)
    cells = sample.open(views)
    wide = [k for k, modality in enumerate(modalities) if _has_many_genes(modality, q)]
    if cells.n_cells < FEWEST_CELLS_FOR_OWN_NOISE:
        wide = []
    components = principal_components(cells, baselines, precisions, q, seed, start=start, without_noise=wide)
    if of_all_cells and sample.cells is not None:
        components = components.with_products_of(sample.whole.with_views(views), baselines, sample.pool)
    keys = [(view.source, view.name) for view in views]
    pairs = zip(keys, components.regressions(baselines), strict=True)
    return WeightedPca(components.factors, {key: regression for key, regression in pairs if regression})


def count_signal_axes(spectra: Sequence[Spectrum]) -> int:
    """Count the axes that lie above their noise edge. One that several modalities show counts once.

    The projections on those axes add up to a matrix whose eigenvalues are about the number of modalities
    that show each direction.
    """
    axes = np.hstack([spectrum.axes[:, spectrum.is_signal] for spectrum in spectra])
    axes /= np.linalg.norm(axes, axis=0)
    return max(1, int(np.sum(np.linalg.eigvalsh(axes @ axes.T) > LEAST_SHOWN)))
