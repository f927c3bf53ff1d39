"""What features are called, and how two lists of them are matched."""

import re

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from .._text import like_barcodes, like_genes, without_version
from .modalities import Data, Frame, column, listing, modalities_of

#: Sorted whole numbers below this are row numbers. Entrez ids run to hundreds of millions.
MOST_ROWS = 1_000_000
#: In bytes. It leaves room for the rest of a path, which Windows limits to 260 characters.
LONGEST_KEY = 100


def has_column(var: Frame, name: object) -> bool:
    return isinstance(name, str) and name in var.columns


def require_symbols(gene_symbols: object, *frames: Frame) -> None:
    if gene_symbols is not None and not any(has_column(var, gene_symbols) for var in frames):
        known = dict.fromkeys(name for var in frames for name in text_columns(var))
        raise InputError(
            f"`gene_symbols` names {gene_symbols!r}, which is not a column of var. Choose among "
            f"{listing(known)}."
        )


def text_columns(var: Frame) -> list[str]:
    kinds = {name: column(var, name).dtype for name in var.columns if list(var.columns).count(name) == 1}
    return [name for name, dtype in kinds.items() if not pd.api.types.is_numeric_dtype(dtype)]


def feature_names(var: Frame, gene_symbols: str | None = None) -> pd.Index:
    """The column `gene_symbols` if var has it. A feature without a symbol keeps its name."""
    if gene_symbols is None or not has_column(var, gene_symbols):
        return var.index
    symbols = column(var, gene_symbols).astype(object).to_numpy()
    return pd.Index(
        [
            name if pd.isna(symbol) or symbol == "" else str(symbol)
            for name, symbol in zip(var.index, symbols, strict=True)
        ]
    )


def are_row_numbers(names: pd.Index) -> bool:
    """Whether they count rows, or did before some were dropped. Entrez ids are larger, or in no order."""
    if not len(names) or not all(str(name).isdecimal() for name in names):
        return False
    numbers = np.array([float(name) for name in names])
    is_sorted = bool((np.diff(numbers) > 0).all())
    return bool(numbers.max() <= 2 * len(numbers) or (is_sorted and numbers.max() < MOST_ROWS))


def require_names(names: pd.Index) -> None:
    if are_row_numbers(names):
        raise InputError(
            f"The features are named by row numbers ({listing(names, 3)}), which would be taken for Entrez "
            "ids. Set var_names to the genes' names, or pass the column that holds them as `gene_symbols`."
        )


def storable(name: str) -> str:
    """A form of it that can name a folder, on Windows too, as each key of a zarr store does."""
    name = (
        re.sub(r'[<>:"|?*/\\\0-\x1f]', "-", name).encode()[:LONGEST_KEY].decode(errors="ignore").rstrip(". ")
    )
    return re.sub(r"(?i)^(con|prn|aux|nul|(com|lpt)\d|_index|zarr)(?=$|\.)|^$", r"\g<0>_", name)


def mention_transposed(data: Data) -> None:
    for modality in modalities_of(data):
        cells, features = modality.adata.obs_names.to_numpy(), modality.adata.var_names.to_numpy()
        if (
            not like_barcodes(cells)
            and (like_barcodes(features) or like_genes(cells))
            and not like_genes(features)
        ):
            warn(
                f"{modality.label} seems to be transposed: its cells are named like {listing(cells[:3])}, "
                f"and its features like {listing(features[:3])}. If genes are in the rows, pass adata.T."
            )


def _is_rearranged(wanted: pd.Index, among: pd.Index) -> bool:
    """Whether numbered features are another list's, in another order or in part, and not numbered afresh."""
    own, other = set(wanted), set(among)
    is_fresh = among.equals(pd.Index([str(k) for k in range(len(among))]))
    return own == other or (not is_fresh and (other < own or own < other) and are_row_numbers(wanted))


def _exact(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    single = np.flatnonzero(~among.duplicated(keep=False))
    found = among[single].get_indexer(wanted)
    return np.where(wanted.duplicated(keep=False), -1, np.append(single, -1)[found])


def positions_of(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """Where each name lies, or -1. Ensembl ids match whatever their version.

    Repeated names match only if both lists are the same, and row numbers if one was made from the other.
    """
    if wanted.equals(among):
        return np.arange(len(wanted))
    if (are_row_numbers(wanted) or are_row_numbers(among)) and not _is_rearranged(wanted, among):
        return np.full(len(wanted), -1)
    found = _exact(wanted, among)
    lost, spare = np.flatnonzero(found < 0), np.setdiff1d(np.arange(len(among)), found)
    bare = (pd.Index([without_version(str(name)) for name in own]) for own in (wanted[lost], among[spare]))
    found[lost] = np.append(spare, -1)[_exact(*bare)]
    return found


def best_match(wanted: list[pd.Index], among: list[pd.Index]) -> np.ndarray:
    """`positions_of`, by whichever pair of spellings finds most."""
    return max((positions_of(a, b) for a in wanted for b in among), key=lambda found: np.sum(found >= 0))
