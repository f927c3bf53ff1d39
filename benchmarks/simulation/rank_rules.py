"""Three rules for the number of factors of a linear factor model, on a cells x features array."""

import numpy as np


def _eigenvalues(x: np.ndarray) -> np.ndarray:
    """All p eigenvalues of the sample covariance, largest first."""
    singular = np.linalg.svd(x - x.mean(axis=0), compute_uv=False)
    return np.pad(singular**2 / (len(x) - 1), (0, x.shape[1] - len(singular)))


def eigenvalue_ratio(x: np.ndarray, q_max: int) -> int:
    """ER of Ahn and Horenstein (2013): the k that maximises mu_k / mu_(k+1)."""
    mu = _eigenvalues(x)
    return int(np.argmax(mu[:q_max] / mu[1 : q_max + 1])) + 1


def growth_ratio(x: np.ndarray, q_max: int) -> int:
    """GR of Ahn and Horenstein (2013): the k that maximises log(V_(k-1) / V_k) / log(V_k / V_(k+1)).

    V_k is the sum of the eigenvalues after the k-th.
    """
    remaining = np.cumsum(_eigenvalues(x)[::-1])[::-1]
    growth = -np.diff(np.log(remaining[: q_max + 2]))
    return int(np.argmax(growth[:-1] / growth[1:])) + 1


def corrected_eigenvalue(eigenvalues: np.ndarray, j: int, n: int) -> float:
    """The j-th population eigenvalue (from 1), by the Stieltjes transform of the sample's smaller ones."""
    z, below = eigenvalues[j - 1], eigenvalues[j:]
    stieltjes = (np.sum(1 / (below - z)) + 1 / ((3 * z + below[0]) / 4 - z)) / len(below)
    aspect = len(below) / (n - 1)
    return float(-1 / (aspect * stieltjes - (1 - aspect) / z))


def adjusted_correlation_threshold(x: np.ndarray, q_max: int) -> int:
    """ACT of Fan, Guo and Zheng (2022); 0 if it finds no factor.

    It is the last j whose corrected eigenvalue of the correlation matrix exceeds 1 + sqrt(p / (n - 1)).
    """
    x = x[:, np.ptp(x, axis=0) > 0]
    n, p = x.shape
    eigenvalues = _eigenvalues(x / x.std(axis=0, ddof=1))
    threshold = 1 + np.sqrt(p / (n - 1))
    above = [j for j in range(1, q_max + 1) if corrected_eigenvalue(eigenvalues, j, n) > threshold]
    return max(above, default=0)
