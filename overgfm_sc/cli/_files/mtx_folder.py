"""Find a Matrix Market file in a folder, and the lists of features and barcodes that belong to it."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path

from ..._errors import InputError
from ..._text import NameList, like_barcodes, like_genes

#: The suffix of a file that may list features or cells.
_LIST_SUFFIX = r"\.(tsv|txt|csv|bed|tab|mtx_rows|mtx_cols)"
#: How the name of a matrix ends, likeliest first.
_MATRIX_ENDINGS = (r"matrix\.mtx", r"(total|aggregated_filtered_counts)\.mtx", r"\.mtx")
#: How the name of a list of features ends, likeliest first.
_FEATURE_ENDINGS = (f"(features|genes){_LIST_SUFFIX}", f"peaks{_LIST_SUFFIX}", f"mat_cols{_LIST_SUFFIX}")
#: How the name of a list of cells ends, likeliest first.
_BARCODE_ENDINGS = (
    f"barcodes{_LIST_SUFFIX}",
    f"(cells|cell_metadata){_LIST_SUFFIX}",
    f"mat_rows{_LIST_SUFFIX}",
)
#: The words by which the matrices of one sample's splicing states differ in name.
_SPLICING_STATE = re.compile(r"(un)?spliced|ambiguous|mature|nascent")
#: The names of tables that are not of the matrix's length, but give each id its symbol.
_ID_TABLE = re.compile(r"id_to_name|t2g|transcripts_to_genes|geneinfo", re.IGNORECASE)
#: A larger text file is a table of values, and is not read in search of names.
_LARGEST_LIST_BYTES = 2**28
#: Names of genes or cells are looked for in this many of a list's first columns.
_COLUMNS_WITH_NAMES = 3
#: An error message names at most this many matrices.
_MATRICES_SHOWN = 5
#: An error message names at most this many lists.
_LISTS_SHOWN = 8


def is_mtx(path: Path) -> bool:
    return path.name.lower().endswith((".mtx", ".mtx.gz"))


def find_matrices(folder: Path) -> list[Path]:
    """Return the folder's only matrix, or one for each splicing state.

    They may lie in a folder further down, as alevin-fry's do.
    """
    matrices = _files_ending_in(folder, _MATRIX_ENDINGS)
    if not matrices:
        subfolders = set()
        for path in folder.rglob("[!.]*.mtx*"):
            if is_mtx(path) and "__MACOSX" not in path.parts:
                subfolders.add(path.parent)
        for subfolder in sorted(subfolders):
            matrices += _files_ending_in(subfolder, _MATRIX_ENDINGS)

    samples = {(path.parent, _SPLICING_STATE.sub("", path.name)) for path in matrices}
    if len(samples) != 1:
        names = ", ".join(str(path.relative_to(folder)) for path in matrices[:_MATRICES_SHOWN])
        examples = f" ({names})" if matrices else ""
        raise InputError(
            f"{folder} is not a zarr store, and has {len(matrices)} files named like matrix.mtx[.gz]"
            f"{examples}. Pass the folder of one sample's matrix, features and "
            "barcodes, such as filtered_feature_bc_matrix, or one sample's matrix."
        )
    return matrices


def find_features_and_barcodes(
    matrix: Path, shape: tuple[int, int], lists_beside: Callable[[], list[NameList]]
) -> tuple[NameList, NameList]:
    """Return a matrix's lists of features and of cells.

    Only if the files' names do not tell is `lists_beside` called, to read all the lists in the folder.
    """
    feature_files = _files_ending_in(matrix.parent, _FEATURE_ENDINGS, named_like=matrix.name)
    barcode_files = _files_ending_in(matrix.parent, _BARCODE_ENDINGS, named_like=matrix.name)
    if len(feature_files) == 1 and len(barcode_files) == 1:
        return NameList(feature_files[0]), NameList(barcode_files[0])
    return _choose_by_contents(matrix, shape, lists_beside())


def read_lists_beside(matrix: Path) -> list[NameList]:
    """Read the lists in a matrix's folder. Those whose names are most like the matrix's come first."""
    paths = _files_ending_in(matrix.parent, [_LIST_SUFFIX])
    paths = [path for path in paths if path.stat().st_size < _LARGEST_LIST_BYTES]
    paths.sort(key=lambda path: -_n_shared_words(path.name, matrix.name))
    return _read_lists(paths)


def read_id_tables_above(matrix: Path) -> list[NameList]:
    """Read the tables of ids and symbols that lie one folder above a matrix's, as alevin-fry's does."""
    paths = _files_ending_in(matrix.parent.parent, [_LIST_SUFFIX])
    return _read_lists([path for path in paths if _ID_TABLE.search(path.name)])


def _read_lists(paths: Sequence[Path]) -> list[NameList]:
    """Read the files as lists of names, and skip those that cannot be read."""
    lists = []
    for path in paths:
        with suppress(InputError):
            lists.append(NameList(path))
    return lists


def _files_ending_in(folder: Path, endings: Sequence[str], named_like: str = "") -> list[Path]:
    """Return the files with the first of `endings` that any file has, whether gzipped or not.

    Of those, only the ones whose names share the most words with `named_like` are kept.
    """
    # Hidden files are skipped, because macOS leaves a "._" twin beside each file of an archive.
    files = sorted(folder.glob("[!.]*"))
    matches: list[Path] = []
    for ending in endings:
        matches = [path for path in files if re.search(rf"{ending}(\.gz)?$", path.name, re.IGNORECASE)]
        if matches:
            break
    most_shared = max((_n_shared_words(path.name, named_like) for path in matches), default=0)
    matches = [path for path in matches if _n_shared_words(path.name, named_like) == most_shared]
    # Going backwards, a plain file replaces its gzipped copy, which sorts after it.
    by_plain_name = {path.name.removesuffix(".gz"): path for path in reversed(matches)}
    return list(reversed(by_plain_name.values()))


def _n_shared_words(first_name: str, second_name: str) -> int:
    """Count the words that two file names share. The files of one sample share the sample's name."""
    first_words = set(re.split(r"[._ -]", first_name))
    second_words = set(re.split(r"[._ -]", second_name))
    return len((first_words & second_words) - {"gz", ""})


def _choose_by_contents(
    matrix: Path, shape: tuple[int, int], lists: Sequence[NameList]
) -> tuple[NameList, NameList]:
    """Return the lists of features and of cells: the two that fit the shape and differ most in their score.

    Of equally good pairs the first is taken.
    """
    n_rows, n_columns = shape
    row_lists = [(names, _feature_score(names, n_rows)) for names in lists if names.has_length(n_rows)]
    column_lists = [
        (names, _feature_score(names, n_columns)) for names in lists if names.has_length(n_columns)
    ]
    # The features may be the rows or the columns.
    candidates = [*product(row_lists, column_lists), *product(column_lists, row_lists)]

    best_pair = None
    best_margin = 0
    for (features, features_score), (barcodes, barcodes_score) in candidates:
        margin = features_score - barcodes_score
        if features is not barcodes and margin > best_margin:
            best_pair = (features, barcodes)
            best_margin = margin
    if best_pair is None:
        lengths = ", ".join(f"{names.path.name} names {len(names):,}" for names in lists[:_LISTS_SHOWN])
        raise InputError(
            f"{matrix} is {n_rows:,} by {n_columns:,}, and its lists of features and cells cannot be told "
            f"among the files beside it: {lengths or 'there is none'}. Put them there as features.tsv and "
            "barcodes.tsv."
        )
    return best_pair


def _feature_score(names: NameList, length: int) -> int:
    """Return a score that is positive for a list of features, and negative for a list of cells.

    The contents count twice as much as the file's name.
    """
    _, columns = names.columns(length)
    columns = columns[:_COLUMNS_WITH_NAMES]
    # kb-python starts the names of all its files with "cells_x_genes".
    file_name = names.path.name.lower().replace("cells_x_genes", "")
    score = 0
    if any(map(like_genes, columns)):
        score += 2
    if any(map(like_barcodes, columns)):
        score -= 2
    if re.search("gene|feature|peak|var", file_name):
        score += 1
    if re.search("cell|barcode|obs|meta", file_name):
        score -= 1
    return score
