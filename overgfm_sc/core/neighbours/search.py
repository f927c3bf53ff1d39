"""Each query's nearest points, by Euclidean distance.

A few points are all compared with every query. Many are put in an inverted file: k-means parts them into
lists, and a query visits only some lists. Its gap to a list is its squared distance from that list's centre,
less that from the nearest centre. It skips a list whose gap exceeds `reach` times its squared distance from
the furthest neighbour that it has so far. So a query in a tight cluster visits few lists, and an outlier
many.

The data sets the reach. Some points get an exact search, and the reach is the least that would have found
`RECALL` of their neighbours.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..execution.threads import Pool
from ..numerics.guards import TINY
from .scan import extended_points, extended_queries, scan_lists

#: Up to this many points, comparing them all takes little more time than building and searching lists.
MOST_FOR_EXACT_SEARCH = 20_000
#: The share of the true neighbours that a search of lists is set to find.
RECALL = 0.99
#: The points whose exact neighbours set the reach.
TRIAL_POINTS = 1000
#: k-means takes this many points for each list, and this many of Lloyd's steps. Better centres save less
#: time than they cost.
POINTS_PER_CENTRE = 40
LLOYD_STEPS = 5
#: The queries of one task.
BLOCK_QUERIES = 256


class Nearest(NamedTuple):
    """Two matrices of queries x neighbours, nearest first."""

    rows: np.ndarray
    distances: np.ndarray


def _blocks(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[first : first + BLOCK_QUERIES] for first in range(0, len(rows), BLOCK_QUERIES))


def _centre_scores(queries: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return extended_queries(queries) @ centres.T


def _nearest_centres(queries: np.ndarray, centres: np.ndarray, pool: Pool) -> np.ndarray:
    def of_block(rows: np.ndarray) -> np.ndarray:
        return _centre_scores(queries[rows], centres).argmin(axis=1)

    blocks = _blocks(np.arange(len(queries)))
    return np.concatenate(list(pool.in_order(partial(of_block, rows) for rows in blocks)))


def _k_means(points: np.ndarray, n_centres: int, rng: np.random.Generator, pool: Pool) -> np.ndarray:
    """Return extended centres. One that is left without points is dropped."""
    drawn = points[rng.permutation(len(points))[: POINTS_PER_CENTRE * n_centres]]
    centres = extended_points(drawn[:n_centres])
    for _ in range(LLOYD_STEPS):
        _, labels, sizes = np.unique(
            _nearest_centres(drawn, centres, pool), return_inverse=True, return_counts=True
        )
        shares = (1 / sizes[labels]).astype(points.dtype)
        centres = extended_points(sparse.csr_array((shares, (labels, np.arange(len(drawn))))) @ drawn)
    return centres


@dataclass(frozen=True, eq=False)
class _InvertedFile:
    #: Extended, with one row for each list.
    centres: np.ndarray
    #: The points' rows, list by list, and the extended points in that order.
    rows: np.ndarray
    points: np.ndarray
    #: Where each list starts in that order, and where the last one ends.
    bounds: np.ndarray
    reach: float = 1.0

    @classmethod
    def of(cls, points: np.ndarray, centres: np.ndarray, labels: np.ndarray) -> Self:
        rows = np.argsort(labels, kind="stable")
        bounds = np.searchsorted(labels[rows], np.arange(len(centres) + 1))
        return cls(centres, rows, extended_points(points[rows]), bounds)

    @classmethod
    def of_one_list(cls, points: np.ndarray) -> Self:
        """Return the file whose search is exact."""
        return cls.of(points, extended_points(points[:1]), np.zeros(len(points), int))

    def gaps(self, queries: np.ndarray) -> np.ndarray:
        """Return lists x queries."""
        scores = self.centres @ extended_queries(queries).T
        return scores - scores.min(axis=0)

    def _search_block(self, queries: np.ndarray, k: int) -> Nearest:
        gaps = self.gaps(queries)
        order = np.argsort(gaps.mean(axis=1), kind="stable")
        best = np.zeros((len(queries), k), np.int64)
        scan_lists(extended_queries(queries), self.points, self.bounds, order, gaps, self.reach, best)
        # Scores lose small distances to rounding, so the distances are measured again.
        differences = self.points[best, :-1] / -2 - queries[:, None]
        distances = np.sqrt(np.einsum("ijk,ijk->ij", differences, differences))
        by_distance = np.argsort(distances, axis=1, kind="stable")
        return Nearest(
            self.rows[np.take_along_axis(best, by_distance, axis=1)],
            np.take_along_axis(distances, by_distance, axis=1),
        )

    def search(self, queries: np.ndarray, order: np.ndarray, k: int, pool: Pool) -> Nearest:
        """Search for the queries in blocks. It is quickest if `order` puts similar ones side by side."""
        nearest = Nearest(np.empty((len(queries), k), np.int32), np.empty((len(queries), k), queries.dtype))
        results = pool.in_order(partial(self._search_block, queries[rows], k) for rows in _blocks(order))
        for rows, of_block in zip(_blocks(order), results, strict=True):
            nearest.rows[rows] = of_block.rows
            nearest.distances[rows] = of_block.distances
        return nearest


def _search_exactly(points: np.ndarray, queries: np.ndarray, k: int, pool: Pool) -> Nearest:
    return _InvertedFile.of_one_list(points).search(queries, np.arange(len(queries)), k, pool)


def _least_reach(
    lists: _InvertedFile, points: np.ndarray, labels: np.ndarray, trial: np.ndarray, k: int, pool: Pool
) -> float:
    """Return the reach at which the points with the rows `trial` find `RECALL` of their k neighbours."""
    exact = _search_exactly(points, points[trial], k + 1, pool)  # each finds itself first
    gaps = np.take_along_axis(lists.gaps(points[trial]).T, labels[exact.rows[:, 1:]], axis=1)
    return float(np.quantile(gaps / (np.square(exact.distances[:, -1:]) + TINY), RECALL))


def nearest_points(points: np.ndarray, queries: np.ndarray, k: int, pool: Pool) -> Nearest:
    """Return the k nearest rows of `points` to each row of `queries`. There must be that many."""
    are_same = queries is points
    origin = points.mean(axis=0, dtype=float)  # far from it, scores would lose the distances to rounding
    points = (points - origin).astype(np.float32)
    queries = points if are_same else (queries - origin).astype(np.float32)
    if len(points) <= max(MOST_FOR_EXACT_SEARCH, k) or len(queries) <= TRIAL_POINTS:
        return _search_exactly(points, queries, k, pool)

    rng = np.random.default_rng(0)
    centres = _k_means(points, int(np.sqrt(len(points))), rng, pool)
    labels = _nearest_centres(points, centres, pool)
    lists = _InvertedFile.of(points, centres, labels)
    trial = rng.choice(len(points), TRIAL_POINTS, replace=False)
    lists = replace(lists, reach=_least_reach(lists, points, labels, trial, k, pool))
    order = lists.rows if are_same else np.argsort(_nearest_centres(queries, centres, pool), kind="stable")
    return lists.search(queries, order, k, pool)


def nearest_others(points: np.ndarray, k: int, pool: Pool) -> Nearest:
    """Return each point's k nearest, itself apart."""
    rows, distances = nearest_points(points, points, k + 1, pool)
    is_other = rows != np.arange(len(points))[:, None]
    is_other[is_other.all(axis=1), -1] = False  # among more than k equal points, it may not have found itself
    return Nearest(rows[is_other].reshape(len(points), k), distances[is_other].reshape(len(points), k))
