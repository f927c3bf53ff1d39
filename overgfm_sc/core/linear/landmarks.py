"""Landmark cells, which carry a linear fit of means over to the scale of a link function.

A regression on linearised values predicts means, but a count model needs coefficients for the means' logs or
logits. So the means are predicted for a few hundred cells, put through the link function, and regressed on
the same predictors again. That needs no pass over the data.
"""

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
#: About so many values of landmarks x features are handled at once, so that they stay in the cache.
TILE_ENTRIES = 2**18
#: The ridge, as a share of each predictor's sum of squares. Batches sum to the intercept, and a weaker ridge
#: would let float32's rounding show along that sum.
_RIDGE = 1e-4
#: Keeps the ridge positive for a predictor that is zero in all the landmarks.
_TINY_SQUARES = 1e-20


class Landmarks(NamedTuple):
    """Some cells, and what it takes to regress on their predictors [factors, 1, design].

    They favour cells of high leverage, where exp() of a linear term would otherwise overshoot.
    """

    #: Their positions among the cells.
    cells: np.ndarray
    #: The chance that each had to be drawn.
    chance: np.ndarray
    factors: np.ndarray
    #: Their columns [1, design].
    known: sparse.csr_array
    #: The inverse of the predictors' Gram matrix, with its ridge.
    inverse_gram: np.ndarray

    @classmethod
    def of(cls, factors: np.ndarray, design: Design | None, seed: int) -> Self:
        """Draw landmarks from the cells that have these factors and this design."""
        n_terms = 0 if design is None else design.matrix.shape[1]
        n_predictors = factors.shape[1] + 1 + n_terms
        cells, chance = draw_by_leverage(factors, design, LANDMARKS_PER_TERM * n_predictors, seed)
        factors = factors[cells].astype(float)
        known = known_columns(len(cells), None if design is None else design.matrix[cells])
        gram = np.block(
            [
                [factors.T @ factors, factors.T @ known],
                [known.T @ factors, (known.T @ known).toarray()],
            ]
        )
        gram[np.diag_indices(n_predictors)] += _RIDGE * (np.diag(gram) + _TINY_SQUARES)
        return cls(
            cells=cells,
            chance=chance,
            factors=factors.astype(np.float32),
            known=known.astype(np.float32),
            inverse_gram=np.linalg.inv(gram),
        )

    def tiles(self, features: np.ndarray) -> list[np.ndarray]:
        """Split features into runs that fit in the cache, but are not much narrower than a vector."""
        splits_for_cache = len(features) * len(self.cells) // TILE_ENTRIES
        most_splits = len(features) // LANES
        return np.array_split(features, 1 + min(splits_for_cache, most_splits))

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the fitted values as landmarks x features, from coefficients as features x predictors."""
        n_factors = self.factors.shape[1]
        by_predictor = coefficients.T.astype(np.float32, order="C")
        return self.factors @ by_predictor[:n_factors] + self.known @ by_predictor[n_factors:]

    def regress(self, values: np.ndarray) -> np.ndarray:
        """Return least-squares coefficients as features x predictors, from values as landmarks x features."""
        cross = np.vstack([self.factors.T @ values, self.known.T @ values])
        return cross.T @ self.inverse_gram
