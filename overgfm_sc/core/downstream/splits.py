"""Merge fine clusters, nearest first, unless the two sides are more than one population would give.

One population has a log-concave density, as a normal or an even continuum has, and so has any projection
of it (Prékopa, 1973). Between two points such a density never falls below their geometric mean.
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .composition import Composition

#: A split is kept from this strength on if its contact is below the second number, and else from the third.
LEAST_STRENGTH, MOST_CONTACT, SURE_STRENGTH = 3.0, 0.25, 10.0
#: The window in which cells are counted, as a share of the distance between the two sides.
WINDOW = 1 / 3
#: The ridge of the discriminant, in cells.
RIDGE = 10.0


class Split(NamedTuple):
    #: Leaves are numbered first, and then each split's union, as in SciPy's linkage.
    left: int
    right: int
    #: How far the density between the sides falls below that of one population, in standard errors.
    #: Where their counts differ by fewer standard errors, it is that number.
    strength: float
    #: That density, or the graph's edges between the sides, over what one population gives; the lesser.
    contact: float
    kept: bool


def _discriminant(left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
    """Each side's scores on Fisher's axis. A cell is left out of its own axis, which would flatter it."""
    n_cells, means = len(left) + len(right), [left.mean(axis=0), right.mean(axis=0)]
    centred = [left - means[0], right - means[1]]
    within = np.sum([own.T @ own / len(own) for own in centred], axis=0)
    inverse = np.linalg.inv(within + (RIDGE * np.trace(within) / n_cells + 1e-12) * np.eye(len(within)))
    axis, scores = inverse @ (means[1] - means[0]), []
    for own, mean, sign in zip(centred, means, (1, -1), strict=True):
        leverage, departure = np.einsum("ik,ik->i", own @ inverse, own) / len(own), own @ axis
        scores.append(mean @ axis + (departure + sign * leverage) / np.maximum(1 - leverage, 1 / len(own)))
    return scores


def _valley(left: np.ndarray, right: np.ndarray) -> tuple[float, float]:
    """The density's fall between the sides' medians: in standard errors, and as the share that is left."""
    low, high = np.median(left), np.median(right)
    if not high > low:
        return 0.0, 1.0
    scores, steps = np.sort((np.concatenate([left, right]) - low) / (high - low)), np.linspace(0, 1, 21)
    counts = np.searchsorted(scores, steps + WINDOW / 2) - np.searchsorted(scores, steps - WINDOW / 2)
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    least = np.maximum(peaks, counts[0] ** (1 - steps) * counts[-1] ** steps)
    strength = np.max((least - counts) / np.sqrt(least + counts + 1))
    return float(strength), float(np.min((counts + 1) / (least + 1)))


class _Forest:
    """The clusters that are left, and the weights of the edges between them."""

    def __init__(self, clusters: np.ndarray, graph: sparse.csr_array) -> None:
        indicator = sparse.csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters)))))
        edges = (indicator @ graph @ indicator.T).tocoo()
        self.cells = dict(enumerate(np.split(indicator.indices, indicator.indptr[1:-1])))
        self.leaves = [[k] for k in self.cells]
        self.degrees, self.total = list(edges.sum(axis=1)), edges.sum()
        self.edges: list[dict[int, float]] = [{} for _ in self.cells]
        for left, right, weight in zip(edges.row.tolist(), edges.col.tolist(), edges.data, strict=True):
            self.edges[left][right] = weight

    def linkage(self, left: int, right: int) -> float:
        """The edges between them over those that chance gives, as in modularity."""
        by_chance = self.degrees[left] * self.degrees[right] / self.total if right in self.edges[left] else 1
        return float(self.edges[left].get(right, 0) / by_chance)

    def join(self, left: int, right: int) -> int:
        new, first, second = len(self.edges), self.edges[left], self.edges[right]
        self.cells[new] = np.concatenate([self.cells.pop(left), self.cells.pop(right)])
        self.leaves.append(self.leaves[left] + self.leaves[right])
        self.degrees.append(self.degrees[left] + self.degrees[right])
        self.edges.append({k: first.get(k, 0) + second.get(k, 0) for k in first | second if k in self.cells})
        for other, weight in self.edges[new].items():
            self.edges[other][new] = weight
        return new


def _test(
    forest: _Forest, left: int, right: int, embedding: np.ndarray, compositions: Sequence[Composition]
) -> Split:
    strength, density = _valley(
        *_discriminant(*(embedding[forest.cells[k]].astype(float) for k in (left, right)))
    )
    if compositions and strength >= LEAST_STRENGTH:
        of_counts = max(own.strength(forest.leaves[left], forest.leaves[right]) for own in compositions)
        strength = min(strength, max(of_counts, 0))
    contact = min(density, forest.linkage(left, right))
    is_real = strength >= (LEAST_STRENGTH if contact < MOST_CONTACT else SURE_STRENGTH)
    return Split(left, right, strength, contact, is_real)


def _strongest_last(splits: list[Split]) -> list[Split]:
    """In the order that puts each split before its parent, and else the kept and the strong ones last."""
    n_leaves, order, queue = len(splits) + 1, [], [(False, 0.0, len(splits) - 1)] * bool(splits)
    while queue:
        order.append(k := heapq.heappop(queue)[-1])
        for child in (own - n_leaves for own in splits[k][:2] if own >= n_leaves):
            heapq.heappush(queue, (not splits[child].kept, -splits[child].strength, child))
    names = np.arange(2 * n_leaves - 1)
    names[n_leaves + np.array(order[::-1], int)] = np.arange(n_leaves, len(names))
    return [(own := splits[k])._replace(left=names[own.left], right=names[own.right]) for k in order[::-1]]


def tree_of_splits(
    clusters: np.ndarray, graph: sparse.csr_array, embedding: np.ndarray, compositions: Sequence[Composition]
) -> list[Split]:
    """Over clusters numbered from 0, on a symmetric graph. `compositions` are of all modalities or none."""
    forest, splits, is_settled = _Forest(clusters, graph), [], False
    # Pairs whose split is real wait behind all others. When one comes up again, nothing is left to merge.
    queue: list[tuple[bool, float, int, int]] = []
    parts: dict[int, np.ndarray] = {}

    def offer(new: int) -> None:
        for other in (own for own in forest.edges[new] if own < new):
            heapq.heappush(queue, (False, -forest.linkage(other, new), other, new))
        if forest.edges[new].keys() <= {new}:  # a whole part of the graph is set against the nearest other
            centre, others = (
                embedding[forest.cells[new]].mean(axis=0),
                [k for k in parts if k in forest.cells],
            )
            if others:
                nearest = np.square(np.array([parts[k] for k in others]) - centre).sum(axis=1).argmin()
                heapq.heappush(queue, (False, 0, others[nearest], new))
            parts[new] = centre

    for leaf in forest.cells:
        offer(leaf)
    while len(forest.cells) > 1:
        if not queue:
            left, right = heapq.nsmallest(2, forest.cells)
            queue.append((True, 0, left, right))
        has_waited, rank, left, right = heapq.heappop(queue)
        if left in forest.cells and right in forest.cells:
            split, is_settled = _test(forest, left, right, embedding, compositions), is_settled or has_waited
            if split.kept and not is_settled:
                heapq.heappush(queue, (True, rank, left, right))
            else:
                splits.append(split._replace(kept=is_settled))
                offer(forest.join(left, right))
    return _strongest_last(splits)


def cut(children: np.ndarray, n_clusters: int) -> np.ndarray:
    """Each leaf's node, with the last `n_clusters` - 1 splits made. `children` is splits x 2."""
    n_leaves = len(children) + 1
    owner = np.arange(2 * n_leaves - 1)
    for k in reversed(range(n_leaves - n_clusters)):
        owner[children[k]] = owner[n_leaves + k]
    return owner[:n_leaves]
