"""The groups of cells that each get an effect: the levels of each batch column, and clusters of those levels.

What the loadings cannot express of a batch's effects on the features hardly depends on its mix of types.
That part therefore shows which samples are alike, as those of one study are, and how large their technical
effect is.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .alignment import Absorbed, groups

#: Evidence counts from this multiple of what chance alone gives.
CHANCE = 2.0
#: A difference in the mix of types lies outside the loadings too, by about this share of its squared length.
LEAK = 0.07


class Group(NamedTuple):
    #: Its levels, as rows of `Absorbed`, and its cells.
    levels: np.ndarray
    cells: np.ndarray
    #: The share of the cells that it is compared with. They come towards it by the rest of each gap.
    share: float
    #: Its squared technical difference from those cells outside the loadings, over the factors' variance.
    outside: float


def _means(labels: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """The matrix that takes each label's weighted mean."""
    return sparse.csr_array(
        (weights / np.bincount(labels, weights)[labels], (labels, np.arange(len(labels))))
    )


def _centred(gram: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    means = gram @ sizes / sizes.sum()
    return gram - means - means[:, None] + means @ sizes / sizes.sum()


def _split(gram: np.ndarray, sizes: np.ndarray, noise: float) -> np.ndarray:
    """Join levels that depart alike from their mean, if the clusters then differ beyond chance."""
    from scipy.cluster.hierarchy import fcluster, linkage

    gram, whole = _centred(gram, sizes), np.zeros(len(sizes), int)
    if len(sizes) < 3:
        return whole
    lengths = np.sqrt(np.maximum(np.diag(gram), 1e-30))
    unlike = np.maximum(1 - gram / np.outer(lengths, lengths), 0)[np.triu_indices(len(sizes), 1)]
    labels = fcluster(linkage(unlike, "average"), 1, "distance") - 1
    means = _means(labels, sizes)
    between = np.bincount(labels, sizes) @ np.diag(means @ (means @ gram).T)
    return labels if labels.max() < len(sizes) - 1 and between > CHANCE * noise * labels.max() else whole


def _hierarchy(gram: np.ndarray, sizes: np.ndarray, noise: float) -> Iterator[np.ndarray]:
    """Ever finer labels for the levels, down to one for each. `gram` holds their effects' inner products."""
    labels = np.zeros(len(sizes), int)
    while True:
        finer = labels * len(sizes)
        for _, own in groups(labels):
            finer[own] += _split(gram[np.ix_(own, own)], sizes[own], noise)
        finer = np.unique(finer, return_inverse=True)[1]
        if finer.max() == labels.max():
            break
        yield (labels := finer)
    yield np.arange(len(sizes))


def groupings(levels: Sequence[np.ndarray], absorbed: Absorbed, *, is_query: bool) -> list[list[Group]]:
    """Distinct partitions of the cells, coarsest first. Negative levels are known, and in none.

    `levels` holds each column's rows of `absorbed`. Effects are compared with the mean of all cells, or for a
    query with the reference's, which is zero.
    """
    n_cells, n_levels = len(levels[0]), len(absorbed.sizes)
    indicators = sparse.eye_array(n_levels + 1, n_levels).tocsr()
    design = reduce(add, (indicators[np.where(own < 0, n_levels, own)] for own in levels))
    found: dict[bytes, list[Group]] = {}
    for column in (own for own in levels if own.max() >= 0):
        cells = np.flatnonzero(column >= 0)
        rows, codes = np.unique(column[cells], return_inverse=True)
        # A level's effect is the mean over its cells of the effects of all columns.
        terms, sizes = _means(codes, np.ones(len(cells))) @ design[cells], np.maximum(absorbed.sizes[rows], 1)
        inside, outside = terms @ absorbed.factors, terms @ (terms @ absorbed.outside).T
        if not is_query:
            inside, outside = inside - np.average(inside, axis=0, weights=sizes), _centred(outside, sizes)
        for labels in _hierarchy(outside + absorbed.weight * inside @ inside.T, sizes, absorbed.noise):
            means, counts = _means(labels, sizes), np.bincount(labels, sizes)
            shares = np.ones(len(counts)) if is_query else 1 - counts / counts.sum()
            excess = np.diag(means @ (means @ outside).T) - CHANCE * absorbed.noise * shares / counts
            excess -= LEAK * np.sum(means @ inside @ absorbed.curvature * (means @ inside), axis=1)
            excess = np.maximum(excess, 0) / (shares**2 * np.trace(absorbed.curvature) + 1e-30)
            members, first_cells = list(groups(labels[codes])), np.full(n_cells, -1)
            for _, own in members:
                first_cells[cells[own]] = cells[own[0]]
            # Of two equal partitions, that of a named column is kept.
            is_new = first_cells.tobytes() not in found or len(members) == len(rows)
            if is_new and (is_query or len(members) > 1):
                found[first_cells.tobytes()] = [
                    Group(rows[labels == k], cells[own], shares[k], excess[k]) for k, own in members
                ]
    return sorted(found.values(), key=len)
