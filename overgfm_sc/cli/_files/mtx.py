"""A matrix in Matrix Market's format, with the lists of features and barcodes beside it."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import chain, pairwise
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._errors import InputError, warn
from ..._text import NameList, like_barcodes, like_genes, splicing_twins
from .formats import repeated_names
from .lists import ACCESSION, obs_of, var_of

_LIST = r"\.(tsv|txt|csv|bed|tab|mtx_rows|mtx_cols)"
#: How each file's name ends, with the likelier first.
_MATRIX = (r"matrix\.mtx", r"(total|aggregated_filtered_counts)\.mtx", r"\.mtx")
_FEATURES = (f"(features|genes){_LIST}", f"peaks{_LIST}", f"mat_cols{_LIST}")
_BARCODES = (f"barcodes{_LIST}", f"(cells|cell_metadata){_LIST}", f"mat_rows{_LIST}")
_SPLICING = re.compile(r"(un)?spliced|ambiguous|mature|nascent")
#: Lists that are not of the matrix's length, but give each id its symbol.
_ID_TABLES = re.compile(r"id_to_name|t2g|transcripts_to_genes|geneinfo", re.IGNORECASE)
#: In bytes. A larger text file is a table of values.
_LARGEST_LIST = 2**28


def is_mtx(path: Path) -> bool:
    return path.name.lower().endswith((".mtx", ".mtx.gz"))


def _kinship(path: Path, matrix: Path | None) -> int:
    """How many words their names share, such as a sample's."""
    own, other = (
        set(re.split(r"[._ -]", name)) - {"gz"} for name in (path.name, matrix.name if matrix else "")
    )
    return len(own & other)


def _files(folder: Path, endings: Sequence[str], matrix: Path | None = None) -> list[Path]:
    """Those with the first of the endings that occurs, each once if it is there gzipped too.

    With `matrix`, only those whose names are most like its own.
    """
    # macOS leaves a hidden "._" twin beside each file of an archive.
    files = sorted(folder.glob("[!.]*"))
    found: list[Path] = []
    for ending in endings:
        found = found or [path for path in files if re.search(rf"{ending}(\.gz)?$", path.name, re.IGNORECASE)]
    most = max((_kinship(path, matrix) for path in found), default=0)
    found = [path for path in found if _kinship(path, matrix) == most]
    return list({path.name.removesuffix(".gz"): path for path in reversed(found)}.values())[::-1]


def _matrices(folder: Path) -> list[Path]:
    """One, or one for each splicing state. It may lie in a folder below, as alevin-fry's does."""
    if not (found := _files(folder, _MATRIX)):
        below = {
            own.parent for own in folder.rglob("[!.]*.mtx*") if is_mtx(own) and "__MACOSX" not in own.parts
        }
        found = [path for own in sorted(below) for path in _files(own, _MATRIX)]
    if len({(path.parent, _SPLICING.sub("", path.name)) for path in found}) != 1:
        shown = ", ".join(str(path.relative_to(folder)) for path in found[:5])
        raise InputError(
            f"{folder} is not a zarr store, and has {len(found)} files named like matrix.mtx[.gz]"
            f"{f' ({shown})' if found else ''}. Pass the folder of one sample's matrix, features and "
            "barcodes, such as filtered_feature_bc_matrix, or one sample's matrix."
        )
    return found


def _readable(paths: Sequence[Path]) -> Iterator[NameList]:
    for path in paths:
        with suppress(InputError):
            yield NameList(path)


def _for_genes(names: NameList, n: int) -> int:
    """Above 0 for a list of features, and below 0 for one of cells. Its contents count more than its name."""
    columns, name = names.columns(n)[1][:3], names.path.name.lower().replace("cells_x_genes", "")
    by_name = bool(re.search("gene|feature|peak|var", name)) - bool(re.search("cell|barcode|obs|meta", name))
    return 2 * (any(map(like_genes, columns)) - any(map(like_barcodes, columns))) + by_name


def _by_contents(
    matrix: Path, lists: Sequence[NameList], shape: tuple[int, int]
) -> tuple[NameList, NameList]:
    """The features and the cells, among lists whose names do not say. Of equals the first is taken."""
    sides = [[(_for_genes(own, n), own) for own in lists if own.has_length(n)] for n in shape]
    pairs = [
        (a - b, x, y) for one, other in (sides, sides[::-1]) for a, x in one for b, y in other if x is not y
    ]
    if not pairs or (best := max(pairs, key=lambda pair: pair[0]))[0] <= 0:
        beside = ", ".join(f"{own.path.name} names {len(own):,}" for own in lists[:8]) or "there is none"
        raise InputError(
            f"{matrix} is {shape[0]:,} by {shape[1]:,}, and its lists of features and cells cannot be told "
            f"among the files beside it: {beside}. Put them there as features.tsv and barcodes.tsv."
        )
    return best[1], best[2]


def _symbols(ids: pd.Index, lists: Sequence[NameList]) -> pd.Index:
    """From another file, where the list of features has only ids: kb's and alevin-fry's have."""
    for own in lists:
        columns = own.columns(len(ids) if own.has_length(len(ids)) else len(own.rows))[1]
        if len(columns) == 1 and own.has_length(len(ids)) and re.search("name|symbol", own.path.name):
            return pd.Index(columns[0])
        for keys, names in pairwise(columns):
            if ids.isin(keys).mean() > 0.5 and not all(map(ACCESSION.match, names[-100:])):
                symbols = dict(zip(keys, names, strict=True))
                return pd.Index([symbols.get(name) or name for name in ids])
    return ids


def _indicator(codes: np.ndarray) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(codes), np.float32), (np.arange(len(codes)), codes)))


def _summed_over_splicing(
    counts: sparse.csr_matrix, var: pd.DataFrame
) -> tuple[sparse.csr_matrix, pd.DataFrame]:
    if (genes := splicing_twins(list(var.get("gene_ids", var.index)))) is None:
        return counts, var
    warn("Each gene has a column for its spliced, unspliced and ambiguous counts. They are summed.")
    codes, ids = pd.factorize(np.array(genes, object))
    var = var.iloc[np.unique(codes, return_index=True)[1]]
    var = var.set_axis(np.where(var.index == var["gene_ids"], ids, var.index)).assign(gene_ids=ids)
    return counts @ _indicator(codes), var


def _in_the_matrixs_order(obs: pd.DataFrame, lists: Sequence[NameList]) -> pd.DataFrame:
    """A table of cells may be sorted otherwise than a bare list of the same cells."""
    for own in (own for own in lists if own.has_length(len(obs)) and obs.index.is_unique):
        if len(columns := own.columns(len(obs))[1]) == 1 and set(columns[0]) == set(obs.index):
            return obs.loc[columns[0]]
    return obs


def _read_one(matrix: Path) -> AnnData:
    folder, stored = matrix.parent, anndata.io.read_mtx(matrix).X
    nearest_first = sorted(_files(folder, [_LIST]), key=lambda path: -_kinship(path, matrix))
    beside = cache(
        lambda: list(_readable([own for own in nearest_first if own.stat().st_size < _LARGEST_LIST]))
    )
    named = [_files(folder, endings, matrix) for endings in (_FEATURES, _BARCODES)]
    if all(len(own) == 1 for own in named):
        features, barcodes = (NameList(own[0]) for own in named)
    else:
        features, barcodes = _by_contents(matrix, beside(), stored.shape)
    for counts in (stored.T, stored):
        n_cells, n_features = counts.shape
        if barcodes.has_length(n_cells) and features.has_length(n_features):
            counts, var = _summed_over_splicing(counts.tocsr(), var_of(features, n_features))
            if all(map(ACCESSION.match, var.index[:100])):
                above = [own for own in _files(folder.parent, [_LIST]) if _ID_TABLES.search(own.name)]
                others = (own for own in chain(beside(), _readable(above)) if own.path != features.path)
                var.index = _symbols(var.index, list(others))
            obs = obs_of(barcodes, n_cells)
            with repeated_names():
                return AnnData(counts, _in_the_matrixs_order(obs, beside()) if obs.shape[1] else obs, var)
    raise InputError(
        f"{matrix} has {stored.shape[1]:,} cells and {stored.shape[0]:,} features, or the reverse, but the "
        f"files beside it name {len(barcodes):,} and {len(features):,}. One may be truncated, or another "
        "sample's: copy them again."
    )


def read_mtx(path: Path) -> AnnData:
    """From the folder or the matrix itself, which may be features x cells or cells x features."""
    parts = [_read_one(own) for own in (_matrices(path) if path.is_dir() else [path])]
    if len(parts) == 1:
        return parts[0]
    if not all(own.var_names.equals(parts[0].var_names) for own in parts):
        raise InputError(
            f"The spliced and unspliced matrices in {path} have different genes. Pass one of them."
        )
    warn(f"The spliced, unspliced and ambiguous counts in {path} are summed.")
    obs = pd.concat(own.obs for own in parts)  # each may list cells of its own
    codes = pd.factorize(obs.index)[0]
    counts = _indicator(codes).T @ sparse.vstack([own.X for own in parts])
    with repeated_names():
        return AnnData(counts.tocsr(), obs[~obs.index.duplicated()], parts[0].var)
