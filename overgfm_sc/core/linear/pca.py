"""Weighted PCA of some views side by side, without ever making the data dense.

A view has the sparse linearised values X, the known columns K and the baseline's coefficients C. With the
cells' weights W and the features' precisions P, its part of the matrix that is analysed is

    A = W^(1/2) (X - K C) P^(1/2).

The axes are the leading eigenvectors of the covariance A' A / n, for n cells. Block Krylov iteration needs
only the products of that matrix with a few vectors V. Each product is one pass, in which the residuals
X - K C stay implicit: (X - K C) V = X V - K (C V), and likewise for the transpose.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..data.problem import Problem
from ..data.views import View
from ..execution.cells import Cells
from ..execution.chunks import Chunk, Table
from ..execution.passes import over_cells
from ..execution.threads import Pool
from ..numerics.guards import TINY
from ..numerics.krylov import top_eigenpairs
from ..numerics.own_noise import OwnNoise
from ..numerics.spans import spans_of
from ..numerics.sparse_products import aligned, multiply
from ..numerics.sparse_rows import with_short_indices
from .baseline import Baseline, baseline_columns, linearised
from .regression import Products, Regression, regression_from

#: Cutting a view to its features of positive precision copies it. That pays only up to this share of them.
_MAX_SHARE_TO_CUT = 0.5
#: A component's variance is held above this share of the first's, so that its scores can be standardised.
_LEAST_COMPONENT_VARIANCE = 1e-8


class _ViewResiduals(NamedTuple):
    """The parts of X - K C that belong to one view of one chunk."""

    #: Where the view's cells lie in the chunk.
    cells: np.ndarray | slice
    values: sparse.csr_array
    known: sparse.csr_array
    weights: np.ndarray | None

    @property
    def root_weights(self) -> np.ndarray | float:
        """The square roots of the cells' weights, as a column."""
        return 1.0 if self.weights is None else np.sqrt(self.weights)[:, None]


class _ChunkResiduals(NamedTuple):
    """What the passes need of one chunk. It is made once, since linearising costs more than a product."""

    #: The cells' positions among all the cells.
    positions: np.ndarray
    views: list[_ViewResiduals]


class _Vectors(NamedTuple):
    """Two thin matrices for one view: V and C V on the way into a pass, X' S and K' S on the way out."""

    #: Has a row for each feature.
    features: np.ndarray
    #: Has a row for each known column.
    known: np.ndarray


class Components(NamedTuple):
    """The principal components, strongest first."""

    variances: np.ndarray
    #: Cells x components, each of variance 1 under the cells' weights.
    factors: np.ndarray
    #: For each view that has a feature in `masks`: those features' products with the factors.
    products: tuple[Products, ...]
    #: For each view: the features that were read. They include all those of a positive precision.
    masks: Sequence[np.ndarray]
    basis: Sequence[_Vectors]

    def regressions(self, baselines: Sequence[Baseline]) -> list[Regression | None]:
        """Regress the views on the factors, without a pass. A feature that was not read gets no loadings."""
        regressions: list[Regression | None] = [None] * len(baselines)
        read_views = [v for v, mask in enumerate(self.masks) if mask.any()]
        for v, products in zip(read_views, self.products, strict=True):
            of_read = regression_from(baselines[v].only(self.masks[v]), products)
            # Products from all cells can explain more than a feature's variance in the sample, which set its
            # weight. The few cells that have such a feature would then be placed far out.
            explained = np.square(of_read.loadings).sum(axis=1) + TINY
            share = np.minimum(of_read.baseline.residual_variance / explained, 1)
            loadings = np.zeros((len(self.masks[v]), of_read.loadings.shape[1]), np.float32)
            loadings[self.masks[v]] = of_read.loadings * np.sqrt(share)[:, None]
            regressions[v] = replace(of_read, baseline=baselines[v], loadings=loadings)
        return regressions

    def factors_of(self, problem: Problem, pool: Pool) -> np.ndarray:
        """Return the factors of any cells that have the same views."""
        task = partial(_factors_of_new_chunk, basis=self.basis)
        views = _cut_views(problem.views, self.masks)
        return np.vstack(over_cells(task, problem.sources, views, problem.design, pool, share=1))

    def with_products_of(self, problem: Problem, baselines: Sequence[Baseline], pool: Pool) -> Self:
        """Take the products from all of a problem's cells, of which the components' cells are a sample.

        The regressions' loadings are then the covariance of all cells times the sample's axes, which is one
        more step of the iteration. The sums are scaled to the sample's weight, which the baselines have.
        """
        task = partial(_products_of_new_chunk, basis=self.basis)
        views = _cut_views(problem.views, self.masks)
        of_all = over_cells(task, problem.sources, views, problem.design, pool, share=0.3)
        masses = [baseline.mass for baseline, mask in zip(baselines, self.masks, strict=True) if mask.any()]
        scaled = []
        for view, mass, products in zip(views, masses, of_all, strict=True):
            weights = np.ones(problem.n_cells) if view.cell_weight is None else view.cell_weight
            share = mass / weights[problem.sources[view.source].present].sum(dtype=float)
            scaled.append(Products(*(share * sums for sums in products)))
        return self._replace(products=tuple(scaled))


def _view_residuals(table: Table) -> _ViewResiduals:
    values = linearised(table)
    # The indices of an uncut view are the source's, so shortening them would only add a copy.
    if table.view.columns is not None:
        values = with_short_indices(values)
    return _ViewResiduals(
        cells=table.cells,
        values=values,
        known=baseline_columns(table),
        weights=table.view.cell_weight,
    )


def _chunk_residuals(chunk: Chunk) -> _ChunkResiduals:
    return _ChunkResiduals(chunk.index, [_view_residuals(table) for table in chunk.tables()])


def _scores(chunk: _ChunkResiduals, basis: Sequence[_Vectors], *, weighted: bool) -> np.ndarray:
    """Return the sum over the views of (X - K C) V, with `weighted` times W^(1/2) too."""
    n_vectors = basis[0].known.shape[1]
    scores = np.zeros((len(chunk.positions), n_vectors), np.float32)
    for view, vectors in zip(chunk.views, basis, strict=True):
        view_scores = multiply(view.values, vectors.features)[:, :n_vectors] - view.known @ vectors.known
        if weighted:
            view_scores = view.root_weights * view_scores
        scores[view.cells] += view_scores
    return scores


def _transposed_products(chunk: _ChunkResiduals, scores: np.ndarray) -> tuple[_Vectors, ...]:
    """Return X' S and K' S for each view, where S is W^(1/2) times the scores."""
    products = []
    for view in chunk.views:
        weighted = view.root_weights * scores[view.cells]
        products.append(_Vectors(multiply(view.values, weighted, transposed=True), view.known.T @ weighted))
    return tuple(products)


def _start_products(chunk: _ChunkResiduals, factors: np.ndarray) -> tuple[_Vectors, ...]:
    return _transposed_products(chunk, factors[chunk.positions])


def _covariance_products(chunk: _ChunkResiduals, basis: Sequence[_Vectors]) -> tuple[_Vectors, ...]:
    return _transposed_products(chunk, _scores(chunk, basis, weighted=True))


def _factors_and_products(
    chunk: _ChunkResiduals, basis: Sequence[_Vectors]
) -> tuple[list[np.ndarray], tuple[Products, ...]]:
    """The factors are in a list, since a sum over chunks joins lists end to end."""
    factors = _scores(chunk, basis, weighted=False)
    products = (
        Products.of(view.values, view.known, view.weights, factors[view.cells]) for view in chunk.views
    )
    return [factors], tuple(products)


def _factors_of_new_chunk(chunk: Chunk, basis: Sequence[_Vectors]) -> list[np.ndarray]:
    return [_scores(_chunk_residuals(chunk), basis, weighted=False)]


def _products_of_new_chunk(chunk: Chunk, basis: Sequence[_Vectors]) -> tuple[Products, ...]:
    return _factors_and_products(_chunk_residuals(chunk), basis)[1]


def _own_noise(
    cells: Cells, baselines: Sequence[Baseline], precisions: np.ndarray, sources: Collection[int]
) -> OwnNoise | None:
    """Describe the noise of these sources' features. `precisions` are those of all the views, end to end."""
    if not sources:
        return None
    variances = []
    features = []
    spans = spans_of(source.n_features for source in cells.problem.sources)
    for view, baseline in zip(cells.problem.views, baselines, strict=True):
        share = (view.source in sources) * baseline.mass / cells.n_cells
        variances.append(share * baseline.residual_variance)
        features.append(np.arange(spans[view.source].start, spans[view.source].stop)[view.selector])
    _, numbers = np.unique(np.concatenate(features), return_inverse=True)
    return OwnNoise(precisions * np.concatenate(variances), numbers)


def _features_to_keep(precision: np.ndarray) -> np.ndarray:
    """Return a mask of the features with a positive precision, or of all if cutting would not pay."""
    is_used = precision > 0
    if is_used.mean() > _MAX_SHARE_TO_CUT:
        return np.ones_like(is_used)
    return is_used


def _cut_views(views: Sequence[View], masks: Sequence[np.ndarray]) -> list[View]:
    """Cut each view to the features under its mask, and drop the views that have none left."""
    return [view.only(mask) for view, mask in zip(views, masks, strict=True) if mask.any()]


def principal_components(
    cells: Cells,
    baselines: Sequence[Baseline],
    precisions: Sequence[np.ndarray],
    q: int,
    seed: int,
    *,
    start: np.ndarray | None = None,
    most_passes: float = np.inf,
    without_noise: Collection[int] = (),
) -> Components:
    """Return the first q principal components of the views' residuals from their baselines.

    `precisions` holds the weights of each view's features. `start` is a guess at the factors, which saves
    passes. `most_passes` limits the Krylov iteration. The sources in `without_noise` have each feature's own
    noise left out of the covariance, as `numerics/own_noise.py` describes.
    """
    masks = [_features_to_keep(precision) for precision in precisions]
    cells = cells.with_cut_views(_cut_views(cells.problem.views, masks))
    baselines = [baseline.only(mask) for baseline, mask in zip(baselines, masks, strict=True) if mask.any()]
    spans = spans_of(len(baseline.mean) for baseline in baselines)
    kept_precisions = np.concatenate(precisions)[np.concatenate(masks)]
    root_precisions = np.sqrt(kept_precisions).astype(np.float32)[:, None]
    chunks = cells.map(_chunk_residuals)

    def basis_of(vectors: np.ndarray) -> list[_Vectors]:
        """Multiply vectors over all the features by P^(1/2), and lay them out for a pass."""
        scaled = vectors * root_precisions
        return [
            _Vectors(aligned(scaled[span]), baseline.coefficients @ scaled[span])
            for baseline, span in zip(baselines, spans, strict=True)
        ]

    def covariance_with_scores(products: Sequence[_Vectors]) -> np.ndarray:
        """Return A' scores / n, from the sums of `_transposed_products`."""
        covariance = np.empty((len(root_precisions), products[0].known.shape[1]), np.float32)
        for baseline, product, span in zip(baselines, products, spans, strict=True):
            covariance[span] = baseline.covariance(product.features, product.known)
            covariance[span] *= baseline.mass / cells.n_cells
        covariance *= root_precisions
        return covariance

    def covariance_times(vectors: np.ndarray) -> np.ndarray:
        return covariance_with_scores(cells.sum_over(chunks, _covariance_products, basis_of(vectors)))

    if start is None:
        start = np.zeros((cells.n_cells, 0))
    start_vectors = covariance_with_scores(cells.sum_over(chunks, _start_products, start))
    own_noise = _own_noise(cells, baselines, kept_precisions, without_noise)
    variances, axes = top_eigenpairs(covariance_times, start_vectors, q, seed, most_passes, own_noise)

    variances = np.maximum(variances, _LEAST_COMPONENT_VARIANCE * variances[0] + TINY)
    basis = basis_of((axes / np.sqrt(variances)).astype(np.float32))
    factors_by_chunk, products = cells.sum_over(chunks, _factors_and_products, basis)
    chunks.clear()  # frees the linearised values before the factors are copied
    return Components(variances, np.vstack(factors_by_chunk), products, masks, basis)
