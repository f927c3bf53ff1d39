"""Naming clusters from a table of markers."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import pandas as pd
from anndata import AnnData

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Frame
from .._adapter.names import feature_names, has_column, require_names, require_symbols
from .._errors import InputError, warn
from .._text import GeneSets, read_gene_sets
from ._enrich import enrich, spellings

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
    ranking = _ranking(adata, groupby, key)
    names, scores = pd.DataFrame(ranking["names"]), pd.DataFrame(ranking["scores"])
    source = adata.raw if ranking["params"].get("use_raw") and adata.raw is not None else adata
    shown = _symbols(source.var, adata.var, gene_symbols)
    # sc.tl.filter_rank_genes_groups leaves NaN in the place of the genes that it removes.
    top = {group: names.loc[scores[group] > 0, group].dropna().head(n_genes) for group in names}
    top = {group: [shown.get(gene, gene) for gene in genes] for group, genes in top.items()}
    background = [shown.get(gene, gene) for gene in _ranked_genes(source.var_names, names)]
    table = enrich(top, read_gene_sets(markers, species, spellings(background)), background=background)

    best = table[table["padj"] <= max_padj].drop_duplicates("group")
    type_of = dict(zip(best["group"], best["term"], strict=True))
    clusters = adata.obs[groupby].astype("category")
    groups = [str(group) for group in clusters.cat.categories]
    if unranked := [group for group in groups if group not in top]:
        warn(f"The clusters {unranked} are not in uns[{key!r}] and are named {_UNKNOWN!r}. Rank them too.")
    types = pd.Categorical([type_of.get(group, _UNKNOWN) for group in groups])
    adata.obs[key_added] = types.take(
        clusters.cat.codes.to_numpy(), allow_fill=True
    ).remove_unused_categories()
    # The colours of an earlier run belong to other categories.
    adata.uns.pop(f"{key_added}_colors", None)
    return table


def _ranking(adata: AnnData, groupby: str, key: str) -> Mapping[str, Any]:
    if hasattr(adata, "mod"):
        raise InputError(f"This takes one modality. Pass mdata[name], with a name of {[*adata.mod]}.")
    if groupby not in adata.obs:
        raise InputError(f"There is no column {groupby!r} in obs. Choose one of {[*adata.obs.columns]}.")
    remedy = f"Run sc.tl.rank_genes_groups(adata, {groupby!r}) on log-normalised values, or pass its `key`."
    ranking = adata.uns.get(key)
    if not isinstance(ranking, Mapping) or not {"names", "scores", "params"} <= ranking.keys():
        raise InputError(f"uns[{key!r}] holds no ranking of genes. {remedy}")
    if (ranked_by := ranking["params"].get("groupby")) != groupby:
        raise InputError(f"uns[{key!r}] ranks genes by {ranked_by!r}, not by {groupby!r}. {remedy}")
    return ranking


def _symbols(ranked: Frame, own: Frame, gene_symbols: str | None) -> dict[str, str]:
    """From var_names to symbols, by the ranked matrix's var or else the object's."""
    require_symbols(gene_symbols, ranked, own)
    var = ranked if gene_symbols is None or has_column(ranked, gene_symbols) else own
    require_names(feature_names(var, gene_symbols))
    return dict(zip(var.index, feature_names(var, gene_symbols), strict=True))


def _ranked_genes(var_names: pd.Index, names: pd.DataFrame) -> list[str]:
    """The genes that the ranking chose from."""

    seen = pd.Series(names.to_numpy().ravel()).dropna().unique().tolist()
    # Only a complete ranking lists the same genes for every cluster, and it knows of any `mask_var`.
    if names.shape[1] > 1 and len(seen) == len(names) and names.notna().all(axis=None):
        return seen
    return [*var_names, *seen]
