"""The E-step over one dense tile of a sparse count matrix.

Most entries are zeros with small means, which a cheap approximation solves in bulk. The other entries are
gathered into a list, solved by the general method, and written back.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.jit import kernel
from ..numerics.vecmath import f32
from .binomial import bernoulli_row, solve_binomial
from .poisson import poisson_zeros, solve_poisson
from .sums import BOUND, CURVATURE, DISPERSION_SCORE, SQUARED_CURVATURE

#: A Poisson count beyond this fixes its latent value at log x, so that only log x - z matters. This count
#: then stands in for it, with z lowered to match, which keeps the E-step within float32.
MAX_COUNT = 1e9
#: So many entries are solved together, so that their arrays stay in the first-level cache.
ESTEP_BATCH = 512
#: A listed entry's position in its tile is one uint32, with the row above this many bits of the column.
_COLUMN_BITS = 16
_COLUMN_MASK = np.uint32(2**_COLUMN_BITS - 1)


class Tile(NamedTuple):
    """A dense block of cells x features, which the E-step works on in place."""

    #: The linear predictor, which the E-step turns into the gradient.
    z: np.ndarray
    #: Receives each entry's curvature.
    curvature: np.ndarray
    #: The column of the tile's first feature in the sparse matrix.
    first_column: int
    #: The features' dispersions.
    lam: np.ndarray
    #: Receives the tile's part of `FeatureSums.scalars`.
    sums: np.ndarray


class Reader(NamedTuple):
    """The rows of a CSR matrix from a tile's first row on, which successive tiles read from left to right."""

    #: Per row: its next unread entry. Each tile advances this past its columns.
    cursor: np.ndarray
    #: Per row: the end of its entries.
    ends: np.ndarray
    indices: np.ndarray
    #: The counts, as `encode_huge_counts` leaves them.
    data: np.ndarray


def encode_huge_counts(counts: np.ndarray) -> np.ndarray:
    """Replace each Poisson count above `MAX_COUNT` by minus its log, which float32 can always hold."""
    if len(counts) and counts.max() > MAX_COUNT:
        return np.where(counts > MAX_COUNT, -np.log(counts), counts)
    return counts


@kernel
def bernoulli_tile(reader: Reader, tile: Tile) -> None:
    """Run the E-step over a tile of Bernoulli features. Every stored entry counts as a success."""
    cursor, ends, indices, _ = reader
    z, curvature, first_column, lam, sums = tile
    n_rows, width = z.shape
    signs = np.empty(width, np.float32)
    for i in range(n_rows):
        for j in range(width):
            signs[j] = 1
        k = cursor[i]
        while k < ends[i] and indices[k] < first_column + width:
            signs[np.uint32(indices[k] - first_column)] = -1
            k += 1
        cursor[i] = k
        bernoulli_row(z[i], curvature[i], signs, lam, sums)


@kernel
def _list_entries(
    reader: Reader, tile: Tile, limit: np.ndarray, positions: np.ndarray, listed: np.ndarray
) -> int:
    """List the non-zeros, and the zeros whose z is above their feature's `limit`. Return their number.

    `positions` receives where they lie, and the two rows of `listed` receive their z and their count. Their
    z in the tile becomes -inf, so that they add nothing when the zeros are solved in bulk.
    """
    cursor, ends, indices, data = reader
    z = tile.z
    first_column = tile.first_column
    n_rows, width = z.shape
    n_listed = 0
    for i in range(n_rows):
        k = cursor[i]
        while k < ends[i] and indices[k] < first_column + width:
            j = np.uint32(indices[k] - first_column)
            is_huge = data[k] < 0
            listed[0, n_listed] = z[i, j] + (data[k] + f32(np.log(MAX_COUNT)) if is_huge else f32(0))
            listed[1, n_listed] = f32(MAX_COUNT) if is_huge else data[k]
            positions[n_listed] = i << _COLUMN_BITS | j
            z[i, j] = -np.inf
            n_listed += 1
            k += 1
        cursor[i] = k
        for column in range(width):
            if z[i, column] > limit[column]:
                listed[0, n_listed] = z[i, column]
                listed[1, n_listed] = 0
                positions[n_listed] = i << _COLUMN_BITS | column
                z[i, column] = -np.inf
                n_listed += 1
    return n_listed


@kernel
def _solve_listed(tile: Tile, trials: np.ndarray | None, positions: np.ndarray, listed: np.ndarray) -> None:
    """Solve the listed entries a batch at a time, and write the results into the tile.

    numba drops a branch on an argument that is None, so Poisson data never compiles the binomial solver.
    """
    z, tile_curvature, _, lam, sums = tile
    scratch = np.empty((4, ESTEP_BATCH), np.float32)
    batch_lam = scratch[0]
    batch_trials = scratch[1]
    bound = scratch[2]
    score = scratch[3]
    for start in range(0, len(positions), ESTEP_BATCH):
        size = min(ESTEP_BATCH, len(positions) - start)
        batch_positions = positions[start:]
        # These two hold z and the counts, until the solver writes its results over them.
        gradient = listed[0, start:]
        curvature = listed[1, start:]
        for k in range(size):
            batch_lam[k] = lam[batch_positions[k] & _COLUMN_MASK]
        if trials is None:
            solve_poisson(size, gradient, curvature, batch_lam, bound, score)
        else:
            for k in range(size):
                batch_trials[k] = trials[batch_positions[k] & _COLUMN_MASK]
            solve_binomial(size, gradient, curvature, batch_lam, batch_trials, bound, score)
        for k in range(size):
            i = batch_positions[k] >> np.uint32(_COLUMN_BITS)
            j = batch_positions[k] & _COLUMN_MASK
            z[i, j] = gradient[k]
            tile_curvature[i, j] = curvature[k]
            sums[BOUND, j] += bound[k]
            sums[DISPERSION_SCORE, j] += score[k]
            sums[CURVATURE, j] += curvature[k]
            sums[SQUARED_CURVATURE, j] += curvature[k] * curvature[k]


def count_tile(
    reader: Reader, tile: Tile, trials: np.ndarray | None, limit: np.ndarray, scratch: np.ndarray
) -> None:
    """Run the E-step over a tile of Binomial features, or of Poisson features if `trials` is None.

    A zero is solved in bulk if its z is at most its feature's `limit`, which must be -inf for a Binomial
    feature. `scratch` is float32, with three rows of at least the tile's size.
    """
    positions = scratch[0].view(np.uint32)
    listed = scratch[1:]
    n_listed = _list_entries(reader, tile, limit, positions, listed)
    if trials is None:
        poisson_zeros(tile.z, tile.curvature, tile.lam, tile.sums)
    _solve_listed(tile, trials, positions[:n_listed], listed)
