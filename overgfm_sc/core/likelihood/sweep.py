"""A sweep evaluates the bound and its derivatives for fixed parameters, one chunk of cells at a time.

The E-step is solved anew in every sweep, so nothing of the size cells x features is ever stored. The default
method and projection share this code.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..execution.chunks import Table
from ..execution.threads import stop_if_cancelled
from .gaussian import gaussian_terms
from .operands import Operands
from .parameters import Parameters
from .sums import ChunkTerms, FeatureSums, Share, ViewTerms
from .tile_walk import count_terms


@dataclass(frozen=True, eq=False)
class Sweep:
    """The parameters of one sweep, and what it is to compute.

    Call `over` for each chunk, add up the chunks' shares, and pass the result to `totals`.
    """

    #: One for each view.
    operands: Sequence[Operands]
    #: Whether to sum the bound and its derivatives in the features' parameters.
    features: bool
    #: Whether to compute curvatures as well as gradients.
    curvature: bool
    #: Whether the count views compute the cells' derivatives. If not, their part of those is left at zero.
    cells: bool = True

    @classmethod
    def at(
        cls,
        parameters: Parameters,
        *,
        features: bool,
        curvature: bool,
        pairs: tuple[np.ndarray, ...] | None = None,
    ) -> Self:
        """Prepare a sweep with these parameters. `Operands.of` describes `pairs`."""
        operands = [
            Operands.of(parameters.rows(span), gaussian=is_gaussian, pairs=pairs)
            for span, is_gaussian in zip(parameters.spans, parameters.gaussian, strict=True)
        ]
        return cls(operands, features, curvature)

    def _view_terms(self, table: Table, operands: Operands, factors: np.ndarray) -> ViewTerms:
        predictors = table.predictors(factors)
        if table.view.family == "gaussian":
            return gaussian_terms(table, predictors, operands, features=self.features)
        return count_terms(
            table, predictors, operands, features=self.features, curvature=self.curvature, cells=self.cells
        )

    def over(self, tables: Sequence[Table], factors: np.ndarray) -> ChunkTerms:
        """Return the terms of one chunk, from its tables and its cells' factors."""
        n_curvature_entries = self.operands[0].squares.shape[1]
        gradient = np.zeros_like(factors)
        curvature = np.zeros((len(factors), n_curvature_entries), np.float32)
        shares = []
        for table, operands in zip(tables, self.operands, strict=True):
            stop_if_cancelled()
            terms = self._view_terms(table, operands, factors)
            gradient[table.cells] += terms.cell_gradient
            if self.curvature:
                curvature[table.cells] += terms.cell_curvature
            if terms.share is not None:
                shares.append(terms.share)
        return ChunkTerms(gradient, curvature, tuple(shares))

    def totals(self, shares: Sequence[Share]) -> FeatureSums:
        """Return the sums of all the views side by side, from each view's shares added up over the chunks."""
        views = [share.finished(operands) for share, operands in zip(shares, self.operands, strict=True)]
        if self.curvature:
            moments = np.hstack([view.moments for view in views])
            term_curvature = np.hstack([view.term_curvature for view in views])
        else:
            moments = np.empty((0, 0))
            term_curvature = np.empty((0, 0))
        return FeatureSums(
            scalars=np.hstack([view.scalars for view in views]),
            gradient=np.hstack([view.gradient for view in views]),
            moments=moments,
            term_gradient=np.hstack([view.term_gradient for view in views]),
            term_curvature=term_curvature,
        )
