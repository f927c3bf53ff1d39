"""From the method's result to the values of the slots."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scanpy import logging

from .._errors import warn
from ..core.method.embedding import Embedding
from ..core.method.loadings import ModalityLoadings
from ..core.numerics.spans import spans_of
from .inputs.prepare import Part, Prepared
from .inputs.reading import Input
from .modalities import listing
from .names import storable
from .stored.record import FORMAT_VERSION, Recipe, Record
from .stored.slots import (
    BELOW_CAP_SUFFIX,
    CEILING_SUFFIX,
    CHOSEN_SUFFIX,
    KIND_SUFFIX,
    MOST_COUNTS_SUFFIX,
    SHARE_SUFFIX,
)
from .stored.write import SlotValues


def _store(
    slots: dict[str, np.ndarray], suffix: str, found: Input, features: np.ndarray | None, values: np.ndarray
) -> None:
    """Fill some features' rows of a slot. The rest stay zero in a matrix, and else NaN, False or empty."""
    rows = found.var_rows if features is None else found.var_rows[features]
    shape = found.modality.adata.n_vars
    if values.ndim == 2 and np.array_equal(rows, np.arange(shape)):  # batch effects can be too large to copy
        slots[suffix] = values.astype(np.float32, copy=False)
        return
    if suffix not in slots and values.ndim == 2:
        slots[suffix] = np.zeros((shape, values.shape[1]), np.float32)
    elif suffix not in slots:
        blank = {"b": False, "O": ""}.get(values.dtype.kind, np.nan)
        slots[suffix] = np.full(shape, blank, float if blank is np.nan else values.dtype)
    slots[suffix][rows[rows >= 0]] = values[rows >= 0]


def _store_part(slots: dict[str, np.ndarray], part: Part, fitted: ModalityLoadings) -> None:
    found, values = part.input, {CHOSEN_SUFFIX: fitted.chosen}
    for name, view in fitted.views.items():
        values |= {
            f"_{name}": view.loadings,
            f"_{name}_dispersion": view.dispersions,
            f"_{name}_intercept": view.intercepts,
            f"_{name}_slope": view.slopes,
            f"_{name}_weight": view.weights,
        }
        if view.effects.shape[1]:
            values[f"_{name}_effects"] = view.effects
    if "norm" in fitted.views and fitted.scales.ceiling is not None:
        values[CEILING_SUFFIX] = fitted.scales.ceiling
    if fitted.below_cap is not None:
        values[BELOW_CAP_SUFFIX] = fitted.below_cap
    if "counts" in fitted.views:
        values[MOST_COUNTS_SUFFIX] = fitted.most_counts
    for suffix, own in values.items():
        _store(slots, suffix, found, part.columns, own)
    if part.recipe.depth == "totals":
        _store(slots, SHARE_SUFFIX, found, None, found.scan.shares(part.counted))
    if part.recipe.kind:
        _store(slots, KIND_SUFFIX, found, None, np.full(len(found.var_rows), part.recipe.kind, object))


def _recipe(part: Part, fitted: ModalityLoadings) -> Recipe:
    weights = {name: view.weights[view.weights > 0] for name, view in fitted.views.items()}
    means = [float(own.mean()) if len(own) else 0.0 for own in weights.values()]
    return replace(
        part.recipe, weights=means, median_depth=fitted.median_depth, cell_weights=fitted.cell_weights
    )


def _mention_features(part: Part, fitted: ModalityLoadings, *, is_alone: bool) -> None:
    n_used = np.count_nonzero(np.any([view.weights > 0 for view in fitted.views.values()], axis=0))
    weighted = "" if is_alone else f", which has the weight {fitted.weight:.2g} among the modalities"
    logging.info(f"    the factors use {n_used:,} features of {part.input.source.name}{weighted}")


def _by_modality(prepared: Prepared, values: Sequence[object]) -> object:
    """Of several types of feature in one AnnData, the first speaks for it."""
    named: dict[str | None, object] = {}
    for part, value in zip(prepared.parts, values, strict=True):
        named.setdefault(part.recipe.name or None, value)
    return named.get(None, named)


def explained_keys(recipes: Sequence[Recipe], recipe: Recipe, view: str) -> tuple[str, str]:
    """A view's key in "variance_explained", below any modality's name; and its key in earlier releases."""
    is_first = recipe == next(other for other in recipes if other.name == recipe.name)
    earlier = view if is_first else f"{recipe.kind.replace('/', ' ')}:{view}"
    return storable(earlier), earlier


def _input_params(prepared: Prepared, embedding: Embedding) -> dict[str, object]:
    parts = prepared.parts
    per_part: dict[str, Sequence[object]] = {
        "assay": [part.recipe.assay for part in parts],
        "views": [part.recipe.views for part in parts],
        "layer": [part.recipe.layer or "X" for part in parts],
        "mask_var": [part.choice.source for part in parts],
        "size_factors": [part.recipe.depth_column or part.recipe.depth for part in parts],
        "weights": [own.weight for own in embedding.modalities],
    }
    params = {name: _by_modality(prepared, values) for name, values in per_part.items()}
    if any(part.choice.excluded_by for part in parts):
        params["exclude_var"] = _by_modality(prepared, [part.choice.excluded_by or "none" for part in parts])
    for name, is_batch in (("batch_key", True), ("covariates", False)):
        if names := [column.name for column in prepared.columns if (column.kind == "batch") == is_batch]:
            params[name] = names
    return params


def mention_spared(prepared: Prepared, embedding: Embedding) -> None:
    columns = [own for own in prepared.columns if own.kind == "batch"]
    for column, rows in zip(columns, spans_of(len(own.levels) for own in columns), strict=True):
        if embedding.alignment is not None and not embedding.alignment.absorbed[rows].any():
            logging.info(
                f"    the batches in {column.name!r} show no technical effect, so their differences are kept"
            )


def mention_ambiguous(prepared: Prepared, embedding: Embedding) -> None:
    alignment, terms = (
        embedding.alignment,
        [term for own in prepared.columns if own.kind == "batch" for term in own.terms],
    )
    if alignment is not None and alignment.ambiguous is not None and alignment.ambiguous.any():
        warn(
            f"A batch effect cannot be told from biology in {listing(compress(terms, alignment.ambiguous))}. "
            "Such a batch differs from the rest, and shares few types of cell with it, as a sorted sample "
            "does. It may have been moved too little or too much. Look at og.pl.batches, "
            "and compare with a fit without `batch_key`."
        )


def collect(prepared: Prepared, embedding: Embedding, params: dict[str, object]) -> SlotValues:
    pairs, factors = list(zip(prepared.parts, embedding.modalities, strict=True)), embedding.factors
    recipes = [_recipe(*pair) for pair in pairs]
    per_feature: dict[str | None, dict[str, np.ndarray]] = {}
    explained: dict[str, dict[str, np.ndarray]] = {}
    for recipe, (part, fitted) in zip(recipes, pairs, strict=True):
        _mention_features(part, fitted, is_alone=len(pairs) == 1)
        _store_part(per_feature.setdefault(part.input.modality.name, {}), part, fitted)
        for name, shares in fitted.explained.items():
            explained.setdefault(recipe.name, {})[explained_keys(recipes, recipe, name)[0]] = shares
    record = Record(
        str(params["method"]),
        recipes,
        prepared.columns,
        embedding.basis,
        embedding.cell_precision,
        embedding.alignment,
        embedding.least_signal,
        embedding.error_variances,
    )
    uns: dict[str, object] = {
        "format_version": FORMAT_VERSION,
        "params": {"n_comps": factors.shape[1], **params, **_input_params(prepared, embedding)},
        "elbo": embedding.objective,
        "converged": embedding.converged,
        "variance_ratio": embedding.variance_ratio,
        "variance_explained": explained.get("", explained),
        "model": record.to_uns(),
        **embedding.diagnostics,
    }
    if prepared.empty is not None:  # their rows are filled once the fit is stored
        factors = np.zeros((len(prepared.empty), factors.shape[1]), np.float32)
        factors[~prepared.empty] = embedding.factors
    return SlotValues(factors, per_feature, uns, prepared.empty)
