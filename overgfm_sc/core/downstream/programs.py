"""Turn a fit's axes into programs, each of which stands for one thing.

The low-rank term is U S V', with white factors U and orthonormal weighted loadings V. Any R with R R' = I
splits it into activities U S R and loadings V R, so that an activity is a cell's fitted expression summed
over the program's features. Activities may be correlated, as those of related types are.

A program raises some features in some cells. So R leaves as little as it can below zero, of U S^1/2 R and
V S^1/2 R together. Either side alone is not enough: a response that half of the cells show is symmetric in U.

K types span only K - 1 centred axes, and the commonest would become the others' baseline. So R may have
one more column than it has rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..likelihood.parameters import MIN_DISPERSION
from ..likelihood.poisson import MAX_LOG_RATE
from ..linear.axes import LEAST_SCALE, Basis, covariance_of
from ..linear.noise import noise_edge
from ..solvers.rank import EDGE_MARGIN

#: The rotation is learnt from about this many cells, and as many features.
PROGRAM_ROWS = 20_000
#: It stops after so many steps, or when none of its entries moves by more.
PROGRAM_STEPS, PROGRAM_TOLERANCE = 1000, 2e-5
#: A further program must move this share of an axis from below zero to above. A duplicate moves nothing.
PROGRAM_GAIN = 0.02
#: Noise lies half above zero. A program needs this share there, or to rise so far above the noise's edge.
ONE_SIDED, CLEAR_OF_NOISE = 0.6, 1.5


@dataclass(frozen=True, eq=False)
class Programs:
    """Both matrices are factors x programs. The fields' names are part of the stored format."""

    centre: np.ndarray
    to_activities: np.ndarray
    to_loadings: np.ndarray

    def activities(self, factors: np.ndarray) -> np.ndarray:
        return Basis(self.centre, self.to_activities).factors(factors, np.float32)

    def take(self, columns: np.ndarray) -> "Programs":
        return Programs(self.centre, self.to_activities[:, columns], self.to_loadings[:, columns])


class Features(NamedTuple):
    """One view of some features."""

    #: Each row is scaled so that the feature's noise has the variance `noise`.
    loadings: np.ndarray
    noise: np.ndarray

    def over_noise(self, axes: np.ndarray, n_cells: int) -> np.ndarray:
        """The variance that each white axis explains, over the edge of `linear/noise.py`."""
        squares = np.square(self.loadings @ axes)
        variance = squares.sum(axis=0) + 1e-300
        edge = noise_edge(self.noise @ squares / variance, self.noise.sum() / n_cells)
        return variance / edge


def against_noise(
    name: str, loadings: np.ndarray, intercepts: np.ndarray, dispersions: np.ndarray, weights: np.ndarray
) -> Features:
    """The fitted features of a named view. A count's precision is taken at its typical mean."""
    precision = 1 / np.maximum(dispersions, MIN_DISPERSION)
    if name == "counts":
        precision = 1 / (np.exp(np.minimum(-intercepts - dispersions / 2, MAX_LOG_RATE)) + dispersions)
    elif name == "binary":
        precision = expit(intercepts) * expit(-intercepts)
    used = (weights > 0) & loadings.any(axis=1)
    return Features(loadings[used] * np.sqrt(precision * weights)[used, None], weights[used])


def _polar(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def _signal_axes(
    covariance: np.ndarray, features: list[Features], least_signal: float | None, n_cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """The patterns P of the axes above the noise, with h = U P', and their scales S."""
    variances, axes = np.linalg.eigh(covariance)
    patterns = axes * np.sqrt(np.maximum(variances, 0))
    if least_signal is not None:  # the embedding's own test
        above = np.flatnonzero(variances >= least_signal)[::-1]
        return patterns[:, above], np.sqrt(variances[above])
    patterns = patterns[:, variances > (LEAST_SCALE**2) * variances.max()]
    _, scales, turn = np.linalg.svd(np.vstack([own.loadings for own in features]) @ patterns, False)
    patterns = patterns @ turn.T
    is_above = np.max([own.over_noise(patterns, n_cells) for own in features], axis=0) > EDGE_MARGIN
    return patterns[:, is_above], scales[is_above]


def _thinned(rows: np.ndarray) -> np.ndarray:
    """Rows drawn by their squared length, and scaled so that sums of squares keep their means."""
    squares = np.einsum("ik,ik->i", rows, rows, dtype=float)
    if len(rows) <= PROGRAM_ROWS:
        return rows.astype(np.float32)
    chance = np.minimum(PROGRAM_ROWS * squares / squares.sum(), 1)
    drawn = np.random.default_rng(0).random(len(rows)) < chance
    return (rows[drawn] / np.sqrt(chance[drawn, None])).astype(np.float32)


def _climb(rows: np.ndarray, frame: np.ndarray, slope: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Raise the sum of a convex function of rows @ frame, over frames with orthonormal rows.

    The frame nearest to the gradient is never worse. Nesterov's momentum restarts when a step turns back.
    """
    ahead, run = frame, 0
    for _ in range(PROGRAM_STEPS):
        reached = _polar((rows.T @ slope(rows @ ahead.astype(np.float32))).astype(float))
        if np.abs(reached - ahead).max() < PROGRAM_TOLERANCE:
            return reached
        run = run + 1 if np.vdot(reached - ahead, reached - frame) > 0 else 0
        ahead, frame = _polar(reached + run / (run + 3) * (reached - frame)), reached
    return frame


def _above_zero(values: np.ndarray) -> np.ndarray:
    return np.maximum(values, 0)


def _positive(rows: np.ndarray, frame: np.ndarray) -> np.ndarray:
    return np.square(_above_zero(rows @ frame)).sum(axis=0)


def _frame(cells: np.ndarray, features: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R, and the share of each of its columns that lies above zero, from U, V and S."""
    features = _thinned(features)
    rows = np.vstack([_thinned(cells), features]) * np.sqrt(scales / scales.mean() / 2).astype(np.float32)
    # Quartimax is blind to signs, so no program starts upside down.
    start = _climb(features, np.eye(rows.shape[1]), lambda values: values * values * values)
    start *= np.where(_positive(rows, start) < _positive(rows, -start), -1, 1)
    frame = _climb(rows, start, _above_zero)
    rest = -frame.sum(axis=1) / np.sqrt(len(frame))
    wider = _climb(rows, _polar(np.column_stack([frame, rest])), _above_zero)
    if _positive(rows, wider).sum() > _positive(rows, frame).sum() + PROGRAM_GAIN:
        frame = wider
    return frame, _positive(rows, frame) / np.square(rows @ frame).sum(axis=0)


def find_programs(factors: np.ndarray, features: list[Features], least_signal: float | None) -> Programs:
    """Activities have mean 0 and variance 1, and the program that explains most comes first.

    `features` has an item for each modality. Without `least_signal`, the axes are tested here.
    """
    n_cells, (centre, covariance) = len(factors), covariance_of(factors)
    patterns, scales = _signal_axes(covariance, features, least_signal, n_cells)
    if not len(scales):
        return Programs(centre, patterns, patterns)
    whitening = np.linalg.pinv(patterns).T
    weighted = np.vstack([own.loadings for own in features]) @ patterns
    cells = Basis(centre, whitening / np.sqrt(n_cells)).factors(factors, np.float32)
    frame, one_sided = _frame(cells, _polar(weighted / scales), scales)

    mixing = scales[:, None] * frame
    spread, unmixing = np.linalg.norm(mixing, axis=0), frame / scales[:, None]
    found = Programs(centre, whitening @ mixing / spread, patterns @ unmixing * spread)
    axes = patterns @ (frame / np.linalg.norm(frame, axis=0))
    strength = np.max([own.over_noise(axes, n_cells) for own in features], axis=0)
    kept = np.flatnonzero((one_sided > ONE_SIDED) | (strength > CLEAR_OF_NOISE))
    return found.take(kept[np.argsort(-spread[kept], kind="stable")])
