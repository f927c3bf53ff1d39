"""Equations (6) and (7) of the paper and the sums of its M-step, fused over tiles of the stored tau.

The E-step takes one Newton step towards the mode of each latent y. Let m(tau) and v(tau) be the mean and the
variance of a value x, given y = tau. With the linear predictor z and the dispersion lambda,

    tau    <- tau + (z + lambda x - tau - lambda m(tau)) / (1 + lambda v(tau)),
    sigma^2 = lambda / (1 + lambda v(tau)), with the new tau.

A Poisson value has m = v = exp(tau). A binomial value of n trials has m = n p and v = n p (1 - p), where
p = expit(tau). x enters only through z + lambda x, so a row is updated by the same dense loops whether its
counts are zero or not. Those loops are kept short and apart, so that each is vectorised.
"""

import numpy as np

from ..likelihood.tile_walk import TILE_ROWS, TILE_WIDTH
from ..numerics.jit import inner, kernel, scalar
from ..numerics.sparse_rows import Rows
from ..numerics.vecmath import HALF, ONE, ZERO, exp, log

#: The most that a Poisson tau rises in a step. A step from far below the mode would land where exp overflows.
PAPER_MAX_RISE = np.float32(8)


@scalar
def _logistic(y: float) -> tuple[float, float]:
    """Return expit(y) and its derivative, without overflow."""
    odds = exp(-abs(y))  # of the less likely outcome
    larger = ONE / (ONE + odds)
    return larger if y > ZERO else odds * larger, odds * larger * larger


@inner
def _poisson_row(tau: np.ndarray, work: np.ndarray, lam: np.ndarray, sums: np.ndarray) -> None:
    """Update one cell's tau by equation (6), and add to `sums` all that `expect` describes but x tau.

    `work` comes in as z + lambda x, and is overwritten.
    """
    for j in range(len(work)):
        lam_mean = lam[j] * exp(tau[j])
        step = (work[j] - tau[j] - lam_mean) / (ONE + lam_mean)
        tau[j] += PAPER_MAX_RISE if step > PAPER_MAX_RISE else step
    for j in range(len(work)):
        work[j] = lam[j] / (ONE + lam[j] * exp(tau[j]))  # sigma^2
    for j in range(len(work)):
        sums[0, j] += work[j]
        sums[1, j] += HALF * log(work[j]) - exp(tau[j] + HALF * work[j])


@inner
def _binomial_row(
    tau: np.ndarray, work: np.ndarray, lam: np.ndarray, trials: np.ndarray, sums: np.ndarray
) -> None:
    """Do what `_poisson_row` does, by equation (7)."""
    for j in range(len(work)):
        p, slope = _logistic(tau[j])
        tau[j] += (work[j] - tau[j] - lam[j] * trials[j] * p) / (ONE + lam[j] * trials[j] * slope)
    for j in range(len(work)):
        work[j] = ONE + exp(-abs(tau[j]))  # 1 / max(p, 1 - p)
    for j in range(len(work)):
        v = trials[j] * (work[j] - ONE) / (work[j] * work[j])
        sigma_squared = lam[j] / (ONE + lam[j] * v)
        softplus = log(work[j]) + (tau[j] if tau[j] > ZERO else ZERO)
        sums[0, j] += sigma_squared
        # E log(1 + e^y) has no closed form, so it is expanded to second order about tau.
        sums[1, j] += HALF * (log(sigma_squared) - v * sigma_squared) - trials[j] * softplus


@kernel
def expect(
    counts: Rows,
    tau: np.ndarray,
    predictors: np.ndarray,
    linear: np.ndarray,
    lam: np.ndarray,
    trials: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Update tau in place, and add two sums over cells for each feature.

    sums[0] gains sigma^2, and sums[1] the expected log-likelihood plus the entropy, up to a constant.
    z is predictors @ linear.T, and `trials` is empty for Poisson features.
    """
    indptr, indices, data = counts
    cursor = indptr.copy()  # each cell's first non-zero that no tile has used yet
    for first in range(0, len(linear), TILE_WIDTH):
        last = min(first + TILE_WIDTH, len(linear))
        tile_lam = lam[first:last]
        tile_trials = trials[first:last]
        for top in range(0, len(tau), TILE_ROWS):
            tile = np.dot(predictors[top : top + TILE_ROWS], linear[first:last].T)
            tile_sums = np.zeros((2, last - first), np.float32)
            for i in range(top, top + len(tile)):
                # Turn the cell's z into z + lambda x.
                work = tile[i - top]
                end = cursor[i]
                while end < indptr[i + 1] and indices[end] < last:
                    work[indices[end] - first] += lam[indices[end]] * data[end]
                    end += 1
                if len(trials):
                    _binomial_row(tau[i, first:last], work, tile_lam, tile_trials, tile_sums)
                else:
                    _poisson_row(tau[i, first:last], work, tile_lam, tile_sums)
                # The likelihood's term x tau needs only the non-zeros.
                for k in range(cursor[i], end):
                    tile_sums[1, indices[k] - first] += data[k] * tau[i, indices[k]]
                cursor[i] = end
            for j in range(last - first):
                sums[0, first + j] += tile_sums[0, j]
                sums[1, first + j] += tile_sums[1, j]


@kernel
def residual_moments(tau: np.ndarray, predictors: np.ndarray, linear: np.ndarray, sums: np.ndarray) -> None:
    """Add each feature's sum of tau - z to sums[0], and of its square to sums[1]."""
    for first in range(0, len(linear), TILE_WIDTH):
        last = min(first + TILE_WIDTH, len(linear))
        for top in range(0, len(tau), TILE_ROWS):
            tile = np.dot(predictors[top : top + TILE_ROWS], linear[first:last].T)
            total = np.zeros(last - first, np.float32)
            squares = np.zeros(last - first, np.float32)
            for i in range(len(tile)):
                row = tau[top + i, first:last]
                for j in range(len(row)):
                    residual = row[j] - tile[i, j]
                    total[j] += residual
                    squares[j] += residual * residual
            for j in range(last - first):
                sums[0, first + j] += total[j]
                sums[1, first + j] += squares[j]
