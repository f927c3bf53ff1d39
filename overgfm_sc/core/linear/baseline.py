"""Each view's features explained without factors: means, variances, and the drift with depth."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..data.depth import MAX_SIZE_FACTOR
from ..data.design import BATCH_VARIANCE, known_columns
from ..data.problem import Problem
from ..data.views import View
from ..execution.cells import Cells
from ..execution.chunks import Table
from ..numerics.sparse_rows import Rows, thinning_slopes, with_values

#: The least share of its variance that is taken for a Gaussian feature's noise. With less, one feature would
#: take a factor for itself. Logs of counts get more: a marker is noisy even in the cells that express it.
NOISE_FLOOR, LOG_NOISE_FLOOR = 0.02, 0.4
#: Features that are regressed at once, which bounds the scratch memory of thousands of batches.
BLOCK_FEATURES = 2048


@dataclass(frozen=True, eq=False)
class Baseline:
    """A view's linearised values, explained without factors. Cells count by their weights."""

    n_cells: int
    #: Of the known columns [1, offset, design].
    gram: np.ndarray
    mean: np.ndarray
    #: Known columns x features.
    coefficients: np.ndarray
    #: About the mean and the offset alone, and about all the coefficients.
    variance: np.ndarray
    residual_variance: np.ndarray

    @property
    def mass(self) -> float:
        """The sum of the cells' weights."""
        return max(float(self.gram[0, 0]), 1e-30)

    @property
    def noise(self) -> np.ndarray:
        """The residual variance, kept above zero for a feature that the design explains."""
        return np.maximum(self.residual_variance, NOISE_FLOOR * self.variance)

    def only(self, keep: np.ndarray | slice) -> Self:
        """That of some features."""
        per_feature = self.mean, self.coefficients, self.variance, self.residual_variance
        return type(self)(self.n_cells, self.gram, *(own[..., keep] for own in per_feature))

    def covariance(self, with_values: np.ndarray, with_known: np.ndarray) -> np.ndarray:
        """Of the residuals with anything, from its products with the values and with the known columns."""
        covariance = self.coefficients.T.astype(np.float32, copy=False) @ with_known.astype(np.float32)
        np.subtract(with_values, covariance, out=covariance, casting="same_kind")
        return np.divide(covariance, self.mass, out=covariance)


def on_known(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Regress on the intercept and the design. The offset's row is left at zero."""
    terms = np.delete(np.arange(len(gram)), 1)
    ridged = gram[np.ix_(terms, terms)]
    ridged[np.diag_indices(len(terms))] += np.where(terms > 0, 1 / BATCH_VARIANCE, 1e-30)
    return np.insert(np.linalg.solve(ridged, cross[terms]), 1, 0, axis=0)


def linearised(table: Table) -> sparse.csr_array:
    """Values that are roughly linear in the factors, and still sparse."""
    view, x = table.view, table.values
    if view.family == "poisson":
        size = None if view.offset is None else np.exp(view.offset).clip(1 / MAX_SIZE_FACTOR, MAX_SIZE_FACTOR)
        return replace(view, family="gaussian", transform="log1p", size=size).values(x)
    return x if view.trials is None else with_values(x, x.data / view.trials[x.indices])


def baseline_columns(table: Table) -> sparse.csr_array:
    """What `Baseline.coefficients` multiply."""
    offset = table.view.offset
    return known_columns(table.values.shape[0], table.design, 0 if offset is None else offset)


def _depth_drift(table: Table) -> np.ndarray:
    """How fast each feature's sum of log1p(x / size) grows with log depth, found by thinning.

    Dropping one read in a large number k loses x / k (g(x) - g(x - 1)) on average, and shrinks the
    size factor by 1 / k. No regression on depth is involved, so a type's own depth is not mistaken for it.
    """
    view, (n_cells, n_features) = table.view, table.values.shape
    if view.size is None or view.transform != "log1p":
        return np.zeros(0)
    weights = np.ones(n_cells, np.float32) if view.cell_weight is None else view.cell_weight
    thinning_slopes(
        Rows.of(table.values), view.size.astype(np.float32), weights, slopes := np.zeros(n_features)
    )
    return slopes


class _Moments(NamedTuple):
    """Of the known columns with themselves, and the `Table.sums` of the linearised values."""

    n_cells: int
    gram: sparse.csr_array
    sums: np.ndarray
    by_term: sparse.csr_array
    drift: np.ndarray


def _moments(table: Table) -> _Moments:
    known, sums = baseline_columns(table), replace(table, values=linearised(table)).sums
    return _Moments(known.shape[0], known.T @ table.weighted(known), *sums, _depth_drift(table))


def _regress(
    gram: sparse.csr_array, sums: np.ndarray, by_term: sparse.csr_array, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, given the offset's, and the residual sum of squares."""
    coefficients, left = np.empty((gram.shape[0], len(slope)), np.float32), np.empty(len(slope))
    dense = gram.toarray()
    for first in range(0, len(slope), BLOCK_FEATURES):
        block = slice(first, first + BLOCK_FEATURES)
        cross = np.vstack([sums[1:, block], by_term[:, block].toarray()])
        own = on_known(dense, cross - np.outer(dense[:, 1], slope[block]))
        own[1] = slope[block]
        coefficients[:, block], left[block] = (
            own,
            sums[0, block] - np.einsum("lj,lj->j", own, 2 * cross - gram @ own),
        )
    return coefficients, np.maximum(left, 1e-9 * sums[0] + 1e-30)


def _baseline(problem: Problem, view: View, moments: _Moments) -> Baseline:
    n_cells, gram, sums, by_term, drift = moments
    mass = max(gram[0, 0], 1e-30)
    mean = sums[1] / mass
    slope = {"gaussian": np.ones_like(mean), "poisson": 0 * mean, "binomial": mean * (1 - mean)}[view.family]
    if len(drift):
        slope = drift / mass
    coefficients, left = _regress(gram, sums, by_term, slope)
    about_mean = _regress(gram[:2, :2], sums, by_term[:0], slope)[1] if by_term.shape[0] else left
    variance = np.where(problem.varies(view), about_mean / mass, 1)
    if n_cells < (found := problem.scans[view.source]).n_present:  # a sample may miss a feature's few values
        reach = (found.high - found.low)[view.selector] if view.transform == "identity" else 1
        variance = np.maximum(variance, np.square(reach) / found.n_present * (view.family == "gaussian"))
    return Baseline(n_cells, gram.toarray(), mean, coefficients, variance, left / mass)


def fit_baselines(cells: Cells) -> list[Baseline]:
    """One for each view."""
    sums = cells.sum(lambda chunk: tuple(map(_moments, chunk.tables())))
    return [_baseline(cells.problem, *pair) for pair in zip(cells.problem.views, sums, strict=True)]
