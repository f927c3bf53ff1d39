"""What features are called, and how two lists of them are matched."""

import re
from itertools import product

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from .._text import like_barcodes, like_genes, without_version
from .modalities import Data, Frame, column, listing, modalities_of

#: Sorted integers below this are row numbers. Entrez ids run to hundreds of millions.
MOST_ROWS = 1_000_000
#: Integers in any order are row numbers if none exceeds this many times their count. Entrez ids are sparser.
MOST_ROWS_PER_NAME = 2
#: A key has at most this many bytes. That leaves room for the rest of a path, which Windows limits to 260.
LONGEST_KEY = 100

#: No name of a folder on Windows may hold these.
_FORBIDDEN_CHARACTERS = re.compile(r'[<>:"|?*/\\\0-\x1f]')
#: Windows, anndata or zarr reserve these names, with any extension. The empty name is not allowed either.
_RESERVED_NAMES = re.compile(r"(?i)^(con|prn|aux|nul|(com|lpt)\d|_index|zarr)(?=$|\.)|^$")


def has_column(var: Frame, name: object) -> bool:
    return isinstance(name, str) and name in var.columns


def require_symbols(gene_symbols: object, *frames: Frame) -> None:
    """Refuse a `gene_symbols` that is a column of none of these var frames."""
    if gene_symbols is None or any(has_column(var, gene_symbols) for var in frames):
        return
    known = dict.fromkeys(name for var in frames for name in text_columns(var))
    raise InputError(
        f"`gene_symbols` names {gene_symbols!r}, which is not a column of var. Choose among {listing(known)}."
    )


def text_columns(var: Frame) -> list[str]:
    """Return the names of the columns of var that are not numeric. A name that repeats is left out."""
    names = list(var.columns)
    unique_names = [name for name in names if names.count(name) == 1]
    return [name for name in unique_names if not pd.api.types.is_numeric_dtype(column(var, name).dtype)]


def feature_names(var: Frame, gene_symbols: str | None = None) -> pd.Index:
    """Return the column `gene_symbols` if var has it, and else the index of var.

    A feature without a symbol keeps its name in the index.
    """
    if gene_symbols is None or not has_column(var, gene_symbols):
        return var.index
    symbols = column(var, gene_symbols).astype(object).to_numpy()
    names = []
    for name, symbol in zip(var.index, symbols, strict=True):
        lacks_symbol = pd.isna(symbol) or symbol == ""
        names.append(name if lacks_symbol else str(symbol))
    return pd.Index(names)


def are_row_numbers(names: pd.Index) -> bool:
    """Return whether the names count rows, or did before some rows were dropped.

    Entrez ids are integers too, but they are larger, or in no order.
    """
    if not len(names) or not all(str(name).isdecimal() for name in names):
        return False
    numbers = np.array([float(name) for name in names])
    if numbers.max() <= MOST_ROWS_PER_NAME * len(numbers):
        return True
    is_sorted = (np.diff(numbers) > 0).all()
    return bool(is_sorted and numbers.max() < MOST_ROWS)


def require_names(names: pd.Index) -> None:
    """Refuse features that are named by row numbers, before they are looked up as genes."""
    if are_row_numbers(names):
        raise InputError(
            f"The features are named by row numbers ({listing(names, 3)}), which would be taken for Entrez "
            "ids. Set var_names to the genes' names, or pass the column that holds them as `gene_symbols`."
        )


def storable(name: str) -> str:
    """Return a form of `name` that can name a folder, on Windows too, as each key of a zarr store does."""
    name = _FORBIDDEN_CHARACTERS.sub("-", name)
    name = name.encode()[:LONGEST_KEY].decode(errors="ignore")  # the cut may fall within a character
    name = name.rstrip(". ")  # Windows drops these from the end of a name
    return _RESERVED_NAMES.sub(r"\g<0>_", name)


def mention_transposed(data: Data) -> None:
    """Warn of each modality whose cells are named like genes, or whose features are named like barcodes."""
    for modality in modalities_of(data):
        cells = modality.adata.obs_names.to_numpy()
        features = modality.adata.var_names.to_numpy()
        if like_barcodes(cells):
            continue
        seems_swapped = like_barcodes(features) or like_genes(cells)
        if seems_swapped and not like_genes(features):
            warn(
                f"{modality.label} seems to be transposed: its cells are named like {listing(cells[:3])}, "
                f"and its features like {listing(features[:3])}. If genes are in the rows, pass adata.T."
            )


def _share_a_numbering(wanted: pd.Index, among: pd.Index) -> bool:
    """Return whether one list of numbered features is the other in another order, or a subset of it.

    A list that reads 0, 1, 2, ... may have been numbered afresh, so as `among` it must have the same names.
    """
    wanted_names = set(wanted)
    among_names = set(among)
    if wanted_names == among_names:
        return True
    is_numbered_afresh = among.equals(pd.Index([str(k) for k in range(len(among))]))
    is_nested = among_names < wanted_names or wanted_names < among_names
    return is_nested and not is_numbered_afresh and are_row_numbers(wanted)


def _exact_positions(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """Return the position in `among` of each wanted name, or -1 if it is absent or repeats in either list."""
    candidates = np.flatnonzero(~among.duplicated(keep=False))
    matches = among[candidates].get_indexer(wanted)
    is_matched = (matches >= 0) & ~wanted.duplicated(keep=False)
    positions = np.full(len(wanted), -1)
    positions[is_matched] = candidates[matches[is_matched]]
    return positions


def _without_versions(names: pd.Index) -> pd.Index:
    return pd.Index([without_version(str(name)) for name in names])


def positions_of(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """Return the position in `among` of each wanted name, or -1. Ensembl ids match whatever their version.

    Repeated names match only if both lists are the same, and row numbers if one was made from the other.
    """
    if wanted.equals(among):
        return np.arange(len(wanted))
    if (are_row_numbers(wanted) or are_row_numbers(among)) and not _share_a_numbering(wanted, among):
        return np.full(len(wanted), -1)
    positions = _exact_positions(wanted, among)

    # The names that are left over on both sides get a second chance without their versions.
    unmatched = np.flatnonzero(positions < 0)
    unclaimed = np.setdiff1d(np.arange(len(among)), positions)
    matches = _exact_positions(_without_versions(wanted[unmatched]), _without_versions(among[unclaimed]))
    is_matched = matches >= 0
    positions[unmatched[is_matched]] = unclaimed[matches[is_matched]]
    return positions


def best_match(wanted: list[pd.Index], among: list[pd.Index]) -> np.ndarray:
    """Return `positions_of` for the pair of spellings, one from each list, that matches the most names.

    Of pairs that match equally many, the earliest wins.
    """
    attempts = (positions_of(*spellings) for spellings in product(wanted, among))
    return max(attempts, key=lambda positions: np.sum(positions >= 0))
