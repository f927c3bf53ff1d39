"""Batch effects that differ by cell state, as a fit stores them.

A batch's intercepts move all its cells alike. Here a cell's factors are h_i = u_i + sum_k r_ik d_bk:
r_ik is its share in state k, and d_bk a shift for batch b in that state. u is the result. `shifts.py`
learns d.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..data.design import Design
from ..data.problem import Problem
from ..likelihood.parameters import Parameters
from ..linear.axes import AXES_ROWS

#: Enough cells in a state to measure a shift.
CELLS_PER_STATE = 30
#: Steps that take one cell's shift away. They are fixed, so that no cell's result hangs on a stopping rule.
APPLY_STEPS = 4


def unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-20)


def groups(levels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    order = np.argsort(levels, kind="stable")
    for cells in np.split(order, np.flatnonzero(np.diff(levels[order])) + 1):
        yield int(levels[cells[0]]), cells


@dataclass(frozen=True, eq=False)
class Alignment:
    """Arrays are in the solver's basis, with a row for each level of each batch column.

    The fields are stored with a fit under these names, so they are part of the format.
    """

    #: States are directions of (u - origin) @ metric.
    origin: np.ndarray
    metric: np.ndarray
    directions: np.ndarray
    bandwidth: float
    #: States x factors: where each state lies once batches are aligned.
    means: np.ndarray
    #: Levels x factors: the part of the level's intercepts that the loadings can express.
    absorbed: np.ndarray
    #: Levels x states (x factors). Only fits of format version 1 have odds other than even.
    log_odds: np.ndarray
    shifts: np.ndarray
    #: Levels x factors: the mean over the level's cells of their shift.
    mean_shifts: np.ndarray
    #: How many cells each state has. Format version 1 does not say.
    sizes: np.ndarray | float = float(CELLS_PER_STATE)
    #: Per level: whether its effect could not be told from biology. Earlier releases do not say.
    ambiguous: np.ndarray | None = None

    def positions(self, factors: np.ndarray) -> np.ndarray:
        return (factors - self.origin) @ self.metric

    def shares_at(self, positions: np.ndarray, log_odds: np.ndarray | float = 0.0) -> np.ndarray:
        logits = unit(positions) @ (self.directions.T / np.float32(self.bandwidth)) + log_odds
        logits -= logits.max(axis=1, keepdims=True)
        shares = np.exp(np.maximum(logits, -40, out=logits), out=logits)  # less would underflow in products
        return shares / shares.sum(axis=1, keepdims=True)

    def shares(self, aligned: np.ndarray, levels: Sequence[np.ndarray]) -> np.ndarray:
        return self.shares_at(self.positions(aligned), sum(self.log_odds[own] for own in levels))

    def centres(self, positions: np.ndarray) -> np.ndarray:
        """Each state's mean direction among these cells: a step of spherical k-means."""
        return unit(self.shares_at(positions).T @ unit(positions))

    def shift(self, shares: np.ndarray, levels: Sequence[np.ndarray]) -> np.ndarray:
        shift = np.zeros((len(shares), len(self.origin)), np.float32)
        for own in levels:
            for level, cells in groups(own):
                shift[cells] += shares[cells] @ self.shifts[level]
        return shift

    def apply(self, factors: np.ndarray, levels: Sequence[np.ndarray]) -> np.ndarray:
        """u from h, cell by cell. `levels` holds, for each batch column, each cell's row in the arrays."""
        result = np.empty_like(factors)
        for top in range(0, len(factors), AXES_ROWS):
            rows = slice(top, top + AXES_ROWS)
            own = [level[rows] for level in levels]
            raw = factors[rows] + sum(self.absorbed[level] for level in own)
            aligned = raw - sum(self.mean_shifts[level] for level in own)
            for _ in range(APPLY_STEPS):
                aligned = raw - self.shift(self.shares(aligned, own), own)
            result[rows] = aligned
        return result

    def with_levels(self, absorbed: np.ndarray) -> Self:
        """Append unshifted levels."""

        def grown(array: np.ndarray) -> np.ndarray:
            return np.concatenate([array, np.zeros((len(absorbed), *array.shape[1:]), np.float32)])

        return replace(
            self,
            absorbed=np.concatenate([self.absorbed, absorbed]),
            log_odds=grown(self.log_odds),
            shifts=grown(self.shifts),
            mean_shifts=grown(self.mean_shifts),
        )

    def with_states(self, directions: np.ndarray) -> Self:
        """Append empty states, in which each level has its mean shift."""
        n_new = len(directions)
        return replace(
            self,
            directions=np.concatenate([self.directions, directions], dtype=np.float32),
            means=np.pad(self.means, ((0, n_new), (0, 0))),
            sizes=np.pad(np.broadcast_to(self.sizes, len(self.means)), (0, n_new)),
            log_odds=np.pad(self.log_odds, ((0, 0), (0, n_new))),
            shifts=np.concatenate([self.shifts, np.repeat(self.mean_shifts[:, None], n_new, axis=1)], axis=1),
        )


class Absorbed(NamedTuple):
    """What batches' intercepts hold. Lengths are by the likelihood's mean curvature."""

    #: Levels x factors: the factors that best stand in for them.
    factors: np.ndarray
    #: Levels x levels: the inner products of the rest.
    outside: np.ndarray
    #: Each level's number of cells; the squared length of one cell's noise, and a feature's mean part in it.
    sizes: np.ndarray
    noise: float
    weight: float
    #: Factors x factors.
    curvature: np.ndarray
    #: The number of factors over that of features.
    spanned: float = 0.0


def absorbed_by(
    at: Parameters, problem: Problem, terms: np.ndarray, curvature: np.ndarray, precision: np.ndarray
) -> Absorbed:
    """For the design's terms under a mask.

    A batch's intercepts soak up its mix of cell types with its technical effect. Handing that part
    back to the factors lets the states tell the two apart.
    """
    assert problem.design is not None
    weights, effects = at.weight * curvature, at.effects[:, terms]
    weighted = at.loadings.T * weights
    factors = np.linalg.solve(weighted @ at.loadings + np.diag(precision), weighted @ effects)
    rest = (effects - at.loadings @ factors.astype(np.float32)) * np.sqrt(weights).astype(np.float32)[:, None]
    sizes, noise = (
        Design.of(problem.design.variables).matrix.sum(axis=0)[terms].astype(float),
        float(at.weight.sum()),
    )
    weight = noise / max(int(np.count_nonzero(at.weight)), 1)
    spanned = min(at.n_comps / sum(own.n_features for own in problem.sources), 1)
    return Absorbed(
        factors.T.astype(np.float32), rest.T @ rest, sizes, noise, weight, weighted @ at.loadings, spanned
    )


def batch_levels(design: Design) -> list[np.ndarray]:
    """For each batch column, each cell's position among the batch terms."""
    batches = [variable for variable in design.variables if variable.is_batch]
    starts = np.cumsum([0] + [variable.width for variable in batches])
    return [variable.values + start for variable, start in zip(batches, starts, strict=False)]
