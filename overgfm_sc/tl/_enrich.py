"""Over-representation of gene sets in gene lists."""

from collections.abc import Hashable, Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.names import feature_names, require_names
from .._adapter.stored.slots import StoredFit
from .._errors import InputError, warn
from .._text import GeneSets, fold, gene_key, read_gene_sets, split_genes


@takes_accessors
def enrich(
    gene_lists: Mapping[Any, Iterable[str]] | pd.DataFrame,
    gene_sets: GeneSets,
    *,
    background: "Iterable[str] | Data",
    min_size: int = 1,
    max_size: int | None = None,
    key: str = "overgfm",
    modality: str | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Test which gene sets are over-represented in each gene list, offline.

    The test is Fisher's one-sided exact test, by :data:`scipy.stats.hypergeom`. Genes are matched without
    regard to case or to an Ensembl id's version, and only those of the background count.

    Parameters
    ----------
    gene_lists
        A mapping from each group's name to its genes, such as ``og.get.gene_sets(adata, programs=True)``,
        the table of ``og.get.top_features``, or a DataFrame with a column of genes for each group.
    gene_sets
        A mapping from terms to genes, a DataFrame, or the path of a GMT file or a delimited table, which
        can be gzipped. A table needs a column ``term`` (or ``cell type``, ``gene set``, ``pathway``,
        ``source``) and a column ``gene`` (or ``symbol``, ``official gene symbol``, ``marker``, ``target``),
        or else a column of genes for each set. Of the tables of Seurat's ``FindAllMarkers`` and
        :func:`scanpy.get.rank_genes_groups_df`, the raised genes with an adjusted p-value of at most 0.05
        count.
    background
        The genes that could have been listed. For a fitted AnnData or MuData, the genes of the fit.
    min_size, max_size
        Test only the sets that have this many genes in the background.
    key
        The fit to take the background from: its ``key_added``.
    modality
        The MuData's modality to take the background from.
    gene_symbols
        The column of the background's var that holds the names which the lists and sets use.

    Returns
    -------
    A row for each group and term that share a gene, by group and then by p-value.

    ``group``, ``term``
        The names of the list and of the set.
    ``overlap``, ``set_size``
        The number of the set's genes in the list, and in the background.
    ``odds_ratio``
        The sample odds ratio; infinite where the list holds the whole set, or the set the whole list.
    ``pvalue``, ``padj``
        The p-value, and its Benjamini-Hochberg adjustment over all the sets tested for that group.
    ``genes``
        The shared genes as the background spells them, joined by ``;``.

    Notes
    -----
    A table may also have a row for each set, or a field that lists several genes, and a text file may hold
    lines such as ``B cells: CD79A, MS4A1``. Negative markers are left out. A file in a legacy code page is
    read as Windows-1252, with a warning.

    Examples
    --------
    >>> import overgfm_sc as og
    >>> sets = {"B cells": ["CD79A", "CD79B", "MS4A1"], "NK cells": ["GNLY", "NKG7"]}
    >>> table = og.tl.enrich({"top": ["Cd79a", "Ms4a1"]}, sets, background=og.datasets.pbmc().var_names)
    >>> table[["term", "overlap", "genes"]]
          term  overlap        genes
    0  B cells        2  CD79A;MS4A1
    """

    if not isinstance(gene_lists, Mapping | pd.DataFrame) or not len(gene_lists.keys()):
        raise InputError("`gene_lists` must name one or more lists. Pass a mapping such as {'top': genes}.")
    if isinstance(gene_lists, pd.DataFrame) and list(gene_lists)[1:3] == [
        "rank",
        "feature",
    ]:  # get.top_features
        by = gene_lists.columns[0]
        rows = gene_lists.groupby(by, observed=True)["feature"]
        gene_lists = {f"factor {name}" if by == "factor" else name: own for name, own in rows}
    universe = spellings(_background_genes(background, key, modality, gene_symbols))
    lists = {group: split_genes(genes, universe) for group, genes in gene_lists.items()}
    _check_lists(lists, universe)
    sets = _testable(read_gene_sets(gene_sets, known=universe), universe, min_size, max_size)
    tables = [_test(group, genes & universe.keys(), sets, universe) for group, genes in lists.items()]
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def _background_genes(
    background: Any, key: str, modality: str | None, gene_symbols: str | None
) -> Iterable[str]:
    if hasattr(background, "uns"):
        fit = StoredFit(background, key, gene_symbols)
        require_names(feature_names(fit.modality(fit.recipe(modality)).adata.var, gene_symbols))
        return fit.view(fit.recipe(modality)).features
    if gene_symbols is not None:
        raise InputError("`gene_symbols` names a column of var. Pass the fitted object as `background`.")
    if isinstance(background, str | PathLike) or not isinstance(background, Iterable):
        raise InputError(
            f"`background` is {background!r}. Pass the fitted AnnData or MuData, or a collection of genes."
        )
    return background


def spellings(genes: Iterable[str]) -> dict[str, str]:
    """From each gene's key to its name."""
    spelt: dict[str, str] = {}
    for gene in map(str, genes):
        spelt.setdefault(gene_key(gene), gene)
    if not spelt:
        raise InputError("`background` is empty. Pass the genes that could have been listed.")
    return spelt


def _check_lists(lists: dict[Hashable, set[str]], universe: dict[str, str]) -> None:
    listed = set().union(*lists.values())
    outside = listed - universe.keys()
    if outside and outside == listed:
        raise InputError(_no_match("gene lists", outside, universe))
    if outside:
        warn(
            f"{len(outside)} of the {len(listed)} listed genes, such as {min(outside).upper()}, are not in "
            "the background and are left out."
        )


def _testable(
    sets: dict[str, set[str]], universe: dict[str, str], min_size: int, max_size: int | None
) -> dict[str, set[str]]:
    # Sorted, so that ties do not depend on the order of a file's rows.
    inside = {term: genes for term in sorted(sets, key=fold) if (genes := sets[term] & universe.keys())}
    if not inside:
        raise InputError(_no_match("gene sets", next(iter(sets.values())), universe))
    most = len(universe) if max_size is None else max_size
    kept = {term: genes for term, genes in inside.items() if min_size <= len(genes) <= most}
    if not kept:
        sizes = [len(genes) for genes in inside.values()]
        raise InputError(
            f"The sets have {min(sizes)} to {max(sizes)} genes in the background, and none has {min_size} to "
            f"{most}. Change `min_size` or `max_size`."
        )
    return kept


def _no_match(what: str, genes: set[str], universe: dict[str, str]) -> str:
    return (
        f"No gene of the {what} (such as {min(genes).upper()}) is among the genes of the data (such as "
        f"{next(iter(universe.values()))}). Use the same species and the same kind of identifier in both, "
        "or name the column of var that holds it as `gene_symbols`."
    )


def _test(
    group: Hashable, listed: set[str], sets: dict[str, set[str]], universe: dict[str, str]
) -> pd.DataFrame:
    from scipy import stats

    shared = [genes & listed for genes in sets.values()]
    overlap = np.array([len(genes) for genes in shared])
    size = np.array([len(genes) for genes in sets.values()])
    pvalue = stats.hypergeom.sf(overlap - 1, len(universe), size, len(listed)).clip(0, 1)
    neither = len(universe) - size - len(listed) + overlap
    with np.errstate(divide="ignore", invalid="ignore"):
        odds_ratio = overlap * neither / ((size - overlap) * (len(listed) - overlap))
    table = pd.DataFrame(
        {
            "group": [group] * len(sets),
            "term": list(sets),
            "overlap": overlap,
            "set_size": size,
            "odds_ratio": odds_ratio,
            "pvalue": pvalue,
            "padj": stats.false_discovery_control(pvalue),
            "genes": [";".join(universe[gene] for gene in sorted(genes)) for genes in shared],
        }
    )
    return table[overlap > 0].sort_values("pvalue", kind="stable")
