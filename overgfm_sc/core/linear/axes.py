"""Bases for the factors: the paper's conditions (A1) and (A2), and the embedding's metric."""

from dataclasses import dataclass
from typing import Self

import numpy as np

#: Any axis keeps this share of the largest scale, so that the basis stays invertible.
LEAST_SCALE = 1e-6
#: Rows of the factors that are transformed at once, which bounds the scratch memory.
AXES_ROWS = 2**15


@dataclass(frozen=True, eq=False)
class Basis:
    """New factors are (h - centre) @ matrix. The fields' names are part of the stored format."""

    centre: np.ndarray
    matrix: np.ndarray

    def factors(self, factors: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        result: np.ndarray = np.empty((len(factors), self.matrix.shape[1]), dtype)
        for top in range(0, len(factors), AXES_ROWS):
            result[top : top + AXES_ROWS] = (factors[top : top + AXES_ROWS] - self.centre) @ self.matrix
        return result

    def features(self, loadings: np.ndarray, intercepts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loadings and intercepts that leave the linear predictor as it was."""
        inverse = np.linalg.inv(self.matrix).T.astype(loadings.dtype)
        return loadings @ inverse, intercepts + np.einsum("jk,k->j", loadings, self.centre)

    def inverse(self) -> Self:
        return type(self)(-self.centre @ self.matrix, np.linalg.inv(self.matrix))


def covariance_of(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centre = factors.mean(axis=0, dtype=float)
    parts = (factors[top : top + AXES_ROWS] - centre for top in range(0, len(factors), AXES_ROWS))
    return centre, np.sum([part.T @ part for part in parts], axis=0) / len(factors)


def with_full_rank(factors: np.ndarray) -> np.ndarray:
    """Add faint noise where factors have vanished or coincide, since (A1) needs them independent."""
    covariance = covariance_of(factors)[1]
    spread = np.sqrt(np.diag(covariance))
    if spread.min() > 1e-12 and np.linalg.eigvalsh(covariance / np.outer(spread, spread))[0] > 1e-9:
        return factors
    noise = np.random.default_rng(0).normal(size=factors.shape) * np.maximum(1e-4 * spread, 1e-9)
    return (factors + noise).astype(factors.dtype)


def principal_axes(factors: np.ndarray, loadings: np.ndarray) -> tuple[Basis, np.ndarray]:
    """The basis that meets (A1) and (A2), and the singular values of the loadings in it."""
    centre, covariance = covariance_of(factors)
    spread = np.sqrt(np.diag(covariance))
    root = spread[:, None] * np.linalg.cholesky(covariance / np.outer(spread, spread))
    scaled = loadings @ root
    _, singular, right = np.linalg.svd(scaled, full_matrices=len(scaled) < len(root))
    rotated = scaled @ right.T
    first = rotated[(rotated != 0).argmax(axis=0), np.arange(len(root))]
    return Basis(centre, np.linalg.inv(root).T @ right.T * np.where(first < 0, -1, 1)), singular


@dataclass(frozen=True, eq=False)
class Metric:
    """What distance between cells means: |root @ (h - h')|, before each axis is raised to `power`."""

    root: np.ndarray
    power: float
    #: The features' weighted loadings, the largest of which fixes each axis's sign.
    features: np.ndarray
    #: The variance of the noise beside that of root @ h.
    noise: float
    #: An axis with less variance is noise. None where nothing has tested them.
    least_signal: float | None = None


def embedding_axes(factors: np.ndarray, metric: Metric) -> Basis:
    """Uncorrelated factors, strongest first."""
    basis, singular = principal_axes(factors, metric.root)
    rotated = basis.features(metric.features, np.zeros(len(metric.features)))[0]
    sign = np.where(rotated.max(axis=0) < -rotated.min(axis=0), -1, 1)  # the top feature loads positively
    singular = np.pad(singular, (0, len(sign) - len(singular)))
    singular = np.maximum(singular, LEAST_SCALE ** (1 / metric.power) * max(singular[0], 1e-8))
    return Basis(basis.centre, basis.matrix * sign * singular**metric.power)


def explained_shares(variances: np.ndarray, loadings: np.ndarray, noise: float) -> np.ndarray:
    """Each uncorrelated factor's share of the variance of signal plus noise."""
    signal = np.einsum("jk,jk->k", loadings, loadings, dtype=float) * variances
    return signal / max(signal.sum() + noise, 1e-300)


def distance_map(loadings: np.ndarray) -> np.ndarray:
    """An invertible matrix that gives factors the distances of their low-rank term."""
    variances, axes = np.linalg.eigh(loadings.T @ loadings)
    return axes * np.sqrt(np.maximum(variances, LEAST_SCALE * max(variances[-1], 1e-30)))
