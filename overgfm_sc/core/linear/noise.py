"""The test of each principal axis against noise, and the variance that the embedding then gives it.

An axis has unit vectors v over features and u over cells. Its features hold the noise t = sum v_j^2 t_j,
where t_j is a feature's variance, and its cells the noise g = sum u_i^2 g_i, where g_i is a cell's part of
the total variance. Noise alone gives such an axis a variance of at most about (sqrt(t) + sqrt(g))^2. For even
noise that is the Marchenko-Pastur edge; the sums also catch an axis that is one feature, or one cell.

Axes are tested strongest first, each against the variance that the stronger ones have left.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.design import known_columns
from ..execution.cells import Cells
from ..execution.chunks import Chunk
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

    #: White factors x axes, and the factors as they were given x axes.
    rotation: np.ndarray
    axes: np.ndarray
    variance: np.ndarray
    edge: np.ndarray
    #: The variance after shrinkage.
    signal: np.ndarray
    #: Of all the features, noise included.
    total: float

    @property
    def kept(self) -> np.ndarray:
        """The variance in the embedding."""
        return self.signal + NOISE_KEPT * self.variance

    @property
    def is_signal(self) -> np.ndarray:
        return self.variance > self.edge


def noise_edge(of_features: np.ndarray | float, of_cells: np.ndarray | float) -> np.ndarray:
    return (np.sqrt(of_features) + np.sqrt(of_cells)) ** 2 + 1e-30


def _shrunk(variance: float, t: float, g: float) -> float:
    """The variance times the squared cosine between the axis and the true one (Paul, 2007).

    In the spiked covariance model, a true variance s shows as (s + t)(s + g) / s.
    """
    excess, product = variance - t - g, NOISE_WIDTH**2 * t * g
    if excess <= 2 * np.sqrt(product):
        return 0.0
    spike = (excess + np.sqrt(max(excess**2 - 4 * product, 0))) / 2
    return float((spike + t) * (1 - product / spike**2))


def _cell_variances(
    chunk: Chunk, coefficients: Sequence[np.ndarray], grams: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Each cell's weight, and its weighted sum of squared residuals. Both are zero if it lacks the views."""
    found = np.zeros((len(chunk.index), 2))
    for table, own, gram in zip(chunk.tables(), coefficients, grams, strict=True):
        squares = residual_squares(table.values, baseline_columns(table), own, table.view.weight, gram)
        found[table.cells, 0] = 1 if table.view.cell_weight is None else table.view.cell_weight
        found[table.cells, 1] += squares
    return [found]


def _of_cells(
    cells: Cells, regressions: Sequence[Regression], factors: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """u_i^2, as axes x cells, and g_i."""
    first, design, cut, coefficients = regressions[0], cells.problem.design, [], []
    for view, regression in zip(cells.problem.views, regressions, strict=True):
        if (used := np.asarray(view.weight) > 0).any():
            cut.append(view.only(used))
            coefficients.append(np.ascontiguousarray(regression.baseline.coefficients[:, used]))
    grams = [(own * view.weight) @ own.T for own, view in zip(coefficients, cut, strict=True)]
    weights, squares = np.vstack(cells.with_views(cut).sum(_cell_variances, coefficients, grams)).T
    weights /= first.baseline.mass
    known = known_columns(len(factors), None if design is None else design.matrix, 0)
    return np.square(axes.T @ (factors - known @ first.explained).T) * weights, weights * squares


def spectrum(cells: Cells, regressions: Sequence[Regression], factors: np.ndarray) -> Spectrum:
    """From the regressions of one modality's views on the factors. Each view's weights are its precisions."""
    precision = np.array([view.weight for view in cells.problem.views])
    used = precision.any(axis=0)
    precision = precision[:, used]
    loadings = np.array([own.loadings[used] for own in regressions]) * np.sqrt(precision)[..., None]
    flat = loadings.reshape(-1, loadings.shape[-1])
    variance, rotation = np.linalg.eigh(flat.T @ flat)
    variance, rotation = np.maximum(variance[::-1], 1e-30), rotation[:, ::-1]
    axes = regressions[0].whitening @ rotation

    of_features = precision * [own.baseline.residual_variance[used] for own in regressions]
    shares, of_cells = _of_cells(cells, regressions, factors, axes)
    total, (edge, signal) = float(of_features.sum()), np.zeros((2, len(variance)))
    # Log ratios sum to zero in each cell, which has already cost them one dimension.
    leverage = np.full(used.sum(), cells.problem.views[0].is_log_ratio / max(int(used.sum()), 1))
    for k, own in enumerate((rotation.T @ flat.T).reshape(len(variance), *precision.shape)):
        own /= np.sqrt(variance[k])
        noise = np.maximum(of_features, 0) / (1 - np.minimum(leverage, MAX_LEVERAGE))
        # Two views of one feature have the same noise, so their parts add before they are squared.
        t, g = np.square((own * np.sqrt(noise)).sum(axis=0)).sum(), max(shares[k] @ of_cells, 0)
        edge[k], signal[k] = noise_edge(t, g), _shrunk(variance[k], t, g)
        of_features -= signal[k] * np.square(own)
        of_cells -= signal[k] * shares[k]
        leverage += signal[k] / variance[k] * np.square(own).sum(axis=0)
    return Spectrum(rotation, axes, variance, edge, signal, total)
