"""Changes of basis for the factors.

The model fixes only the product of the factors and the loadings, so any invertible map of the factors fits
equally well. The paper chooses one basis by two conditions:

- (A1) The factors have mean zero and the identity as their covariance.
- (A2) The columns of the loadings are orthogonal and decrease in length, and the first non-zero entry of each
  is positive.

The embedding uses the same construction, with a `Metric` in place of the loadings, and then scales each axis.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..numerics.guards import TINY, TINY_DOUBLE

#: Any axis of the embedding keeps this share of the largest scale, so that the basis stays invertible.
LEAST_SCALE = 1e-6
#: Any axis of a `distance_map` keeps this share of the largest variance, so that the map stays invertible.
_LEAST_MAPPED_VARIANCE = 1e-6
#: Rows of the factors that are transformed at once, which bounds the scratch memory.
AXES_ROWS = 2**15
#: A factor with no more than this standard deviation has vanished.
_VANISHED_DEVIATION = 1e-12
#: Factors are collinear if their correlation matrix has an eigenvalue no larger than this.
_COLLINEAR_EIGENVALUE = 1e-9
#: The noise that separates such factors, as a share of each one's standard deviation. Its square is above
#: the last threshold.
_JITTER_SHARE = 1e-4
#: The least standard deviation of that noise, which a vanished factor gets.
_LEAST_JITTER = 1e-9
#: Stands in for the largest singular value, if the metric is zero or nearly so.
_TINY_SINGULAR_VALUE = 1e-8


@dataclass(frozen=True, eq=False)
class Basis:
    """The map from factors h to (h - centre) @ matrix. The fields' names are part of the stored format."""

    centre: np.ndarray
    matrix: np.ndarray

    def factors(self, factors: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Return the factors in this basis."""
        result: np.ndarray = np.empty((len(factors), self.matrix.shape[1]), dtype)
        for first in range(0, len(factors), AXES_ROWS):
            rows = slice(first, first + AXES_ROWS)
            result[rows] = (factors[rows] - self.centre) @ self.matrix
        return result

    def features(self, loadings: np.ndarray, intercepts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the loadings and intercepts that give the same linear predictor with the new factors."""
        inverse = np.linalg.inv(self.matrix).T.astype(loadings.dtype)
        return loadings @ inverse, intercepts + np.einsum("jk,k->j", loadings, self.centre)

    def inverse(self) -> Self:
        """Return the map from the new factors back to the old."""
        return type(self)(-self.centre @ self.matrix, np.linalg.inv(self.matrix))


def covariance_of(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors' mean and their covariance matrix, in float64."""
    centre = factors.mean(axis=0, dtype=float)
    products = []
    for first in range(0, len(factors), AXES_ROWS):
        centred = factors[first : first + AXES_ROWS] - centre
        products.append(centred.T @ centred)
    return centre, np.sum(products, axis=0) / len(factors)


def with_full_rank(factors: np.ndarray) -> np.ndarray:
    """Return the factors, with faint noise added if any have vanished or are collinear, as (A1) forbids."""
    _, covariance = covariance_of(factors)
    deviations = np.sqrt(np.diag(covariance))
    if deviations.min() > _VANISHED_DEVIATION:
        correlation = covariance / np.outer(deviations, deviations)
        if np.linalg.eigvalsh(correlation)[0] > _COLLINEAR_EIGENVALUE:
            return factors
    jitter = np.maximum(_JITTER_SHARE * deviations, _LEAST_JITTER)
    noise = np.random.default_rng(0).normal(size=factors.shape) * jitter
    return (factors + noise).astype(factors.dtype)


def principal_axes(factors: np.ndarray, loadings: np.ndarray) -> tuple[Basis, np.ndarray]:
    """Return the basis that meets (A1) and (A2), and the lengths of the loadings' columns in it.

    If the factors have the covariance R R', then whitening them turns the loadings B into B R. With the
    singular value decomposition B R = U S V', the basis has the matrix inv(R)' V, and the lengths are S.
    """
    n_factors = factors.shape[1]
    centre, covariance = covariance_of(factors)
    # The correlation matrix is factorised, since the factors may differ in scale by orders of magnitude.
    deviations = np.sqrt(np.diag(covariance))
    root = deviations[:, None] * np.linalg.cholesky(covariance / np.outer(deviations, deviations))

    white_loadings = loadings @ root
    # With fewer features than factors, only the full decomposition has a square V.
    _, singular_values, right_vectors = np.linalg.svd(white_loadings, full_matrices=len(loadings) < n_factors)
    rotation = right_vectors.T

    rotated = white_loadings @ rotation
    first_nonzero_rows = (rotated != 0).argmax(axis=0)
    signs = np.where(rotated[first_nonzero_rows, np.arange(n_factors)] < 0, -1, 1)
    return Basis(centre, np.linalg.inv(root).T @ rotation * signs), singular_values


@dataclass(frozen=True, eq=False)
class Metric:
    """Defines the distance between two cells with the factors h and h' as |root @ (h - h')|."""

    root: np.ndarray
    #: The embedding raises each axis's standard deviation to this power. With 1 it keeps the distances.
    power: float
    #: The features' weighted loadings, the largest of which fixes each axis's sign.
    features: np.ndarray
    #: The total variance of the noise, on the scale of root @ h.
    noise: float
    #: An axis with less variance is noise. It is None if the axes have not been tested.
    least_signal: float | None = None


def embedding_axes(factors: np.ndarray, metric: Metric) -> Basis:
    """Return the basis of the embedding: the principal axes under the metric, strongest first."""
    basis, deviations = principal_axes(factors, metric.root)
    # Each axis gets the sign under which its top feature loads positively.
    loadings, _ = basis.features(metric.features, np.zeros(len(metric.features)))
    signs = np.where(loadings.max(axis=0) < -loadings.min(axis=0), -1, 1)
    # A metric with fewer rows than factors gives the last axes no variance.
    deviations = np.pad(deviations, (0, len(signs) - len(deviations)))
    least_deviation = LEAST_SCALE ** (1 / metric.power) * max(deviations[0], _TINY_SINGULAR_VALUE)
    scales = np.maximum(deviations, least_deviation) ** metric.power
    return Basis(basis.centre, basis.matrix * signs * scales)


def explained_shares(variances: np.ndarray, loadings: np.ndarray, noise: float) -> np.ndarray:
    """Return each factor's share of the variance of signal plus noise, for uncorrelated factors."""
    signal = np.einsum("jk,jk->k", loadings, loadings, dtype=float) * variances
    return signal / max(signal.sum() + noise, TINY_DOUBLE)


def distance_map(loadings: np.ndarray) -> np.ndarray:
    """Return an invertible matrix M such that factors @ M has the distances of factors @ loadings.T."""
    variances, axes = np.linalg.eigh(loadings.T @ loadings)
    least_variance = _LEAST_MAPPED_VARIANCE * max(variances[-1], TINY)
    return axes * np.sqrt(np.maximum(variances, least_variance))
