"""The standard errors of the cells' factors."""

from collections.abc import Mapping, Sequence
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike

from .._adapter.accessors import takes_accessors
from .._adapter.inputs.query import prepare_query
from .._adapter.modalities import Data, MaybeData
from .._adapter.stored.fit import StoredFit
from .._errors import warn
from ..core.execution.threads import thread_pool
from ..core.fitted.model import interleave
from ..core.fitted.uncertainty import errors_from_information, standard_errors


def _stored_errors(fit: StoredFit, *, names_counts: bool) -> np.ndarray | None:
    """Return those of the object's own cells from what the fit stored, or None if counts are to be read.

    `names_counts` is whether the user has said where or how to read them.
    """
    fit.require_own_factors()
    modalities = fit.model.modalities
    is_cut = any(modality.is_cut for modality in modalities)
    weights = fit.cell_weights()
    if weights is not None and all(modality.information is not None for modality in modalities):
        return None if names_counts and not is_cut else errors_from_information(fit.model, weights)
    if is_cut:
        warn(
            "Features were dropped after the fit, and it has not stored what they told of each cell. These "
            "errors are those of the features that are left, and too large. Run og.get.uncertainty before "
            "you subset the features."
        )
    return None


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
    one piece of evidence.

    For a fitted object it follows from each cell's stored weight and the information that the fit's features
    held, so any subset gives the errors of the whole. The counts are read instead, which costs about as much
    as a projection, for a query, for a fit without a view of logs or in which a batch lacked features, and if
    `layer`, `size_factors`, `use_raw` or `batch_key` is given. The two agree to a few percent.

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
    if reference is None:
        names_counts = size_factors is not ... or any(
            option is not None for option in (layer, use_raw, batch_key)
        )
        errors = _stored_errors(fit, names_counts=names_counts)
        if errors is not None:
            return errors
    with thread_pool(n_jobs) as pool:
        queries, is_near_empty = prepare_query(
            data,
            fit,
            pool,
            layer=layer,
            size_factors=size_factors,
            batch_key=batch_key,
            use_raw=use_raw,
            gene_symbols=gene_symbols,
            check_values=check_values,
            are_own_cells=reference is None,
        )
        errors = standard_errors(fit.model, queries[0], pool)
        if is_near_empty is not None:
            errors = interleave(errors, standard_errors(fit.model, queries[1], pool), is_near_empty)
    return errors
