"""Cells that are held in memory and visited many times, a chunk to a task.

A task is a pure function of one chunk. The statistics that tasks return are summed in the chunks' order, so
the result does not depend on which thread ran which task.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, cast

import numpy as np

from ..data.problem import Problem
from ..data.views import View
from .chunks import Chunk, Plan, plan_chunks
from .threads import Pool

P = ParamSpec("P")
R = TypeVar("R")
#: Statistics that `add` can sum.
Sums = TypeVar("Sums")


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
    """A problem's cells in chunks, with the threads that visit them."""

    def __init__(self, problem: Problem, pool: Pool) -> None:
        self.problem = problem
        self.n_cells = problem.n_cells
        self.pool = pool
        self._plans = list(plan_chunks(problem.sources, problem.views, problem.design, problem.density))

    @cached_property
    def _chunks(self) -> list[Chunk]:
        return [plan.read(self.problem.sources) for plan in self._plans]

    def with_cut_views(self, views: Sequence[View]) -> Self:
        """Return the cells under some of the problem's views, which may be cut to fewer features.

        The views are taken as they are, already centred. The problem's `spans` do not describe them.
        """
        return type(self)(replace(self.problem, views=views), self.pool)

    def keep_tables(self) -> Self:
        """Transform the values once, for many passes. A chunk's other features are dropped as it is read."""

        def with_tables(plan: Plan) -> Chunk:
            chunk = plan.read(self.problem.sources)
            return replace(chunk, matrices=(), kept=chunk.tables())

        self._chunks = list(self.pool.in_order(partial(with_tables, plan) for plan in self._plans))
        return self

    def map(self, task: Callable[Concatenate[Chunk, P], R], /, *args: P.args, **options: P.kwargs) -> list[R]:
        """Return task(chunk, *args) for each chunk, in their order."""
        return list(self.pool.in_order(partial(task, chunk, *args, **options) for chunk in self._chunks))

    def sum(self, task: Callable[Concatenate[Chunk, P], Sums], /, *args: P.args, **options: P.kwargs) -> Sums:
        """Sum task(chunk, *args) over the chunks."""
        return self.sum_over(self._chunks, task, *args, **options)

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
