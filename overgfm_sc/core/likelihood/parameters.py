"""The features' parameters, as one matrix with a row per feature of each view."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

from ..data.problem import Problem

#: Algorithm 1's floor, which a constant feature is given too; and the most that a count feature may have.
MIN_DISPERSION, MAX_DISPERSION = 1e-4, 16.0


@dataclass(frozen=True, eq=False)
class Parameters:
    #: Columns: loadings, intercept, slope on the offset, logit of the dispersion, design terms.
    matrix: np.ndarray
    n_comps: int
    #: The rows of each view.
    spans: Sequence[slice]
    gaussian: Sequence[bool]
    #: Per row: the weight of its likelihood. Zero leaves a constant feature out.
    weight: np.ndarray
    #: Per row: the dispersion lies between these.
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def blank(cls, problem: Problem, q: int) -> Self:
        """Zeros, but for the weights and a slope of 1 on the offsets."""
        weight = np.concatenate([view.weight * problem.varies(view) for view in problem.views]).astype(float)
        matrix = np.zeros((len(weight), q + 3 + len(problem.term_variances)), np.float32)
        blank = cls(matrix, q, problem.spans, problem.gaussian, weight, *np.zeros((2, len(weight))))
        blank.slopes[:] = 1
        return blank

    @property
    def loadings(self) -> np.ndarray:
        return self.matrix[:, : self.n_comps]

    @property
    def intercepts(self) -> np.ndarray:
        return self.matrix[:, self.n_comps]

    @property
    def slopes(self) -> np.ndarray:
        return self.matrix[:, self.n_comps + 1]

    @property
    def linear(self) -> np.ndarray:
        """What multiplies the predictors [h, 1, offset]."""
        return self.matrix[:, : self.n_comps + 2]

    @property
    def logits(self) -> np.ndarray:
        return self.matrix[:, self.n_comps + 2]

    @property
    def effects(self) -> np.ndarray:
        return self.matrix[:, self.n_comps + 3 :]

    @property
    def dispersions(self) -> np.ndarray:
        return self.low + (self.high - self.low) * expit(self.logits.astype(float))

    @property
    def dispersion_slopes(self) -> np.ndarray:
        """d lambda / d logit."""
        share = expit(self.logits.astype(float))
        return (self.high - self.low) * share * (1 - share)

    def like(self, matrix: np.ndarray | float) -> Self:
        """Other values under the same column names: a gradient, a prior's precision, a mask."""
        return replace(self, matrix=np.broadcast_to(matrix, self.matrix.shape).astype(np.float32, order="C"))

    def rows(self, span: slice | np.ndarray) -> Self:
        """Some rows. Those of one view share their memory."""
        per_row = self.weight[span], self.low[span], self.high[span]
        return type(self)(self.matrix[span], self.n_comps, (), (), *per_row)
