"""Labels and numbers for new cells, from their neighbours among known ones."""

from typing import NamedTuple, Self

import numpy as np

#: The neighbours that vote.
VOTERS = 30
#: A vote is divided by this power of its label's count, or common types would take the edges of small ones.
VOTE_BALANCE = 0.25


class Neighbours(NamedTuple):
    """Each new cell's nearest known cells, and their weights, which fall to nothing at the last."""

    nearest: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, known: np.ndarray, placed: np.ndarray) -> Self:
        from sklearn.neighbors import NearestNeighbors

        distances, nearest = (
            NearestNeighbors(n_neighbors=min(VOTERS, len(known))).fit(known).kneighbors(placed)
        )
        weights = distances[:, -1:] - distances + 1e-9 * (distances[:, -1:] + 1e-30)
        return cls(nearest, weights / weights.sum(axis=1, keepdims=True))

    def mean(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the share of the values' variance that the neighbours remove."""
        numbers = values - values[0]  # so that rounding leaves a constant no variance
        mean = (self.weights * numbers[self.nearest]).sum(axis=1)
        spread = (self.weights * np.square(numbers[self.nearest] - mean[:, None])).sum(axis=1)
        return values[0] + mean, np.maximum(1 - spread / max(numbers.var(), 1e-300), 0)

    def middle(self, points: np.ndarray) -> np.ndarray:
        """The weighted geometric median, by Weiszfeld's steps. A mean could fall between a UMAP's islands."""
        near, weights = points[self.nearest], self.weights
        for _ in range(VOTERS):
            middle = np.einsum("ik,ikd->id", weights, near) / weights.sum(axis=1, keepdims=True)
            weights = self.weights / (
                np.linalg.norm(near - middle[:, None], axis=2) + 1e-3 * points.std() + 1e-30
            )
        return middle

    def vote(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The winning code, and its share of the vote."""
        codes = labels[self.nearest]
        weights = self.weights / np.bincount(labels)[codes] ** VOTE_BALANCE
        weights /= weights.sum(axis=1, keepdims=True)
        votes = np.column_stack([(weights * (codes == own[:, None])).sum(axis=1) for own in codes.T])
        return codes[np.arange(len(codes)), votes.argmax(axis=1)], np.minimum(votes.max(axis=1), 1)
