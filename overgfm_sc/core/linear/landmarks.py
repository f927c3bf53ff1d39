"""Landmark cells, at which a linear fit of means is moved to the scale of a link function."""

from typing import NamedTuple, Self

import numpy as np

from ..data.design import Design, known_columns
from ..execution.sample import draw_by_leverage

#: Landmark cells for each coefficient of the regression.
LANDMARKS_PER_TERM = 16
#: A linear fit can fall below zero, so there it is held at this share of the feature's mean.
LEAST_FOLD = 0.1


class Landmarks(NamedTuple):
    """They favour cells of high leverage, where exp() of a linear term would otherwise overshoot."""

    cells: np.ndarray
    #: The chance that each had to be drawn.
    chance: np.ndarray
    #: [factors, 1, design] x landmarks, and the matrix that regresses features x landmarks on those.
    predictors: np.ndarray
    solver: np.ndarray

    @classmethod
    def of(cls, factors: np.ndarray, design: Design | None, seed: int) -> Self:
        n_terms = factors.shape[1] + 1 + (0 if design is None else design.matrix.shape[1])
        cells, chance = draw_by_leverage(factors, design, LANDMARKS_PER_TERM * n_terms, seed)
        known = known_columns(len(cells), None if design is None else design.matrix[cells])
        u = np.hstack([factors[cells], known.toarray()])
        solver = np.linalg.solve(u.T @ u + 1e-6 * np.diag(np.diag(u.T @ u) + 1e-20), u.T)
        return cls(cells, chance, u.T.astype(np.float32), solver.T.astype(np.float32))
