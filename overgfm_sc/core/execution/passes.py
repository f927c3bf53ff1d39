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


def _active_client() -> "Client | None":
    distributed = sys.modules.get("distributed")
    try:
        return None if distributed is None else distributed.Client.current()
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
    """Read each chunk, and sum what `task` makes of it. `share` is its part of the work that is left."""

    def visit(plan: Plan) -> Sums:
        return task(plan.read(sources))

    plans, total = list(plan_chunks(sources, views, design)), None
    if any(is_dask(source.matrix) for source in sources) and (client := _active_client()) is not None:
        from .cluster import on_workers

        n_parts, parts = on_workers(task, sources, plans, client)
    else:
        n_parts, parts = len(plans), pool.in_order(partial(visit, plan) for plan in plans)
    pool.progress.begin(share, n_parts)
    for part in parts:
        total = add(total, part)
        pool.progress.tick()
    return cast("Sums", total)
