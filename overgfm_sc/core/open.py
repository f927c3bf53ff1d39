"""Choose where the chunks live: here, or on the workers of an active Dask client."""

import sys
from collections.abc import Sequence
from typing import Any

from scipy import sparse

from .cells import Cells, LocalCells
from .sources import Source, is_dask
from .threads import Pool
from .views import View


def _active_client() -> Any:
    distributed = sys.modules.get("distributed")
    try:
        return None if distributed is None else distributed.Client.current()
    except ValueError:
        return None


def open_cells(
    sources: Sequence[Source],
    views: Sequence[View],
    design: sparse.csr_array | None,
    pool: Pool,
    *,
    hold: bool,
) -> Cells:
    """`hold` keeps the fitted columns in this process's memory. Workers always keep theirs."""
    if any(is_dask(source.matrix) for source in sources) and (client := _active_client()) is not None:
        from .cluster import ClusterCells

        return ClusterCells.open(sources, views, design, client)
    return LocalCells.open(sources, views, design, pool, hold=hold)
