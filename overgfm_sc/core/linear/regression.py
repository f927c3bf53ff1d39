"""Every feature of each view regressed on the factors, with no shrinkage, in one pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..execution.cells import Cells
from ..execution.chunks import Chunk, Table
from ..numerics.sparse_products import multiply
from .baseline import Baseline, baseline_columns, linearised, on_known


@dataclass(frozen=True, eq=False)
class Regression:
    """On factors that are freed of the intercept and the design, and whitened with the cells' weights."""

    baseline: Baseline
    #: Known columns x factors: what they explain of the factors. The rest times `whitening` is white.
    explained: np.ndarray
    whitening: np.ndarray
    #: Features x white factors.
    loadings: np.ndarray

    def coefficients(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Features x factors as they were given, and known columns x features, for these white loadings."""
        loadings = white @ self.whitening.T.astype(white.dtype)
        known = self.explained.astype(white.dtype) @ loadings.T
        return loadings, np.subtract(self.baseline.coefficients, known, out=known)


class _Products(NamedTuple):
    """Weighted products of the values x, the known columns k and the factors h."""

    x_h: np.ndarray
    k_h: np.ndarray
    h_h: np.ndarray


def _products(table: Table, factors: np.ndarray) -> _Products:
    h = factors[table.cells].astype(float)
    weighted = table.weighted(h)
    x_h = multiply(linearised(table), weighted, transposed=True)
    return _Products(x_h, baseline_columns(table).T @ weighted, h.T @ weighted)


def _sum(chunk: Chunk, factors: np.ndarray) -> tuple[_Products, ...]:
    return tuple(_products(table, factors[chunk.index]) for table in chunk.tables())


def _regression(base: Baseline, sums: _Products) -> Regression:
    explained = on_known(base.gram, sums.k_h)
    variances, axes = np.linalg.eigh((sums.h_h - explained.T @ sums.k_h) / base.mass)
    # A factor that the source's cells lack, or that has vanished, must not be blown up.
    whitening = axes / np.sqrt(np.maximum(variances, 1e-7 * variances[-1] + 1e-30))
    loadings = base.covariance(sums.x_h, sums.k_h) @ whitening.astype(np.float32)
    return Regression(base, explained, whitening, loadings)


def regress(cells: Cells, baselines: Sequence[Baseline], factors: np.ndarray) -> list[Regression]:
    return [_regression(base, own) for base, own in zip(baselines, cells.sum(_sum, factors), strict=True)]
