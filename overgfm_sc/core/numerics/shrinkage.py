"""Empirical Bayes shrinkage of many estimates, under a prior that mixes normals (Stephens, 2017).

Each estimate is b ~ N(beta, v), with a known variance v. The true effects have the prior

    beta ~ sum_k w_k N(0, V_k),

where the variances V_k are fixed and the weights w_k are learnt from all the estimates. Where most effects
are near zero, a few large ones thus keep their size, which a single normal prior would shrink with the rest.
"""

import numpy as np
from scipy.special import softmax

#: The variances V_k of the prior's components, for effects on a log scale. The first stands for no effect.
PRIOR_VARIANCES = np.array([1e-8, *np.logspace(-3, 1, 9)], np.float32)
#: The weights are learnt from at most this many effects, since ten weights need no more.
MAX_LEARNING_EFFECTS = 10_000
#: The rounds of EM that learn the weights.
EM_ROUNDS = 100
#: Effects that are shrunk at once, which bounds the scratch memory.
BLOCK_EFFECTS = 10_000


def _log_likelihoods(effects: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return log N(b; 0, V_k + v) up to a constant, as components x effects."""
    total_variances = PRIOR_VARIANCES[:, None] + variances
    return -(effects**2 / total_variances + np.log(total_variances)) / 2


def learning_rows(n_effects: int) -> np.ndarray:
    """Return the evenly spaced effects that the weights are learnt from."""
    return np.arange(0, n_effects, 1 + n_effects // MAX_LEARNING_EFFECTS)


def mixture_weights(effects: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Estimate the weights w_k by EM, from evenly spaced effects."""
    rows = learning_rows(len(effects))
    likelihoods = softmax(_log_likelihoods(effects[rows], variances[rows]), axis=0).astype(float)
    n_components, n_effects = likelihoods.shape
    # Nearly all the weight starts on "no effect", so that the others get no more than the data demands.
    weights = np.full(n_components, 1 / n_effects)
    weights[0] = 1
    for _ in range(EM_ROUNDS):
        expected_counts = weights * (likelihoods @ (1 / (weights @ likelihoods)))
        # One more effect is shared among the components, so that none is ever ruled out.
        expected_counts += 1 / n_components
        weights = expected_counts / expected_counts.sum()
    return weights.astype(np.float32)


def _posterior(
    effects: np.ndarray, variances: np.ndarray, log_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each effect's posterior mean and standard deviation.

    Within component k the posterior is N(c b, c v), where c = V_k / (V_k + v) is the share that is kept.
    """
    probabilities = softmax(_log_likelihoods(effects, variances) + log_weights[:, None], axis=0)
    kept = PRIOR_VARIANCES[:, None] / (PRIOR_VARIANCES[:, None] + variances)
    means = np.sum(probabilities * kept, axis=0) * effects
    squared_errors = kept * variances + (kept * effects - means) ** 2
    return means, np.sqrt(np.sum(probabilities * squared_errors, axis=0))


def shrink(
    effects: np.ndarray, variances: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior means and standard deviations of effects whose errors have these variances.

    Without the prior's `weights`, these effects set them.
    """
    shape = effects.shape
    effects = effects.ravel()
    variances = variances.ravel()
    log_weights = np.log(mixture_weights(effects, variances) if weights is None else weights)
    means = np.empty_like(effects)
    deviations = np.empty_like(effects)
    for first in range(0, len(effects), BLOCK_EFFECTS):
        block = slice(first, first + BLOCK_EFFECTS)
        means[block], deviations[block] = _posterior(effects[block], variances[block], log_weights)
    return means.reshape(shape), deviations.reshape(shape)
