"""Pair the populations of one group of cells with those of all the other cells.

A population is a group's cells in one state. It is paired with the nearest of the others' populations, and
the pair counts only as far as it is mutual (Haghverdi et al., 2018). Where the partner has a nearer partner
in the group, this population is a type that the others lack. Batches may therefore differ in their mix of
cells.

Distances are squared, and in units of the total variance within batches. The thresholds were set on
development data.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

#: A state that holds less than this much of a cell of a group is no population of that group.
LEAST_POPULATION = 1 / 30
#: This is added to each squared distance, so that populations which are nearer than this are about as near.
DISTANCE_FLOOR = 0.045
#: A candidate partner's weight falls with this power of its squared distance.
PARTNER_POWER = 5
#: The floor of a candidate's log weight. Smaller weights would underflow in products, which is slow.
LEAST_LOG_CLOSENESS = -30
#: A pair is mutual if the way there and back ends within this share of the squared distance to the partner.
MUTUAL_SHARE = 0.3
#: The power in `smooth_step`. At half its limit the step is 0.97, and at twice its limit 0.03.
STEP_POWER = 5


def smooth_step(values: np.ndarray | float, limit: float | np.ndarray) -> np.ndarray:
    """Return 1 / (1 + (values / limit)^STEP_POWER), which is a soft version of `values < limit`."""
    ratios = np.clip(values / limit, 1e-2, 1e2)  # values may be negative, and the step is flat beyond these
    return 1 / (1 + np.exp(STEP_POWER * np.log(ratios)))


def squared_lengths(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ik,ik->i", rows, rows)


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the squared distance from each row of `first` to each row of `second`."""
    return np.maximum(squared_lengths(first)[:, None] + squared_lengths(second) - 2 * first @ second.T, 0)


def occupied(sizes: np.ndarray) -> np.ndarray:
    """Return a mask of the states that hold more than a trace of some cells. The largest always counts."""
    return sizes >= min(LEAST_POPULATION, sizes.max())


class Populations(NamedTuple):
    """The number of some cells in each state that they occupy, and their mean position there."""

    sizes: np.ndarray
    means: np.ndarray

    @classmethod
    def of(cls, sizes: np.ndarray, sums: np.ndarray) -> Self:
        """Make them from the cells' number and summed positions in every state, leaving out empty states."""
        is_occupied = occupied(sizes)
        return cls(sizes[is_occupied], sums[is_occupied] / sizes[is_occupied, None])


class Pairs(NamedTuple):
    """How each of a group's populations lies to its partner among the other cells."""

    #: Populations x factors: the population's mean less its partner's.
    gaps: np.ndarray
    #: Per population: how mutual its pair is, from 0 to 1.
    mutual: np.ndarray
    #: Per population: the squared error of its partner's mean, over that of one cell.
    partner_errors: np.ndarray
    #: Factors x factors: the second moments of the ways by which round trips miss their start, summed over
    #: both sides. They show how the types without a partner differ from those that have one.
    unpaired: np.ndarray


def _second_moments(rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return rows.T * (sizes / sizes.sum()) @ rows


def pair(group: Populations, others: Populations) -> Pairs:
    """Give each of the group's populations a partner, which is a weighted mean of the others' populations.

    Let population k of the group have the mean x_k, and population l of the others the mean z_l and the size
    n_l. With D_kl = |x_k - z_l|^2 + DISTANCE_FLOOR, the partner of k is sum_l F_kl z_l, where

        F_kl is proportional to n_l / D_kl^PARTNER_POWER, and sums to 1 over l.

    The weights G_lk of the way back are made likewise. A round trip from x_k ends on (F G x)_k. It returns to
    its start if both sides have the type, and otherwise ends on the nearest type that they share. So

        mutual_k = smooth_step(|(F G x)_k - x_k|^2, MUTUAL_SHARE * sum_l F_kl D_kl).
    """
    distances = squared_distances(group.means, others.means) + DISTANCE_FLOOR
    log_closeness = PARTNER_POWER * np.log(distances.min() / distances)
    closeness = np.exp(np.maximum(log_closeness, LEAST_LOG_CLOSENESS))
    forth = closeness * others.sizes
    forth /= forth.sum(axis=1, keepdims=True)
    back = closeness.T * group.sizes
    back /= back.sum(axis=1, keepdims=True)

    partners = forth @ others.means
    group_misses = forth @ (back @ group.means) - group.means
    others_misses = back @ partners - others.means
    unpaired = _second_moments(group_misses, group.sizes)
    unpaired += _second_moments(others_misses, others.sizes)

    partner_distances = np.einsum("kl,kl->k", forth, distances)
    # The mean of a population of size n is taken to be as precise as that of 2 n + 1 cells, since a soft
    # state is spread over more cells than its size.
    partner_errors = np.square(forth) @ (1 / (2 * others.sizes + 1))
    return Pairs(
        gaps=group.means - partners,
        mutual=smooth_step(squared_lengths(group_misses), MUTUAL_SHARE * partner_distances),
        partner_errors=partner_errors,
        unpaired=unpaired,
    )


class Comparison(NamedTuple):
    """One group's populations, paired with those of the other cells."""

    populations: Populations
    pairs: Pairs
    #: Per population: the squared sampling error of its gap.
    errors: np.ndarray
    #: The group's cells x all the states, occupied or not.
    shares: np.ndarray
    #: The mean squared distance of a cell from the mean of its state, over all cells.
    scatter: float


def compare_with_others(
    cell_sets: Iterable[np.ndarray],
    positions: np.ndarray,
    shares: np.ndarray,
    reference: Populations | None = None,
) -> Iterator[Comparison]:
    """Yield a comparison of each set of cells with all the other cells, or with a reference if one is given.

    `positions` and `shares` are those of all cells, and must not change until the last set is yielded. A mean
    with the weights r_i has the squared error scatter * sum r_i^2 / (sum r_i)^2. A gap's squared error is
    that of the population plus that of its partner.
    """
    all_sizes = shares.sum(axis=0)
    all_sums = shares.T @ positions
    between_states = squared_lengths(all_sums) @ (1 / (all_sizes + 1e-9))  # a state may be empty
    within_states = float(squared_lengths(positions).sum() - between_states)
    scatter = max(within_states / len(positions), 1e-6)  # rounding could leave it at or below zero

    for cells in cell_sets:
        group_shares = shares[cells]
        sizes = group_shares.sum(axis=0)
        sums = group_shares.T @ positions[cells]
        populations = Populations.of(sizes, sums)
        others = Populations.of(all_sizes - sizes, all_sums - sums) if reference is None else reference
        pairs = pair(populations, others)
        population_errors = squared_lengths(group_shares.T)[occupied(sizes)] / populations.sizes**2
        yield Comparison(
            populations=populations,
            pairs=pairs,
            errors=scatter * (population_errors + pairs.partner_errors),
            shares=group_shares,
            scatter=scatter,
        )
