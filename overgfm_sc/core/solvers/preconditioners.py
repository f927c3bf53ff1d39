"""Cheap inverses of the curvature, for cells and for features."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..likelihood.parameters import Parameters

#: The trust region. A Newton step on exp(z) overshoots badly from below, so one step may move a feature's
#: linear predictor by about this much.
MAX_MOVE = 1.0


@dataclass(frozen=True, eq=False)
class Diagonal:
    inverse: np.ndarray

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        return vectors * self.inverse


@dataclass(frozen=True, eq=False)
class Centred:
    """Diagonal once each feature's factors are measured from their curvature-weighted mean.

    A marker gene gets all its curvature from one cell type, far from the origin. That couples its
    loadings to its intercept, and no diagonal matrix can undo it.
    """

    inverse: np.ndarray
    centre: np.ndarray

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        q = self.centre.shape[1]
        result = vectors.copy()
        result[..., :q] -= self.centre * vectors[..., q, None]
        result *= self.inverse
        result[..., q] -= np.einsum("...jk,jk->...j", result[..., :q], self.centre)
        return result

    @classmethod
    def of(cls, curvature: Parameters, cross: np.ndarray, free: np.ndarray) -> Self:
        """From the diagonal, the loadings' curvature with the intercept, and a mask of what moves."""
        q = curvature.n_comps
        diagonal = np.maximum(curvature.matrix, 1e-30)
        centre = (cross / diagonal[:, q, None] * free[:, :q] * free[:, q, None]).astype(np.float32)
        diagonal[:, :q] = np.maximum(diagonal[:, :q] - centre * cross, 1e-3 * diagonal[:, :q])
        return cls((free / diagonal).astype(np.float32), centre)

    def damped(self, gradient: Parameters, units: np.ndarray) -> Self:
        """Damp each feature's step to `MAX_MOVE`; `units` is how far z moves per unit of a parameter."""
        q = gradient.n_comps
        moves = self(gradient.matrix) * units
        damping = MAX_MOVE / np.maximum(np.abs(moves), MAX_MOVE)
        damping[:, : q + 1] = (
            MAX_MOVE / np.maximum(np.linalg.norm(moves[:, : q + 1], axis=1), MAX_MOVE)[:, None]
        )
        return replace(self, inverse=self.inverse * damping)
