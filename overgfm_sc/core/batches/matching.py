"""Pair one batch's populations with those of all the other cells.

A population is a batch's cells in one state. It is paired with the nearest of the others', and the pair
counts only as far as it is mutual (Haghverdi et al., 2018): where the others' population has a nearer
partner, this one is a type that they lack. Batches may therefore differ in their mix of cells.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

from .alignment import CELLS_PER_STATE

#: Distances are squared, and in units of the variance within a batch. Populations this near are alike.
NEAR = 0.045
#: Weights fall with this power of a distance.
SHARPNESS = 5
#: A pair is mutual if the way there and back ends within this share of the distance to the partner.
MUTUAL = 0.3


def occupied(sizes: np.ndarray) -> np.ndarray:
    """A mask of the states that hold more than a trace of these cells."""
    return sizes >= min(1 / CELLS_PER_STATE, sizes.max())


class Populations(NamedTuple):
    sizes: np.ndarray
    means: np.ndarray

    @classmethod
    def of(cls, sizes: np.ndarray, sums: np.ndarray) -> Self:
        is_occupied = occupied(sizes)
        return cls(sizes[is_occupied], sums[is_occupied] / sizes[is_occupied, None])


class Pairs(NamedTuple):
    #: For each of a batch's populations: its mean less its partner's, and from 0 to 1 how mutual they are.
    gaps: np.ndarray
    mutual: np.ndarray
    #: The squared error of the partner's mean, over that of one cell.
    error: np.ndarray
    #: Factors x factors: the second moments of the way from a population, of either side, to where the way
    #: there and back ends. They show how the types without a partner differ from those that have one.
    unpaired: np.ndarray


def within(distances: np.ndarray | float, limit: float | np.ndarray) -> np.ndarray:
    """A smooth step from 1, well below the limit, to 0."""
    return 1 / (1 + np.exp(SHARPNESS * np.log(np.clip(distances / limit, 1e-2, 1e2))))


def squared_lengths(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ik,ik->i", rows, rows)


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.maximum(squared_lengths(first)[:, None] + squared_lengths(second) - 2 * first @ second.T, 0)


def pair(own: Populations, others: Populations) -> Pairs:
    distances = squared_distances(own.means, others.means) + NEAR
    # Smaller weights would underflow in the products below, which is slow.
    closeness = np.exp(np.maximum(SHARPNESS * np.log(distances.min() / distances), -30))
    forth, back = closeness * others.sizes, closeness.T * own.sizes
    forth /= forth.sum(axis=1, keepdims=True)
    back /= back.sum(axis=1, keepdims=True)
    partners = forth @ others.means
    own_astray, others_astray = forth @ (back @ own.means) - own.means, back @ partners - others.means
    unpaired = own_astray.T * (own.sizes / own.sizes.sum()) @ own_astray
    unpaired += others_astray.T * (others.sizes / others.sizes.sum()) @ others_astray
    mutual = within(squared_lengths(own_astray), MUTUAL * np.einsum("kj,kj->k", forth, distances))
    return Pairs(own.means - partners, mutual, np.square(forth) @ (1 / (2 * others.sizes + 1)), unpaired)


class Look(NamedTuple):
    """Some cells beside the others."""

    own: Populations
    pairs: Pairs
    #: Per population: the squared error of its gap.
    errors: np.ndarray
    #: These cells x all the states, and any cell's mean squared distance from the mean of its state.
    shares: np.ndarray
    scatter: float


def looks(
    sets: Iterable[np.ndarray],
    positions: np.ndarray,
    shares: np.ndarray,
    reference: Populations | None = None,
) -> Iterator[Look]:
    """Each set of cells, paired with all the rest or with a reference."""
    all_sizes, all_sums = shares.sum(axis=0), shares.T @ positions
    between = squared_lengths(all_sums) @ (1 / (all_sizes + 1e-9))
    scatter = max(float(squared_lengths(positions).sum() - between) / len(positions), 1e-6)
    for cells in sets:
        own_shares = shares[cells]
        sizes, sums = own_shares.sum(axis=0), own_shares.T @ positions[cells]
        own = Populations.of(sizes, sums)
        pairs = pair(own, reference or Populations.of(all_sizes - sizes, all_sums - sums))
        errors = squared_lengths(own_shares.T)[occupied(sizes)] / own.sizes**2 + pairs.error
        yield Look(own, pairs, scatter * errors, own_shares, scatter)
