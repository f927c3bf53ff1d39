"""Which of a query's modalities and features answer to which of a stored fit's."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._errors import InputError
from .feature_types import ASSAY_KINDS, kind_named
from .modalities import Modality, listing
from .names import are_row_numbers, best_match, feature_names, text_columns
from .stored.record import Recipe
from .stored.slots import StoredFit

#: The share of a modality's fitted features that a query must have.
MIN_OVERLAP = 0.3


def _spellings(fit: StoredFit, recipe: Recipe, gene_symbols: str | None) -> list[pd.Index]:
    var, own = fit.modality(recipe).adata.var, fit.mask(recipe)
    return [feature_names(var, name)[own] for name in dict.fromkeys([gene_symbols, None])]


def locate(fit: StoredFit, recipe: Recipe, among: list[pd.Index], gene_symbols: str | None) -> np.ndarray:
    """For each row of the reference's var, its position in a list that has one or two spellings, or -1."""
    positions = np.full(fit.modality(recipe).adata.n_vars, -1)
    positions[fit.mask(recipe)] = best_match(_spellings(fit, recipe, gene_symbols), among)
    return positions


def _answers(part: Modality, recipe: Recipe, is_first: bool) -> bool:
    """`is_first` is whether no earlier recipe has this one's name."""
    if part.name and recipe.name and part.name != recipe.name:
        return False
    if not part.kind and (part.name or "") == recipe.name:
        return is_first
    kind = recipe.kind or ASSAY_KINDS.get(recipe.assay)
    return bool(part.kind or recipe.kind) and (part.kind or kind_named(part.name)) == kind


def pairs_of(parts: Sequence[Modality], fit: StoredFit, gene_symbols: str | None) -> list[tuple[int, Recipe]]:
    """By name or type of feature; else the one pair that shares most features."""
    recipes, pairs = fit.record.recipes, []
    for recipe in recipes:
        is_first = recipe == next(other for other in recipes if other.name == recipe.name)
        pairs += [(k, recipe) for k, part in enumerate(parts) if _answers(part, recipe, is_first)][:1]
    if pairs:
        return pairs
    possible = [
        (k, r)
        for r in recipes
        for k, part in enumerate(parts)
        if not (part.name and r.name) or part.name == r.name
    ]
    if not possible:
        raise InputError(
            f"The query's modalities ({listing(dict.fromkeys(part.name for part in parts))}) include none of "
            f"the reference's ({listing(r.name for r in recipes)}). Name them alike."
        )

    def shared(pair: tuple[int, Recipe]) -> float:
        part, recipe = parts[pair[0]], pair[1]
        among = [feature_names(part.adata.var, name)[part.mask] for name in {gene_symbols, None}]
        return float(np.mean(locate(fit, recipe, among, gene_symbols)[fit.view(recipe).columns] >= 0))

    return [max(possible, key=shared)]


def _remedy(part: Modality, fit: StoredFit, recipe: Recipe, fitted: np.ndarray) -> str:
    frames = {"query": part.adata.var, "reference": fit.modality(recipe).adata.var}
    for name in dict.fromkeys(name for var in frames.values() for name in text_columns(var)):
        among = [feature_names(part.adata.var, own)[part.mask] for own in (name, None)]
        if np.mean(locate(fit, recipe, among, name)[fitted] >= 0) >= MIN_OVERLAP:
            return f"Pass gene_symbols={name!r}, by which they match."
    for side, var in frames.items():
        if are_row_numbers(var.index):
            return (
                f"The {side}'s are row numbers, which name no gene, and match only if one list was cut "
                "from the other. Set var_names to the genes' names, or pass the column that holds them as "
                "`gene_symbols`."
            )
    return "Use the same identifiers, and do not subset the query."


def require_overlap(
    part: Modality, fit: StoredFit, recipe: Recipe, fitted: np.ndarray, n_shared: int
) -> None:
    """`fitted` are rows of the reference's var."""
    if n_shared < max(MIN_OVERLAP * len(fitted), 1):
        raise InputError(
            f"The query's {part.label} has {n_shared:,} of the {len(fitted):,} fitted features; at least "
            f"{MIN_OVERLAP:.0%} are needed. Its names look like "
            f"{listing(part.adata.var_names[part.mask], 3)}, the reference's like "
            f"{listing(fit.modality(recipe).adata.var_names[fitted], 3)}. "
            f"{_remedy(part, fit, recipe, fitted)}"
        )
