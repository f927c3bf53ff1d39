"""The bound and its derivatives over one chunk. The default method and projection share it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .chunks import Chunk
from .gaussian import finish_gaussian, gaussian_terms
from .parameters import Parameters
from .threads import stop_if_cancelled
from .tiles import count_terms
from .weights import Weights


@dataclass(frozen=True, eq=False)
class Totals:
    """Sums over all cells, a row per feature of each view. None is weighted yet."""

    #: 4 x rows, in the order of `posterior.BOUND` and its siblings.
    sums: np.ndarray
    #: In the loadings, the intercept and the slope.
    gradient: np.ndarray
    #: Curvature-weighted sums of the predictors, then of their squares.
    moments: np.ndarray
    #: Design terms x rows.
    term_gradient: np.ndarray
    term_curvature: np.ndarray


@dataclass(frozen=True, eq=False)
class Sweep:
    weights: Sequence[Weights]
    #: Whether to sum the features' derivatives, and whether to find curvatures beside gradients.
    features: bool
    curvature: bool

    @classmethod
    def at(
        cls,
        parameters: Parameters,
        *,
        features: bool,
        curvature: bool,
        pairs: tuple[np.ndarray, ...] | None = None,
    ) -> Self:
        views = zip(parameters.spans, parameters.gaussian, strict=True)
        return cls(
            [Weights.of(parameters.rows(s), gaussian=g, pairs=pairs) for s, g in views], features, curvature
        )

    def over(self, chunk: Chunk, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[Any, ...]]:
        """The cells' gradient and curvature (zero unless asked for), and the chunk's share of the totals."""
        gradient = np.zeros_like(factors)
        curvature = np.zeros((len(factors), self.weights[0].squares.shape[1]), np.float32)
        shares = []
        for table, weights in zip(chunk.tables(), self.weights, strict=True):
            stop_if_cancelled()
            terms = gaussian_terms if table.view.family == "gaussian" else count_terms
            own_gradient, own_curvature, share = terms(
                table, table.predictors(factors), weights, features=self.features, curvature=self.curvature
            )
            gradient[table.cells] += own_gradient
            if self.curvature:
                curvature[table.cells] += own_curvature
            shares.append(share)
        return gradient, curvature, tuple(shares)

    def totals(self, shares: Sequence[dict[str, Any]]) -> Totals:
        """Join the views' shares, summed over chunks. What was not asked for is empty."""
        views = [
            finish_gaussian(s, w) if "u_u" in s else s for s, w in zip(shares, self.weights, strict=True)
        ]

        def join(name: str, wanted: bool) -> np.ndarray:
            return np.hstack([view[name] for view in views]) if wanted else np.empty(0)

        both = self.features and self.curvature
        return Totals(
            join("sums", True),
            join("gradient", self.features).T,
            join("moments", both).T,
            join("term_gradient", self.features),
            join("term_curvature", both),
        )
