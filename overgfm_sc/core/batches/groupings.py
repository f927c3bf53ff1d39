"""The groups of cells that each get a shift: the levels of each batch column, and clusters of those levels.

A small sample has too few cells to pair its types well, and its nearest partners lie in other samples of the
same study. So levels whose coefficients are alike are also shifted together, whether or not the user named
the study.

What the loadings cannot express of a batch's coefficients hardly depends on its mix of types. That part
therefore shows which samples are alike, and how large their technical effect is.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..numerics.guards import TINY
from .alignment import Absorbed, groups

#: Levels are clustered if the clusters' sum of squares is this multiple of what noise alone gives. This and
#: the next two numbers were set on development data.
CLUSTER_OVER_NOISE = 2.0
#: A group's coefficients outside the loadings count from this multiple of the squared length of their noise.
OUTSIDE_OVER_NOISE = 2.0
#: A difference in the mix of types lies outside the loadings too, by about this share of its squared length.
LEAK = 0.07


class Group(NamedTuple):
    """Some levels of one batch column, which are compared with the other cells and shifted together."""

    #: Its levels, as rows of `Absorbed`.
    levels: np.ndarray
    cells: np.ndarray
    #: The other cells' share of all cells. The group closes this share of each gap, and they close the rest.
    #: It is 1 for a query, since the reference does not move.
    share_of_others: float
    #: Its squared technical difference from the other cells outside the loadings, over the factors' variance.
    outside: float


def _averaging_matrix(labels: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """Return the labels x items matrix that takes the weighted mean of each label's items."""
    entries = weights / np.bincount(labels, weights)[labels]
    return sparse.csr_array((entries, (labels, np.arange(len(labels)))))


def _centred(gram: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Turn the inner products of some vectors into those of their departures from their weighted mean."""
    with_mean = gram @ sizes / sizes.sum()
    return gram - with_mean - with_mean[:, None] + with_mean @ sizes / sizes.sum()


def _squared_lengths_of_means(gram: np.ndarray, averaging: sparse.csr_array) -> np.ndarray:
    """Return the squared length of each mean that `averaging` takes of vectors with these inner products."""
    return np.diag(averaging @ (averaging @ gram).T)


def _cluster_once(gram: np.ndarray, sizes: np.ndarray, noise: float) -> np.ndarray:
    """Return a cluster for each level, or zeros if the levels form no clear clusters.

    Average linkage joins levels for as long as their departures from the common mean have a positive cosine.
    As in an analysis of variance, noise alone gives K clusters a sum of squares of (K - 1) `noise`.
    """
    from scipy.cluster.hierarchy import fcluster, linkage

    n_levels = len(sizes)
    one_cluster = np.zeros(n_levels, int)
    if n_levels < 3:
        return one_cluster
    gram = _centred(gram, sizes)
    lengths = np.sqrt(np.maximum(np.diag(gram), TINY))
    cosine_distances = np.maximum(1 - gram / np.outer(lengths, lengths), 0)[np.triu_indices(n_levels, 1)]
    labels = fcluster(linkage(cosine_distances, "average"), 1, "distance") - 1

    n_clusters = labels.max() + 1
    cluster_sizes = np.bincount(labels, sizes)
    between = cluster_sizes @ _squared_lengths_of_means(gram, _averaging_matrix(labels, sizes))
    if n_clusters < n_levels and between > CLUSTER_OVER_NOISE * noise * (n_clusters - 1):
        return labels
    return one_cluster


def nested_clusters(gram: np.ndarray, sizes: np.ndarray, noise: float) -> Iterator[np.ndarray]:
    """Yield ever finer clusterings of some levels. The last has a cluster for each level.

    `gram` holds the inner products of the levels' effects, and `sizes` their numbers of cells. `noise` is the
    expected squared length of one cell's noise.
    """
    n_levels = len(sizes)
    labels = np.zeros(n_levels, int)
    while True:
        finer = labels * n_levels  # which leaves room for each cluster's parts
        for _, members in groups(labels):
            finer[members] += _cluster_once(gram[np.ix_(members, members)], sizes[members], noise)
        finer = np.unique(finer, return_inverse=True)[1]
        if finer.max() == labels.max():
            break
        labels = finer
        yield labels
    yield np.arange(n_levels)


def _indicators(levels: Sequence[np.ndarray], n_levels: int) -> sparse.csr_array:
    """Return the cells x levels matrix with a 1 for each of a cell's levels. A negative level has none."""
    rows = sparse.eye_array(n_levels + 1, n_levels).tocsr()  # the last row is empty
    indicators = sparse.csr_array((len(levels[0]), n_levels))
    for column in levels:
        indicators = indicators + rows[np.where(column < 0, n_levels, column)]
    return indicators


def _partitions_of_column(
    column: np.ndarray, indicators: sparse.csr_array, absorbed: Absorbed, *, is_query: bool
) -> Iterator[list[Group]]:
    """Yield ever finer partitions of one column's cells. The last has a group for each level.

    Let a group of n cells have the mean coefficients B f + e, where e lies outside the loadings B. With the
    other cells' share s and the curvature C = B' W B, its `outside` is

        max(|e|^2 - OUTSIDE_OVER_NOISE * noise * s / n - LEAK * f' C f, 0) / (s^2 trace C).

    Dividing by s^2 turns a departure from the mean of all cells into a difference from the other cells.
    Dividing by trace C gives it the unit of the factors' total variance.
    """
    cells = np.flatnonzero(column >= 0)
    rows, codes = np.unique(column[cells], return_inverse=True)
    sizes = np.maximum(absorbed.sizes[rows], 1)

    # A level's effect is the mean over its cells of the effects of all columns.
    mean_indicators = _averaging_matrix(codes, np.ones(len(cells))) @ indicators[cells]
    inside = mean_indicators @ absorbed.factors
    outside_gram = mean_indicators @ (mean_indicators @ absorbed.outside).T
    if not is_query:
        inside = inside - np.average(inside, axis=0, weights=sizes)
        outside_gram = _centred(outside_gram, sizes)

    # In the clustering a factor counts as one average feature, so the outside part prevails in wide data.
    gram = outside_gram + absorbed.noise_per_feature * inside @ inside.T
    for labels in nested_clusters(gram, sizes, absorbed.noise):
        averaging = _averaging_matrix(labels, sizes)
        group_sizes = np.bincount(labels, sizes)
        shares_of_others = np.ones(len(group_sizes)) if is_query else 1 - group_sizes / group_sizes.sum()

        group_inside = averaging @ inside
        from_noise = OUTSIDE_OVER_NOISE * absorbed.noise * shares_of_others / group_sizes
        from_mix = LEAK * np.sum(group_inside @ absorbed.curvature * group_inside, axis=1)
        excess = _squared_lengths_of_means(outside_gram, averaging) - from_noise - from_mix
        outside = np.maximum(excess, 0) / (shares_of_others**2 * np.trace(absorbed.curvature) + TINY)
        yield [
            Group(
                levels=rows[labels == k],
                cells=cells[members],
                share_of_others=shares_of_others[k],
                outside=outside[k],
            )
            for k, members in groups(labels[codes])
        ]


def _key_of(partition: list[Group], n_cells: int) -> bytes:
    """Return a key that two partitions share if they group the cells alike, in whatever order."""
    first_cells = np.full(n_cells, -1)
    for group in partition:
        first_cells[group.cells] = group.cells[0]
    return first_cells.tobytes()


def groupings(levels: Sequence[np.ndarray], absorbed: Absorbed, *, is_query: bool) -> list[list[Group]]:
    """Return the distinct partitions of the cells into groups, coarsest first.

    `levels` holds each column's rows of `absorbed`. A negative level is one that the reference already has,
    and its cells are in no group of that column. Effects are compared with the mean of all cells, or for a
    query with the reference's mean, which is zero.
    """
    indicators = _indicators(levels, len(absorbed.sizes))
    partitions: dict[bytes, list[Group]] = {}
    for column in levels:
        if column.max() < 0:
            continue
        for partition in _partitions_of_column(column, indicators, absorbed, is_query=is_query):
            if len(partition) == 1 and not is_query:
                continue  # there are no other cells to compare it with
            key = _key_of(partition, len(column))
            # A study can arise both as a level and as a cluster of samples. The shift then goes to the level.
            is_by_level = all(len(group.levels) == 1 for group in partition)
            if is_by_level or key not in partitions:
                partitions[key] = partition
    return sorted(partitions.values(), key=len)
