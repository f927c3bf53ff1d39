"""A cheap inverse of the curvature in the features' parameters."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..likelihood.parameters import Parameters
from ..numerics.guards import TINY

#: The trust region. A Newton step on exp(z) overshoots badly from below, so one step may move a feature's
#: linear predictor by about this much.
MAX_MOVE = 1.0
#: Centring leaves at least this share of a loading's curvature, below which float32's rounding would show.
LEAST_CURVATURE_LEFT = 1e-3


@dataclass(frozen=True, eq=False)
class Centred:
    """An inverse that is diagonal once each feature's factors are measured from their weighted mean.

    A marker gene gets all its curvature from one cell type, far from the origin. That couples its
    loadings to its intercept, and no diagonal matrix can undo it.
    """

    #: Shaped like the parameters, and zero for those that do not move.
    inverse: np.ndarray
    #: Features x factors: the mean of the factors, with each cell weighted by the feature's curvature in it.
    centre: np.ndarray

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        """Return the Newton step for a gradient that is shaped like the parameters."""
        q = self.centre.shape[1]
        step = gradient.copy()
        step[:, :q] -= self.centre * gradient[:, q, None]
        step *= self.inverse
        step[:, q] -= np.einsum("jk,jk->j", step[:, :q], self.centre)
        return step

    @classmethod
    def of(cls, curvature: Parameters, cross: np.ndarray, free: np.ndarray) -> Self:
        """Build it from the diagonal, the loadings' curvature with the intercept, and what is free."""
        q = curvature.n_comps
        diagonal = np.maximum(curvature.matrix, TINY)
        centre = (cross / diagonal[:, q, None] * free[:, :q] * free[:, q, None]).astype(np.float32)
        diagonal[:, :q] = np.maximum(diagonal[:, :q] - centre * cross, LEAST_CURVATURE_LEFT * diagonal[:, :q])
        return cls((free / diagonal).astype(np.float32), centre)

    def damped(self, gradient: Parameters, units: np.ndarray) -> Self:
        """Damp each feature's step to `MAX_MOVE`. `units` is how far z moves per unit of a parameter."""
        moves = self(gradient.matrix) * units
        damping = MAX_MOVE / np.maximum(np.abs(moves), MAX_MOVE)
        # Loadings and the intercept are damped together, which keeps the direction of their step.
        coupled = slice(gradient.n_comps + 1)
        lengths = np.linalg.norm(moves[:, coupled], axis=1, keepdims=True)
        damping[:, coupled] = MAX_MOVE / np.maximum(lengths, MAX_MOVE)
        return replace(self, inverse=self.inverse * damping)
