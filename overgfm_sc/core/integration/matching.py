"""Pair one batch's populations with those of all the others.

A population is a batch's cells in one state. It is paired with the nearest of the others', and the pair
counts only as far as it is mutual: where the others' population has a nearer partner, this one is a type
that they lack. How many cells each side has there plays no part, so batches may differ in their mix.
"""

from typing import NamedTuple

import numpy as np

#: Distances below are squared, and by default in units of the cells' scatter about their state.
#: Partners are the populations this close to the nearest, plus the second number's share of its distance.
NEAR_WIDTH, FAR_WIDTH = 0.03, 0.2
#: A population of n cells counts as this much, over n squared, further away.
FEWEST_PARTNERS = 1.5
#: A pair becomes mutual as the way there and back ends nearer home, as a share of the way there plus a slack.
MUTUAL_RANGE, MUTUAL_SLACK = (0.6, 0.2), 0.2
#: Shifts towards unpaired types are shrunk as the pairs span less of the pattern of types, over this range.
SPANNED_RANGE = 0.3, 0.15


class Populations(NamedTuple):
    """By state, in the alignment's metric."""

    sizes: np.ndarray
    means: np.ndarray
    #: The squared error of each mean.
    errors: np.ndarray | float

    @property
    def pattern(self) -> float:
        """Their mean squared distance from their centre, beyond chance."""
        squares = np.square(self.means - np.average(self.means, axis=0, weights=self.sizes)).sum(axis=1)
        return float(np.average(np.maximum(squares - self.errors, 0), weights=self.sizes))


class Pairs(NamedTuple):
    #: For each of a batch's populations: the way to its partner, and how mutual the pair is, from 0 to 1.
    gaps: np.ndarray
    mutual: np.ndarray
    #: The mean square of that way, beyond chance.
    misfit: float
    #: The shares of the batch's cells, and of the others', that are in mutual pairs.
    paired: tuple[float, float]
    #: Factors x factors: how the types that have no partner differ from those that have one.
    type_spread: np.ndarray


def ramp(values: np.ndarray | float, ends: tuple[float, float]) -> np.ndarray:
    """0 at the first end, and 1 at the second."""
    return np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = np.square(first).sum(axis=1)[:, None] + np.square(second).sum(axis=1)
    return np.maximum(squares - 2 * first @ second.T, 0)


def _nearest(squares: np.ndarray, sizes: np.ndarray, scatter: float) -> np.ndarray:
    """Each row's shares in the columns. From afar a whole cloud is nearest; an empty column never is."""
    squares = squares + scatter * FEWEST_PARTNERS / np.maximum(sizes, 1e-12) ** 2
    least = squares.min(axis=1, keepdims=True)
    shares = np.exp((least - squares) / (NEAR_WIDTH * scatter + FAR_WIDTH * least))
    return shares / shares.sum(axis=1, keepdims=True)


class _Side(NamedTuple):
    """Populations after a trip to their partners, and on to the partners' partners."""

    populations: Populations
    #: From each to where its trip ends; and 1 where that is home.
    astray: np.ndarray
    mutual: np.ndarray

    @property
    def paired(self) -> Populations:
        return self.populations._replace(sizes=self.populations.sizes * self.mutual + 1e-12)

    @property
    def paired_share(self) -> float:
        return float(np.average(self.mutual, weights=self.populations.sizes))


def _side(own: Populations, away: np.ndarray, trip: np.ndarray, scatter: float) -> _Side:
    astray = trip @ own.means - own.means
    squares = np.maximum(np.square(astray).sum(axis=1) - own.errors, 0)
    return _Side(own, astray, ramp(squares / (away + MUTUAL_SLACK * scatter), MUTUAL_RANGE))


def _type_spread(*sides: _Side) -> np.ndarray:
    """None is left where the pairs span the pattern of types, since a shift then shows in all of them."""
    spanned = min(side.paired.pattern for side in sides) / max(
        1e-30, *(side.populations.pattern for side in sides)
    )
    moments = [astray.T * (own.sizes / own.sizes.sum()) @ astray for own, astray, _ in sides]
    return ramp(spanned, SPANNED_RANGE) * np.sum(moments, axis=0)


def pair(own: Populations, others: Populations, scatter: float) -> Pairs:
    """`scatter` is a cell's mean squared distance from its population's mean."""
    squares = squared_distances(own.means, others.means) - np.reshape(own.errors, (-1, 1)) - others.errors
    squares = np.maximum(squares, 0)
    forth, back = _nearest(squares, others.sizes, scatter), _nearest(squares.T, own.sizes, scatter)
    there, here = (forth * squares).sum(axis=1), (back * squares.T).sum(axis=1)
    ours, theirs = _side(own, there, forth @ back, scatter), _side(others, here, back @ forth, scatter)
    return Pairs(
        forth @ others.means - own.means,
        ours.mutual,
        float(np.average(there, weights=own.sizes)),
        (ours.paired_share, theirs.paired_share),
        _type_spread(ours, theirs),
    )
