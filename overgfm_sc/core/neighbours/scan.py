"""The kernels that compare a block of queries with lists of points.

With the points y extended to (-2 y, |y|^2) and the queries x to (x, 1), one matrix product gives
|x - y|^2 - |x|^2 for every pair. That product, here called a score, orders a query's points as distance does.
"""

import numpy as np

from ..numerics.jit import inner, kernel

#: Scores are tested against a query's worst in runs of this many. The test of a run vectorises, and most
#: runs fail it.
_RUN = 32
#: The most points in one product, which keeps its result in the processor's cache.
_TILE_POINTS = 512


def extended_points(points: np.ndarray) -> np.ndarray:
    return np.column_stack([-2 * points, np.einsum("ik,ik->i", points, points)])


def extended_queries(queries: np.ndarray) -> np.ndarray:
    return np.column_stack([queries, np.ones(len(queries), queries.dtype)])


@inner
def _keep_best(scores: np.ndarray, first_point: int, best_scores: np.ndarray, best: np.ndarray) -> None:
    """Merge one query's scores into its best, which are kept in increasing order."""
    last = len(best) - 1
    for start in range(0, len(scores), _RUN):
        run = scores[start : start + _RUN]
        worst = best_scores[last]
        n_better = np.int32(0)
        for j in range(len(run)):
            n_better += np.int32(run[j] < worst)
        if n_better == 0:
            continue
        for j in range(len(run)):
            if run[j] < best_scores[last]:
                place = last
                while place > 0 and best_scores[place - 1] > run[j]:
                    best_scores[place] = best_scores[place - 1]
                    best[place] = best[place - 1]
                    place -= 1
                best_scores[place] = run[j]
                best[place] = first_point + start + j


@kernel
def scan_lists(
    queries: np.ndarray,
    points: np.ndarray,
    bounds: np.ndarray,
    order: np.ndarray,
    gaps: np.ndarray,
    reach: float,
    best: np.ndarray,
) -> None:
    """Fill `best` with the rows of each query's nearest points. Both matrices are extended.

    List l holds the points from bounds[l] up to bounds[l + 1], and the lists are visited in `order`. Query i
    skips list l if gaps[l, i] is more than `reach` times its squared distance from the worst of its best.
    """
    n_queries, width = queries.shape
    best_scores = np.full(best.shape, np.inf, queries.dtype)
    limits = np.full(n_queries, np.inf, queries.dtype)
    squared_norms = np.zeros(n_queries, queries.dtype)
    for i in range(n_queries):
        for k in range(width - 1):
            squared_norms[i] += queries[i, k] ** 2

    visitors = np.empty(n_queries, np.int64)
    visiting = np.empty_like(queries)
    scratch = np.empty(n_queries * _TILE_POINTS, queries.dtype)
    for index in order:
        n_visitors = 0
        for i in range(n_queries):
            if gaps[index, i] <= limits[i]:
                visitors[n_visitors] = i
                for k in range(width):
                    visiting[n_visitors, k] = queries[i, k]
                n_visitors += 1
        if n_visitors == 0:
            continue
        for first in range(bounds[index], bounds[index + 1], _TILE_POINTS):
            tile = points[first : min(first + _TILE_POINTS, bounds[index + 1])]
            scores = scratch[: n_visitors * len(tile)].reshape(n_visitors, len(tile))
            np.dot(visiting[:n_visitors], tile.T, scores)
            for row in range(n_visitors):
                _keep_best(scores[row], first, best_scores[visitors[row]], best[visitors[row]])
        for i in visitors[:n_visitors]:
            if best_scores[i, -1] < np.inf:
                limits[i] = reach * max(best_scores[i, -1] + squared_norms[i], 0)
