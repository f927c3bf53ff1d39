"""Which of a query's modalities and features answer to which of a reference's."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._errors import InputError
from ..core.fitted.model import FittedModality
from .feature_types import ASSAY_KINDS, kind_named
from .modalities import Modality, listing
from .names import are_row_numbers, best_match, feature_names, text_columns
from .stored.fit import StoredFit

#: The share of a modality's fitted features that a query must have.
MIN_OVERLAP = 0.3


def spellings(modality: Modality, gene_symbols: str | None) -> list[pd.Index]:
    """Return its features' symbols, if any are asked for, and their names."""
    return [
        feature_names(modality.adata.var, name)[modality.mask] for name in dict.fromkeys([gene_symbols, None])
    ]


def locate(reference: Modality, among: list[pd.Index], gene_symbols: str | None) -> np.ndarray:
    """For each row of the reference's var, return its position in a list of one or two spellings, or -1."""
    positions = np.full(reference.adata.n_vars, -1)
    positions[reference.mask] = best_match(spellings(reference, gene_symbols), among)
    return positions


def _share_in_query(
    query: Modality, reference: Modality, rows: np.ndarray, gene_symbols: str | None
) -> float:
    return float(np.mean(locate(reference, spellings(query, gene_symbols), gene_symbols)[rows] >= 0))


def _answers(part: Modality, fitted: FittedModality, is_first: bool) -> bool:
    """`is_first` is whether the fitted modality is the first type of feature in its AnnData."""
    origin = fitted.origin
    if part.name and origin.name and part.name != origin.name:
        return False
    if not part.kind and (part.name or "") == origin.name:
        return is_first
    kind = origin.kind or ASSAY_KINDS.get(fitted.assay)
    return bool(part.kind or origin.kind) and (part.kind or kind_named(part.name)) == kind


def pairs_of(
    parts: Sequence[Modality], fit: StoredFit, gene_symbols: str | None
) -> list[tuple[int, FittedModality]]:
    """Pair the query's parts by name or type of feature; else take the one pair that shares most features."""
    modalities = fit.model.modalities
    names = [fitted.origin.name for fitted in modalities]
    pairs = []
    for index, fitted in enumerate(modalities):
        is_first = names.index(fitted.origin.name) == index
        answering = [k for k, part in enumerate(parts) if _answers(part, fitted, is_first)]
        if answering:
            pairs.append((answering[0], fitted))
    if pairs:
        return pairs

    shares = {}
    for index, fitted in enumerate(modalities):
        if len(modalities) > 1 and not fit.holder(fitted).mask.any():  # the reference was cut to the others
            continue
        for k, part in enumerate(parts):
            if not (part.name and fitted.origin.name) or part.name == fitted.origin.name:
                shares[k, index] = _share_in_query(
                    part, fit.holder(fitted), fitted.first_view.features, gene_symbols
                )
    if not shares:
        raise InputError(
            f"The query's modalities ({listing(dict.fromkeys(part.name for part in parts))}) include none of "
            f"the reference's ({listing(names)}). Name them alike."
        )
    k, index = max(shares, key=shares.__getitem__)
    return [(k, modalities[index])]


def _remedy(query: Modality, reference: Modality, fitted_rows: np.ndarray) -> str:
    frames = {"query": query.adata.var, "reference": reference.adata.var}
    for name in dict.fromkeys(name for var in frames.values() for name in text_columns(var)):
        if _share_in_query(query, reference, fitted_rows, name) >= MIN_OVERLAP:
            return f"Pass gene_symbols={name!r}, by which they match."
    for side, var in frames.items():
        if are_row_numbers(var.index):
            return (
                f"The {side}'s are row numbers, which name no gene, and match only if one list was cut "
                "from the other. Set var_names to the genes' names, or pass the column that holds them as "
                "`gene_symbols`."
            )
    return "Use the same identifiers, and do not subset the query."


def require_overlap(query: Modality, reference: Modality, fitted_rows: np.ndarray, n_shared: int) -> None:
    """`fitted_rows` are rows of the reference's var, of which the query has `n_shared`."""
    if n_shared < max(MIN_OVERLAP * len(fitted_rows), 1):
        raise InputError(
            f"The query's {query.label} has {n_shared:,} of the {len(fitted_rows):,} fitted features; at "
            f"least {MIN_OVERLAP:.0%} are needed. Its names look like "
            f"{listing(query.adata.var_names[query.mask], 3)}, the reference's like "
            f"{listing(reference.adata.var_names[fitted_rows], 3)}. {_remedy(query, reference, fitted_rows)}"
        )
