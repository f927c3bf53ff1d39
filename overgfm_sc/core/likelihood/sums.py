"""The sums and derivatives that a sweep returns.

For one cell and feature, z is the linear predictor and lambda the feature's dispersion. The entry's gradient
is d bound / dz, and its curvature is -d^2 bound / dz^2. The predictors are a cell's [factors, 1, offset].
"""

from typing import NamedTuple, Protocol

import numpy as np

from .operands import Operands

# The rows of `FeatureSums.scalars`, which a family's kernel adds to.
BOUND = 0
DISPERSION_SCORE = 1
CURVATURE = 2
SQUARED_CURVATURE = 3
N_SCALARS = 4


class FeatureSums(NamedTuple):
    """Sums over the cells, with a column for each feature.

    The features' weights have not been applied. A field that was not asked for has no rows.
    """

    #: The four rows that the properties below name.
    scalars: np.ndarray
    #: The bound's gradient in the loadings, the intercept and the slope on the offset.
    gradient: np.ndarray
    #: The sums of the curvature times each predictor, and then times each predictor's square.
    moments: np.ndarray
    #: The bound's gradient in the effect of each design term.
    term_gradient: np.ndarray
    #: The bound's curvature in the effect of each design term.
    term_curvature: np.ndarray

    @property
    def bound(self) -> np.ndarray:
        return self.scalars[BOUND]

    @property
    def dispersion_score(self) -> np.ndarray:
        """The derivative of the bound in lambda."""
        return self.scalars[DISPERSION_SCORE]

    @property
    def curvature(self) -> np.ndarray:
        """The sum of the entries' curvatures."""
        return self.scalars[CURVATURE]

    @property
    def squared_curvature(self) -> np.ndarray:
        """The sum of the squares of the entries' curvatures."""
        return self.scalars[SQUARED_CURVATURE]

    def finished(self, _: Operands, /) -> "FeatureSums":
        """Return the sums as they are. A count view's `Share` is already in this form."""
        return self


class Share(Protocol):
    """One chunk's contribution to one view's sums. It is a named tuple, whose fields add up over chunks."""

    def finished(self, operands: Operands, /) -> FeatureSums:
        """Return the view's sums, once the shares of all the chunks have been added into this one."""


class ViewTerms(NamedTuple):
    """What a family computes for one view of one chunk."""

    #: Cells x factors: the bound's gradient in each cell's factors, under the features' and cells' weights.
    cell_gradient: np.ndarray
    #: The same for the curvature, with a column for each column of `Operands.squares`.
    cell_curvature: np.ndarray
    #: None if the features' sums were not asked for, and cost extra work.
    share: Share | None


class ChunkTerms(NamedTuple):
    """The `ViewTerms` of all the views of one chunk, with the cells' derivatives added up."""

    cell_gradient: np.ndarray
    #: Zeros, unless the curvature was asked for.
    cell_curvature: np.ndarray
    shares: tuple[Share, ...]
