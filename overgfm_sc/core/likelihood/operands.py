"""One view's parameters, laid out once per sweep for the matrix products of all its chunks."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from ..numerics.sparse_products import aligned
from .parameters import Parameters


@dataclass(frozen=True, eq=False)
class PairProducts:
    """Stands in for the matrix whose columns are left[:, k] * right[:, l], for pairs (k, l) of factors.

    That matrix of features x pairs is too large to hold, so a few rows of it are made at a time.
    """

    left: np.ndarray
    right: np.ndarray
    #: The k of each pair, and the l of each pair.
    pairs: tuple[np.ndarray, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.pairs[0])

    def __getitem__(self, features: slice) -> np.ndarray:
        products = self.left[features][:, self.pairs[0]]
        products *= self.right[features][:, self.pairs[1]]
        return products

    def sum(self, axis: Literal[0]) -> np.ndarray:
        """Return the sums over the features, as an array's `sum(axis=0)` would."""
        return (self.left.T @ self.right)[self.pairs]


@dataclass(frozen=True, eq=False)
class Operands:
    """The matrices that a sweep multiplies one view's values and derivatives by."""

    #: Features x [loadings, intercept, slope].
    linear: np.ndarray
    #: Design terms x features.
    effects: np.ndarray
    dispersions: np.ndarray
    #: The loadings times each feature's weight, and for a Gaussian view over its dispersion. Columns of zeros
    #: follow them.
    weighted: np.ndarray
    #: The columns weighted[:, k] * loadings[:, l], for the wanted entries (k, l) of a cell's curvature.
    squares: np.ndarray | PairProducts
    #: For a Gaussian view [linear, effects.T].T @ weighted, and otherwise empty.
    gram: np.ndarray

    @classmethod
    def of(cls, view: Parameters, *, gaussian: bool, pairs: tuple[np.ndarray, ...] | None = None) -> Self:
        """Lay out one view's rows of the parameters.

        `pairs` holds the row and column indices of the entries of a cell's curvature matrix that are wanted.
        By default those are its diagonal.
        """
        dispersions = view.dispersions
        if gaussian:
            weighted = view.loadings * (view.weight / dispersions)[:, None]
            gram = np.hstack([view.linear, view.effects]).T @ weighted
        else:
            weighted = view.loadings * view.weight[:, None]
            gram = np.empty(0)
        weighted = weighted.astype(np.float32)

        squares: np.ndarray | PairProducts
        if pairs is None:
            squares = np.ascontiguousarray(weighted * view.loadings)
        else:
            squares = PairProducts(weighted, view.loadings, pairs)
        return cls(
            linear=view.linear.copy(),
            effects=view.effects.T.copy(),
            dispersions=dispersions,
            # BLAS too is faster for the spare columns: by a fifth, with 32 against 30.
            weighted=aligned(weighted),
            squares=squares,
            gram=gram,
        )
