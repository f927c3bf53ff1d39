"""Empirical Bayes shrinkage under a prior that mixes several spreads (Stephens, 2017).

The data sets each spread's weight. So a few large effects stay whole where most are near zero.
"""

import numpy as np
from scipy.special import softmax

#: The prior's variances, for effects on a log scale. The first is next to none.
VARIANCES = np.array([1e-8, *np.logspace(-3, 1, 9)], np.float32)
#: The weights are learnt from at most this many effects, in this many rounds of EM.
MOST_EFFECTS, ROUNDS = 10_000, 100


def _log_likelihoods(effects: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Spreads x effects."""
    total = VARIANCES[:, None] + variances
    return -(effects**2 / total + np.log(total)) / 2


def _weights(effects: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """They start on the first spread, so that the others get no more than the data demands."""
    some = slice(None, None, 1 + len(effects) // MOST_EFFECTS)
    likelihoods = softmax(_log_likelihoods(effects[some], variances[some]), axis=0).astype(float)
    weights = np.where(np.arange(len(VARIANCES)) == 0, 1, 1 / likelihoods.shape[1])
    for _ in range(ROUNDS):
        weights = weights * (likelihoods @ (1 / (weights @ likelihoods)))
        weights += 1 / len(VARIANCES)  # one more effect, of any spread, so that none is ever ruled out
        weights /= weights.sum()
    return weights.astype(np.float32)


def shrink(effects: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means and standard deviations, for normal errors and a prior that mixes normals of mean 0."""
    shape, effects, variances = effects.shape, effects.ravel(), variances.ravel()
    log_weights, result = (
        np.log(_weights(effects, variances))[:, None],
        np.empty((2, len(effects)), effects.dtype),
    )
    for first in range(0, len(effects), MOST_EFFECTS):
        own = slice(first, first + MOST_EFFECTS)
        chances = softmax(_log_likelihoods(effects[own], variances[own]) + log_weights, axis=0)
        kept = VARIANCES[:, None] / (VARIANCES[:, None] + variances[own])
        result[0, own] = mean = np.sum(chances * kept, axis=0) * effects[own]
        spread = kept * variances[own] + (kept * effects[own] - mean) ** 2
        result[1, own] = np.sqrt(np.sum(chances * spread, axis=0))
    return result[0].reshape(shape), result[1].reshape(shape)
