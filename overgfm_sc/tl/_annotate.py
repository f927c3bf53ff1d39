"""Naming clusters from a table of markers."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import pandas as pd
from anndata import AnnData

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Frame
from .._adapter.names import feature_names, has_column, require_names, require_symbols
from .._adapter.stored.outdated import mention_outdated_clusters
from .._errors import InputError, warn
from .._text import GeneSets, read_gene_sets
from ._enrich import enrich, spellings

#: The name of a cluster for which no cell type is significant, or that was not ranked.
_UNKNOWN = "Unknown"


@takes_accessors
def annotate(
    adata: AnnData,
    markers: GeneSets,
    *,
    groupby: str,
    n_genes: int = 50,
    max_padj: float = 0.05,
    species: str | None = None,
    gene_symbols: str | None = None,
    key: str = "rank_genes_groups",
    key_added: str = "cell_type",
) -> pd.DataFrame:
    """Name each cluster after the cell type whose markers are most enriched among its top genes.

    Run :func:`scanpy.tl.rank_genes_groups` first. The test is that of :func:`enrich`, with the ranked genes
    as background. The names are suggestions: related types share markers, so read the returned table.

    Parameters
    ----------
    adata
        The clustered cells. For a MuData, pass the RNA modality.
    markers
        A marker table such as PanglaoDB's, in any form that :func:`enrich` takes as `gene_sets`.
    groupby
        The column of ``obs`` that holds the clusters.
    n_genes
        The number of top genes to take from each cluster. Only up-regulated genes count. Short lists
        of markers need 100 or more.
    max_padj
        A cluster whose best adjusted p-value is above this is named ``"Unknown"``.
    species
        Use only the markers of this species in the table's ``species`` or ``speciesType`` column, such as
        ``"Mm"`` or ``"mouse"``, ``"Hs"`` or ``"human"``.
    gene_symbols
        The column of var that holds the names which the markers use.
    key
        Where in ``uns`` the ranking is.
    key_added
        The column of ``obs`` to write.

    Returns
    -------
    The table of :func:`enrich`, with each cluster's best candidate first. It also sets

    ``adata.obs[key_added]``
        Each cell's type, as a categorical.
    """
    if not isinstance(n_genes, Integral) or n_genes < 1:
        raise InputError(f"`n_genes` is {n_genes!r}. Pass a positive integer.")
    if not 0 <= max_padj <= 1:
        raise InputError(f"`max_padj` is {max_padj!r}. Pass a number from 0 to 1.")
    if key_added == groupby:
        raise InputError(f"The names would overwrite the clusters in {groupby!r}. Pass another `key_added`.")
    ranking = _stored_ranking(adata, groupby, key)
    names = pd.DataFrame(ranking["names"])
    scores = pd.DataFrame(ranking["scores"])
    ranked_raw = ranking["params"].get("use_raw") and adata.raw is not None
    ranked_data = adata.raw if ranked_raw else adata
    symbol_of = _symbols(ranked_data.var, adata.var, gene_symbols)

    top_genes = {}
    for group in names.columns:
        # sc.tl.filter_rank_genes_groups leaves NaN in the place of the genes that it removes.
        raised_genes = names.loc[scores[group] > 0, group].dropna()
        top_genes[group] = [symbol_of.get(gene, gene) for gene in raised_genes.head(n_genes)]
    background = [symbol_of.get(gene, gene) for gene in _candidate_genes(ranked_data.var_names, names)]
    marker_sets = read_gene_sets(markers, species, spellings(background))
    table = enrich(top_genes, marker_sets, background=background)

    mention_outdated_clusters(adata, groupby)
    clusters = adata.obs[groupby].astype("category")
    groups = [str(group) for group in clusters.cat.categories]
    unranked = [group for group in groups if group not in top_genes]
    if unranked:
        warn(f"The clusters {unranked} are not in uns[{key!r}] and are named {_UNKNOWN!r}. Rank them too.")
    cluster_types = _best_types(table, groups, max_padj)
    # A cell without a cluster has the code -1, and gets no type.
    cell_types = cluster_types.take(clusters.cat.codes.to_numpy(), allow_fill=True)
    adata.obs[key_added] = cell_types.remove_unused_categories()
    # The colours of an earlier run belong to other categories.
    adata.uns.pop(f"{key_added}_colors", None)
    return table


def _stored_ranking(adata: AnnData, groupby: str, key: str) -> Mapping[str, Any]:
    """Return the result of `sc.tl.rank_genes_groups` in uns[key], after checking that it is for `groupby`."""
    if hasattr(adata, "mod"):
        raise InputError(f"This takes one modality. Pass mdata[name], with a name of {list(adata.mod)}.")
    if groupby not in adata.obs:
        raise InputError(f"There is no column {groupby!r} in obs. Choose one of {list(adata.obs.columns)}.")
    remedy = f"Run sc.tl.rank_genes_groups(adata, {groupby!r}) on log-normalised values, or pass its `key`."
    ranking = adata.uns.get(key)
    if not isinstance(ranking, Mapping) or not {"names", "scores", "params"} <= ranking.keys():
        raise InputError(f"uns[{key!r}] holds no ranking of genes. {remedy}")
    ranked_by = ranking["params"].get("groupby")
    if ranked_by != groupby:
        raise InputError(f"uns[{key!r}] ranks genes by {ranked_by!r}, not by {groupby!r}. {remedy}")
    return ranking


def _symbols(ranked_var: Frame, adata_var: Frame, gene_symbols: str | None) -> dict[str, str]:
    """Return a mapping from var_names to the names that the markers use.

    These come from the var of the matrix that was ranked, which may be that of ``adata.raw``. If that lacks
    the column `gene_symbols`, they come from the object's var.
    """
    require_symbols(gene_symbols, ranked_var, adata_var)
    var = ranked_var if gene_symbols is None or has_column(ranked_var, gene_symbols) else adata_var
    symbols = feature_names(var, gene_symbols)
    require_names(symbols)
    return dict(zip(var.index, symbols, strict=True))


def _candidate_genes(var_names: pd.Index, names: pd.DataFrame) -> list[str]:
    """Return the genes that the ranking chose from. `names` has a column of ranked genes for each cluster.

    A complete ranking lists exactly those genes, and so reflects any `mask_var`. It is recognised by having
    the same genes for every cluster. For a ranking that was cut short or filtered, all genes are returned,
    and some of them twice.
    """
    listed_genes = pd.Series(names.to_numpy().ravel()).dropna().unique().tolist()
    n_ranks, n_clusters = names.shape
    is_complete = n_clusters > 1 and len(listed_genes) == n_ranks and names.notna().all(axis=None)
    if is_complete:
        return listed_genes
    return [*var_names, *listed_genes]


def _best_types(table: pd.DataFrame, groups: list[str], max_padj: float) -> pd.Categorical:
    """Return each group's best term in the table of `enrich`, or "Unknown" if none is significant."""
    significant = table[table["padj"] <= max_padj]
    # A group's rows are sorted by p-value, so its first is its best.
    best = significant.drop_duplicates("group")
    type_of_group = dict(zip(best["group"], best["term"], strict=True))
    return pd.Categorical([type_of_group.get(group, _UNKNOWN) for group in groups])
