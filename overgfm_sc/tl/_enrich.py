"""Testing gene sets for over-representation in gene lists.

Genes are compared by their keys, as `gene_key` makes them. The `universe` maps the key of each gene in the
background to the background's spelling of it.
"""

from collections.abc import Hashable, Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data
from .._adapter.names import feature_names, require_names
from .._adapter.stored.fit import StoredFit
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
    if isinstance(gene_lists, pd.DataFrame) and _is_top_features_table(gene_lists):
        gene_lists = _lists_of_top_features(gene_lists)
    universe = spellings(_background_genes(background, key, modality, gene_symbols))
    lists = {group: split_genes(genes, universe) for group, genes in gene_lists.items()}
    _check_lists(lists, universe)
    all_sets = read_gene_sets(gene_sets, known=universe)
    sets = _testable_sets(all_sets, universe, min_size, max_size)

    tables = [_test_list(group, genes & universe.keys(), sets, universe) for group, genes in lists.items()]
    # Empty tables could change the columns' types. If all are empty, one is kept to supply the columns.
    tables_with_rows = [table for table in tables if len(table) > 0]
    return pd.concat(tables_with_rows or tables[:1], ignore_index=True)


def _is_top_features_table(table: pd.DataFrame) -> bool:
    """Return whether a table comes from `get.top_features`, whose first column is "factor" or "program"."""
    return list(table.columns[1:3]) == ["rank", "feature"]


def _lists_of_top_features(table: pd.DataFrame) -> dict[Hashable, pd.Series]:
    """Return the features of each program by its name, or of each factor by a name such as "factor 1"."""
    group_column = table.columns[0]
    lists = {}
    for group, features in table.groupby(group_column, observed=True)["feature"]:
        name = f"factor {group}" if group_column == "factor" else group
        lists[name] = features
    return lists


def _background_genes(
    background: Any, key: str, modality: str | None, gene_symbols: str | None
) -> Iterable[str]:
    """Return the fitted genes of an AnnData or MuData, or else `background` itself after checking it."""
    if hasattr(background, "uns"):
        fit = StoredFit(background, key, gene_symbols)
        chosen = fit.modality(modality)
        var = fit.holder(chosen).adata.var
        require_names(feature_names(var, gene_symbols))
        return fit.names(chosen, chosen.first_view)
    if gene_symbols is not None:
        raise InputError("`gene_symbols` names a column of var. Pass the fitted object as `background`.")
    if isinstance(background, str | PathLike) or not isinstance(background, Iterable):
        raise InputError(
            f"`background` is {background!r}. Pass the fitted AnnData or MuData, or a collection of genes."
        )
    return background


def spellings(genes: Iterable[str]) -> dict[str, str]:
    """Return a mapping from each background gene's key to its name. Of names with one key, the first wins."""
    name_of_key: dict[str, str] = {}
    for gene in genes:
        name = str(gene)
        name_of_key.setdefault(gene_key(name), name)
    if not name_of_key:
        raise InputError("`background` is empty. Pass the genes that could have been listed.")
    return name_of_key


def _check_lists(lists: dict[Hashable, set[str]], universe: dict[str, str]) -> None:
    """Warn if some of the listed genes are not in the background, and raise an InputError if none is."""
    listed = set().union(*lists.values())
    outside = listed - universe.keys()
    if not outside:
        return
    if outside == listed:
        raise InputError(_no_match_message("gene lists", outside, universe))
    warn(
        f"{len(outside)} of the {len(listed)} listed genes, such as {min(outside).upper()}, are not in "
        "the background and are left out."
    )


def _testable_sets(
    sets: dict[str, set[str]], universe: dict[str, str], min_size: int, max_size: int | None
) -> dict[str, set[str]]:
    """Cut each set down to its genes in the background, and return those that then have an allowed size."""
    in_background = {}
    # The terms are sorted, so that ties do not depend on the order of a file's rows.
    for term in sorted(sets, key=fold):
        genes = sets[term] & universe.keys()
        if genes:
            in_background[term] = genes
    if not in_background:
        first_set = next(iter(sets.values()))
        raise InputError(_no_match_message("gene sets", first_set, universe))

    if max_size is None:
        max_size = len(universe)
    testable = {term: genes for term, genes in in_background.items() if min_size <= len(genes) <= max_size}
    if not testable:
        sizes = [len(genes) for genes in in_background.values()]
        raise InputError(
            f"The sets have {min(sizes)} to {max(sizes)} genes in the background, and none has {min_size} to "
            f"{max_size}. Change `min_size` or `max_size`."
        )
    return testable


def _no_match_message(source: str, genes: set[str], universe: dict[str, str]) -> str:
    """Return the message for gene lists or sets that share no gene with the data, with an example of each."""
    given_example = min(genes).upper()
    data_example = next(iter(universe.values()))
    return (
        f"No gene of the {source} (such as {given_example}) is among the genes of the data (such as "
        f"{data_example}). Use the same species and the same kind of identifier in both, "
        "or name the column of var that holds it as `gene_symbols`."
    )


def _test_list(
    group: Hashable, listed: set[str], sets: dict[str, set[str]], universe: dict[str, str]
) -> pd.DataFrame:
    """Test one gene list against every set, and return its rows of the table, sorted by p-value.

    Of the N genes in the background, a set has K, the list has n, and both have k. If the list were drawn at
    random, the overlap X would be hypergeometric. So

        p-value = P(X >= k),    odds ratio = k (N - K - n + k) / ((K - k) (n - k)).

    Sets without an overlap get no row, but they count in the Benjamini-Hochberg adjustment.
    """
    from scipy import stats

    shared_genes = [genes & listed for genes in sets.values()]
    overlap = np.array([len(genes) for genes in shared_genes])
    set_size = np.array([len(genes) for genes in sets.values()])
    # The survival function is P(X > x), hence the 1. Rounding can take it just outside [0, 1].
    pvalue = stats.hypergeom.sf(overlap - 1, len(universe), set_size, len(listed)).clip(0, 1)

    only_in_set = set_size - overlap
    only_in_list = len(listed) - overlap
    in_neither = len(universe) - overlap - only_in_set - only_in_list
    with np.errstate(divide="ignore", invalid="ignore"):
        odds_ratio = overlap * in_neither / (only_in_set * only_in_list)

    table = pd.DataFrame(
        {
            "group": [group] * len(sets),
            "term": list(sets),
            "overlap": overlap,
            "set_size": set_size,
            "odds_ratio": odds_ratio,
            "pvalue": pvalue,
            "padj": stats.false_discovery_control(pvalue),
            "genes": [_joined_names(genes, universe) for genes in shared_genes],
        }
    )
    return table[overlap > 0].sort_values("pvalue", kind="stable")


def _joined_names(keys: set[str], universe: dict[str, str]) -> str:
    """Return the genes as the background spells them, sorted by key and joined by semicolons."""
    return ";".join(universe[key] for key in sorted(keys))
