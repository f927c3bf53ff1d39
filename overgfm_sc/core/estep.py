"""The E-step over one dense tile of a sparse matrix: the zeros in bulk, the rest exactly."""

import numpy as np

from .binomial import bernoulli_zeros, solve_binomial
from .jit import inner
from .poisson import poisson_zeros, solve_poisson
from .posterior import BOUND, CURVATURE, DISPERSION_SCORE, SQUARED_CURVATURE
from .vecmath import f32

#: Beyond this a count is a Gaussian reading of its own log, so a smaller one can stand in for it.
MAX_COUNT = 1e9
#: Entries solved together; their scratch arrays stay in the first-level cache.
_BATCH = 512


@inner
def bernoulli_tile(
    cursor: np.ndarray,
    ends: np.ndarray,
    indices: np.ndarray,
    first: int,
    z: np.ndarray,
    w: np.ndarray,
    lam: np.ndarray,
    sums: np.ndarray,
    places: np.ndarray,
) -> None:
    """Turn the linear predictor z into the gradient, and fill w with the curvature."""
    n_rows, width = z.shape
    flat, n = z.reshape(-1), 0
    for i in range(n_rows):
        k = cursor[i]
        while k < ends[i] and indices[k] < first + width:
            place = np.uint32(i * width + indices[k] - first)
            flat[place] = -flat[place]
            places[n] = place
            n, k = n + 1, k + 1
        cursor[i] = k
    bernoulli_zeros(z, w, lam, sums)
    for k in range(n):
        flat[places[k]] = -flat[places[k]]


@inner
def count_tile(
    cursor: np.ndarray,
    ends: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    first: int,
    z: np.ndarray,
    w: np.ndarray,
    lam: np.ndarray,
    trials: np.ndarray | None,
    limit: np.ndarray,
    sums: np.ndarray,
    places: np.ndarray,
    listed: np.ndarray,
) -> None:
    """Turn the linear predictor z into the gradient, and fill w with the curvature.

    Non-zeros, and zeros whose z is above `limit`, are listed for the exact solver. `trials`, which
    spans all features, is None for Poisson. A negative value in `data` is minus the log of a count
    above `MAX_COUNT`.
    """
    n_rows, width = z.shape
    words = np.zeros((width + 7) // 8, np.uint64)
    above = words.view(np.uint8)
    n = 0
    for i in range(n_rows):
        k = cursor[i]
        while k < ends[i] and indices[k] < first + width:
            j = np.uint32(indices[k] - first)
            huge = data[k] < 0
            listed[0, n] = z[i, j] + (data[k] + f32(np.log(MAX_COUNT)) if huge else f32(0))
            listed[1, n] = f32(MAX_COUNT) if huge else data[k]
            places[n], z[i, j] = i << 16 | j, -np.inf
            n, k = n + 1, k + 1
        cursor[i] = k
        for column in range(width):
            above[column] = z[i, column] > limit[column]
        for word in range(len(words)):
            if words[word]:
                for column in range(8 * word, 8 * word + 8):
                    if above[column]:
                        listed[0, n], listed[1, n] = z[i, column], 0
                        places[n], z[i, column] = i << 16 | column, -np.inf
                        n += 1

    if trials is None:
        poisson_zeros(z, w, lam, sums)
    own_lam, own_trials = np.empty(_BATCH, np.float32), np.empty(_BATCH, np.float32)
    bound, score = np.empty(_BATCH, np.float32), np.empty(_BATCH, np.float32)
    for start in range(0, n, _BATCH):
        size = min(_BATCH, n - start)
        own, gradient, curvature = places[start:], listed[0, start:], listed[1, start:]
        for k in range(size):
            own_lam[k] = lam[own[k] & np.uint32(0xFFFF)]
        if trials is None:
            solve_poisson(size, gradient, curvature, own_lam, bound, score)
        else:
            for k in range(size):
                own_trials[k] = trials[first + np.int64(own[k] & np.uint32(0xFFFF))]
            solve_binomial(size, gradient, curvature, own_lam, own_trials, bound, score)
        for k in range(size):
            row, j = own[k] >> np.uint32(16), own[k] & np.uint32(0xFFFF)
            z[row, j], w[row, j] = gradient[k], curvature[k]
            sums[BOUND, j] += bound[k]
            sums[DISPERSION_SCORE, j] += score[k]
            sums[CURVATURE, j] += curvature[k]
            sums[SQUARED_CURVATURE, j] += curvature[k] * curvature[k]
