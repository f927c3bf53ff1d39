"""One pass over all the cells, wherever they lie: by this process's threads, or on a Dask cluster."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, cast

from ..data.containers import is_dask
from ..data.design import Design
from ..data.sources import Source
from ..data.views import View
from .cells import Sums, add
from .chunks import Chunk, Plan, plan_chunks
from .threads import Pool

if TYPE_CHECKING:
    from distributed import Client

#: For the progress bar: a plain read's share of the work that is left.
READING_SHARE = 0.03


def _client_for(sources: Sequence[Source]) -> "Client | None":
    """Return the user's Dask client, if there is one and a source is a Dask array."""
    if not any(is_dask(source.matrix) for source in sources):
        return None
    # A user who has a client has imported the package, and nobody else should pay for the import.
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        return distributed.Client.current()
    except ValueError:
        return None


def over_cells(
    task: Callable[[Chunk], Sums],
    sources: Sequence[Source],
    views: Sequence[View],
    design: Design | None,
    pool: Pool,
    *,
    share: float = READING_SHARE,
) -> Sums:
    """Read each chunk, and return the sum of what `task` makes of them, as `add` defines it.

    No chunk is kept in memory. For the progress bar, `share` is the pass's share of the work that is left.
    """

    def visit(plan: Plan) -> Sums:
        return task(plan.read(sources))

    plans = list(plan_chunks(sources, views, design))
    client = _client_for(sources)
    if client is None:
        n_results = len(plans)
        results = pool.in_order(partial(visit, plan) for plan in plans)
    else:
        from .cluster import on_workers

        n_results, results = on_workers(task, sources, plans, client)

    pool.progress.begin(share, n_results)
    total = None
    for result in results:
        total = add(total, result)
        pool.progress.tick()
    return cast("Sums", total)
