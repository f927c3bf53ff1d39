"""Batch effects that differ by cell state, as a fit stores them and applies them to cells.

A batch's coefficients on the features move all its cells alike, which is too rigid. So the part of them that
the loadings can express is first handed back to the factors (`absorbed_by`). Cell i then has the raw factors

    h_i = u_i + sum_b sum_k r_ik t_bk.

Here b runs over the cell's levels, one in each batch column, r_ik is the cell's share in state k, and t_bk is
the shift of level b in that state. The aligned factors u_i are the result. `shifts.py` learns t.

Throughout this folder, `levels` holds an array for each batch column. It gives each cell's level, as a row
of the alignment's arrays.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..data.design import Design
from ..data.problem import Problem
from ..likelihood.parameters import Parameters
from ..linear.axes import AXES_ROWS

#: Fits of format version 1 do not say how many cells each state has, so each is taken to have this many.
ASSUMED_STATE_SIZE = 30.0
#: Steps that take one cell's shift away. They are fixed, so that no cell's result hangs on a stopping rule.
APPLY_STEPS = 4
#: The floor of a cell's log share in a state, beside its largest. Less would underflow in products.
LEAST_LOG_SHARE = -40


def unit(rows: np.ndarray) -> np.ndarray:
    """Scale each row to length 1."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.maximum(lengths, 1e-20)  # a row of zeros stays zero


def groups(levels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each value of an integer array, smallest first, with the positions that hold it."""
    order = np.argsort(levels, kind="stable")
    boundaries = np.flatnonzero(np.diff(levels[order])) + 1
    for positions in np.split(order, boundaries):
        yield int(levels[positions[0]]), positions


@dataclass(frozen=True, eq=False)
class Alignment:
    """The cell states, and each batch level's shift in each of them.

    Factors and shifts are in the solver's basis. The levels of all batch columns are numbered in one run.
    """

    #: A cell's position is (u - origin) @ metric. States are compared with the direction of that position.
    origin: np.ndarray
    metric: np.ndarray
    #: States x factors: each state's direction, as a unit vector.
    directions: np.ndarray
    #: A cell's share in a state falls by the factor e for this much less cosine similarity.
    bandwidth: float
    #: States x factors: the mean of each state's aligned factors.
    means: np.ndarray
    #: Levels x factors: the part of the level's coefficients that the loadings can express.
    absorbed: np.ndarray
    #: Levels x states: the level's prior log odds of each state. They are zero, except in format version 1.
    log_odds: np.ndarray
    #: Levels x states x factors: the shifts t.
    shifts: np.ndarray
    #: Levels x factors: the mean shift of the level's cells.
    mean_shifts: np.ndarray
    #: How many cells each state has.
    sizes: np.ndarray | float = ASSUMED_STATE_SIZE
    #: Per level: whether its effect could not be told from biology. Fits before release 0.3.0 do not say.
    ambiguous: np.ndarray | None = None

    def positions(self, factors: np.ndarray) -> np.ndarray:
        """Return the cells' coordinates in the space in which states are defined."""
        return (factors - self.origin) @ self.metric

    def shares_at(self, positions: np.ndarray, log_odds: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the cells x states shares r, a softmax of cosine similarity / bandwidth + log odds."""
        logits = unit(positions) @ (self.directions.T / np.float32(self.bandwidth)) + log_odds
        logits -= logits.max(axis=1, keepdims=True)
        np.maximum(logits, LEAST_LOG_SHARE, out=logits)
        shares = np.exp(logits, out=logits)
        return shares / shares.sum(axis=1, keepdims=True)

    def shares(self, aligned: np.ndarray, levels: Sequence[np.ndarray]) -> np.ndarray:
        """Return the cells x states shares r, from the cells' aligned factors."""
        log_odds = sum(self.log_odds[column] for column in levels)
        return self.shares_at(self.positions(aligned), log_odds)

    def centres(self, positions: np.ndarray) -> np.ndarray:
        """Return each state's mean direction among these cells, which is a step of soft spherical k-means."""
        return unit(self.shares_at(positions).T @ unit(positions))

    def shift(self, shares: np.ndarray, levels: Sequence[np.ndarray]) -> np.ndarray:
        """Return each cell's shift, sum_b sum_k r_ik t_bk."""
        shift = np.zeros((len(shares), len(self.origin)), np.float32)
        for column in levels:
            for level, cells in groups(column):
                shift[cells] += shares[cells] @ self.shifts[level]
        return shift

    def apply(self, factors: np.ndarray, levels: Sequence[np.ndarray]) -> np.ndarray:
        """Return the aligned factors u, from the solver's factors. No cell's result depends on other cells.

        A cell's shift depends on its shares, and those depend on u. So u = h - shift(u) is solved by
        fixed-point iteration, which starts from the mean shift of the cell's levels.
        """
        result = np.empty_like(factors)
        for top in range(0, len(factors), AXES_ROWS):
            block = slice(top, top + AXES_ROWS)
            block_levels = [column[block] for column in levels]
            raw = factors[block] + sum(self.absorbed[column] for column in block_levels)
            aligned = raw - sum(self.mean_shifts[column] for column in block_levels)
            for _ in range(APPLY_STEPS):
                aligned = raw - self.shift(self.shares(aligned, block_levels), block_levels)
            result[block] = aligned
        return result

    def with_levels(self, absorbed: np.ndarray) -> Self:
        """Return a copy with a new level for each row of `absorbed`. The new levels have no shifts yet."""

        def with_zero_rows(array: np.ndarray) -> np.ndarray:
            zeros = np.zeros((len(absorbed), *array.shape[1:]), np.float32)
            return np.concatenate([array, zeros])

        return replace(
            self,
            absorbed=np.concatenate([self.absorbed, absorbed]),
            log_odds=with_zero_rows(self.log_odds),
            shifts=with_zero_rows(self.shifts),
            mean_shifts=with_zero_rows(self.mean_shifts),
        )

    def with_states(self, directions: np.ndarray) -> Self:
        """Return a copy with new, empty states, in which each level has its mean shift."""
        n_new = len(directions)
        sizes = np.broadcast_to(self.sizes, len(self.means))
        new_shifts = np.repeat(self.mean_shifts[:, None], n_new, axis=1)
        return replace(
            self,
            directions=np.concatenate([self.directions, directions], dtype=np.float32),
            means=np.pad(self.means, ((0, n_new), (0, 0))),
            sizes=np.pad(sizes, (0, n_new)),
            log_odds=np.pad(self.log_odds, ((0, 0), (0, n_new))),
            shifts=np.concatenate([self.shifts, new_shifts], axis=1),
        )


class Absorbed(NamedTuple):
    """The batch levels' coefficients, split into the part that the loadings can express and the rest.

    In lengths and inner products, each feature counts by its weight times the likelihood's mean curvature.
    That measures it against its noise.
    """

    #: Levels x factors: the factors that best stand in for each level's coefficients.
    factors: np.ndarray
    #: Levels x levels: the inner products of the rest, which lies outside the span of the loadings.
    outside: np.ndarray
    #: Each level's number of cells.
    sizes: np.ndarray
    #: The expected squared length of one cell's noise, which is the sum of the features' weights.
    noise: float
    #: One feature's mean part in `noise`.
    noise_per_feature: float
    #: Factors x factors: the inner products of the loadings' columns.
    curvature: np.ndarray
    #: The number of factors over the number of features, and at most 1.
    spanned_share: float


def absorbed_by(
    parameters: Parameters, problem: Problem, terms: np.ndarray, curvature: np.ndarray, precision: np.ndarray
) -> Absorbed:
    """Split the coefficients of the design's terms that the mask `terms` selects.

    A batch's coefficients e soak up its mix of cell types along with its technical effect. Handing that part
    back to the factors lets the states tell the two apart. It is the ridge regression

        f = (B' W B + P)^-1 B' W e

    on the loadings B. W holds the features' weights times `curvature`, and P the factors' prior `precision`.
    """
    assert problem.design is not None
    loadings = parameters.loadings
    effects = parameters.effects[:, terms]
    weights = parameters.weight * curvature
    weighted_loadings = loadings.T * weights
    factor_curvature = weighted_loadings @ loadings
    factors = np.linalg.solve(factor_curvature + np.diag(precision), weighted_loadings @ effects)
    root_weights = np.sqrt(weights).astype(np.float32)
    residuals = (effects - loadings @ factors.astype(np.float32)) * root_weights[:, None]

    # The problem's matrix has zeros for a column that `screen.py` spared, so the cells are counted afresh.
    sizes = Design.of(problem.design.variables).matrix.sum(axis=0)[terms]
    noise = float(parameters.weight.sum())
    n_weighted = int(np.count_nonzero(parameters.weight))
    n_features = sum(source.n_features for source in problem.sources)
    return Absorbed(
        factors=factors.T.astype(np.float32),
        outside=residuals.T @ residuals,
        sizes=sizes.astype(float),
        noise=noise,
        noise_per_feature=noise / max(n_weighted, 1),
        curvature=factor_curvature,
        spanned_share=min(parameters.n_comps / n_features, 1),
    )


def batch_levels(design: Design) -> list[np.ndarray]:
    """Return, for each batch column, each cell's level. The levels of all columns are numbered in one run."""
    levels = []
    first_level = np.int64(0)  # not a Python int, which would take on the codes' narrow type
    for variable in design.variables:
        if variable.is_batch:
            levels.append(variable.values + first_level)
            first_level += variable.width
    return levels
