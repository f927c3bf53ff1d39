"""A count view's share of a sweep, a cache-sized dense tile at a time."""

from itertools import product

import numpy as np

from ..execution.chunks import Table
from ..numerics.jit import kernel
from ..numerics.sparse_rows import Rows
from .binomial import BERNOULLI_DISPERSION
from .operands import Operands
from .poisson import zero_limit
from .sums import FeatureSums, ViewTerms
from .tile_estep import MAX_COUNT, Reader, Tile, bernoulli_tile, count_tile

#: A tile's arrays stay in the cache, and take long enough that threads seldom wait for the GIL.
TILE_ROWS, TILE_WIDTH = 256, 512


@kernel
def _add_effects(design: Rows, effects: np.ndarray, first: int, z: np.ndarray) -> None:
    """z += design @ effects, at a cost that does not grow with the number of batches."""
    for i in range(z.shape[0]):
        for k in range(design.indptr[i], design.indptr[i + 1]):
            own, value = effects[design.indices[k], first:], design.data[k]
            for j in range(z.shape[1]):
                z[i, j] += value * own[j]


@kernel
def _sum_by_term(design: Rows, tile: np.ndarray, first: int, total: np.ndarray) -> None:
    """total += design.T @ tile."""
    for i in range(tile.shape[0]):
        for k in range(design.indptr[i], design.indptr[i + 1]):
            own, value = total[design.indices[k], first:], design.data[k]
            for j in range(tile.shape[1]):
                own[j] += value * tile[i, j]


def count_terms(
    table: Table,
    predictors: np.ndarray,
    operands: Operands,
    *,
    features: bool,
    curvature: bool,
    cells: bool = True,
) -> ViewTerms:
    """A Poisson or Binomial view's part of a sweep."""
    x, trials, lam = table.values, table.view.trials, operands.dispersions.astype(np.float32)
    (n_rows, width), (n_terms, n_features) = predictors.shape, operands.effects.shape
    data, design = x.data, Rows.of(table.design)
    if trials is None and len(data) and data.max() > MAX_COUNT:
        data = np.where(data > MAX_COUNT, -np.log(data), data)
    limit = zero_limit(lam) if trials is None else np.full(n_features, -np.inf, np.float32)
    bernoulli = trials is not None and bool(trials.max() == 1 and lam.max() <= 1.001 * BERNOULLI_DISPERSION)

    def result(wanted: bool, rows: int, columns: int = n_features) -> np.ndarray:
        return np.zeros((rows if wanted else 0, columns), np.float32)

    sums = FeatureSums(
        scalars=np.zeros((4, n_features)),
        gradient=result(features, width),
        moments=result(features and curvature, 2 * width),
        term_gradient=result(features, n_terms),
        term_curvature=result(features and curvature, n_terms),
    )
    cell_gradient = result(True, n_rows, operands.weighted.shape[1])
    cell_curvature = result(curvature, n_rows, operands.squares.shape[1])
    cursor, data, powers = (
        x.indptr.copy(),
        data.astype(np.float32, copy=False),
        np.hstack([predictors, predictors**2]),
    )
    # All tiles share this memory. Dask's workers hand a freed array back to the system, which is slow.
    buffers = np.empty((5, TILE_ROWS * TILE_WIDTH), np.float32)
    for first, top in product(range(0, n_features, TILE_WIDTH), range(0, n_rows, TILE_ROWS)):
        columns, rows = slice(first, first + TILE_WIDTH), slice(top, top + TILE_ROWS)
        left, right = predictors[rows], operands.linear[columns].T
        z, w = (own[: len(left) * right.shape[1]].reshape(len(left), -1) for own in buffers[:2])
        np.matmul(left, right, out=z)
        terms = design._replace(indptr=design.indptr[top:])
        if n_terms:
            _add_effects(terms, operands.effects, first, z)

        reader = Reader(cursor[top:], x.indptr[top + 1 :], x.indices, data)
        tile = Tile(z, w, first, lam[columns], result(True, 4, z.shape[1]))
        if bernoulli:
            bernoulli_tile(reader, tile)
        else:
            count_tile(reader, tile, None if trials is None else trials[columns], limit[columns], buffers[2:])

        sums.scalars[:, columns] += tile.sums
        if cells:
            cell_gradient[rows] += z @ operands.weighted[columns]
        if cells and curvature:
            cell_curvature[rows] += tile.w @ operands.squares[columns]
        if features:
            sums.gradient[:, columns] += predictors[rows].T @ z
        if features and curvature:
            sums.moments[:, columns] += powers[rows].T @ tile.w
        if len(sums.term_gradient):
            _sum_by_term(terms, z, first, sums.term_gradient)
        if len(sums.term_curvature):
            _sum_by_term(terms._replace(data=terms.data**2), tile.w, first, sums.term_curvature)
    return ViewTerms(cell_gradient[:, : width - 2], cell_curvature, sums)
