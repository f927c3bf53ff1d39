"""From the user's object and options to the count matrices that the method takes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import NamedTuple

import numpy as np
from scanpy import logging

from ..._errors import InputError, warn
from ...core.data.arguments import positive_weight
from ...core.data.assays import default_views
from ...core.data.design import Design
from ...core.data.memory_limit import available_bytes, in_gigabytes
from ...core.data.named_views import VIEWS, needs_size_factors
from ...core.data.sources import Source
from ...core.execution.threads import Pool
from ...core.linear.absence import depth_features
from ...core.method.count_matrix import CountMatrix
from ..feature_types import parts_of
from ..modalities import Data, Modality, listing, per_modality
from ..names import mention_transposed
from ..options import ColumnNames, Each, Excluded, Layer, Mask, SizeFactors, Views
from ..stored.record import Column, Recipe
from .absent import absent_features, without_unmeasured
from .assays import recognise
from .covariates import build_design
from .droplets import near_empty
from .layers import Search, searches_of
from .masks import Choice, choose, mention_narrow_flags
from .reading import Input, read_input
from .size_factors import given_depths, size_factor_options

#: The paper's method chooses no features. Fitting this many genes unasked earns a warning about its cost.
MANY_GENES = 10_000
#: At the least, over all views and the copies that a fit makes.
BYTES_PER_EFFECT = 24


def _checked_views(views: object, modality: Modality) -> tuple[str, ...]:
    names = tuple(views) if isinstance(views, Iterable) and not isinstance(views, str) else (views,)
    for name in names:
        if not isinstance(name, str) or name not in VIEWS:
            raise InputError(f"`views` names {name!r} for {modality.label}. Choose among {listing(VIEWS)}.")
    if len(set(names)) < len(names):
        raise InputError(f"`views` repeats a view for {modality.label}: {names}. Name each once.")
    return tuple(map(str, names))


def _require_common_cells(inputs: list[Input]) -> None:
    """Only cells that two modalities share tie their factors together."""
    rows = [found.source.rows for found in inputs if found.source.rows is not None]
    if len(inputs) == 1 or len(rows) < len(inputs):
        return
    shared = np.sum(np.array(rows) >= 0, axis=0) > 1
    for k, own in enumerate(rows):
        if not shared[own >= 0].any():
            alone, other = inputs[k].modality, inputs[k == 0].modality
            raise InputError(
                f"{alone.label} has no cell in common with another modality. Its cells are named like "
                f"{listing(alone.adata.obs_names, 2)}, those of {other.label} like "
                f"{listing(other.adata.obs_names, 2)}. Name them alike, or fit the modalities separately."
            )


@dataclass(frozen=True, eq=False)
class Part:
    """One modality, read and checked."""

    input: Input
    choice: Choice
    #: The positions in the input of the matrix's features; None for all.
    columns: np.ndarray | None
    #: A mask of the input's features that set the depth, if not all do.
    counted: np.ndarray | None
    matrix: CountMatrix
    #: As far as it is known before the fit.
    recipe: Recipe


@dataclass(frozen=True, eq=False)
class Prepared:
    parts: list[Part]
    design: Design | None
    columns: list[Column]
    #: A mask of the container's near-empty barcodes, which the parts are without; None if there are none.
    empty: np.ndarray | None


class _Wish(NamedTuple):
    """The options of one modality."""

    views: Views
    choice: Choice
    search: Search
    size_factors: SizeFactors
    weight: float | None


def _depths(
    found: Input, counted: np.ndarray | None, size_factors: SizeFactors, pool: Pool
) -> tuple[np.ndarray | None, str]:
    """Each cell's depth, and where it comes from."""
    if size_factors is None:
        return None, "none"
    if isinstance(size_factors, EllipsisType):
        return found.totals(None if counted is None else np.flatnonzero(counted), pool), "totals"
    return given_depths(found, size_factors), "column" if isinstance(size_factors, str) else "array"


def _part(found: Input, wish: _Wish, design: Design | None, method: str, pool: Pool) -> Part:
    modality, absence = found.modality, absent_features(found, design, pool)
    columns, counted = found.positions(wish.choice.wanted), depth_features(found.scan, absence)
    assay, clue = recognise(found) if found.is_counts else ("other", "")
    source, scan = found.cut_to(columns)
    if wish.views is None:
        views, fitted = default_views(assay, scan, alone=modality.name is None, method=method)
    else:
        views = fitted = list(wish.views)
    depths, origin = _depths(found, counted, wish.size_factors if needs_size_factors(views) else None, pool)
    kind = (
        f"it is fitted as {assay}, judging by its {clue}" if found.is_counts else "it is not taken for counts"
    )
    logging.info(f"    {source.name} has {scan.n_present:,} cells and {source.n_features:,} features; {kind}")
    if assay == "RNA" and method != "paper":
        mention_narrow_flags(wish.choice, int(np.count_nonzero(found.scan.nonzero[found.var_rows >= 0])))
    elif assay == "RNA" and wish.choice.is_open and source.n_features >= MANY_GENES:
        warn(
            f"The paper's method chooses no genes, so it fits all {source.n_features:,} genes of "
            f"{modality.label}. That is slow, and seldom separates cells better than 2,000 do. Run "
            "sc.pp.highly_variable_genes first, or pass mask_var=None to keep them all."
        )
    within = slice(None) if columns is None else columns
    matrix = CountMatrix(
        source,
        scan,
        assay,
        views,
        fitted,
        depths,
        choose_genes=wish.choice.is_open,
        weight=wish.weight,
        absence=None if absence is None else absence.take(within),
        counted=None if counted is None else counted[within],
    )
    recipe = Recipe(
        modality.name or "",
        found.place.layer or "",
        views,
        weights=[],
        depth=origin,
        depth_column=str(wish.size_factors) if origin == "column" else "",
        assay=assay,
        kind=modality.kind,
        check_values=wish.search.check_values,
    )
    return Part(found, wish.choice, columns, counted, matrix, recipe)


def mention_lost_cells(sources: Sequence[Source]) -> None:
    if n_lost := int(np.sum(~np.any([source.present for source in sources], axis=0))):
        warn(
            f"{n_lost:,} cells have none of the modalities in use, so they are placed at the centre. "
            "Drop them, or include a modality that they have."
        )


def _weight(asked: float | None, modality: Modality) -> float | None:
    return None if asked is None else positive_weight(asked, f"The weight of {modality.label}")


def _require_room_for_effects(inputs: Sequence[Input], design: Design | None) -> None:
    n_features, n_terms = (
        sum(own.source.n_features for own in inputs),
        0 if design is None else design.matrix.shape[1],
    )
    if n_terms and (needed := BYTES_PER_EFFECT * n_features * n_terms) > (available := available_bytes()):
        raise InputError(
            f"The effects of {n_terms:,} batches and covariates on {n_features:,} features need about "
            f"{in_gigabytes(needed)}, and {in_gigabytes(available)} are free. Pass a coarser `batch_key`, or "
            "keep fewer features."
        )


def _read(
    wishes: Sequence[_Wish], design: Design | None, pool: Pool
) -> tuple[list[Input], Design | None, np.ndarray | None]:
    """The inputs and the design without any near-empty barcodes, and a mask of those."""
    read = [read_input(w.choice.modality, w.search, w.views, pool, w.choice.wanted) for w in wishes]
    if (empty := near_empty(read, design)) is None:
        return read, design, None
    for found, wish in zip(read, wishes, strict=True):
        if wish.size_factors is not None and wish.size_factors is not ...:
            given_depths(found, wish.size_factors)  # theirs are not needed until after the fit
    if design is not None:
        design = design.take(~empty)
        design.require_full_rank()
    return [found.of_cells(~empty, pool) for found in read], design, empty


def prepare(
    data: Data,
    *,
    views: Each[Views],
    layer: Each[Layer],
    use_raw: Each[bool | None],
    check_values: bool,
    mask_var: Each[Mask],
    exclude_var: Each[Excluded],
    size_factors: Each[SizeFactors],
    weights: Each[float | None],
    batch_key: ColumnNames,
    covariates: ColumnNames,
    method: str,
    pool: Pool,
) -> Prepared:
    modalities = parts_of(data)
    mention_transposed(data)
    each_views = [
        None if own is None else _checked_views(own, modality)
        for own, modality in zip(per_modality(views, modalities, "views", None), modalities, strict=True)
    ]
    masks = per_modality(mask_var, modalities, "mask_var", ...)
    excluded = per_modality(exclude_var, modalities, "exclude_var", None)
    searches = searches_of(modalities, layer, use_raw, check_values)
    sizes = size_factor_options(size_factors, modalities)
    asked = per_modality(weights, modalities, "weights", None)
    design, columns = build_design(data, batch_key, covariates)
    used = [k for k, own in enumerate(each_views) if own != ()]
    choices = choose([modalities[k] for k in used], [masks[k] for k in used], [excluded[k] for k in used])
    wishes = [
        _Wish(each_views[k], choice, searches[k], sizes[k], _weight(asked[k], modalities[k]))
        for k, choice in zip(used, choices, strict=True)
        if choice.wanted.any()
    ]
    if not wishes:
        raise InputError(f"`views` leaves nothing to fit. Name at least one of {', '.join(VIEWS)}.")
    read, design, empty = _read(wishes, design, pool)
    read = read if method == "paper" else without_unmeasured(read, design, pool)
    _require_common_cells(read)
    _require_room_for_effects(read, design)
    parts = [_part(found, wish, design, method, pool) for found, wish in zip(read, wishes, strict=True)]
    mention_lost_cells([part.matrix.source for part in parts])
    return Prepared(parts, design, columns, empty)
