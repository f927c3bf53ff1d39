"""The test of each principal axis against noise, and the variance that the embedding then gives it.

An axis has unit vectors v over features and u over cells. Its features hold the noise t = sum v_j^2 t_j,
where t_j is a feature's variance, and its cells the noise g = sum u_i^2 g_i, where g_i is a cell's part of
the total variance. Noise alone gives such an axis a variance of at most about (sqrt(t) + sqrt(g))^2. For even
noise that is the Marchenko-Pastur edge. The sums also catch an axis that is one feature, or one cell.

Axes are tested strongest first, each against the variance that the stronger ones have left.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.design import known_columns
from ..execution.cells import Cells
from ..execution.chunks import Chunk
from ..numerics.guards import TINY
from ..numerics.sparse_products import residual_squares
from .baseline import baseline_columns
from .regression import Regression

#: Weaker axes that are real count as noise too, so the edge comes out high. Shrinkage takes the spectrum of
#: the noise to be only this share as wide.
NOISE_WIDTH = 0.9
#: The most of a feature's noise that stronger axes are taken to have removed with them. Where they span
#: more of a panel, its features were picked as markers, and what each shows alone is signal too.
MAX_LEVERAGE = 0.15
#: The share of its variance that noise keeps. Data without any signal thus still gets its principal axes.
NOISE_KEPT = 1e-3


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The principal axes of one modality within the span of some factors, strongest first."""

    #: White factors x axes.
    rotation: np.ndarray
    #: The factors as they were given x axes.
    axes: np.ndarray
    #: Per axis: the variance that the modality has along it.
    variance: np.ndarray
    #: Per axis: the most variance that noise alone would give it.
    edge: np.ndarray
    #: Per axis: the variance after shrinkage.
    signal: np.ndarray
    #: The weighted variance of all the features, noise included.
    total: float

    @property
    def kept(self) -> np.ndarray:
        """The variance that each axis has in the embedding."""
        return self.signal + NOISE_KEPT * self.variance

    @property
    def is_signal(self) -> np.ndarray:
        return self.variance > self.edge


def noise_edge(of_features: np.ndarray | float, of_cells: np.ndarray | float) -> np.ndarray:
    """Return (sqrt(t) + sqrt(g))^2, for the noise t of an axis's features and the noise g of its cells."""
    return (np.sqrt(of_features) + np.sqrt(of_cells)) ** 2 + TINY


def _shrunken_variance(variance: float, t: float, g: float) -> float:
    """Return an axis's variance times the squared cosine between it and the true axis (Paul, 2007).

    In the spiked covariance model, a true variance s is observed as s + t + g + t g / s, and s is the larger
    root of that equation. The variance times the squared cosine is then (s + t) (1 - t g / s^2). An axis for
    which there is no root is noise, and gets zero. Throughout, t g is scaled by the square of `NOISE_WIDTH`.
    """
    excess = variance - t - g
    product = NOISE_WIDTH**2 * t * g
    if excess <= 2 * np.sqrt(product):
        return 0.0
    s = (excess + np.sqrt(max(excess**2 - 4 * product, 0))) / 2
    return float((s + t) * (1 - product / s**2))


def _weights_and_squares(
    chunk: Chunk, coefficients: Sequence[np.ndarray], grams: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return two columns: each cell's weight, and its sum of squared residuals times their precisions.

    Both are zero for a cell that lacks the views.
    """
    weights = np.zeros(len(chunk.index))
    squares = np.zeros(len(chunk.index))
    for table, view_coefficients, gram in zip(chunk.tables(), coefficients, grams, strict=True):
        view = table.view
        known = baseline_columns(table)
        weights[table.cells] = 1 if view.cell_weight is None else view.cell_weight
        squares[table.cells] += residual_squares(table.values, known, view_coefficients, view.weight, gram)
    return [np.column_stack([weights, squares])]


def _of_cells(
    cells: Cells, regressions: Sequence[Regression], factors: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's share u_i^2 of each axis, as axes x cells, and its part g_i of the variance."""
    views = []
    coefficients = []
    grams = []
    for view, regression in zip(cells.problem.views, regressions, strict=True):
        is_used = np.asarray(view.weight) > 0
        if not is_used.any():
            continue
        used_view = view.only(is_used)
        used_coefficients = np.ascontiguousarray(regression.baseline.coefficients[:, is_used])
        views.append(used_view)
        coefficients.append(used_coefficients)
        grams.append((used_coefficients * used_view.weight) @ used_coefficients.T)
    weights, squares = np.vstack(cells.with_cut_views(views).sum(_weights_and_squares, coefficients, grams)).T
    weights /= regressions[0].baseline.mass

    design = cells.problem.design
    known = known_columns(len(factors), None if design is None else design.matrix, 0)
    # The scores on each axis have the weighted variance 1, so their weighted squares sum to 1.
    shares = np.square(axes.T @ (factors - known @ regressions[0].explained).T)
    shares *= weights
    return shares, weights * squares


def _test_axes(
    variances: np.ndarray,
    axis_loadings: np.ndarray,
    feature_variances: np.ndarray,
    cell_shares: np.ndarray,
    cell_variances: np.ndarray,
    *,
    is_log_ratio: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each axis's noise edge, and its variance after shrinkage.

    `axis_loadings` is axes x views x features, and `feature_variances` holds the t_j as views x features.
    `cell_shares` and `cell_variances` are as `_of_cells` returns them. After each axis, its signal is taken
    off the t_j and the g_i, in place.
    """
    n_features = feature_variances.shape[1]
    # The leverage is the share of a feature's noise that has been taken off along with the signal.
    leverage = np.zeros(n_features)
    if is_log_ratio:  # they sum to zero in each cell, which has already cost them one dimension
        leverage += 1 / max(n_features, 1)

    edge = np.zeros(len(variances))
    signal = np.zeros(len(variances))
    for k, variance in enumerate(variances):
        v = axis_loadings[k] / np.sqrt(variance)
        feature_noise = np.maximum(feature_variances, 0) / (1 - np.minimum(leverage, MAX_LEVERAGE))
        # Two views of one feature have the same noise, so their parts add before they are squared.
        t = np.square((v * np.sqrt(feature_noise)).sum(axis=0)).sum()
        g = max(cell_shares[k] @ cell_variances, 0)
        edge[k] = noise_edge(t, g)
        signal[k] = _shrunken_variance(variance, t, g)

        feature_variances -= signal[k] * np.square(v)
        cell_variances -= signal[k] * cell_shares[k]
        leverage += signal[k] / variance * np.square(v).sum(axis=0)
    return edge, signal


def spectrum(cells: Cells, regressions: Sequence[Regression], factors: np.ndarray) -> Spectrum:
    """Find one modality's principal axes within the span of the factors, and test each against noise.

    `regressions` are those of its views on the factors. The views cover the same features, and each view's
    weights are its features' precisions.
    """
    views = cells.problem.views
    precisions = np.array([view.weight for view in views])
    is_used = precisions.any(axis=0)
    precisions = precisions[:, is_used]

    # The loadings are on white factors, so the eigenvectors of their Gram matrix are the principal axes.
    loadings = np.array([regression.loadings[is_used] for regression in regressions])
    loadings = loadings * np.sqrt(precisions)[..., None]
    stacked = loadings.reshape(-1, loadings.shape[-1])
    variances, rotation = np.linalg.eigh(stacked.T @ stacked)
    variances = np.maximum(variances[::-1], TINY)
    rotation = rotation[:, ::-1]
    axes = regressions[0].whitening @ rotation

    residual_variances = [regression.baseline.residual_variance[is_used] for regression in regressions]
    feature_variances = precisions * residual_variances
    total = float(feature_variances.sum())
    cell_shares, cell_variances = _of_cells(cells, regressions, factors, axes)
    axis_loadings = (rotation.T @ stacked.T).reshape(len(variances), *precisions.shape)
    edge, signal = _test_axes(
        variances,
        axis_loadings,
        feature_variances,
        cell_shares,
        cell_variances,
        is_log_ratio=views[0].is_log_ratio,
    )
    return Spectrum(rotation=rotation, axes=axes, variance=variances, edge=edge, signal=signal, total=total)
