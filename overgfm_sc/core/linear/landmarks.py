"""Landmark cells, at which a linear fit of means is moved to the scale of a link function."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..data.design import Design, known_columns
from ..execution.sample import draw_by_leverage
from ..numerics.sparse_products import LANES

#: Landmark cells for each coefficient of the regression.
LANDMARKS_PER_TERM = 16
#: A linear fit can fall below zero, so there it is held at this share of the feature's mean.
LEAST_FOLD = 0.1
TILE_ENTRIES = 2**18


class Landmarks(NamedTuple):
    """They favour cells of high leverage, where exp() of a linear term would otherwise overshoot."""

    cells: np.ndarray
    #: The chance that each had to be drawn.
    chance: np.ndarray
    #: Their predictors: the factors, and the columns [1, design]. Then the inverse of their Gram matrix.
    factors: np.ndarray
    known: sparse.csr_array
    inverse: np.ndarray

    @classmethod
    def of(cls, factors: np.ndarray, design: Design | None, seed: int) -> Self:
        n_terms = factors.shape[1] + 1 + (0 if design is None else design.matrix.shape[1])
        cells, chance = draw_by_leverage(factors, design, LANDMARKS_PER_TERM * n_terms, seed)
        h, known = (
            factors[cells].astype(float),
            known_columns(len(cells), None if design is None else design.matrix[cells]),
        )
        gram = np.block([[h.T @ h, h.T @ known], [known.T @ h, (known.T @ known).toarray()]])
        # Batches sum to the intercept, and a weaker ridge would let float32's rounding show along that sum.
        gram[np.diag_indices(n_terms)] += 1e-4 * (np.diag(gram) + 1e-20)
        return cls(cells, chance, h.astype(np.float32), known.astype(np.float32), np.linalg.inv(gram))

    def tiles(self, features: np.ndarray) -> list[np.ndarray]:
        """Some features, in runs whose values at the landmarks stay in the cache."""
        return np.array_split(
            features, 1 + min(len(features) // LANES, len(features) * len(self.cells) // TILE_ENTRIES)
        )

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        """Landmarks x features, from features x [factors, 1, design]."""
        own, q = coefficients.T.astype(np.float32, order="C"), self.factors.shape[1]
        return self.factors @ own[:q] + self.known @ own[q:]

    def regress(self, values: np.ndarray) -> np.ndarray:
        """The way back."""
        return np.vstack([self.factors.T @ values, self.known.T @ values]).T @ self.inverse
