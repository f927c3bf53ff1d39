"""The call that places new cells under a fitted model."""

from collections.abc import Mapping, Sequence
from types import EllipsisType

from numpy.typing import ArrayLike

from .._adapter import logging
from .._adapter.accessors import takes_accessors
from .._adapter.carried import (
    Voters,
    carry,
    columns_to_carry,
    mark_unknown,
    picture_to_carry,
    place_in_picture,
    require_free_columns,
)
from .._adapter.inputs.query import model_to_align_to, prepare_query
from .._adapter.modalities import Data, MaybeData
from .._adapter.progress import progress
from .._adapter.stored.codec.record import fit_id_in
from .._adapter.stored.edits import require_writable
from .._adapter.stored.fit import StoredFit
from .._adapter.stored.keys import NOVELTY, checked_key, holds_fit, obsm_key
from .._adapter.stored.programs import stored_programs
from .._adapter.stored.write import write_projection
from .._errors import InputError, warn
from ..core.execution.threads import thread_pool
from ..core.fitted.placing import place


@takes_accessors
def project(
    query: Data,
    reference: Data,
    *,
    batch_key: str | Sequence[str] | None = None,
    obs: str | Sequence[str] | None = None,
    unknown: str | None = None,
    basis: str | None = None,
    layer: str | Mapping[str, str | None] | None = None,
    size_factors: str | ArrayLike | Mapping[str, str | ArrayLike | None] | EllipsisType | None = ...,
    use_raw: bool | Mapping[str, bool | None] | None = None,
    check_values: bool = True,
    gene_symbols: str | None = None,
    key: str | None = None,
    key_added: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
    use: str | Mapping[str, str | None] | None = None,
    batch: str | Sequence[str] | None = None,
    out: str | None = None,
) -> MaybeData:
    """Place new cells in a fitted space, with the loadings fixed.

    Features are matched by name, and Ensembl ids whatever their version. Those that the query lacks are
    missing, not zero, and it must have 30% of the fitted ones. Modalities are matched by name, and an
    AnnData by its features, so an RNA-only query fits an RNA + ATAC reference. Batches that the reference
    has not seen get effects of their own; a query without the batch column is one such batch.

    Parameters
    ----------
    query
        Raw counts, best with all their features, and the reference's covariates in obs.
    reference
        An object fitted by :func:`overgfm`. Its counts are not read, so its cells may be dropped,
        unless `obs` or `basis` is given, or `batch_key` for a reference without batches.
    batch_key
        The query's obs columns of batches. Each is aligned to the reference, whether or not that was
        fitted with batches.
    obs
        The reference's obs columns to carry over: labels by the vote of each cell's neighbours in the
        reference, and numbers by their mean. Make numbered clusters categorical.
    unknown
        A label, such as ``"unknown"``, for the cells whose confidence is below 0.5, or whose novelty is above
        three times the query's median. That limit is held between 0.1 and 0.35.
    basis
        A picture in the reference's obsm, such as ``"umap"``. Each cell is put among its neighbours there,
        under the same name in the query's obsm. A novel cell is too, so look at its novelty.
    layer
        Where the query's counts are. By default the reference's layer if the query has it, else as in
        :func:`overgfm`.
    size_factors
        An obs column or an array on the scale of the reference's. By default found as for the reference.
    use_raw, check_values
        As in :func:`overgfm`; by default as for the reference.
    gene_symbols
        A column of var to match features by, in whichever of the two objects has it.
    key
        The reference's `key_added`.
    key_added
        Where to write; by default as in the reference.
    n_jobs
        Threads; all available cores by default.
    copy
        Return a copy instead of writing into `query`.
    use, batch, out
        scanpy 1.13's names for `layer`, `batch_key` and `key_added`.

    Returns
    -------
    None, or with `copy` the copy. These slots are set; `key_added` replaces their prefix.

    ``obsm["X_overgfm"]``
        The factors.
    ``obs["overgfm_fit_id"]``, ``obs["overgfm_fit_depth"]``, ``obs["overgfm_fit_weight"]``
        As in :func:`overgfm`. The identifier is the reference's, so the two objects can be joined.
    ``obsm["overgfm_programs"]``
        The activities of the reference's programs, on its scale, if :func:`programs` was run on it.
    ``obs["overgfm_novelty"]``
        From 0 to 1, high for cells that the reference cannot explain. NaN if the fit has no view of logs,
        or the query fewer than three cells.
    ``obs["overgfm_<name>"]``, ``obs["overgfm_<name>_confidence"]``
        For each name in `obs`. The confidence is the winner's share of the vote, or for a number the share
        of its variance that the neighbours remove.

    Notes
    -----
    Batches are told by name, so do not reuse the reference's names for other samples. Without `batch_key`, a
    reference that was fitted without batches corrects nothing. What all cells of a new batch share counts as
    its effect, so judge the novelty of a query of one type in that way.

    Novelty misses a type that differs only in a few antibodies. Repeated feature names match only if the two
    lists are identical. A feature that is all zeros beyond chance is missing.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> adata = og.datasets.pbmc()
    >>> reference, query = adata[:500].copy(), adata[500:].copy()
    >>> og.tl.overgfm(reference)
    >>> og.tl.project(query, reference)
    >>> query.obsm["X_overgfm"].shape
    (200, 30)
    """
    require_writable(query, copy=copy)
    fit = StoredFit(reference, key)
    target = checked_key(query, fit.key if key_added is None else key_added)
    columns = columns_to_carry(fit, obs)
    programs = stored_programs(fit)
    require_free_columns(query, target, columns)
    pictures = picture_to_carry(fit, basis)
    if unknown is not None and not (isinstance(unknown, str) and columns):
        raise InputError(f"`unknown` is {unknown!r}. Pass a label, and as `obs` the column that it is for.")
    over_a_fit = holds_fit(query.uns.get(target)) and fit_id_in(query.uns[target]) != fit.model.fit_id

    started = logging.info("projecting onto the OverGFM reference")
    with progress() as show, thread_pool(n_jobs, show) as pool:
        queries, is_near_empty = prepare_query(
            query,
            fit,
            pool,
            layer=layer,
            size_factors=size_factors,
            batch_key=batch_key,
            use_raw=use_raw,
            gene_symbols=gene_symbols,
            check_values=check_values,
        )
        model = model_to_align_to(fit, queries[0])
        if over_a_fit:
            warn(
                f"obsm[{obsm_key(target)!r}] will no longer match the query's own fit under {target!r}. "
                "Pass `key_added` to keep both."
            )
        cells = place(model, queries[0], pool)
        if is_near_empty is not None:
            cells = cells.with_rest(place(model, queries[1], pool), is_near_empty)
        voters = Voters(fit, cells.factors, pool)
        carried = carry(voters, columns, (cells.depths > 0).any(axis=1))
        pictures = {name: place_in_picture(voters, points) for name, points in pictures.items()}
    if unknown is not None:
        carried = mark_unknown(carried, cells.novelty, unknown)

    query = query.copy() if copy else query
    write_projection(
        query,
        target,
        model,
        cells,
        columns={NOVELTY: cells.novelty, **carried},
        programs=programs,
        pictures=pictures,
        over_a_fit=over_a_fit,
    )
    logging.info("    finished", time=started, deep=f"added\n    {obsm_key(target)!r}, the factors (obsm)")
    return query if copy else None
