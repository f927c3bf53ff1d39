"""One pass on the workers of a Dask cluster.

What all chunks share, such as the loadings, is sent to each worker once and stays out of the graphs.
Nothing is kept on the workers, so the loss of one costs only the tasks that were under way.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import reduce
from typing import Generic, TypeVar

import dask
import numpy as np
from distributed import Client, Future

from ..data.containers import Matrix, canonical, is_dask, read_rows
from ..data.sources import Source
from ..data.views import View
from .cells import Sums, add
from .chunks import Chunk, Plan
from .threads import one_blas_thread, quiet_floats

#: One graph covers about this many cells. It adds up their chunks on the cluster, so few results come back.
GRAPH_CELLS = 40_000
#: Graphs that are submitted ahead for each of the cluster's threads, to keep it busy.
GRAPHS_PER_THREAD = 2
#: A pass is tried this often if workers are lost.
CLUSTER_ATTEMPTS = 3

T = TypeVar("T")


class _Sealed(Generic[T]):
    """Wraps a value, to keep Dask from searching it for tasks and keys."""

    def __init__(self, value: T) -> None:
        self.value = value


@dataclass(frozen=True, eq=False)
class _Job:
    """What all the chunks of a pass share."""

    task: Callable[[Chunk], object]
    #: Per source: the columns that are fitted.
    columns: Sequence[np.ndarray | None]
    #: Only what they know of the features is used. Each chunk brings what they know of its cells.
    views: Sequence[View]


def _visit(
    sealed_job: _Sealed[_Job], sealed_chunk: _Sealed[Chunk], *rows: Matrix | _Sealed[Matrix]
) -> object:
    """On a worker, put a chunk together from each source's rows, and run the job's task on it."""
    job = sealed_job.value
    chunk = sealed_chunk.value
    matrices = []
    for source_rows, columns in zip(rows, job.columns, strict=True):
        matrix = source_rows.value if isinstance(source_rows, _Sealed) else source_rows
        matrices.append(canonical(matrix, columns))
    views = [
        feature_view.with_cells_of(cell_view)
        for feature_view, cell_view in zip(job.views, chunk.views, strict=True)
    ]
    with one_blas_thread, quiet_floats():
        return job.task(replace(chunk, matrices=matrices, views=views))


def _total(*results: object) -> object:
    return reduce(add, results, None)


def _rows_to_send(source: Source, rows: np.ndarray | slice) -> Matrix | _Sealed[Matrix]:
    """Return the rows of a Dask array lazily, for the worker to compute. Any others are read here."""
    is_empty = isinstance(rows, slice) and rows.start == rows.stop
    if is_dask(source.matrix) and not is_empty:
        return source.matrix[rows]
    return _Sealed(read_rows(source.matrix, rows))


def _submit(job: Future, sources: Sequence[Source], plans: Sequence[Plan], client: Client) -> Future:
    """Submit one graph, which sums the job's results over these chunks."""
    visits = []
    for chunk, rows_by_source in plans:
        sent_rows = [
            _rows_to_send(source, rows) for source, rows in zip(sources, rows_by_source, strict=True)
        ]
        # The job already holds what the views know of the features, so that is stripped from the chunk's.
        cell_views = [View(view.family, view.source).with_cells_of(view) for view in chunk.views]
        sealed_chunk = _Sealed(replace(chunk, views=cell_views))
        visits.append(dask.delayed(_visit, pure=False)(job, sealed_chunk, *sent_rows))
    return client.compute(dask.delayed(_total, pure=False)(*visits))


def _in_order(job: _Job, sources: Sequence[Source], groups: list[Sequence[Plan]], client: Client) -> Iterator:
    """Yield the sum over each group of chunks. After a loss of workers, go on from the first unfinished."""
    n_threads = max(sum(client.nthreads().values()), 1)
    most_running = GRAPHS_PER_THREAD * n_threads
    n_done = 0
    for attempt in range(CLUSTER_ATTEMPTS):
        sent_job = client.scatter(_Sealed(job), broadcast=True, hash=False)
        running: deque[Future] = deque()
        try:
            while n_done < len(groups):
                for group in groups[n_done + len(running) : n_done + most_running]:
                    running.append(_submit(sent_job, sources, group, client))
                yield running.popleft().result()
                n_done += 1
            return
        except CancelledError:  # the last copy of the job was lost with its worker
            if attempt == CLUSTER_ATTEMPTS - 1:
                raise


def on_workers(
    task: Callable[[Chunk], Sums], sources: Sequence[Source], plans: Sequence[Plan], client: Client
) -> tuple[int, Iterator[Sums]]:
    """Run a task on every chunk. Return the number of partial sums, and those sums in the chunks' order."""
    largest_chunk = max(len(plan.blank.index) for plan in plans)
    group_size = max(1, GRAPH_CELLS // largest_chunk)
    groups = [plans[first : first + group_size] for first in range(0, len(plans), group_size)]
    job = _Job(task, [source.columns for source in sources], plans[0].blank.views)
    return len(groups), _in_order(job, sources, groups, client)
