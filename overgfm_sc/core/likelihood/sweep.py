"""The bound and its derivatives over one chunk. The default method and projection share it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from ..execution.chunks import Table
from ..execution.threads import stop_if_cancelled
from .gaussian import gaussian_terms
from .operands import Operands
from .parameters import Parameters
from .sums import ChunkTerms, FeatureSums, Share
from .tile_walk import count_terms


@dataclass(frozen=True, eq=False)
class Sweep:
    operands: Sequence[Operands]
    #: Whether to sum the bound and the features' derivatives, and whether to find curvatures.
    features: bool
    curvature: bool
    #: False spares the count views the cells' derivatives, and leaves their part of those at zero.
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
        views = zip(parameters.spans, parameters.gaussian, strict=True)
        return cls(
            [Operands.of(parameters.rows(s), gaussian=g, pairs=pairs) for s, g in views], features, curvature
        )

    def over(self, tables: Sequence[Table], factors: np.ndarray) -> ChunkTerms:
        gradient = np.zeros_like(factors)
        curvature = np.zeros((len(factors), self.operands[0].squares.shape[1]), np.float32)
        shares = []
        for table, operands in zip(tables, self.operands, strict=True):
            stop_if_cancelled()
            of_family = (
                gaussian_terms if table.view.family == "gaussian" else partial(count_terms, cells=self.cells)
            )
            terms = of_family(
                table, table.predictors(factors), operands, features=self.features, curvature=self.curvature
            )
            gradient[table.cells] += terms.cell_gradient
            if self.curvature:
                curvature[table.cells] += terms.cell_curvature
            if terms.share is not None:
                shares.append(terms.share)
        return ChunkTerms(gradient, curvature, tuple(shares))

    def totals(self, shares: Sequence[Share]) -> FeatureSums:
        """The views side by side, from their shares summed over chunks."""
        views = [share.finished(own) for share, own in zip(shares, self.operands, strict=True)]
        wanted = True, True, self.curvature, True, self.curvature
        fields = zip(wanted, zip(*views, strict=True), strict=True)
        return FeatureSums(*(np.hstack(parts) if want else np.empty((0, 0)) for want, parts in fields))
