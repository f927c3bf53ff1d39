"""Merge fine clusters, nearest first, unless the two sides are more than one population would give.

One population has a log-concave density, as a normal or an even continuum has, and so has any projection
of it (Prékopa, 1973). Between two points such a density never falls below their geometric mean. So the cells
of two clusters are projected on the axis that best parts them, and a valley below that bound shows that they
are two populations.

The thresholds were set on development data, and benchmarks/quality/clusters.py varies them.
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .composition import Composition

#: A split whose sides hardly touch is kept from this strength on, in standard errors.
LEAST_STRENGTH = 3.0
#: Two sides hardly touch if their contact is below this.
MOST_CONTACT = 0.25
#: From this strength on, a split is kept even if its sides touch.
SURE_STRENGTH = 10.0
#: The width of the window in which cells are counted, as a share of the distance between the two sides.
WINDOW = 1 / 3
#: The number of evenly spaced windows from one side to the other. They overlap, so no valley falls between.
N_WINDOWS = 21
#: The ridge of the discriminant is this multiple of the sides' total variance over the number of cells.
RIDGE = 10.0


class Split(NamedTuple):
    """Two clusters that the tree joins, and the evidence that they are two populations."""

    #: The two nodes. Leaves are numbered first, and then each split's union, as in SciPy's linkage.
    left: int
    right: int
    #: How far the density between the sides falls below that of one population, in standard errors.
    #: Where their counts differ by fewer standard errors, it is that number.
    strength: float
    #: The lesser of two ratios to what one population gives: of that density, and of the graph's edges
    #: between the sides.
    contact: float
    #: Whether the sides stay apart in the chosen clustering.
    kept: bool


def _discriminant(left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
    """Return each side's scores on Fisher's axis, w = W^-1 (right mean - left mean).

    W is the sum of the sides' covariances, plus a ridge. An axis that is fitted to the cells parts even two
    halves of pure noise, so each cell is scored as if it had been left out. Let it depart by d from the mean
    m of its side's n cells, which gives it the leverage l = d' W^-1 d / n. To first order in 1 / n, the
    Sherman-Morrison formula gives the score m'w + (d'w + l) / (1 - l) on the left side, and
    m'w + (d'w - l) / (1 - l) on the right.
    """
    n_cells = len(left) + len(right)
    means = [left.mean(axis=0), right.mean(axis=0)]
    centred = [left - means[0], right - means[1]]
    within = np.sum([side.T @ side / len(side) for side in centred], axis=0)
    ridge = RIDGE * np.trace(within) / n_cells + 1e-12  # all cells of a side may coincide
    inverse = np.linalg.inv(within + ridge * np.eye(len(within)))
    axis = inverse @ (means[1] - means[0])

    scores = []
    for side, mean, sign in zip(centred, means, (1, -1), strict=True):
        leverage = np.einsum("ik,ik->i", side @ inverse, side) / len(side)
        departure = (side @ axis + sign * leverage) / np.maximum(1 - leverage, 1 / len(side))
        scores.append(mean @ axis + departure)
    return scores


def _valley(left: np.ndarray, right: np.ndarray) -> tuple[float, float]:
    """Return the depth of the valley between two sides' scores: in standard errors, and as the share left.

    Cells are counted in windows from the left median, t = 0, to the right one, t = 1. One population's count
    c(t) is at least c(0)^(1 - t) c(1)^t. It has a single peak, so c(t) is also at least the lower of the
    highest counts on either side of t. With the greater bound b, and Poisson errors, the depth is the largest
    (b - c) / sqrt(b + c + 1), and the share left is the smallest (c + 1) / (b + 1).
    """
    left_median = np.median(left)
    right_median = np.median(right)
    if not right_median > left_median:
        return 0.0, 1.0
    scores = np.sort((np.concatenate([left, right]) - left_median) / (right_median - left_median))
    t = np.linspace(0, 1, N_WINDOWS)
    counts = np.searchsorted(scores, t + WINDOW / 2) - np.searchsorted(scores, t - WINDOW / 2)

    highest_before = np.maximum.accumulate(counts)
    highest_after = np.maximum.accumulate(counts[::-1])[::-1]
    geometric_mean = counts[0] ** (1 - t) * counts[-1] ** t
    bound = np.maximum(np.minimum(highest_before, highest_after), geometric_mean)

    depth = np.max((bound - counts) / np.sqrt(bound + counts + 1))
    share_left = np.min((counts + 1) / (bound + 1))
    return float(depth), float(share_left)


class _Forest:
    """The clusters so far, as the nodes of trees, and the weights of the graph's edges between them."""

    def __init__(self, clusters: np.ndarray, graph: sparse.csr_array) -> None:
        n_cells = len(clusters)
        indicator = sparse.csr_array((np.ones(n_cells), (clusters, np.arange(n_cells))))
        between = (indicator @ graph @ indicator.T).tocoo()
        #: The cells of each root, which is a node that has not been joined yet.
        self.cells = dict(enumerate(np.split(indicator.indices, indicator.indptr[1:-1])))
        #: Per node: the fine clusters in it.
        self.leaves = [[leaf] for leaf in self.cells]
        #: Per node: the weight of all its cells' edges.
        self.degrees = list(between.sum(axis=1))
        self.total_degree = between.sum()
        #: Per node: the weight of its edges to each node that it touches.
        self.edges: list[dict[int, float]] = [{} for _ in self.cells]
        for left, right, weight in zip(between.row.tolist(), between.col.tolist(), between.data, strict=True):
            self.edges[left][right] = weight

    def linkage(self, left: int, right: int) -> float:
        """Return the weight of the edges between two nodes over what chance gives, as in modularity."""
        if right not in self.edges[left]:
            return 0.0
        by_chance = self.degrees[left] * self.degrees[right] / self.total_degree
        return float(self.edges[left][right] / by_chance)

    def join(self, left: int, right: int) -> int:
        """Replace two roots by their union, and return its number."""
        union = len(self.edges)
        self.cells[union] = np.concatenate([self.cells.pop(left), self.cells.pop(right)])
        self.leaves.append(self.leaves[left] + self.leaves[right])
        self.degrees.append(self.degrees[left] + self.degrees[right])
        self.edges.append({})
        for other in self.edges[left] | self.edges[right]:
            if other in self.cells:
                weight = self.edges[left].get(other, 0) + self.edges[right].get(other, 0)
                self.edges[union][other] = weight
                self.edges[other][union] = weight
        return union


def _test_split(
    forest: _Forest, left: int, right: int, embedding: np.ndarray, compositions: Sequence[Composition]
) -> Split:
    """Return the split of two roots, which is marked as kept if it passes the test."""
    left_scores, right_scores = _discriminant(
        embedding[forest.cells[left]].astype(float), embedding[forest.cells[right]].astype(float)
    )
    strength, density = _valley(left_scores, right_scores)
    if compositions and strength >= LEAST_STRENGTH:
        # The valley may come from depth alone, so the counts of at least one modality have to differ too.
        left_leaves = forest.leaves[left]
        right_leaves = forest.leaves[right]
        count_strength = max(modality.strength(left_leaves, right_leaves) for modality in compositions)
        strength = min(strength, max(count_strength, 0))
    contact = min(density, forest.linkage(left, right))
    needed = LEAST_STRENGTH if contact < MOST_CONTACT else SURE_STRENGTH
    return Split(left=left, right=right, strength=strength, contact=contact, kept=strength >= needed)


def _strongest_last(splits: list[Split]) -> list[Split]:
    """Reorder and renumber the splits, so that making the last k of them gives the best k + 1 clusters.

    Each split stays before its parent. Apart from that, the kept ones come last, and then the strong ones.
    """
    if not splits:
        return []
    n_leaves = len(splits) + 1

    # Walk down from the root, always taking the best of the splits whose parent is taken.
    order = []
    queue = [(False, 0.0, len(splits) - 1)]
    while queue:
        _, _, k = heapq.heappop(queue)
        order.append(k)
        for node in (splits[k].left, splits[k].right):
            if node >= n_leaves:
                child = splits[node - n_leaves]
                heapq.heappush(queue, (not child.kept, -child.strength, node - n_leaves))
    order.reverse()

    new_numbers = np.arange(2 * n_leaves - 1)
    new_numbers[n_leaves + np.array(order)] = np.arange(n_leaves, len(new_numbers))
    reordered = [splits[k] for k in order]
    return [
        split._replace(left=new_numbers[split.left], right=new_numbers[split.right]) for split in reordered
    ]


def tree_of_splits(
    clusters: np.ndarray, graph: sparse.csr_array, embedding: np.ndarray, compositions: Sequence[Composition]
) -> list[Split]:
    """Join the fine clusters into one tree, and return its splits with the strongest last.

    Pairs are tested in the order of their linkage, and merged if they fail. A pair that passes is put off
    until no untested pair is left. The clustering is then settled, and all further joins are kept splits.

    `clusters` are numbered from 0, and `graph` is symmetric. `compositions` are of all modalities or of none.
    """
    forest = _Forest(clusters, graph)
    # A heap of (whether the pair was put off, minus its linkage, left, right).
    queue: list[tuple[bool, float, int, int]] = []
    # The mean position of each node that has been a whole connected component of the graph.
    component_centres: dict[int, np.ndarray] = {}

    def queue_pairs_of(node: int) -> None:
        for other in forest.edges[node]:
            if other < node:
                heapq.heappush(queue, (False, -forest.linkage(other, node), other, node))
        is_component = forest.edges[node].keys() <= {node}
        if not is_component:
            return
        # No edge leads out of it, so it is paired with the nearest other component.
        centre = embedding[forest.cells[node]].mean(axis=0)
        others = [other for other in component_centres if other in forest.cells]
        if others:
            other_centres = np.array([component_centres[other] for other in others])
            nearest = np.square(other_centres - centre).sum(axis=1).argmin()
            heapq.heappush(queue, (False, 0, others[nearest], node))
        component_centres[node] = centre

    for leaf in forest.cells:
        queue_pairs_of(leaf)

    splits = []
    is_settled = False
    while len(forest.cells) > 1:
        if not queue:
            left, right = heapq.nsmallest(2, forest.cells)
            queue.append((True, 0, left, right))
        was_put_off, priority, left, right = heapq.heappop(queue)
        if left not in forest.cells or right not in forest.cells:
            continue  # one of them has been joined since
        is_settled = is_settled or was_put_off
        split = _test_split(forest, left, right, embedding, compositions)
        if split.kept and not is_settled:
            heapq.heappush(queue, (True, priority, left, right))
        else:
            splits.append(split._replace(kept=is_settled))
            queue_pairs_of(forest.join(left, right))
    return _strongest_last(splits)


def cut(children: np.ndarray, n_clusters: int) -> np.ndarray:
    """Return the node that holds each leaf, if only the last `n_clusters` - 1 splits are made.

    `children` has a row for each split, with its left and its right node.
    """
    n_leaves = len(children) + 1
    cluster_of_node = np.arange(2 * n_leaves - 1)
    for k in reversed(range(n_leaves - n_clusters)):
        cluster_of_node[children[k]] = cluster_of_node[n_leaves + k]
    return cluster_of_node[:n_leaves]
