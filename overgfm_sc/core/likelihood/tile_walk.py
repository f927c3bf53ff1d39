"""A Poisson or Binomial view's part of a sweep.

Zeros need an E-step too, so every entry must be visited. That is done one dense tile at a time, and a tile
fits in the cache. A matrix product gives the tile's linear predictors, and the E-step turns them into each
entry's gradient and curvature. By the chain rule, further products turn those into the derivatives in the
cells' factors and in the features' parameters.
"""

from itertools import product

import numpy as np

from ..execution.chunks import Table
from ..numerics.jit import kernel
from ..numerics.sparse_rows import Rows
from .binomial import BERNOULLI_DISPERSION
from .operands import Operands
from .poisson import zero_limit
from .sums import N_SCALARS, FeatureSums, ViewTerms
from .tile_estep import Reader, Tile, bernoulli_tile, count_tile, encode_huge_counts

#: The cells in a tile. A tile must take long enough that threads seldom wait for the GIL.
TILE_ROWS = 256
#: The features in a tile. A tile must be small enough that its arrays stay in the cache.
TILE_WIDTH = 512
#: The Bernoulli shortcut is taken up to this dispersion. The margin allows for rounding to float32.
_MAX_BERNOULLI_DISPERSION = 1.001 * BERNOULLI_DISPERSION


@kernel
def _add_effects(design: Rows, effects: np.ndarray, first_column: int, z: np.ndarray) -> None:
    """Add design @ effects to a tile's z. The cost does not grow with the number of batches."""
    for i in range(z.shape[0]):
        for k in range(design.indptr[i], design.indptr[i + 1]):
            term_effects = effects[design.indices[k], first_column:]
            value = design.data[k]
            for j in range(z.shape[1]):
                z[i, j] += value * term_effects[j]


@kernel
def _sum_by_term(design: Rows, tile: np.ndarray, first_column: int, totals: np.ndarray) -> None:
    """Add design.T @ tile to the tile's columns of `totals`."""
    for i in range(tile.shape[0]):
        for k in range(design.indptr[i], design.indptr[i + 1]):
            term_totals = totals[design.indices[k], first_column:]
            value = design.data[k]
            for j in range(tile.shape[1]):
                term_totals[j] += value * tile[i, j]


def _blank_sums(operands: Operands, *, features: bool, curvature: bool) -> FeatureSums:
    """Return sums of zero, with no rows in the fields that are not wanted."""
    n_terms, n_features = operands.effects.shape
    n_predictors = operands.linear.shape[1]

    def zeros(n_rows: int, *, wanted: bool) -> np.ndarray:
        return np.zeros((n_rows if wanted else 0, n_features), np.float32)

    return FeatureSums(
        scalars=np.zeros((N_SCALARS, n_features)),
        gradient=zeros(n_predictors, wanted=features),
        moments=zeros(2 * n_predictors, wanted=features and curvature),
        term_gradient=zeros(n_terms, wanted=features),
        term_curvature=zeros(n_terms, wanted=features and curvature),
    )


def _predict_tile(
    predictors: np.ndarray, design: Rows, operands: Operands, columns: slice, buffers: np.ndarray
) -> Tile:
    """Return the tile of these cells and features, with z filled in. It lives in two rows of `buffers`."""
    linear = operands.linear[columns]
    n_rows = len(predictors)
    width = len(linear)
    z = buffers[0, : n_rows * width].reshape(n_rows, width)
    np.matmul(predictors, linear.T, out=z)
    if len(operands.effects):
        _add_effects(design, operands.effects, columns.start, z)
    return Tile(
        z=z,
        curvature=buffers[1, : n_rows * width].reshape(n_rows, width),
        first_column=columns.start,
        lam=operands.dispersions[columns].astype(np.float32),
        sums=np.zeros((N_SCALARS, width), np.float32),
    )


def _add_tile(
    sums: FeatureSums, tile: Tile, columns: slice, predictors: np.ndarray, powers: np.ndarray, design: Rows
) -> None:
    """Add a solved tile to each field of the features' sums that has any rows.

    `powers` holds the predictors of the tile's cells, and then their squares.
    """
    gradient = tile.z
    sums.scalars[:, columns] += tile.sums
    if len(sums.gradient):
        sums.gradient[:, columns] += predictors.T @ gradient
    if len(sums.moments):
        sums.moments[:, columns] += powers.T @ tile.curvature
    if len(sums.term_gradient):
        _sum_by_term(design, gradient, tile.first_column, sums.term_gradient)
    if len(sums.term_curvature):
        squared_design = design._replace(data=design.data**2)
        _sum_by_term(squared_design, tile.curvature, tile.first_column, sums.term_curvature)


def count_terms(
    table: Table,
    predictors: np.ndarray,
    operands: Operands,
    *,
    features: bool,
    curvature: bool,
    cells: bool = True,
) -> ViewTerms:
    """Return the terms of one chunk of a Poisson or Binomial view. `Sweep` describes the three flags."""
    matrix = table.values
    trials = table.view.trials
    n_rows, n_features = matrix.shape
    lam = operands.dispersions.astype(np.float32)
    if trials is None:
        counts = encode_huge_counts(matrix.data)
        limit = zero_limit(lam)
        is_bernoulli = False
    else:
        counts = matrix.data
        limit = np.full(n_features, -np.inf, np.float32)
        is_bernoulli = bool(trials.max() == 1 and lam.max() <= _MAX_BERNOULLI_DISPERSION)
    counts = counts.astype(np.float32, copy=False)
    cursor = matrix.indptr.copy()
    design = Rows.of(table.design)
    powers = np.hstack([predictors, predictors**2])

    sums = _blank_sums(operands, features=features, curvature=curvature)
    cell_gradient = np.zeros((n_rows, operands.weighted.shape[1]), np.float32)
    cell_curvature = np.zeros((n_rows if curvature else 0, operands.squares.shape[1]), np.float32)
    # All tiles share this memory. Dask's workers hand a freed array back to the system, which is slow.
    buffers = np.empty((5, TILE_ROWS * TILE_WIDTH), np.float32)
    tile_buffers = buffers[:2]
    scratch = buffers[2:]

    for first_column, first_row in product(range(0, n_features, TILE_WIDTH), range(0, n_rows, TILE_ROWS)):
        columns = slice(first_column, first_column + TILE_WIDTH)
        rows = slice(first_row, first_row + TILE_ROWS)
        tile_design = design._replace(indptr=design.indptr[first_row:])
        tile = _predict_tile(predictors[rows], tile_design, operands, columns, tile_buffers)

        reader = Reader(
            cursor=cursor[first_row:],
            ends=matrix.indptr[first_row + 1 :],
            indices=matrix.indices,
            data=counts,
        )
        if is_bernoulli:
            bernoulli_tile(reader, tile)
        else:
            tile_trials = None if trials is None else trials[columns]
            count_tile(reader, tile, tile_trials, limit[columns], scratch)

        if cells:
            cell_gradient[rows] += tile.z @ operands.weighted[columns]
        if cells and curvature:
            cell_curvature[rows] += tile.curvature @ operands.squares[columns]
        _add_tile(sums, tile, columns, predictors[rows], powers[rows], tile_design)

    n_factors = predictors.shape[1] - 2
    return ViewTerms(cell_gradient[:, :n_factors], cell_curvature, sums)
