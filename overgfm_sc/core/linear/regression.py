"""The regression of every feature of each view on the factors, without shrinkage, in one pass.

The factors are first freed of what the intercept and the design explain, and then whitened under the cells'
weights. On such white factors, a feature's least-squares loadings are simply its residuals' covariances with
them, and the sum of their squares is the variance that the factors explain.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..execution.cells import Cells
from ..execution.chunks import Chunk, Table
from ..numerics.guards import TINY
from ..numerics.sparse_products import multiply
from .baseline import Baseline, baseline_columns, linearised

#: Whitening takes each direction to have at least this share of the largest variance. A factor that the
#: view's cells lack, or that has vanished, would otherwise be blown up.
_LEAST_FACTOR_VARIANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Regression:
    """One view's regression on the white factors, which are (factors - known @ explained) @ whitening."""

    baseline: Baseline
    #: Known columns x factors: the factors' coefficients on the intercept and the design.
    explained: np.ndarray
    #: Factors x white factors.
    whitening: np.ndarray
    #: Features x white factors.
    loadings: np.ndarray

    def only(self, keep: np.ndarray | slice) -> Self:
        """Return the regression of the features that `keep` selects."""
        return replace(self, baseline=self.baseline.only(keep), loadings=self.loadings[keep])

    def coefficients(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Express loadings on the white factors in terms of the factors as they were given.

        Return the loadings, as features x factors, and the coefficients that go with them, as known columns
        x features.
        """
        loadings = white @ self.whitening.T.astype(white.dtype)
        through_factors = self.explained.astype(white.dtype) @ loadings.T
        return loadings, np.subtract(self.baseline.coefficients, through_factors, out=through_factors)


class Products(NamedTuple):
    """The weighted products of the factors with three things, summed over the cells."""

    with_values: np.ndarray
    with_known: np.ndarray
    with_factors: np.ndarray

    @classmethod
    def of(
        cls,
        values: sparse.csr_array,
        known: sparse.csr_array,
        weights: np.ndarray | None,
        factors: np.ndarray,
    ) -> Self:
        factors = factors.astype(float)
        weighted = factors if weights is None else factors * weights[:, None]
        return cls(multiply(values, weighted, transposed=True), known.T @ weighted, factors.T @ weighted)


def _table_products(table: Table, chunk_factors: np.ndarray) -> Products:
    factors = chunk_factors[table.cells]
    return Products.of(linearised(table), baseline_columns(table), table.view.cell_weight, factors)


def _chunk_products(chunk: Chunk, factors: np.ndarray) -> tuple[Products, ...]:
    chunk_factors = factors[chunk.index]
    return tuple(_table_products(table, chunk_factors) for table in chunk.tables())


def regression_from(baseline: Baseline, products: Products) -> Regression:
    explained = baseline.on_known(products.with_known)
    factor_covariance = (products.with_factors - explained.T @ products.with_known) / baseline.mass
    variances, axes = np.linalg.eigh(factor_covariance)
    variances = np.maximum(variances, _LEAST_FACTOR_VARIANCE * variances[-1] + TINY)
    whitening = axes / np.sqrt(variances)
    loadings = baseline.covariance(products.with_values, products.with_known) @ whitening.astype(np.float32)
    return Regression(baseline=baseline, explained=explained, whitening=whitening, loadings=loadings)


def regress(cells: Cells, baselines: Sequence[Baseline], factors: np.ndarray) -> list[Regression]:
    """Return each view's regression on the factors, which have a row for each of the cells."""
    products_by_view = cells.sum(_chunk_products, factors)
    return [
        regression_from(baseline, products)
        for baseline, products in zip(baselines, products_by_view, strict=True)
    ]
