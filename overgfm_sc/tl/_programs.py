"""The call that turns a fit's factors into programs."""

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique

from .._adapter import logging
from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data, MaybeData
from .._adapter.names import storable
from .._adapter.stored.edits import require_writable
from .._adapter.stored.fit import StoredFit
from .._adapter.stored.keys import PROGRAMS_SUFFIX, holds_fit
from .._adapter.stored.programs import NamedPrograms, write_programs
from .._errors import InputError, warn
from ..core.downstream.programs import Features, Programs, find_programs
from ..core.execution.threads import one_blas_thread
from ..core.fitted.distance import against_noise
from ..core.fitted.model import FittedModality

#: A name lists up to so many features, which still fit in a plot's title.
NAME_LENGTH = 3
#: Each has at least this share of the first one's loading.
NAMED_SHARE = 0.3
#: Genes name a program unless another modality holds this many times as much of it.
NAMING_PREFERENCE = 4.0


def _names(
    fit: StoredFit, rotation: Programs, modalities: list[FittedModality], features: list[Features]
) -> list[str]:
    """Name each program by the top features of the first modality, unless it lies mostly in another."""
    shares = np.array(
        [np.square(weighted.loadings @ rotation.to_loadings).sum(axis=0) for weighted in features]
    )
    shares[0] *= NAMING_PREFERENCE
    feature_names = [fit.names(modality, modality.lead_view) for modality in modalities]
    names = []
    for to_loadings, k in zip(rotation.to_loadings.T, shares.argmax(axis=0), strict=True):
        loadings = modalities[k].lead_view.loadings @ to_loadings
        top = np.argsort(-loadings, kind="stable")[:NAME_LENGTH]
        largest = loadings[top[0]]
        top = top[loadings[top] >= min(largest, NAMED_SHARE * largest)]
        # A column's name becomes a key in a file.
        names.append(storable(", ".join(dict.fromkeys(map(str, feature_names[k][top])))))
    return list(make_index_unique(pd.Index(names, dtype=object), " #"))


@takes_accessors
def programs(
    data: Data, *, gene_symbols: str | None = None, key: str | None = None, copy: bool = False
) -> MaybeData:
    """Turn a fit's factors into programs that each stand for one thing, such as a cell type or a response.

    Factors are principal axes, so each sets several things against others. This rotates those that rise
    above the noise until each raises some features in some cells. It reads no counts, takes seconds, and
    leaves the embedding as it is. The data sets the number of programs, up to one more than the factors.
    They are those of the cells at hand, and replace any earlier ones.

    :func:`overgfm_sc.get.top_features`, :func:`overgfm_sc.get.gene_sets`, :func:`overgfm_sc.pl.loadings`
    and :func:`overgfm_sc.pl.factors` read them with ``programs=True``, :func:`overgfm_sc.pl.programs` colours
    a UMAP by them, and :func:`project` gives them to a query.

    Parameters
    ----------
    data
        An object fitted by :func:`overgfm`.
    gene_symbols
        A column of var that holds the names to call the programs by, as in scanpy.
    key
        The fit's `key_added`, which replaces the prefix ``"overgfm"`` in the slots below.
    copy
        Return a copy instead of writing into `data`.

    Returns
    -------
    None, or with `copy` the copy. These slots are set; for a MuData, `varm` is each modality's.

    ``obsm["overgfm_programs"]``
        A data frame of cells x programs, strongest first. High means active; each column has mean 0 and
        variance 1. The columns are named after their top features, and may be renamed.
    ``varm["overgfm_programs"]``
        Features x programs: the change in log expression for one unit of activity, with the others held.
    ``uns["overgfm"]["programs"]``
        What turns factors into programs.

    Notes
    -----
    A new fit removes the programs. To keep those of the whole data, subset the cells afterwards. Rename them
    before you project, and without ``/``, which anndata cannot write.

    mudata 0.3 fails in ``update()`` on a data frame in obsm once a modality's cells have been filtered. Call
    ``mudata.set_options(pull_on_update=False)`` first, or subset the whole, as in ``mdata[mask].copy()``.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> adata = og.tl.overgfm(og.datasets.pbmc(), copy=True)
    >>> og.tl.programs(adata)
    >>> name = adata.obsm["overgfm_programs"].filter(like="GNLY").columns[0]
    >>> "NKG7" in og.get.gene_sets(adata, 5, programs=True)[name]
    True
    """
    require_writable(data, copy=copy)
    fit = StoredFit(data, key, gene_symbols)
    name = fit.key + PROGRAMS_SUFFIX
    factors = fit.factors[fit.fitted_cells]
    if holds_fit(data.uns.get(name)):
        raise InputError(f"{name!r} is the key of another fit. Fit that under another `key_added`.")
    if len(factors) <= fit.model.n_comps:
        raise InputError(
            f"{len(factors):,} cells are too few to turn {fit.model.n_comps} factors into programs. Run "
            "og.tl.programs before you subset the cells."
        )
    started = logging.info("computing programs")
    main = fit.model.main_modality
    modalities = [main, *(modality for modality in fit.model.modalities if modality is not main)]
    features = [Features(*against_noise(modality.lead_view)) for modality in modalities]
    with one_blas_thread:
        rotation = find_programs(factors, features, fit.model.least_signal)
    named = NamedPrograms(_names(fit, rotation, modalities, features), rotation)
    if not named.names:
        warn("No program rises above the noise: the cells differ by little more than chance.")
    loadings: dict[str, np.ndarray] = {}
    for modality in modalities:
        view = modality.lead_view
        blank = np.zeros((fit.holder(modality).adata.n_vars, len(named.names)), np.float32)
        loadings.setdefault(modality.origin.name, blank)[view.features] = view.loadings @ rotation.to_loadings

    data = data.copy() if copy else data
    write_programs(data, fit.key, named, fit.factors, loadings)
    logging.info(
        f"    finished with {len(named.names)} programs",
        time=started,
        deep=f"added\n    {name!r}, the activities (obsm) and loadings (varm)",
    )
    return data if copy else None
