"""Expected counts, from the two views that each give a feature's mean."""

import numpy as np

from ..likelihood.poisson import MAX_LOG_RATE


def expected_counts(log_means: np.ndarray, linear: np.ndarray, crossover: np.ndarray) -> np.ndarray:
    """The mean of exp(`log_means`) and `linear`, each weighted by its precision.

    An error in the factors moves the first in proportion to itself, and the second by a fixed amount. Both
    errors are equal at `crossover`. So low means follow the exponential, which stays positive, and high ones
    the straight line, which does not run away.
    """
    exponential = np.exp(np.minimum(log_means, MAX_LOG_RATE))
    weight = crossover**2 / (crossover**2 + exponential**2 + 1e-300)
    return weight * exponential + (1 - weight) * np.maximum(linear, 0)


def own_factor(counts: np.ndarray, means: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
    """The posterior mean of e, for count ~ Poisson(mean e) and a gamma e of mean 1 and variance lambda."""
    return (1 + dispersions * counts) / (1 + dispersions * means)
