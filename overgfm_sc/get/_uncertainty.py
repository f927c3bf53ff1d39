"""`get.uncertainty`."""

from collections.abc import Mapping, Sequence
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike

from .._adapter.accessors import takes_accessors
from .._adapter.inputs.query import QueryOptions, joined, prepare_query
from .._adapter.modalities import Data, MaybeData
from .._adapter.stored.slots import StoredFit
from ..core.execution.threads import thread_pool
from ..core.fitted.uncertainty import standard_errors


@takes_accessors
def uncertainty(
    data: Data,
    reference: MaybeData = None,
    *,
    batch_key: str | Sequence[str] | None = None,
    layer: str | Mapping[str, str | None] | None = None,
    size_factors: str | ArrayLike | Mapping[str, str | ArrayLike | None] | EllipsisType | None = ...,
    use_raw: bool | Mapping[str, bool | None] | None = None,
    check_values: bool = True,
    gene_symbols: str | None = None,
    key: str | None = None,
    n_jobs: int | None = None,
) -> np.ndarray:
    """The standard error of each cell's factors, given the loadings.

    It is larger for shallow cells and for cells that lack a modality. The views of one matrix count as
    one piece of evidence. It reads the counts again, and costs about as much as a projection.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm_sc.tl.overgfm`, or cells placed by :func:`overgfm_sc.tl.project`.
    reference
        For placed cells, their reference.
    batch_key, layer, size_factors, use_raw, check_values, gene_symbols, key, n_jobs
        As in :func:`overgfm_sc.tl.project`.

    Returns
    -------
    Cells x components, in the units of ``obsm["X_overgfm"]``.
    """
    fit = StoredFit(data if reference is None else reference, key)
    with thread_pool(n_jobs) as pool:
        options = QueryOptions(layer, size_factors, batch_key, use_raw, gene_symbols, check_values)
        placings, basis = prepare_query(data, fit, options, pool), fit.record.basis.matrix
        errors = [
            standard_errors(p.problem, p.reference, basis, pool, sandwich=fit.version > 1) for p in placings
        ]
    return joined(placings, errors)
