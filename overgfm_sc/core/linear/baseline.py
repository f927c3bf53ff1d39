"""The baseline of a view: what explains its features without any factors.

A feature's linearised values x are modelled on the known columns [1, offset, design], as

    x = intercept + slope offset + design effects + residual.

The intercept and the effects come from a ridge regression under the cells' weights. The slope is not
regressed, because cell types differ in depth, and a regression would take those differences away. It follows
from the view's family, or from thinning. The PCA and the regressions on factors work on the residuals.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..data.depth import MAX_SIZE_FACTOR
from ..data.design import known_columns
from ..data.problem import Problem
from ..data.scan import Scan
from ..data.views import View
from ..execution.cells import Cells
from ..execution.chunks import Chunk, Table
from ..numerics.guards import TINY
from ..numerics.sparse_rows import Rows, thinning_slopes, with_values

#: The least share of its variance that is taken for a Gaussian feature's noise. With less, one feature would
#: take a factor for itself.
NOISE_FLOOR = 0.02
#: The same for logs of counts. It is higher, because a marker is noisy even in the cells that express it.
LOG_NOISE_FLOOR = 0.4
#: Features that are regressed at once, which bounds the scratch memory of thousands of batches.
BLOCK_FEATURES = 2048
#: A residual sum of squares is a difference, which rounding can make negative. It is held above this share
#: of the raw sum of squares.
_LEAST_RESIDUAL_SHARE = 1e-9
#: The position of the offset among the known columns.
_OFFSET = 1


@dataclass(frozen=True, eq=False)
class Baseline:
    """The fit of a view's linearised values on the known columns. Cells count by their weights throughout."""

    #: The number of cells that have the view.
    n_cells: int
    #: The Gram matrix of the known columns [1, offset, design].
    gram: np.ndarray
    #: Per design term: the prior variance of its effect, whose inverse is the term's ridge.
    term_variances: np.ndarray
    #: Per feature.
    mean: np.ndarray
    #: Known columns x features.
    coefficients: np.ndarray
    #: Per feature: the variance that the intercept and the offset leave. It is 1 for a constant feature.
    variance: np.ndarray
    #: Per feature: the variance that all the known columns leave.
    residual_variance: np.ndarray

    @property
    def mass(self) -> float:
        """The sum of the cells' weights."""
        return max(float(self.gram[0, 0]), TINY)

    @property
    def noise(self) -> np.ndarray:
        """The residual variance, kept above zero for a feature that the design explains."""
        return np.maximum(self.residual_variance, NOISE_FLOOR * self.variance)

    def only(self, keep: np.ndarray | slice) -> Self:
        """Return the baseline of the features that `keep` selects."""
        return replace(
            self,
            mean=self.mean[keep],
            coefficients=self.coefficients[:, keep],
            variance=self.variance[keep],
            residual_variance=self.residual_variance[keep],
        )

    def on_known(self, cross: np.ndarray) -> np.ndarray:
        """Regress other responses on the intercept and the design, with the same cells, weights and ridge.

        `cross` holds the responses' weighted products with the known columns. The result has its shape, and
        zeros in the offset's row.
        """
        return _solve_ridge(self.gram, cross, self.term_variances)

    def covariance(self, with_values: np.ndarray, with_known: np.ndarray) -> np.ndarray:
        """Return the covariance of the residuals with any columns H, as features x columns in float32.

        For the values X, the known columns K and the cells' weights W, pass X' W H and K' W H. The result is
        (X - K coefficients)' W H / mass.
        """
        covariance = self.coefficients.T.astype(np.float32, copy=False) @ with_known.astype(np.float32)
        np.subtract(with_values, covariance, out=covariance, casting="same_kind")
        return np.divide(covariance, self.mass, out=covariance)


def _solve_ridge(gram: np.ndarray, cross: np.ndarray, term_variances: np.ndarray) -> np.ndarray:
    """Return the coefficients of a ridge regression on the intercept and the design.

    `gram` is that of the known columns, and `cross` holds their products with the responses. A term's
    penalty is the inverse of its prior variance, and the intercept has none. The offset takes no part, and
    its row of the result is zero.
    """
    regressors = np.delete(np.arange(len(gram)), _OFFSET)
    ridged = gram[np.ix_(regressors, regressors)]
    ridged[np.diag_indices(len(regressors))] += np.append(TINY, 1 / term_variances)
    coefficients = np.linalg.solve(ridged, cross[regressors])
    return np.insert(coefficients, _OFFSET, 0, axis=0)


def linearised(table: Table) -> sparse.csr_array:
    """Return the table's values on a scale that is roughly linear in the factors, and still sparse.

    Poisson counts become log1p(x / size), and Binomial counts become shares of their trials. Gaussian values
    stay as they are.
    """
    view = table.view
    values = table.values
    if view.family == "poisson":
        size = None
        if view.offset is not None:
            size = np.exp(view.offset).clip(1 / MAX_SIZE_FACTOR, MAX_SIZE_FACTOR)
        log_view = replace(view, family="gaussian", transform="log1p", size=size)
        return log_view.values(values)
    if view.trials is not None:
        return with_values(values, values.data / view.trials[values.indices])
    return values


def baseline_columns(table: Table) -> sparse.csr_array:
    """Return the known columns [1, offset, design] of the table's cells. A missing offset is zero."""
    offset = 0 if table.view.offset is None else table.view.offset
    return known_columns(table.values.shape[0], table.design, offset)


def _depth_drift(table: Table) -> np.ndarray:
    """Return how fast each feature's weighted sum of g(x) = log1p(x / size) grows with log depth.

    The rate comes from thinning. If one read in a large number k is dropped, g falls by
    x / k (g(x) - g(x - 1)) on average. The size factor shrinks by 1 / k too, which gives x / k g'(x) back.
    No regression on depth is involved, so a cell type's depth is not mistaken for drift.

    The result is empty for a view with any other transform.
    """
    view = table.view
    if view.size is None or view.transform != "log1p":
        return np.zeros(0)
    n_cells, n_features = table.values.shape
    weights = np.ones(n_cells, np.float32) if view.cell_weight is None else view.cell_weight
    drift = np.zeros(n_features)
    thinning_slopes(Rows.of(table.values), view.size.astype(np.float32), weights, drift)
    return drift


class _Moments(NamedTuple):
    """The weighted sums over cells from which one view's baseline follows."""

    n_cells: int
    #: The Gram matrix of the known columns.
    gram: sparse.csr_array
    #: Three rows: the linearised values' sums of x^2, of x, and of x times the offset.
    column_sums: np.ndarray
    #: Design terms x features: the products of the two.
    by_term: sparse.csr_array
    #: The result of `_depth_drift`.
    drift: np.ndarray


def _table_moments(table: Table) -> _Moments:
    known = baseline_columns(table)
    column_sums, by_term = replace(table, values=linearised(table)).sums
    return _Moments(
        n_cells=known.shape[0],
        gram=known.T @ table.weighted(known),
        column_sums=column_sums,
        by_term=by_term,
        drift=_depth_drift(table),
    )


def _chunk_moments(chunk: Chunk) -> tuple[_Moments, ...]:
    return tuple(_table_moments(table) for table in chunk.tables())


def _regress(
    moments: _Moments, slopes: np.ndarray, term_variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients, given the slopes on the offset, and each feature's residual sum of squares.

    For the coefficients b, the Gram matrix G and the known columns' products c with x, that sum is
    |x|^2 - b' (2 c - G b).
    """
    n_features = len(slopes)
    gram = moments.gram.toarray()
    raw_squares = moments.column_sums[0]
    coefficients = np.empty((len(gram), n_features), np.float32)
    residual_squares = np.empty(n_features)
    for first in range(0, n_features, BLOCK_FEATURES):
        block = slice(first, first + BLOCK_FEATURES)
        cross = np.vstack([moments.column_sums[1:, block], moments.by_term[:, block].toarray()])
        # What is regressed is x - slope offset.
        cross_less_offset = cross - np.outer(gram[:, _OFFSET], slopes[block])
        block_coefficients = _solve_ridge(gram, cross_less_offset, term_variances)
        block_coefficients[_OFFSET] = slopes[block]
        coefficients[:, block] = block_coefficients
        explained = np.einsum("lj,lj->j", block_coefficients, 2 * cross - moments.gram @ block_coefficients)
        residual_squares[block] = raw_squares[block] - explained
    return coefficients, np.maximum(residual_squares, _LEAST_RESIDUAL_SHARE * raw_squares + TINY)


def _offset_slopes(view: View, mean: np.ndarray) -> np.ndarray:
    """Return how fast each feature's linearised values grow with the offset, by the view's family."""
    if view.family == "poisson":  # `linearised` has already divided by exp(offset)
        return np.zeros_like(mean)
    if view.family == "binomial":  # the derivative of expit, where it equals the mean
        return mean * (1 - mean)
    return np.ones_like(mean)


def _one_cell_variance(view: View, scan: Scan) -> np.ndarray | float:
    """Return about the variance, over all cells, of a feature in which a single cell differs from the rest.

    That cell differs by the feature's range, or by about 1 on a transformed scale.
    """
    if view.transform == "identity":
        return np.square((scan.high - scan.low)[view.selector]) / scan.n_present
    return 1 / scan.n_present


def _baseline(problem: Problem, view: View, moments: _Moments) -> Baseline:
    mass = max(moments.gram[0, 0], TINY)
    mean = moments.column_sums[1] / mass
    slopes = moments.drift / mass if len(moments.drift) else _offset_slopes(view, mean)
    coefficients, residual_squares = _regress(moments, slopes, problem.term_variances)

    squares_about_mean = residual_squares
    if problem.design is not None:
        without_design = moments._replace(gram=moments.gram[:2, :2], by_term=moments.by_term[:0])
        _, squares_about_mean = _regress(without_design, slopes, term_variances=np.zeros(0))
    variance = np.where(problem.varies(view), squares_about_mean / mass, 1)
    scan = problem.scans[view.source]
    if view.family == "gaussian" and moments.n_cells < scan.n_present:
        # A sample may miss the few cells that have a feature, which must not get a variance of zero.
        variance = np.maximum(variance, _one_cell_variance(view, scan))

    return Baseline(
        n_cells=moments.n_cells,
        gram=moments.gram.toarray(),
        term_variances=problem.term_variances,
        mean=mean,
        coefficients=coefficients,
        variance=variance,
        residual_variance=residual_squares / mass,
    )


def fit_baselines(cells: Cells) -> list[Baseline]:
    """Return the baseline of each view, from one pass over the cells."""
    problem = cells.problem
    moments_by_view = cells.sum(_chunk_moments)
    return [
        _baseline(problem, view, moments)
        for view, moments in zip(problem.views, moments_by_view, strict=True)
    ]
