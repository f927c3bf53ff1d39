"""The neighbour graph, and what it was built from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scanpy import logging
from scipy import sparse

from ..._errors import InputError
from ...core.data.containers import as_matrix, read_rows
from ...core.downstream.composition import Composition
from ...core.execution.threads import Pool
from ..modalities import Data
from ..stored.slots import SHARE_SUFFIX, StoredFit
from .layers import ROUNDING, Search
from .own_data import own_counts


def _entry(data: Data, neighbors_key: str | None) -> Mapping[str, Any]:
    return data.uns.get(neighbors_key or "neighbors", {})


def neighbour_graph(data: Data, neighbors_key: str | None) -> sparse.csr_array:
    """Symmetric."""
    graph_key = _entry(data, neighbors_key).get(
        "connectivities_key", "" if neighbors_key else "connectivities"
    )
    if graph_key not in data.obsp:
        raise InputError(
            f"There is no neighbour graph under {neighbors_key or 'neighbors'!r}. "
            "Run og.pp.neighbors, or sc.pp.neighbors on the factors, first."
        )
    graph = read_rows(as_matrix(data.obsp[graph_key], f"obsp[{graph_key!r}]"), slice(0, data.n_obs))
    if not (np.isfinite(graph.data) & (graph.data > 0)).all():
        raise InputError(f"obsp[{graph_key!r}] has negative or missing weights. Run sc.pp.neighbors again.")
    params = _entry(data, neighbors_key).get("params", {})
    if params and "use_rep" not in params and "X_overgfm" in data.obsm:
        logging.warning(
            "The neighbour graph was not built from the OverGFM factors, since scanpy takes PCA unless it is "
            "told otherwise. Run og.pp.neighbors to cluster the factors."
        )
    return graph.maximum(graph.T)


def graph_embedding(data: Data, neighbors_key: str | None, use_rep: str | None) -> tuple[str, np.ndarray]:
    """The name and values of the one that was asked for, or else of the one that the graph was built from."""
    params = _entry(data, neighbors_key).get("params", {})
    # scanpy records none where it took PCA by default.
    names = (
        [use_rep or params["use_rep"]] if use_rep or "use_rep" in params else ["X_pca", "pca", "X_overgfm"]
    )
    if (name := next((own for own in names if isinstance(own, str) and own in data.obsm), None)) is None:
        raise InputError(
            f"Splits are tested in an embedding, and obsm has no {names[0]!r}. Build the graph with "
            "sc.pp.neighbors from one, such as the 'X_overgfm' that og.tl.overgfm writes."
        )
    embedding = np.asarray(data.obsm[name])[:, : None if use_rep else int(params.get("n_pcs") or 0) or None]
    if not np.isfinite(embedding).all():
        raise InputError(f"obsm[{name!r}] has missing values. Compute it and the neighbours again.")
    return name, embedding


def compositions(data: Data, key: str, clusters: np.ndarray, pool: Pool) -> list[Composition]:
    """Of every modality, if the embedding is a fit's and all its counts are still there. Else of none."""
    found = []
    try:
        fit = StoredFit(data, key)
        for recipe in fit.record.recipes:
            # The features that were dropped since the fit may be those that part two clusters.
            is_cut = recipe.depth == "totals" and np.nansum(fit.var(recipe, SHARE_SUFFIX)) < 1 - ROUNDING
            if recipe.depth == "none" or is_cut:
                return []
            counts = own_counts(fit, recipe, Search(check_values=False), ..., pool)
            if not counts.input.place.seems_counts():
                return []
            found.append(Composition.of(counts.input.source, counts.input.scan, counts.sizes, clusters, pool))
    except InputError:
        return []
    return found
