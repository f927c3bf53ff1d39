"""One view's parameters, laid out once per sweep for the matrix products of all its chunks."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..numerics.sparse_products import aligned
from .parameters import Parameters


@dataclass(frozen=True, eq=False)
class Operands:
    #: Features x [loadings, intercept, slope].
    linear: np.ndarray
    #: Design terms x features.
    effects: np.ndarray
    dispersions: np.ndarray
    #: Loadings times the feature's weight, and for a Gaussian view over its dispersion; then spare zeros.
    weighted: np.ndarray
    #: weighted[:, k] loadings[:, l], for the entries (k, l) of a cell's curvature that are wanted.
    squares: np.ndarray
    #: Gaussian only: [linear, effects.T].T @ weighted.
    gram: np.ndarray

    @classmethod
    def of(cls, view: Parameters, *, gaussian: bool, pairs: tuple[np.ndarray, ...] | None = None) -> Self:
        """`pairs` asks for other entries of the cells' curvature than the diagonal."""
        lam = view.dispersions
        weighted = view.loadings * (view.weight / (lam if gaussian else 1))[:, None]
        gram = np.hstack([view.linear, view.effects]).T @ weighted if gaussian else np.empty(0)
        weighted = weighted.astype(np.float32)
        squares = (
            weighted * view.loadings if pairs is None else weighted[:, pairs[0]] * view.loadings[:, pairs[1]]
        )
        # BLAS too is faster for the spare columns: by a fifth, at 32 against 30.
        weighted = aligned(weighted)
        return cls(
            view.linear.copy(), view.effects.T.copy(), lam, weighted, np.ascontiguousarray(squares), gram
        )
