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

#: On a cluster, a graph covers about this many cells, and a pass is tried this often if workers are lost.
GRAPH_CELLS, CLUSTER_ATTEMPTS = 40_000, 3

T = TypeVar("T")


class _Sealed(Generic[T]):
    """Keeps Dask from searching a value for tasks and keys."""

    def __init__(self, value: T) -> None:
        self.value = value


@dataclass(frozen=True, eq=False)
class _Job:
    task: Callable[[Chunk], object]
    #: Of each source.
    columns: Sequence[np.ndarray | None]
    #: Only what they know of the features is used.
    views: Sequence[View]


def _visit(job: _Sealed[_Job], blank: _Sealed[Chunk], *parts: Matrix | _Sealed[Matrix]) -> object:
    shared, chunk = job.value, blank.value
    matrices = [
        canonical(part.value if isinstance(part, _Sealed) else part, own)
        for part, own in zip(parts, shared.columns, strict=True)
    ]
    views = [view.with_cells_of(own) for view, own in zip(shared.views, chunk.views, strict=True)]
    with one_blas_thread, quiet_floats():
        return shared.task(replace(chunk, matrices=matrices, views=views))


def _total(*parts: object) -> object:
    return reduce(add, parts, None)


def _submit(job: Future, sources: Sequence[Source], plans: Sequence[Plan], client: Client) -> Future:
    """The sum over some chunks."""
    visits = []
    for chunk, rows in plans:
        parts = [
            source.matrix[own]
            if is_dask(source.matrix) and not (isinstance(own, slice) and own.start == own.stop)
            else _Sealed(read_rows(source.matrix, own))
            for source, own in zip(sources, rows, strict=True)
        ]
        views = [View(view.family, view.source).with_cells_of(view) for view in chunk.views]
        visits.append(dask.delayed(_visit, pure=False)(job, _Sealed(replace(chunk, views=views)), *parts))
    return client.compute(dask.delayed(_total, pure=False)(*visits))


def _in_order(job: _Job, sources: Sequence[Source], groups: list[Sequence[Plan]], client: Client) -> Iterator:
    window, n_done = 2 * max(sum(client.nthreads().values()), 1), 0
    for attempt in range(CLUSTER_ATTEMPTS):
        sent = client.scatter(_Sealed(job), broadcast=True, hash=False)
        running: deque[Future] = deque()
        try:
            while n_done < len(groups):
                for group in groups[n_done + len(running) : n_done + window]:
                    running.append(_submit(sent, sources, group, client))
                yield running.popleft().result()
                n_done += 1
            return
        except CancelledError:  # the last copy of the job was lost with its worker
            if attempt == CLUSTER_ATTEMPTS - 1:
                raise


def on_workers(
    task: Callable[[Chunk], Sums], sources: Sequence[Source], plans: Sequence[Plan], client: Client
) -> tuple[int, Iterator[Sums]]:
    """How many partial sums there are, and those sums in the chunks' order."""
    size = max(1, GRAPH_CELLS // max(len(plan.blank.index) for plan in plans))
    groups = [plans[k : k + size] for k in range(0, len(plans), size)]
    job = _Job(task, [source.columns for source in sources], plans[0].blank.views)
    return len(groups), _in_order(job, sources, groups, client)
