"""One view's parameters, laid out once per sweep for the matrix products of all its chunks."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from ..numerics.sparse_products import aligned
from .parameters import Parameters


@dataclass(frozen=True, eq=False)
class PairProducts:
    """Features x pairs of factors. It is too large to hold, so a few rows are made at a time."""

    left: np.ndarray
    right: np.ndarray
    pairs: tuple[np.ndarray, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.pairs[0])

    def __getitem__(self, features: slice) -> np.ndarray:
        products = self.left[features][:, self.pairs[0]]
        products *= self.right[features][:, self.pairs[1]]
        return products

    def sum(self, axis: Literal[0]) -> np.ndarray:
        return (self.left.T @ self.right)[self.pairs]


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
    squares: "np.ndarray | PairProducts"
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
            np.ascontiguousarray(weighted * view.loadings)
            if pairs is None
            else PairProducts(weighted, view.loadings, pairs)
        )
        # BLAS too is faster for the spare columns: by a fifth, at 32 against 30.
        weighted = aligned(weighted)
        return cls(view.linear.copy(), view.effects.T.copy(), lam, weighted, squares, gram)
