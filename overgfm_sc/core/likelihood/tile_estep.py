"""The E-step over one dense tile of a sparse matrix: the zeros in bulk, the rest exactly."""

from typing import NamedTuple

import numpy as np

from ..numerics.jit import kernel
from ..numerics.vecmath import f32
from .binomial import bernoulli_row, solve_binomial
from .poisson import poisson_zeros, solve_poisson
from .sums import BOUND, CURVATURE, DISPERSION_SCORE, SQUARED_CURVATURE

#: Beyond this a count is a Gaussian reading of its own log, so a smaller one can stand in for it.
MAX_COUNT = 1e9
#: The arrays of the entries that are solved together stay in the first-level cache.
ESTEP_BATCH = 512


class Tile(NamedTuple):
    """Cells x features. The E-step turns z, the linear predictor, into the gradient."""

    z: np.ndarray
    #: Receives the curvature.
    w: np.ndarray
    #: The first feature's column in the matrix, and the features' dispersions.
    first: int
    lam: np.ndarray
    #: Receives the tile's part of `FeatureSums.scalars`.
    sums: np.ndarray


class Reader(NamedTuple):
    """A sparse matrix as it is read from left to right, from a tile's first row on."""

    #: Per row: the next entry, which a tile advances, and the end.
    cursor: np.ndarray
    ends: np.ndarray
    indices: np.ndarray
    data: np.ndarray


@kernel
def bernoulli_tile(reader: Reader, tile: Tile) -> None:
    cursor, ends, indices, _ = reader
    z, w, first, lam, sums = tile
    n_rows, width = z.shape
    signs = np.empty(width, np.float32)
    for i in range(n_rows):
        for j in range(width):
            signs[j] = 1
        k = cursor[i]
        while k < ends[i] and indices[k] < first + width:
            signs[np.uint32(indices[k] - first)], k = -1, k + 1
        cursor[i] = k
        bernoulli_row(z[i], w[i], signs, lam, sums)


@kernel
def _list_entries(
    reader: Reader, tile: Tile, limit: np.ndarray, places: np.ndarray, listed: np.ndarray
) -> int:
    """Where the non-zeros lie, and the zeros whose z is above `limit`; and their z and count.

    Their z in the tile becomes -inf. A negative value in the matrix is minus the log of a count above
    `MAX_COUNT`.
    """
    cursor, ends, indices, data = reader
    z, first, n = tile.z, tile.first, 0
    n_rows, width = z.shape
    for i in range(n_rows):
        k = cursor[i]
        while k < ends[i] and indices[k] < first + width:
            j, huge = np.uint32(indices[k] - first), data[k] < 0
            listed[0, n] = z[i, j] + (data[k] + f32(np.log(MAX_COUNT)) if huge else f32(0))
            listed[1, n] = f32(MAX_COUNT) if huge else data[k]
            places[n], z[i, j] = i << 16 | j, -np.inf
            n, k = n + 1, k + 1
        cursor[i] = k
        for column in range(width):
            if z[i, column] > limit[column]:
                listed[0, n], listed[1, n] = z[i, column], 0
                places[n], z[i, column] = i << 16 | column, -np.inf
                n += 1
    return n


@kernel
def _solve_listed(tile: Tile, trials: np.ndarray | None, places: np.ndarray, listed: np.ndarray) -> None:
    """With None for the trials, the binomial solver is never compiled."""
    z, w, _, lam, sums = tile
    scratch = np.empty((4, ESTEP_BATCH), np.float32)
    own_lam, own_trials, bound, score = scratch[0], scratch[1], scratch[2], scratch[3]
    for start in range(0, len(places), ESTEP_BATCH):
        size = min(ESTEP_BATCH, len(places) - start)
        own, gradient, curvature = places[start:], listed[0, start:], listed[1, start:]
        for k in range(size):
            own_lam[k] = lam[own[k] & np.uint32(0xFFFF)]
        if trials is None:
            solve_poisson(size, gradient, curvature, own_lam, bound, score)
        else:
            for k in range(size):
                own_trials[k] = trials[own[k] & np.uint32(0xFFFF)]
            solve_binomial(size, gradient, curvature, own_lam, own_trials, bound, score)
        for k in range(size):
            row, j = own[k] >> np.uint32(16), own[k] & np.uint32(0xFFFF)
            z[row, j], w[row, j] = gradient[k], curvature[k]
            sums[BOUND, j] += bound[k]
            sums[DISPERSION_SCORE, j] += score[k]
            sums[CURVATURE, j] += curvature[k]
            sums[SQUARED_CURVATURE, j] += curvature[k] * curvature[k]


def count_tile(
    reader: Reader, tile: Tile, trials: np.ndarray | None, limit: np.ndarray, scratch: np.ndarray
) -> None:
    """`trials` is None for Poisson. `scratch` is float32, with three rows of at least the tile's size."""
    places, listed = scratch[0].view(np.uint32), scratch[1:]
    n_listed = _list_entries(reader, tile, limit, places, listed)
    if trials is None:
        poisson_zeros(tile.z, tile.w, tile.lam, tile.sums)
    _solve_listed(tile, trials, places[:n_listed], listed)
