"""Turn a fit's axes into programs, each of which stands for one thing.

The low-rank term is U S V', with white factors U and orthonormal weighted loadings V. Any R with R R' = I
splits it into activities U S R and loadings V R, so that an activity is a cell's fitted expression summed
over the program's features. Activities may be correlated, as those of related types are.

A program raises some features in some cells. So R leaves as little as it can below zero, of U S^1/2 R and
V S^1/2 R together. Either side alone is not enough: a response that half of the cells show is symmetric in U.
R does not change the total sum of squares, so this is the same as maximising the sum of squares above zero.

K types span only K - 1 centred axes, and the commonest would become the others' baseline. So R may have
one more column than it has rows. It is called the rotation in either case.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..linear.axes import LEAST_SCALE, Basis, covariance_of
from ..linear.noise import noise_edge
from ..numerics.guards import TINY_DOUBLE

#: An axis is signal if its variance is this multiple of the noise's edge. Noise alone can overshoot the edge
#: by a few percent, with a few hundred cells and features.
SIGNAL_OVER_EDGE = 1.1
#: The rotation is learnt from about this many cells, and as many features, which bounds its time.
PROGRAM_ROWS = 20_000
#: The search for the rotation takes at most this many steps.
PROGRAM_STEPS = 1000
#: It stops sooner when no entry of the rotation moves by this much.
PROGRAM_TOLERANCE = 2e-5
#: A further program must move this share of an axis from below zero to above. A duplicate moves nothing.
PROGRAM_GAIN = 0.02
#: Noise has half of its sum of squares above zero. A program with more than this share there is kept.
ONE_SIDED = 0.6
#: A program that is less one-sided is kept only if its variance is this multiple of the noise's edge.
CLEAR_OF_NOISE = 1.5


@dataclass(frozen=True, eq=False)
class Programs:
    """The linear maps from a fit's factors and loadings to those of its programs."""

    #: The mean of the factors.
    centre: np.ndarray
    #: Factors x programs: the activities are (factors - centre) @ to_activities.
    to_activities: np.ndarray
    #: Factors x programs: the programs' loadings are loadings @ to_loadings.
    to_loadings: np.ndarray

    def activities(self, factors: np.ndarray) -> np.ndarray:
        """Return the cells x programs activities."""
        return Basis(self.centre, self.to_activities).factors(factors, np.float32)

    def take(self, columns: np.ndarray) -> "Programs":
        """Return these programs, in this order."""
        return Programs(self.centre, self.to_activities[:, columns], self.to_loadings[:, columns])


class Features(NamedTuple):
    """The loadings of one view's features, measured against their noise."""

    #: Features x factors. Each row is scaled so that the feature's noise has the variance `noise`.
    loadings: np.ndarray
    noise: np.ndarray

    def over_noise(self, axes: np.ndarray, n_cells: int) -> np.ndarray:
        """Return the variance that each white axis explains, over the noise's edge (`linear/noise.py`)."""
        squares = np.square(self.loadings @ axes)
        variance = squares.sum(axis=0) + TINY_DOUBLE
        noise_of_features = self.noise @ squares / variance
        noise_of_cells = self.noise.sum() / n_cells
        return variance / noise_edge(noise_of_features, noise_of_cells)


def _stacked_loadings(features: list[Features]) -> np.ndarray:
    return np.vstack([modality.loadings for modality in features])


def _most_over_noise(features: list[Features], axes: np.ndarray, n_cells: int) -> np.ndarray:
    """Return each axis's variance over the noise's edge, in the modality in which it stands out most."""
    return np.max([modality.over_noise(axes, n_cells) for modality in features], axis=0)


def _nearest_orthonormal(matrix: np.ndarray) -> np.ndarray:
    """Return the polar factor: the nearest matrix with orthonormal rows or columns, whichever are fewer."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def _signal_axes(
    covariance: np.ndarray, features: list[Features], least_signal: float | None, n_cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the patterns P, with h = U P', and the scales S of the axes above the noise, strongest first."""
    variances, eigenvectors = np.linalg.eigh(covariance)
    patterns = eigenvectors * np.sqrt(np.maximum(variances, 0))
    if least_signal is not None:  # the embedding has tested its axes already
        signal = np.flatnonzero(variances >= least_signal)[::-1]
        return patterns[:, signal], np.sqrt(variances[signal])

    patterns = patterns[:, variances > (LEAST_SCALE**2) * variances.max()]
    _, scales, right = np.linalg.svd(_stacked_loadings(features) @ patterns, full_matrices=False)
    patterns = patterns @ right.T
    is_signal = _most_over_noise(features, patterns, n_cells) > SIGNAL_OVER_EDGE
    return patterns[:, is_signal], scales[is_signal]


def _sample_rows(rows: np.ndarray) -> np.ndarray:
    """Draw about `PROGRAM_ROWS` rows by their squared length, scaled to keep sums of squares unbiased."""
    if len(rows) <= PROGRAM_ROWS:
        return rows.astype(np.float32)
    squares = np.einsum("ik,ik->i", rows, rows, dtype=float)
    chance = np.minimum(PROGRAM_ROWS * squares / squares.sum(), 1)
    is_drawn = np.random.default_rng(0).random(len(rows)) < chance
    return (rows[is_drawn] / np.sqrt(chance[is_drawn, None])).astype(np.float32)


def _climb(rows: np.ndarray, rotation: np.ndarray, slope: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the R with R R' = I that locally maximises sum f(rows @ R), starting from `rotation`.

    f is convex, and `slope` is its derivative up to a factor. A convex function lies above its tangent, so
    the R nearest to the gradient is never worse than the R that gave the gradient. Nesterov's momentum speeds
    up these steps, and restarts when a step turns back.
    """
    ahead = rotation
    n_since_restart = 0
    for _ in range(PROGRAM_STEPS):
        gradient = rows.T @ slope(rows @ ahead.astype(np.float32))
        reached = _nearest_orthonormal(gradient.astype(float))
        if np.abs(reached - ahead).max() < PROGRAM_TOLERANCE:
            return reached
        step = reached - rotation
        if np.vdot(reached - ahead, step) > 0:
            n_since_restart += 1
        else:
            n_since_restart = 0
        momentum = n_since_restart / (n_since_restart + 3)
        ahead = _nearest_orthonormal(reached + momentum * step)
        rotation = reached
    return rotation


def _cube(values: np.ndarray) -> np.ndarray:
    return values * values * values


def _positive_part(values: np.ndarray) -> np.ndarray:
    return np.maximum(values, 0)


def _positive_squares(rows: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Return the sum of squares above zero of each column of rows @ rotation."""
    return np.square(_positive_part(rows @ rotation)).sum(axis=0)


def _find_rotation(
    cell_vectors: np.ndarray, feature_vectors: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return R, and the share of each program's sum of squares that lies above zero.

    The arguments are U and V, both with columns of length 1, and S.
    """
    feature_vectors = _sample_rows(feature_vectors)
    root_scales = np.sqrt(scales / scales.mean() / 2).astype(
        np.float32
    )  # so that an average axis has length 1
    rows = np.vstack([_sample_rows(cell_vectors), feature_vectors]) * root_scales

    # The start is the loadings' quartimax rotation. It is blind to signs, so each is then chosen apart.
    quartimax = _climb(feature_vectors, np.eye(len(scales)), _cube)
    is_upside_down = _positive_squares(rows, quartimax) < _positive_squares(rows, -quartimax)
    quartimax[:, is_upside_down] *= -1
    rotation = _climb(rows, quartimax, _positive_part)

    # Try one more program, which starts opposite to all the others, where a baseline type would lie.
    opposite = -rotation.sum(axis=1) / np.sqrt(len(rotation))
    wider = _climb(rows, _nearest_orthonormal(np.column_stack([rotation, opposite])), _positive_part)
    if _positive_squares(rows, wider).sum() > _positive_squares(rows, rotation).sum() + PROGRAM_GAIN:
        rotation = wider
    return rotation, _positive_squares(rows, rotation) / np.square(rows @ rotation).sum(axis=0)


def find_programs(factors: np.ndarray, features: list[Features], least_signal: float | None) -> Programs:
    """Return a fit's programs, strongest first. Their activities have the mean 0 and the variance 1.

    `features` has an item for each modality. `least_signal` is the variance below which an axis of `factors`
    is noise. If it is None, the axes are tested here.
    """
    n_cells = len(factors)
    centre, covariance = covariance_of(factors)
    patterns, scales = _signal_axes(covariance, features, least_signal, n_cells)
    if not len(scales):
        return Programs(centre, patterns, patterns)  # which have no columns

    whitening = np.linalg.pinv(patterns).T
    feature_vectors = _nearest_orthonormal(_stacked_loadings(features) @ patterns / scales)
    cell_vectors = Basis(centre, whitening / np.sqrt(n_cells)).factors(factors, np.float32)
    rotation, positive_shares = _find_rotation(cell_vectors, feature_vectors, scales)

    # Activities are U S R, divided by their standard deviations. The loadings are multiplied by those.
    mixing = scales[:, None] * rotation
    unmixing = rotation / scales[:, None]
    deviations = np.linalg.norm(mixing, axis=0)
    programs = Programs(centre, whitening @ mixing / deviations, patterns @ unmixing * deviations)

    axes = patterns @ (rotation / np.linalg.norm(rotation, axis=0))
    is_clear_of_noise = _most_over_noise(features, axes, n_cells) > CLEAR_OF_NOISE
    kept = np.flatnonzero((positive_shares > ONE_SIDED) | is_clear_of_noise)
    return programs.take(kept[np.argsort(-deviations[kept], kind="stable")])
