"""Cells that are held in memory and visited many times, each chunk with a state of its own.

A task is a pure function of one chunk and that chunk's state. It returns the new state and statistics,
which are summed in the chunks' order, so the result does not depend on which thread ran which task.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Concatenate, ParamSpec, Self, TypeAlias, TypeVar, cast

import numpy as np

from ..data.problem import Problem
from ..data.views import View
from .chunks import Chunk, Plan, plan_chunks
from .threads import Pool

P = ParamSpec("P")
R = TypeVar("R")
#: What a chunk holds between two tasks: mostly its cells' factors.
State = TypeVar("State")
#: Statistics that `add` can sum.
Sums = TypeVar("Sums")
Task: TypeAlias = Callable[Concatenate[Chunk, State, P], tuple[object, Sums]]


def add(total: Any, part: Any) -> Any:
    """Sum statistics: arrays and numbers in float64, tuples by item, lists end to end.

    None stands for no total yet, and for a statistic that was not asked for.
    """
    if isinstance(part, tuple):
        items = (add(None if total is None else total[k], item) for k, item in enumerate(part))
        return getattr(part, "_make", tuple)(items)
    if total is None:
        return part.astype(float) if isinstance(part, np.ndarray) else copy(part)
    total += part
    return total


class Cells:
    def __init__(self, problem: Problem, pool: Pool) -> None:
        self._plans = list(plan_chunks(problem.sources, problem.views, problem.design, problem.density))
        # Each task knows what the last one left.
        self._states: list[Any] = [None] * len(self._plans)
        self.problem, self.n_cells, self.pool = problem, problem.n_cells, pool

    @cached_property
    def _chunks(self) -> list[Chunk]:
        return [plan.read(self.problem.sources) for plan in self._plans]

    def with_views(self, views: Sequence[View]) -> Self:
        """For some of the problem's views, which may be cut to fewer features."""
        return type(self)(replace(self.problem, views=views), self.pool)

    def keep_tables(self) -> Self:
        """Transform the values once, for many passes. A chunk's other features are dropped as it is read."""

        def kept(plan: Plan) -> Chunk:
            chunk = plan.read(self.problem.sources)
            return replace(chunk, matrices=(), kept=chunk.tables())

        self._chunks = list(self.pool.in_order(partial(kept, plan) for plan in self._plans))
        return self

    def run(self, task: Task[State, P, Sums], /, *args: P.args, **options: P.kwargs) -> Sums:
        """Call task(chunk, state, *args) on every chunk; keep the states and sum the statistics."""
        total = None
        calls = (
            partial(task, chunk, self._states[k], *args, **options) for k, chunk in enumerate(self._chunks)
        )
        for k, (state, statistics) in enumerate(self.pool.in_order(calls)):
            self._states[k] = state
            total = add(total, statistics)
        self.pool.progress.tick()
        return cast("Sums", total)

    def sum(self, task: Callable[Concatenate[Chunk, P], Sums], /, *args: P.args, **options: P.kwargs) -> Sums:
        """The same for a task that needs no state."""
        return self.run(lambda chunk, state: (state, task(chunk, *args, **options)))

    def map(self, task: Callable[Concatenate[Chunk, P], R], /, *args: P.args, **options: P.kwargs) -> list[R]:
        """Return task(chunk, *args) for each chunk, in their order."""
        return list(self.pool.in_order(partial(task, chunk, *args, **options) for chunk in self._chunks))

    def sum_over(
        self,
        items: Sequence[R],
        task: Callable[Concatenate[R, P], Sums],
        /,
        *args: P.args,
        **options: P.kwargs,
    ) -> Sums:
        """Sum task(item, *args) over the items that `map` has made, one for each chunk."""
        total = None
        for statistics in self.pool.in_order(partial(task, item, *args, **options) for item in items):
            total = add(total, statistics)
        self.pool.progress.tick()
        return cast("Sums", total)

    def set_factors(self, factors: np.ndarray) -> None:
        self._states = [factors[chunk.index] for chunk in self._chunks]

    @property
    def factors(self) -> np.ndarray:
        """The states, while those are the factors."""
        return np.vstack(self._states)
