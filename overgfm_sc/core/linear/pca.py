"""Weighted PCA of some views side by side, by block Krylov iteration, with the data never made dense."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..data.views import View
from ..execution.cells import Cells
from ..execution.chunks import Chunk
from ..numerics.krylov import top_eigenpairs
from ..numerics.spans import spans_of
from ..numerics.sparse_products import aligned, multiply
from ..numerics.sparse_rows import with_short_indices
from .baseline import Baseline, baseline_columns, linearised


class _Residuals(NamedTuple):
    """One view of a chunk. Its residuals are `values` less `known` times the baseline's coefficients."""

    cells: np.ndarray | slice
    values: sparse.csr_array
    known: sparse.csr_array
    #: The square roots of the cells' weights.
    root: np.ndarray | float


class _Vectors(NamedTuple):
    """A thin matrix with a row for each feature of one view, and its twin for the known columns."""

    features: np.ndarray
    known: np.ndarray


def _residuals(chunk: Chunk) -> list[_Residuals]:
    return [
        _Residuals(
            table.cells,
            linearised(table) if table.view.columns is None else with_short_indices(linearised(table)),
            baseline_columns(table),
            1.0 if table.view.cell_weight is None else np.sqrt(table.view.cell_weight)[:, None],
        )
        for table in chunk.tables()
    ]


def _scores(
    chunk: Chunk, views: Sequence[_Residuals], basis: Sequence[_Vectors], *, weighted: bool
) -> np.ndarray:
    scores = np.zeros((len(chunk.index), width := basis[0].known.shape[1]), np.float32)
    for (cells, values, known, root), own in zip(views, basis, strict=True):
        residual = multiply(values, own.features)[:, :width] - known @ own.known
        scores[cells] += (root if weighted else 1) * residual
    return scores


def _products(views: Sequence[_Residuals], scores: np.ndarray) -> tuple[_Vectors, ...]:
    products = []
    for cells, values, known, root in views:
        own = root * scores[cells]
        products.append(_Vectors(multiply(values, own, transposed=True), known.T @ own))
    return tuple(products)


def _first_product(
    chunk: Chunk, _: None, factors: np.ndarray
) -> tuple[list[_Residuals], tuple[_Vectors, ...]]:
    return (views := _residuals(chunk)), _products(views, factors[chunk.index])


def _covariance_product(
    chunk: Chunk, views: Sequence[_Residuals], basis: Sequence[_Vectors]
) -> tuple[Sequence[_Residuals], tuple[_Vectors, ...]]:
    return views, _products(views, _scores(chunk, views, basis, weighted=True))


def _last_scores(
    chunk: Chunk, views: Sequence[_Residuals], basis: Sequence[_Vectors]
) -> tuple[None, list[np.ndarray]]:
    return None, [_scores(chunk, views, basis, weighted=False)]


def _score(chunk: Chunk, masks: Sequence[np.ndarray], basis: Sequence[_Vectors]) -> list[np.ndarray]:
    chunk = chunk.with_views(_only(chunk.views, masks))
    return [_scores(chunk, _residuals(chunk), basis, weighted=False)]


def _only(views: Sequence[View], masks: Sequence[np.ndarray]) -> list[View]:
    return [view.only(mask) for view, mask in zip(views, masks, strict=True) if mask.any()]


class Components(NamedTuple):
    variances: np.ndarray
    #: Cells x components, each of variance 1 under the cells' weights.
    factors: np.ndarray
    #: Gives the factors of any other chunk with the same views.
    score: Callable[[Chunk], list[np.ndarray]]


def principal_components(
    cells: Cells,
    baselines: Sequence[Baseline],
    precisions: Sequence[np.ndarray],
    q: int,
    seed: int,
    *,
    start: np.ndarray | None = None,
    most_passes: float = np.inf,
) -> Components:
    """Of each view's residuals from its baseline, times the square roots of its features' `precisions`.

    `start` is a guess at the factors.
    """
    # Cutting a view copies it, which pays only if that drops most of its features.
    masks = [(own > 0) | (np.mean(own > 0) > 0.5) for own in precisions]
    used = [base.only(mask) for base, mask in zip(baselines, masks, strict=True) if mask.any()]
    spans = spans_of(len(base.mean) for base in used)
    scale = np.sqrt(np.concatenate(precisions)[np.concatenate(masks)]).astype(np.float32)[:, None]
    cells = cells.with_views(_only(cells.problem.views, masks))

    def basis_of(vectors: np.ndarray) -> list[_Vectors]:
        scaled = vectors * scale
        return [
            _Vectors(aligned(scaled[s]), base.coefficients @ scaled[s])
            for base, s in zip(used, spans, strict=True)
        ]

    def covariance_of(products: Sequence[_Vectors]) -> np.ndarray:
        sums = zip(used, products, strict=True)
        return np.vstack([base.covariance(*own) * (base.mass / cells.n_cells) for base, own in sums]) * scale

    def covariance_times(vectors: np.ndarray) -> np.ndarray:
        return covariance_of(cells.run(_covariance_product, basis_of(vectors)))

    first = covariance_of(cells.run(_first_product, np.zeros((cells.n_cells, 0)) if start is None else start))
    variances, vectors = top_eigenpairs(covariance_times, first, q, seed, most_passes)
    variances = np.maximum(variances, 1e-8 * variances[0] + 1e-30)
    basis = basis_of((vectors / np.sqrt(variances)).astype(np.float32))
    factors = np.vstack(cells.run(_last_scores, basis))
    return Components(variances, factors, partial(_score, masks=masks, basis=basis))
