"""All the chunks of a fit, and the threads or workers that visit them.

The engine touches cells only through `Cells.run`. A task is a pure function of one chunk and that
chunk's state; it returns the new state and statistics, which are summed in the chunks' order. The
result therefore does not depend on who ran which task, and a lost task can be run again.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from .chunks import Chunk, boundaries, join
from .parameters import spans_of
from .sources import Source, is_dask, read_rows
from .threads import Pool
from .views import View

Task = Callable[..., tuple[Any, Any]]


class Cells(Protocol):
    n_cells: int

    def run(self, task: Task, *args: Any) -> Any:
        """Call task(chunk, state, *args) on every chunk; keep the states and sum the statistics."""

    def sample(self, keep: np.ndarray, rows: int) -> "Cells":
        """The cells under a mask, in chunks of about `rows`. States must be arrays, a row per cell."""


def add(total: Any, part: Any) -> Any:
    """Sum statistics: arrays and numbers in float64, dicts and tuples by item, lists end to end."""
    if isinstance(part, dict):
        return {key: add(None if total is None else total[key], item) for key, item in part.items()}
    if isinstance(part, tuple):
        return tuple(add(None if total is None else total[k], item) for k, item in enumerate(part))
    if total is None:
        return part.astype(float) if isinstance(part, np.ndarray) else copy(part)
    total += part
    return total


def plan_chunks(
    sources: Sequence[Source], views: Sequence[View], design: sparse.csr_array | None, *, rereads: bool
) -> Iterator[tuple[Chunk, list[np.ndarray | slice]]]:
    """Each chunk without its matrices, and the rows of each source that belong in it."""
    edges = boundaries(sources, 0 if design is None else design.shape[1], rereads=rereads)
    for start, stop in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        present, rows = zip(*(source.locate(start, stop) for source in sources), strict=True)
        run = slice(start, stop)
        own_design = None if design is None else design[run]
        yield Chunk(np.arange(start, stop), present, (), [v.take(run) for v in views], own_design), list(rows)


def sample_groups(indices: Sequence[np.ndarray], keep: np.ndarray, rows: int) -> list[np.ndarray]:
    """Which chunks pool their sampled cells into one new chunk."""
    counts = np.array([keep[index].sum() for index in indices])
    used = np.flatnonzero(counts)
    group = (np.cumsum(counts) - counts)[used] // rows
    return np.split(used, np.flatnonzero(np.diff(group)) + 1)


def take_sample(chunk: Chunk, state: np.ndarray, keep: np.ndarray) -> tuple[Chunk, np.ndarray]:
    return chunk.take(keep), state[keep]


def join_samples(*parts: tuple[Chunk, np.ndarray]) -> tuple[Chunk, np.ndarray]:
    return join([chunk for chunk, _ in parts]), np.concatenate([state for _, state in parts])


class LocalCells:
    """Chunks in this process's memory or on its disk. With no pool, the calling thread does the work."""

    def __init__(self, chunks: Sequence[Chunk], states: Iterable[Any], pool: Pool | None = None) -> None:
        self._chunks, self._states, self._pool = chunks, list(states), pool
        self.n_cells = sum(len(chunk.index) for chunk in chunks)

    @classmethod
    def open(
        cls,
        sources: Sequence[Source],
        views: Sequence[View],
        design: sparse.csr_array | None,
        pool: Pool,
        *,
        hold: bool,
    ) -> "LocalCells":
        """With `hold` the fitted columns are read once; without it, on every visit."""
        chunks = []
        sources = [
            _computed(source, pool) if hold and is_dask(source.matrix) else source for source in sources
        ]
        for chunk, rows in plan_chunks(sources, views, design, rereads=not hold):
            readers = [partial(read_rows, s.matrix, r, s.columns) for s, r in zip(sources, rows, strict=True)]
            chunks.append(replace(chunk, matrices=readers))
        if hold:
            chunks = list(_in_order(pool, (chunk.loaded for chunk in chunks)))
        return cls(chunks, [None] * len(chunks), pool)

    def run(self, task: Task, *args: Any) -> Any:
        total = None
        calls = (partial(task, chunk, self._states[k], *args) for k, chunk in enumerate(self._chunks))
        for k, (state, statistics) in enumerate(_in_order(self._pool, calls)):
            self._states[k] = state
            total = add(total, statistics)
        return total

    def sample(self, keep: np.ndarray, rows: int) -> "LocalCells":
        def gather(group: np.ndarray) -> tuple[Chunk, np.ndarray]:
            parts = ((self._chunks[k], self._states[k]) for k in group)
            return join_samples(*(take_sample(chunk, state, keep[chunk.index]) for chunk, state in parts))

        groups = sample_groups([chunk.index for chunk in self._chunks], keep, rows)
        chunks, states = zip(*_in_order(self._pool, (partial(gather, g) for g in groups)), strict=True)
        return LocalCells(chunks, states, self._pool)


def _computed(source: Source, pool: Pool) -> Source:
    """A Dask array's fitted columns in memory, with each block computed once."""
    reads = (
        partial(read_rows, source.matrix, rows, source.columns) for rows in spans_of(source.matrix.chunks[0])
    )
    return replace(source, matrix=sparse.vstack(list(_in_order(pool, reads)), format="csr"), columns=None)


def _in_order(pool: Pool | None, calls: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    """Results in the calls' order, with few enough in flight that they do not pile up."""
    if pool is None:
        yield from (call() for call in calls)
        return
    running: deque[Future[Any]] = deque()
    for call in calls:
        running.append(pool.submit(call))
        if len(running) > 2 * pool.n_threads:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()
