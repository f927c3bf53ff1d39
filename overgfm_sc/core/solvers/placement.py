"""Place cells with the features' parameters fixed.

Each cell maximises its own weighted bound less h' P h / 2, which is a small concave problem. It has its own
steps and its own end, so a cell's place does not depend on the cells beside it. Gaussian views are quadratic
in h: they are read once, and give the start. Count views are swept again only for the cells that have not
settled.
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
from ..numerics.guards import TINY, TINY_DOUBLE
from ..numerics.lbfgs import MEMORY, PastStep, quasi_newton_step, row_dots

#: A cell is placed when its next step promises less than this for each factor. That step is still taken.
PLACEMENT_TOL = 3e-2
#: The same for a projection, which has no fit before it to pay for.
PROJECTION_TOL = 1e-5
#: A cell that has not settled after so many steps stays where it is.
MAX_STEPS = 100
#: A cell's curvature is measured again every so many steps, which few cells reach.
RENEWAL_PERIOD = 5
#: Wolfe's condition: a step is kept if the slope at its end is above minus this share of that at its start.
OVERSHOOT = 0.8
#: A step that went too far is cut to no less than this share of its length.
LEAST_SHORTENING = 0.1
#: A step tells the curvature only if the slope fell along it by this share, which is above rounding.
LEAST_FALL = 1e-6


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
        of_views = sum(weight[:, None] * (factors @ gram) for weight, gram in pairs)
        return self.pull - factors * self.precision - of_views

    @property
    def curvature(self) -> np.ndarray:
        return self.precision + self.weights @ np.einsum("vkk->vk", self.grams)

    def maximum(self) -> np.ndarray:
        """Solve all cells by one eigendecomposition, exactly if a cell has one weight in all views."""
        traces = np.einsum("vkk->v", self.grams) + TINY
        mean_weight = self.weights @ (traces / traces.sum())
        values, axes = linalg.eigh(self.grams.sum(axis=0), np.diag(self.precision), check_finite=False)
        along_axes = self.pull @ axes / (1 + np.outer(mean_weight, np.maximum(values, 0)))
        return (along_axes @ axes.T).astype(np.float32)


def _step(gradient: np.ndarray, curvature: np.ndarray, history: Sequence[PastStep]) -> np.ndarray:
    step = quasi_newton_step(gradient.astype(float), history, lambda rows: rows / curvature)
    return step.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Placer:
    """Finds the factors of a chunk's cells under some parameters."""

    sweep: Sweep
    #: For each view: whether it is Gaussian.
    gaussian: Sequence[bool]
    #: Per factor: the precision of the prior.
    precision: np.ndarray
    tol: float

    @classmethod
    def of(cls, parameters: Parameters, precision: np.ndarray, tol: float) -> Self:
        sweep = Sweep.at(parameters, features=False, curvature=False)
        return cls(sweep, parameters.gaussian, precision, tol)

    def _quadratic(self, tables: Sequence[Table], n_cells: int) -> _Quadratic:
        q = len(self.precision)
        gaussian_views = np.flatnonzero(self.gaussian).tolist()
        pull = np.zeros((n_cells, q), np.float32)
        weights = np.zeros((n_cells, len(gaussian_views)), np.float32)
        grams = np.zeros((len(gaussian_views), q, q), np.float32)
        for k, v in enumerate(gaussian_views):
            table = tables[v]
            operands = self.sweep.operands[v]
            pull += replace(self.sweep, operands=[operands]).over([table], np.zeros_like(pull)).cell_gradient
            weights[table.cells, k] = 1 if table.view.cell_weight is None else table.view.cell_weight
            grams[k] = operands.gram[:q]
        return _Quadratic(pull, weights, grams, self.precision.astype(np.float32))

    def _derivatives(
        self, count_tables: Sequence[Table], quadratic: _Quadratic, factors: np.ndarray, *, curvature: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's gradient, and the diagonal of its curvature if that is asked for."""
        gradient = quadratic.gradient(factors)
        if not count_tables:
            return gradient, quadratic.curvature
        operands = [self.sweep.operands[v] for v, is_gaussian in enumerate(self.gaussian) if not is_gaussian]
        terms = Sweep(operands, features=False, curvature=curvature).over(count_tables, factors)
        return gradient + terms.cell_gradient, quadratic.curvature + terms.cell_curvature

    def _promises_more(self, gradient: np.ndarray, step: np.ndarray) -> np.ndarray:
        return row_dots(gradient, step)[:, 0] / 2 > self.tol * step.shape[1]

    def place(self, chunk: Chunk, only: np.ndarray | None = None) -> np.ndarray:
        """Return the factors of all the chunk's cells, or of those under the mask `only`."""
        tables = [table if only is None else table.take(only) for table in chunk.tables()]
        quadratic = self._quadratic(tables, len(chunk.index) if only is None else int(only.sum()))
        count_tables = [table for table in tables if table.view.family != "gaussian"]
        factors = quadratic.maximum()
        gradient, curvature = self._derivatives(count_tables, quadratic, factors, curvature=True)
        if not np.isfinite(gradient).all():
            raise FitError("A cell's gradient is not finite. Look for extreme values, and remove them.")

        placed = factors.copy()
        # From here on, arrays have a row only for each cell that has not settled.
        unsettled = np.arange(len(factors))
        length = np.ones((len(factors), 1), np.float32)
        history: list[PastStep] = []
        for n_steps in range(1, MAX_STEPS):
            step = length * _step(gradient, curvature, history)
            plain_step = length * gradient / curvature
            goes_on = self._promises_more(gradient, step) | self._promises_more(gradient, plain_step)
            placed[unsettled] = np.where(goes_on[:, None], factors, factors + step)
            if not goes_on.any():
                break
            if not goes_on.all():
                per_cell = unsettled, factors, gradient, curvature, step, length
                unsettled, factors, gradient, curvature, step, length = (rows[goes_on] for rows in per_cell)
                history = [past.take(goes_on) for past in history]
                count_tables = [table.take(goes_on) for table in count_tables]
                quadratic = quadratic.take(goes_on)

            renews = n_steps % RENEWAL_PERIOD == 0
            trial = factors + step
            trial_gradient, trial_curvature = self._derivatives(
                count_tables, quadratic, trial, curvature=renews
            )
            slope_before = row_dots(gradient, step)
            slope_after = row_dots(trial_gradient, step)
            is_kept = slope_after > -OVERSHOOT * slope_before
            slope_fall = np.where(is_kept, slope_before - slope_after, 0)
            inverse = (slope_fall > LEAST_FALL * slope_before) / np.maximum(slope_fall, TINY_DOUBLE)
            past = PastStep(step, np.where(is_kept, gradient - trial_gradient, 0), inverse)
            history = [*history, past][-MEMORY:]

            factors = np.where(is_kept, trial, factors)
            gradient = np.where(is_kept, trial_gradient, gradient)
            curvature = np.where(is_kept & renews, trial_curvature, curvature)
            # A step that went too far is cut to where a straight slope would vanish.
            shortening = slope_before / np.maximum(slope_before - slope_after, TINY_DOUBLE)
            length = np.where(is_kept, 1, length * np.fmax(shortening, LEAST_SHORTENING)).astype(np.float32)
        return placed


def _place_chunk(chunk: Chunk, placer: Placer, only: np.ndarray | None) -> list[np.ndarray]:
    if only is None:
        return [placer.place(chunk)]
    in_chunk = only[chunk.index]
    return [placer.place(chunk, in_chunk)] if in_chunk.any() else []


def place_cells(
    problem: Problem, placer: Placer, pool: Pool, *, share: float, only: np.ndarray | None = None
) -> np.ndarray:
    """Return the factors of all the cells, or of those under the mask `only`, from one pass over them."""
    task = partial(_place_chunk, placer=placer, only=only)
    return np.vstack(over_cells(task, problem.sources, problem.views, problem.design, pool, share=share))
