"""The neighbour graph, and what it was built from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ..._errors import InputError, warn
from ...core.data.containers import as_matrix, read_rows
from ...core.data.count_check import judge_counts
from ...core.downstream.composition import Composition
from ...core.execution.threads import Pool
from .. import logging
from ..modalities import Data
from ..stored.codec.cells import require_one_fit
from ..stored.fit import StoredFit
from ..stored.keys import fit_key
from ..stored.outdated import is_outdated
from .layers import Search
from .own_data import has_all_counts, own_counts

#: scanpy records no embedding where it took PCA by default. These are then tried, in this order.
_USUAL_EMBEDDINGS = "X_pca", "pca", "X_overgfm"


def _entry(data: Data, neighbors_key: str | None) -> Mapping[str, Any]:
    return data.uns.get(neighbors_key or "neighbors", {})


def recorded_embedding(data: Data, neighbors_key: str | None) -> str | None:
    """Return the name in obsm that the graph says it was built from."""
    name = _entry(data, neighbors_key).get("params", {}).get("use_rep")
    return name if isinstance(name, str) else None


def is_graph_outdated(data: Data, neighbors_key: str | None) -> bool:
    return is_outdated(data, neighbors_key or "neighbors")


def _check_origin(data: Data, neighbors_key: str | None) -> None:
    """Refuse a graph of several fits' factors, and warn of one that is not of the current factors."""
    name = recorded_embedding(data, neighbors_key)
    if name is not None:
        require_one_fit(data, fit_key(name))
    elif _entry(data, neighbors_key).get("params") and "X_overgfm" in data.obsm:
        logging.warning(
            "The neighbour graph was not built from the OverGFM factors, since scanpy takes PCA unless it is "
            "told otherwise. Run og.pp.neighbors to cluster the factors."
        )
    if is_graph_outdated(data, neighbors_key):
        warn(
            f"The neighbour graph is from an earlier fit, whose factors in obsm[{name!r}] have been "
            "replaced. Run og.pp.neighbors again to cluster the new ones."
        )


def neighbour_graph(data: Data, neighbors_key: str | None) -> sparse.csr_array:
    """Return the graph's weights, made symmetric."""
    default_key = "" if neighbors_key else "connectivities"
    graph_key = _entry(data, neighbors_key).get("connectivities_key", default_key)
    if graph_key not in data.obsp:
        raise InputError(
            f"There is no neighbour graph under {neighbors_key or 'neighbors'!r}. "
            "Run og.pp.neighbors, or sc.pp.neighbors on the factors, first."
        )
    graph = read_rows(as_matrix(data.obsp[graph_key], f"obsp[{graph_key!r}]"), slice(0, data.n_obs))
    if not (np.isfinite(graph.data) & (graph.data > 0)).all():
        raise InputError(f"obsp[{graph_key!r}] has negative or missing weights. Run sc.pp.neighbors again.")
    _check_origin(data, neighbors_key)
    return graph.maximum(graph.T)


def graph_embedding(data: Data, neighbors_key: str | None, use_rep: str | None) -> tuple[str, np.ndarray]:
    """Return the name and values of the one that was asked for, or else of the graph's."""
    wanted = use_rep or recorded_embedding(data, neighbors_key)
    candidates = [wanted] if wanted else _USUAL_EMBEDDINGS
    name = next((name for name in candidates if isinstance(name, str) and name in data.obsm), None)
    if name is None:
        raise InputError(
            f"Splits are tested in an embedding, and obsm has no {candidates[0]!r}. Build the graph with "
            "sc.pp.neighbors from one, such as the 'X_overgfm' that og.tl.overgfm writes."
        )
    require_one_fit(data, fit_key(name))
    embedding = np.asarray(data.obsm[name])
    n_pcs = _entry(data, neighbors_key).get("params", {}).get("n_pcs")
    if n_pcs and not use_rep:
        embedding = embedding[:, : int(n_pcs)]
    if not np.isfinite(embedding).all():
        raise InputError(f"obsm[{name!r}] has missing values. Compute it and the neighbours again.")
    return name, embedding


def compositions(data: Data, key: str, clusters: np.ndarray, pool: Pool) -> list[Composition]:
    """Return every modality's, if the embedding is a fit's and all its counts are still there. Else none."""
    results = []
    try:
        fit = StoredFit(data, key)
        for modality in fit.model.modalities:
            origin = modality.origin
            # The features that were dropped since the fit may be those that part two clusters.
            if (
                origin.depth == "none"
                or modality.is_cut
                or (origin.depth == "totals" and not has_all_counts(modality))
            ):
                return []
            counts = own_counts(fit, modality, Search(check_values=False), ..., pool)
            if judge_counts(counts.source.matrix, counts.source.columns).objection is not None:
                return []
            results.append(
                Composition.of(counts.source, counts.scan, np.asarray(counts.size), clusters, pool)
            )
    except InputError:
        return []
    return results
