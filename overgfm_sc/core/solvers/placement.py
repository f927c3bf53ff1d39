"""Place cells with the features' parameters fixed.

Each cell is a small concave problem of its own, with its own steps and its own end, so its place does
not hang on the cells beside it. Gaussian views are quadratic: they are read once, and give the start.
Count views are swept again only for the cells that have not settled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from ..._errors import FitError
from ..data.problem import Problem
from ..execution.chunks import Chunk, Table
from ..execution.passes import over_cells
from ..execution.threads import Pool
from ..likelihood.parameters import Parameters
from ..likelihood.sweep import Sweep
from ..numerics.lbfgs import MEMORY

#: A cell is placed when its next step promises less than this for each factor. That step is still taken.
#: A projection, which has no fit before it to pay for, goes on to the second number.
PLACEMENT_TOL, PROJECTION_TOL, PLACEMENT_MAX_ITER = 3e-2, 1e-5, 100
#: Wolfe's condition: a step is kept if the slope at its end is above minus this share of that at its start.
OVERSHOOT = 0.8
#: Curvatures cost two more products and change slowly, so they are renewed only this often.
CURVATURE_PERIOD = 5


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Row by row, as a column."""
    return np.einsum("ik,ik->i", first, second, dtype=float)[:, None]


class _Quadratic(NamedTuple):
    """The prior and the Gaussian views. A cell's gradient is pull - h (precision + sum of weight x gram)."""

    pull: np.ndarray
    #: Cells x views, and views x factors x factors.
    weights: np.ndarray
    grams: np.ndarray
    precision: np.ndarray

    def take(self, keep: np.ndarray) -> Self:
        return self._replace(pull=self.pull[keep], weights=self.weights[keep])

    def gradient(self, factors: np.ndarray) -> np.ndarray:
        pairs = zip(self.weights.T, self.grams, strict=True)
        return self.pull - factors * self.precision - sum(w[:, None] * (factors @ gram) for w, gram in pairs)

    @property
    def curvature(self) -> np.ndarray:
        return self.precision + self.weights @ np.einsum("vkk->vk", self.grams)

    def maximum(self) -> np.ndarray:
        """Exact if a cell has one weight in all views."""
        sizes = np.einsum("vkk->v", self.grams) + 1e-30
        values, axes = linalg.eigh(self.grams.sum(axis=0), np.diag(self.precision), check_finite=False)
        weight = self.weights @ (sizes / sizes.sum())
        return (self.pull @ axes / (1 + np.outer(weight, np.maximum(values, 0))) @ axes.T).astype(np.float32)


class _Pair(NamedTuple):
    """Per cell: a step, the fall in the gradient along it, and 1 / their product; 0 if it is unusable."""

    step: np.ndarray
    change: np.ndarray
    inverse: np.ndarray


def _quasi_newton(gradient: np.ndarray, curvature: np.ndarray, history: Sequence[_Pair]) -> np.ndarray:
    """The two loops of L-BFGS, for each cell apart."""
    direction, shares = gradient.astype(float), []
    for step, change, inverse in reversed(history):
        shares.append(inverse * _dot(step, direction))
        direction -= shares[-1] * change
    direction /= curvature
    for (step, change, inverse), share in zip(history, reversed(shares), strict=True):
        direction += (share - inverse * _dot(change, direction)) * step
    return direction.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Placer:
    sweep: Sweep
    gaussian: Sequence[bool]
    precision: np.ndarray
    tol: float

    @classmethod
    def of(cls, at: Parameters, precision: np.ndarray, tol: float) -> Self:
        return cls(Sweep.at(at, features=False, curvature=False), at.gaussian, precision, tol)

    def _quadratic(self, tables: Sequence[Table], n_cells: int) -> _Quadratic:
        q, own = len(self.precision), [v for v, gaussian in enumerate(self.gaussian) if gaussian]
        pull, weights = np.zeros((n_cells, q), np.float32), np.zeros((n_cells, len(own)), np.float32)
        grams = np.array([self.sweep.operands[v].gram[:q] for v in own], np.float32).reshape(-1, q, q)
        for k, v in enumerate(own):
            table, alone = tables[v], replace(self.sweep, operands=[self.sweep.operands[v]])
            pull += alone.over([table], np.zeros_like(pull)).cell_gradient
            weights[table.cells, k] = 1 if table.view.cell_weight is None else table.view.cell_weight
        return _Quadratic(pull, weights, grams, self.precision.astype(np.float32))

    def _derivatives(
        self, counts: Sequence[Table], quadratic: _Quadratic, factors: np.ndarray, *, curvature: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        gradient, diagonal = quadratic.gradient(factors), quadratic.curvature
        if counts:
            operands = [own for own, g in zip(self.sweep.operands, self.gaussian, strict=True) if not g]
            terms = Sweep(operands, False, curvature).over(counts, factors)
            gradient, diagonal = gradient + terms.cell_gradient, diagonal + terms.cell_curvature
        return gradient, diagonal

    def is_far(self, gradient: np.ndarray, step: np.ndarray) -> np.ndarray:
        return _dot(gradient, step)[:, 0] / 2 > self.tol * step.shape[1]

    def place(
        self, chunk: Chunk, only: np.ndarray | None = None, start: np.ndarray | None = None
    ) -> np.ndarray:
        """All the chunk's cells, or those under the mask `only`."""
        tables = [table if only is None else table.take(only) for table in chunk.tables()]
        quadratic = self._quadratic(tables, len(chunk.index) if only is None else int(only.sum()))
        counts = [table for table, gaussian in zip(tables, self.gaussian, strict=True) if not gaussian]
        factors = quadratic.maximum() if start is None else start
        gradient, curvature = self._derivatives(counts, quadratic, factors, curvature=True)
        if not np.isfinite(gradient).all():
            raise FitError("A cell's gradient is not finite. Look for extreme values, and remove them.")
        placed, live, length = factors.copy(), np.arange(len(factors)), np.ones((len(factors), 1), np.float32)
        history: list[_Pair] = []
        for n_steps in range(1, PLACEMENT_MAX_ITER):
            step = length * _quasi_newton(gradient, curvature, history)
            going = self.is_far(gradient, step) | self.is_far(gradient, length * gradient / curvature)
            placed[live] = factors + step * ~going[:, None]
            if not going.any():
                break
            if not going.all():
                live, factors, gradient, curvature, step, length = (
                    rows[going] for rows in (live, factors, gradient, curvature, step, length)
                )
                history = [_Pair(*(rows[going] for rows in pair)) for pair in history]
                counts, quadratic = [table.take(going) for table in counts], quadratic.take(going)

            renew = n_steps % CURVATURE_PERIOD == 0
            there, renewed = self._derivatives(counts, quadratic, factors + step, curvature=renew)
            before, after = _dot(gradient, step), _dot(there, step)
            kept = after > -OVERSHOOT * before
            change, fall = np.where(kept, gradient - there, 0), np.where(kept, before - after, 0)
            inverse = (fall > 1e-6 * before) / np.maximum(fall, 1e-300)
            history = [*history, _Pair(step, change, inverse)][-MEMORY:]
            factors, gradient = np.where(kept, factors + step, factors), np.where(kept, there, gradient)
            curvature = np.where(kept & renew, renewed, curvature)
            # A step that went too far is cut to where a straight slope would vanish.
            shorter = length * np.fmax(before / np.maximum(before - after, 1e-300), 0.1)
            length = np.where(kept, 1, shorter).astype(np.float32)
        return placed


def _placed(chunk: Chunk, placer: Placer, only: np.ndarray | None) -> list[np.ndarray]:
    only = None if only is None else only[chunk.index]
    return [placer.place(chunk, only)] if only is None or only.any() else []


def place_cells(
    problem: Problem, placer: Placer, pool: Pool, *, share: float, only: np.ndarray | None = None
) -> np.ndarray:
    """The factors of all the cells, or of those under the mask `only`."""
    task = partial(_placed, placer=placer, only=only)
    return np.vstack(over_cells(task, problem.sources, problem.views, problem.design, pool, share=share))
