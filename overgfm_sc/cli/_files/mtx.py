"""Read a matrix in Matrix Market's format, with the lists of features and barcodes beside it."""

import re
from collections.abc import Sequence
from functools import cache, partial
from itertools import pairwise
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._errors import InputError, warn
from ..._text import NameList, splicing_twins
from .formats import repeated_names
from .lists import are_accessions, obs_of, var_of
from .mtx_folder import find_features_and_barcodes, find_matrices, read_id_tables_above, read_lists_beside

#: This many names are looked at to tell a column of ids from one of symbols.
_NAMES_TO_TELL_IDS = 100
#: A table can give the symbols if it lists more than this share of the ids. The others keep their ids.
_LEAST_SHARE_OF_IDS = 0.5


def read_mtx(path: Path) -> AnnData:
    """Read a folder, or the matrix in it. The matrix may be features x cells or cells x features."""
    matrices = find_matrices(path) if path.is_dir() else [path]
    adatas = [_read_matrix(matrix) for matrix in matrices]
    if len(adatas) == 1:
        return adatas[0]
    return _sum_splicing_matrices(adatas, path)


def _read_matrix(matrix: Path) -> AnnData:
    stored = anndata.io.read_mtx(matrix).X
    # The other lists in the folder are read at most once, and not at all for Cell Ranger's usual output.
    lists_beside = cache(partial(read_lists_beside, matrix))
    features, barcodes = find_features_and_barcodes(matrix, stored.shape, lists_beside)
    counts = _as_cells_by_features(stored, features, barcodes, matrix)
    n_cells, n_features = counts.shape

    counts, var = _sum_splicing_columns(counts.tocsr(), var_of(features, n_features))
    if are_accessions(var.index[:_NAMES_TO_TELL_IDS]):
        lists = lists_beside() + read_id_tables_above(matrix)
        other_lists = [names for names in lists if names.path != features.path]
        var.index = _look_up_symbols(var.index, other_lists)

    obs = obs_of(barcodes, n_cells)
    with repeated_names():
        if len(obs.columns) > 0:
            obs = _in_matrix_order(obs, lists_beside())
        return AnnData(counts, obs, var)


def _as_cells_by_features(
    stored: sparse.spmatrix, features: NameList, barcodes: NameList, matrix: Path
) -> sparse.spmatrix:
    """Turn the matrix so that it fits the lists. A square one is taken as features x cells, as 10x's is."""
    for counts in (stored.T, stored):
        n_cells, n_features = counts.shape
        if barcodes.has_length(n_cells) and features.has_length(n_features):
            return counts
    raise InputError(
        f"{matrix} has {stored.shape[1]:,} cells and {stored.shape[0]:,} features, or the reverse, but the "
        f"files beside it name {len(barcodes):,} and {len(features):,}. One may be truncated, or another "
        "sample's: copy them again."
    )


def _look_up_symbols(ids: pd.Index, lists: Sequence[NameList]) -> pd.Index:
    """Return the genes' symbols from the first list that has them, or else the ids.

    kb and alevin-fry list only ids beside the matrix. The symbols are in a list of the same length, or in a
    table in which they follow the ids.
    """
    for names in lists:
        has_row_for_each_id = names.has_length(len(ids))
        _, columns = names.columns(len(ids) if has_row_for_each_id else len(names.rows))
        if has_row_for_each_id and len(columns) == 1 and re.search("name|symbol", names.path.name):
            return pd.Index(columns[0])
        for keys, symbols in pairwise(columns):
            has_the_ids = ids.isin(keys).mean() > _LEAST_SHARE_OF_IDS
            if has_the_ids and not are_accessions(symbols[-_NAMES_TO_TELL_IDS:]):
                symbol_by_id = dict(zip(keys, symbols, strict=True))
                return pd.Index([symbol_by_id.get(gene_id) or gene_id for gene_id in ids])
    return ids


def _in_matrix_order(obs: pd.DataFrame, lists: Sequence[NameList]) -> pd.DataFrame:
    """Sort a table of cells like a bare list of the same cells, if there is one.

    A bare list is there only to name the matrix's cells, whereas a table may have been sorted since.
    """
    if not obs.index.is_unique:
        return obs
    for names in lists:
        if not names.has_length(len(obs)):
            continue
        _, columns = names.columns(len(obs))
        if len(columns) == 1 and set(columns[0]) == set(obs.index):
            return obs.loc[columns[0]]
    return obs


def _sum_splicing_columns(
    counts: sparse.csr_matrix, var: pd.DataFrame
) -> tuple[sparse.csr_matrix, pd.DataFrame]:
    """Sum each gene's columns, if the genes have a column for each splicing state."""
    genes = splicing_twins(list(var.get("gene_ids", var.index)))
    if genes is None:
        return counts, var
    warn("Each gene has a column for its spliced, unspliced and ambiguous counts. They are summed.")
    gene_codes, gene_ids = pd.factorize(np.array(genes, object))
    _, first_columns = np.unique(gene_codes, return_index=True)
    var = var.iloc[first_columns]
    # A name that is only a copy of the id loses the state's suffix too.
    names = np.where(var.index == var["gene_ids"], gene_ids, var.index)
    var = var.set_axis(names).assign(gene_ids=gene_ids)
    return counts @ _one_hot(gene_codes), var


def _sum_splicing_matrices(states: Sequence[AnnData], folder: Path) -> AnnData:
    """Sum the matrices of the splicing states. They must have the same genes, but may differ in cells."""
    first = states[0]
    if not all(state.var_names.equals(first.var_names) for state in states):
        raise InputError(
            f"The spliced and unspliced matrices in {folder} have different genes. Pass one of them."
        )
    warn(f"The spliced, unspliced and ambiguous counts in {folder} are summed.")
    obs = pd.concat(state.obs for state in states)
    cell_codes, _ = pd.factorize(obs.index)
    counts = _one_hot(cell_codes).T @ sparse.vstack([state.X for state in states])
    with repeated_names():
        return AnnData(counts.tocsr(), obs[~obs.index.duplicated()], first.var)


def _one_hot(codes: np.ndarray) -> sparse.csr_matrix:
    """Return the matrix whose row i has a 1 in column `codes[i]`. A product with it sums by code."""
    ones = np.ones(len(codes), np.float32)
    rows = np.arange(len(codes))
    return sparse.csr_matrix((ones, (rows, codes)))
