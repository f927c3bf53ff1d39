"""Labels and numbers for new cells, from their neighbours among known ones."""

from typing import NamedTuple, Self

import numpy as np

from ..execution.threads import Pool
from ..neighbours.search import nearest_points
from ..numerics.guards import TINY, TINY_DOUBLE

#: The number of neighbours that a new cell takes its values from.
VOTERS = 30
#: A vote is divided by this power of its label's count, or common types would take the edges of small ones.
VOTE_BALANCE = 0.25
#: Weiszfeld's steps towards a geometric median. They are fixed, so that no cell's result hangs on the others.
MEDIAN_STEPS = 30
#: This share of the points' standard deviation is added to their distances from the median. A point that the
#: median has reached would otherwise get an infinite weight.
MEDIAN_SMOOTHING = 1e-3


class Neighbours(NamedTuple):
    """Each new cell's nearest known cells, and their weights."""

    #: New cells x neighbours: the positions of the known cells, nearest first.
    nearest: np.ndarray
    #: New cells x neighbours. A row sums to 1, and falls linearly with distance to nothing for the furthest.
    weights: np.ndarray

    @classmethod
    def of(cls, known: np.ndarray, placed: np.ndarray, pool: Pool) -> Self:
        """Find the neighbours of each row of `placed` among the rows of `known`."""
        nearest, distances = nearest_points(known, placed, min(VOTERS, len(known)), pool)
        distances = distances.astype(float)
        furthest = distances[:, -1:]
        # The last term gives equal weights to neighbours that are all equally far.
        weights = furthest - distances + 1e-9 * (furthest + TINY)
        return cls(nearest, weights / weights.sum(axis=1, keepdims=True))

    def mean(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each new cell's weighted mean of the known cells' `values`, and a confidence from 0 to 1.

        The confidence is 1 less the variance among the neighbours over the variance among all known cells.
        """
        shifted = values - values[0]  # so that rounding leaves a constant no variance
        means = (self.weights * shifted[self.nearest]).sum(axis=1)
        variances = (self.weights * np.square(shifted[self.nearest] - means[:, None])).sum(axis=1)
        confidence = np.maximum(1 - variances / max(shifted.var(), TINY_DOUBLE), 0)
        return values[0] + means, confidence

    def middle(self, points: np.ndarray) -> np.ndarray:
        """Return each new cell's weighted geometric median of the known cells' `points`.

        A mean could fall between a UMAP's islands. Each of Weiszfeld's steps takes a mean in which a
        neighbour's weight is divided by its distance from the last estimate.
        """
        neighbour_points = points[self.nearest]
        smoothing = MEDIAN_SMOOTHING * points.std()
        weights = self.weights
        for _ in range(MEDIAN_STEPS):
            medians = np.einsum("ik,ikd->id", weights, neighbour_points) / weights.sum(axis=1, keepdims=True)
            weights = self.weights / (
                np.linalg.norm(neighbour_points - medians[:, None], axis=2) + smoothing + TINY
            )
        return medians

    def vote(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each new cell's winner among the known cells' `labels`, and its share of the vote."""
        neighbour_labels = labels[self.nearest]
        weights = self.weights / np.bincount(labels)[neighbour_labels] ** VOTE_BALANCE
        weights /= weights.sum(axis=1, keepdims=True)

        # Votes are summed for each neighbour's label, since there can be far more labels than neighbours.
        votes = np.empty_like(weights)
        for k, candidates in enumerate(neighbour_labels.T):
            agrees = neighbour_labels == candidates[:, None]
            votes[:, k] = (weights * agrees).sum(axis=1)
        winners = neighbour_labels[np.arange(len(votes)), votes.argmax(axis=1)]
        return winners, np.minimum(votes.max(axis=1), 1)
