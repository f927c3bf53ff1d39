"""A count view's share of a sweep, a cache-sized dense tile at a time.

The whole walk is one compiled call: handing the GIL back and forth between tiles would cost more
than a second thread gains.
"""

import numpy as np

from .binomial import BERNOULLI_DISPERSION
from .chunks import Table
from .estep import MAX_COUNT, bernoulli_tile, count_tile
from .jit import inner, kernel
from .poisson import zero_limit
from .weights import Weights

TILE_ROWS, TILE_WIDTH = 128, 512


@inner
def _add_into(total: np.ndarray, first: int, part: np.ndarray) -> None:
    """total[:, first : first + width of part] += part."""
    for i in range(part.shape[0]):
        for j in range(part.shape[1]):
            total[i, np.uint64(first + j)] += part[i, j]


@inner
def _add_effects(
    indptr: np.ndarray, terms: np.ndarray, values: np.ndarray, effects: np.ndarray, first: int, z: np.ndarray
) -> None:
    """z += design @ effects, at a cost that does not grow with the number of batches."""
    for i in range(z.shape[0]):
        for k in range(indptr[i], indptr[i + 1]):
            own, value = effects[terms[k], first:], values[k]
            for j in range(z.shape[1]):
                z[i, j] += value * own[j]


@inner
def _sum_by_term(
    indptr: np.ndarray, terms: np.ndarray, values: np.ndarray, tile: np.ndarray, first: int, total: np.ndarray
) -> None:
    """total += design.T @ tile."""
    for i in range(tile.shape[0]):
        for k in range(indptr[i], indptr[i + 1]):
            own, value = total[terms[k], first:], values[k]
            for j in range(tile.shape[1]):
                own[j] += value * tile[i, j]


@kernel
def _walk(
    counts: tuple[np.ndarray, ...],
    design: tuple[np.ndarray, ...],
    lam: np.ndarray,
    limit: np.ndarray,
    trials: np.ndarray | None,
    bernoulli: bool,
    cell_side: tuple[np.ndarray, ...],
    feature_side: tuple[np.ndarray, ...],
    results: tuple[np.ndarray, ...],
    sums: np.ndarray,
) -> None:
    """Fill `results` and `sums`. An empty result is skipped."""
    indptr, indices, data = counts
    term_ptr, terms, term_values, term_squares = design
    predictors, powers = cell_side
    linear, effects, weighted, squares = feature_side
    cell_gradient, cell_curvature, gradient, moments, term_gradient, term_curvature = results

    n_rows, n_features, size = len(predictors), len(linear), TILE_ROWS * TILE_WIDTH
    cursor = indptr.copy()
    places, listed = np.empty(size, np.uint32), np.empty((2, size), np.float32)
    for first in range(0, n_features, TILE_WIDTH):
        last = min(first + TILE_WIDTH, n_features)
        own_lam = lam[first:last]
        for top in range(0, n_rows, TILE_ROWS):
            end = min(top + TILE_ROWS, n_rows)
            z = np.dot(predictors[top:end], linear[first:last].T)
            w = np.empty(z.shape, np.float32)
            if len(effects):
                _add_effects(term_ptr[top:], terms, term_values, effects, first, z)

            tile_sums = np.zeros((4, last - first), np.float32)
            rows = cursor[top:], indptr[top + 1 :], indices
            if bernoulli:
                bernoulli_tile(*rows, first, z, w, own_lam, tile_sums, places)
            else:
                count_tile(
                    *rows,
                    data,
                    first,
                    z,
                    w,
                    own_lam,
                    trials,
                    limit[first:last],
                    tile_sums,
                    places,
                    listed,
                )
            for kind in range(4):
                for j in range(last - first):
                    sums[kind, first + j] += tile_sums[kind, j]

            _add_into(cell_gradient[top:], 0, np.dot(z, weighted[first:last]))
            if len(cell_curvature):
                _add_into(cell_curvature[top:], 0, np.dot(w, squares[first:last]))
            if len(gradient):
                _add_into(gradient, first, np.dot(predictors[top:end].T, z))
            if len(moments):
                _add_into(moments, first, np.dot(powers[top:end].T, w))
            if len(term_gradient):
                _sum_by_term(term_ptr[top:], terms, term_values, z, first, term_gradient)
            if len(term_curvature):
                _sum_by_term(term_ptr[top:], terms, term_squares, w, first, term_curvature)


def count_terms(
    table: Table, predictors: np.ndarray, weights: Weights, *, features: bool, curvature: bool
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """A Poisson or Binomial view's part of `sweep`."""
    x, trials, lam = table.values, table.view.trials, weights.dispersions.astype(np.float32)
    (n_rows, width), (n_terms, n_features) = predictors.shape, weights.effects.shape
    data = x.data
    if trials is None and len(data) and data.max() > MAX_COUNT:
        data = np.where(data > MAX_COUNT, -np.log(data), data)
    limit = zero_limit(lam) if trials is None else np.full(n_features, -np.inf, np.float32)
    bernoulli = trials is not None and bool(trials.max() == 1 and lam.max() <= 1.001 * BERNOULLI_DISPERSION)

    def result(wanted: bool, rows: int, columns: int) -> np.ndarray:
        return np.zeros((rows if wanted else 0, columns), np.float32)

    shared = {
        "gradient": result(features, width, n_features),
        "moments": result(features and curvature, 2 * width, n_features),
        "term_gradient": result(features, n_terms, n_features),
        "term_curvature": result(features and curvature, n_terms, n_features),
    }
    cells = (
        result(True, n_rows, weights.weighted.shape[1]),
        result(curvature, n_rows, weights.squares.shape[1]),
    )
    sums = np.zeros((4, n_features))
    design = table.design_arrays()
    _walk(
        (x.indptr, x.indices, data.astype(np.float32, copy=False)),
        (*design, design[2] ** 2),
        lam,
        limit,
        None if bernoulli else trials,  # with None, the binomial solver is never compiled
        bernoulli,
        (predictors, np.hstack([predictors, predictors**2]) if features and curvature else predictors),
        (weights.linear, weights.effects, weights.weighted, weights.squares),
        (*cells, *shared.values()),
        sums,
    )
    return cells[0][:, : width - 2], cells[1], {"sums": sums, **shared}
