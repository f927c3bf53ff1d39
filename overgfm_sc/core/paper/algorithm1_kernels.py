"""Equations (6) and (7) of the paper and the sums of its M-step, fused over tiles of the stored tau."""

import numpy as np

from ..likelihood.tile_walk import TILE_ROWS, TILE_WIDTH
from ..numerics.jit import inner, kernel, scalar
from ..numerics.sparse_rows import Rows
from ..numerics.vecmath import HALF, ONE, ZERO, exp, log

#: A Taylor step from far below the mode lands far above it, where exp overflows.
PAPER_MAX_RISE = np.float32(8)


@scalar
def _logistic(y: float) -> tuple[float, float]:
    """expit(y) and its derivative."""
    small = exp(-abs(y))
    larger = ONE / (ONE + small)
    return larger if y > ZERO else small * larger, small * larger * larger


@inner
def _poisson_row(tau: np.ndarray, z: np.ndarray, lam: np.ndarray, sums: np.ndarray) -> None:
    for j in range(len(z)):
        u = lam[j] * exp(tau[j])
        step = (z[j] - tau[j] - u) / (ONE + u)
        tau[j] += PAPER_MAX_RISE if step > PAPER_MAX_RISE else step
    for j in range(len(z)):
        z[j] = lam[j] / (ONE + lam[j] * exp(tau[j]))
    for j in range(len(z)):
        sums[0, j] += z[j]
        sums[1, j] += HALF * log(z[j]) - exp(tau[j] + HALF * z[j])


@inner
def _binomial_row(
    tau: np.ndarray, z: np.ndarray, lam: np.ndarray, trials: np.ndarray, sums: np.ndarray
) -> None:
    for j in range(len(z)):
        p, v = _logistic(tau[j])
        tau[j] += (z[j] - tau[j] - lam[j] * trials[j] * p) / (ONE + lam[j] * trials[j] * v)
    for j in range(len(z)):
        z[j] = ONE + exp(-abs(tau[j]))
    for j in range(len(z)):
        v = trials[j] * (z[j] - ONE) / (z[j] * z[j])
        s = lam[j] / (ONE + lam[j] * v)
        # E log(1 + e^y) has no closed form: this is its expansion to second order.
        softplus = log(z[j]) + (tau[j] if tau[j] > ZERO else ZERO)
        sums[0, j] += s
        sums[1, j] += HALF * (log(s) - v * s) - trials[j] * softplus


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
    """Update tau in place. Add each feature's sigma^2 to sums[0], and its likelihood and entropy to sums[1].

    `trials` is empty for Poisson features.
    """
    indptr, indices, data = counts
    cursor = indptr.copy()
    for first in range(0, len(linear), TILE_WIDTH):
        last = min(first + TILE_WIDTH, len(linear))
        own_lam, own_trials = lam[first:last], trials[first:last]
        for top in range(0, len(tau), TILE_ROWS):
            tile = np.dot(predictors[top : top + TILE_ROWS], linear[first:last].T)
            tile_sums = np.zeros((2, last - first), np.float32)
            for i in range(top, top + len(tile)):
                z, end = tile[i - top], cursor[i]
                while end < indptr[i + 1] and indices[end] < last:
                    z[indices[end] - first] += lam[indices[end]] * data[end]  # x enters only as z + lambda x
                    end += 1
                if len(trials):
                    _binomial_row(tau[i, first:last], z, own_lam, own_trials, tile_sums)
                else:
                    _poisson_row(tau[i, first:last], z, own_lam, tile_sums)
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
            total, squares = np.zeros(last - first, np.float32), np.zeros(last - first, np.float32)
            for i in range(len(tile)):
                row = tau[top + i, first:last]
                for j in range(len(row)):
                    residual = row[j] - tile[i, j]
                    total[j] += residual
                    squares[j] += residual * residual
            for j in range(last - first):
                sums[0, first + j] += total[j]
                sums[1, first + j] += squares[j]
