"""The features' parameters, as one matrix with a row for each feature of each view."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

from ..data.problem import Problem

#: The floor of the dispersions in the paper's Algorithm 1. A constant feature is given this value too.
MIN_DISPERSION = 1e-4
#: The largest dispersion that a count feature may have. The tests check the E-step up to this value.
MAX_DISPERSION = 16.0


@dataclass(frozen=True, eq=False)
class Parameters:
    """Everything that is fitted for the features.

    For a cell with the factors h, the offset a and the design row d, a feature's linear predictor is

        z = loadings' h + intercept + slope a + effects' d.

    Its dispersion is lambda = low + (high - low) expit(logit), so that the optimiser needs no constraints.
    The properties that name columns of the matrix share its memory, and can be written to.
    """

    #: The columns are the loadings, the intercept, the slope, the dispersion's logit and the effects.
    matrix: np.ndarray
    n_comps: int
    #: Per view: its rows.
    spans: Sequence[slice]
    #: Per view: whether it is Gaussian.
    gaussian: Sequence[bool]
    #: Per row: the weight of its likelihood. Zero leaves a constant feature out.
    weight: np.ndarray
    #: Per row: the dispersion lies between these two.
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def blank(cls, problem: Problem, q: int) -> Self:
        """Return parameters for q factors that are zero, but for the weights and slopes of 1."""
        weight = np.concatenate([view.weight * problem.varies(view) for view in problem.views]).astype(float)
        n_rows = len(weight)
        n_columns = q + 3 + len(problem.term_variances)
        parameters = cls(
            matrix=np.zeros((n_rows, n_columns), np.float32),
            n_comps=q,
            spans=problem.spans,
            gaussian=problem.gaussian,
            weight=weight,
            low=np.zeros(n_rows),
            high=np.zeros(n_rows),
        )
        parameters.slopes[:] = 1
        return parameters

    @property
    def loadings(self) -> np.ndarray:
        return self.matrix[:, : self.n_comps]

    @property
    def intercepts(self) -> np.ndarray:
        return self.matrix[:, self.n_comps]

    @property
    def slopes(self) -> np.ndarray:
        """The coefficients of the cells' offsets."""
        return self.matrix[:, self.n_comps + 1]

    @property
    def linear(self) -> np.ndarray:
        """The loadings, intercepts and slopes, which multiply the predictors [factors, 1, offset]."""
        return self.matrix[:, : self.n_comps + 2]

    @property
    def logits(self) -> np.ndarray:
        """The logit of each dispersion's position between `low` and `high`."""
        return self.matrix[:, self.n_comps + 2]

    @property
    def effects(self) -> np.ndarray:
        """The coefficients of the design's terms."""
        return self.matrix[:, self.n_comps + 3 :]

    @property
    def dispersions(self) -> np.ndarray:
        return self.low + (self.high - self.low) * expit(self.logits.astype(float))

    @property
    def dispersion_slopes(self) -> np.ndarray:
        """The derivative of each dispersion in its logit."""
        position = expit(self.logits.astype(float))
        return (self.high - self.low) * position * (1 - position)

    def like(self, matrix: np.ndarray | float) -> Self:
        """Return a copy of other values in this layout, such as a gradient, a prior's precision or a mask."""
        values = np.broadcast_to(matrix, self.matrix.shape).astype(np.float32, order="C")
        return replace(self, matrix=values)

    def rows(self, span: slice | np.ndarray) -> Self:
        """Return some rows, without their division into views. Those of a slice share this one's memory."""
        return type(self)(
            matrix=self.matrix[span],
            n_comps=self.n_comps,
            spans=(),
            gaussian=(),
            weight=self.weight[span],
            low=self.low[span],
            high=self.high[span],
        )
