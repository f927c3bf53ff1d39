"""From the user's object and options to the count matrices that a fit takes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, warn
from ...core.data.arguments import positive_weight
from ...core.data.assays import default_views
from ...core.data.design import Design
from ...core.data.memory_limit import available_bytes, in_gigabytes
from ...core.data.named_views import VIEWS, needs_size_factors
from ...core.execution.threads import Pool
from ...core.fitted.columns import Column, terms_of
from ...core.fitted.count_matrix import CountMatrix, Origin
from ...core.fitted.placing import Query
from ...core.linear.absence import depth_features
from .. import logging
from ..feature_types import parts_of
from ..modalities import Data, Modality, listing, per_modality
from ..names import mention_transposed
from ..options import ColumnNames, Each, Excluded, Layer, Mask, SizeFactors, Views
from .absent import absent_features, without_unmeasured
from .assays import recognise
from .covariates import build_design, centred_on_cells
from .droplets import near_empty
from .layers import Search, searches_of
from .masks import Choice, choose, mention_narrow_flags
from .reading import Input, read_input
from .size_factors import given_depths, size_factor_options

#: The paper's method chooses no features. Fitting this many genes unasked earns a warning about its cost.
MANY_GENES = 10_000
#: At the least, over all views and the copies that a fit makes.
BYTES_PER_EFFECT = 24


class Options(NamedTuple):
    """What the user asked of one modality."""

    views: Views
    choice: Choice
    search: Search
    size_factors: SizeFactors
    weight: float | None


@dataclass(frozen=True, eq=False)
class Prepared:
    """The checked input of a fit."""

    #: Of the cells, without any near-empty barcodes.
    matrices: list[CountMatrix]
    design: Design | None
    columns: list[Column]
    #: One for each matrix.
    options: list[Options]
    #: A mask of the container's near-empty barcodes, and those as a query. None if there are none.
    is_near_empty: np.ndarray | None
    droplets: Query | None


def _checked_views(views: object, modality: Modality) -> tuple[str, ...] | None:
    if views is None:
        return None
    names = tuple(views) if isinstance(views, Iterable) and not isinstance(views, str) else (views,)
    for name in names:
        if not isinstance(name, str) or name not in VIEWS:
            raise InputError(f"`views` names {name!r} for {modality.label}. Choose among {listing(VIEWS)}.")
    if len(set(names)) < len(names):
        raise InputError(f"`views` repeats a view for {modality.label}: {names}. Name each once.")
    return tuple(map(str, names))


def modality_options(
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
) -> list[Options]:
    """Share the arguments of `og.tl.overgfm` out among the modalities that are to be fitted."""
    modalities = parts_of(data)
    mention_transposed(data)
    asked_views = per_modality(views, modalities, "views", None)
    each_views = [_checked_views(*pair) for pair in zip(asked_views, modalities, strict=True)]
    masks = per_modality(mask_var, modalities, "mask_var", ...)
    excluded = per_modality(exclude_var, modalities, "exclude_var", None)
    searches = searches_of(modalities, layer, use_raw, check_values)
    sizes = size_factor_options(size_factors, modalities)
    each_weight = per_modality(weights, modalities, "weights", None)

    used = [k for k, names in enumerate(each_views) if names != ()]
    choices = choose([modalities[k] for k in used], [masks[k] for k in used], [excluded[k] for k in used])
    options = []
    for k, choice in zip(used, choices, strict=True):
        if choice.wanted.any():
            weight = each_weight[k]
            if weight is not None:
                weight = positive_weight(weight, f"The weight of {modalities[k].label}")
            options.append(Options(each_views[k], choice, searches[k], sizes[k], weight))
    if not options:
        raise InputError(f"`views` leaves nothing to fit. Name at least one of {', '.join(VIEWS)}.")
    return options


def _require_common_cells(inputs: Sequence[Input]) -> None:
    """Only cells that two modalities share tie their factors together."""
    if len(inputs) == 1 or any(counts.source.rows is None for counts in inputs):
        return
    is_shared = np.sum([counts.source.present for counts in inputs], axis=0) > 1
    for k, counts in enumerate(inputs):
        if not is_shared[counts.source.present].any():
            alone = counts.modality
            other = inputs[1 if k == 0 else 0].modality
            raise InputError(
                f"{alone.label} has no cell in common with another modality. Its cells are named like "
                f"{listing(alone.adata.obs_names, 2)}, those of {other.label} like "
                f"{listing(other.adata.obs_names, 2)}. Name them alike, or fit the modalities separately."
            )


def _require_room_for_effects(inputs: Sequence[Input], n_terms: int) -> None:
    n_features = sum(counts.source.n_features for counts in inputs)
    needed = BYTES_PER_EFFECT * n_features * n_terms
    available = available_bytes() if n_terms else 0
    if needed > available:
        raise InputError(
            f"The effects of {n_terms:,} batches and covariates on {n_features:,} features need about "
            f"{in_gigabytes(needed)}, and {in_gigabytes(available)} are free. Pass a coarser `batch_key`, or "
            "keep fewer features."
        )


def mention_lost_cells(matrices: Sequence[CountMatrix]) -> None:
    n_lost = int(np.sum(~np.any([matrix.source.present for matrix in matrices], axis=0)))
    if n_lost:
        warn(
            f"{n_lost:,} cells have none of the modalities in use, so they are placed at the centre. "
            "Drop them, or include a modality that they have."
        )


def _mention_choice(counts: Input, choice: Choice, n_features: int, method: str) -> None:
    """Warn of a choice of genes that will serve the method badly."""
    if method != "paper":
        mention_narrow_flags(choice, int(np.count_nonzero(counts.scan.nonzero[counts.var_rows >= 0])))
    elif choice.is_open and n_features >= MANY_GENES:
        warn(
            f"The paper's method chooses no genes, so it fits all {n_features:,} genes of "
            f"{counts.modality.label}. That is slow, and seldom separates cells better than 2,000 do. Run "
            "sc.pp.highly_variable_genes first, or pass mask_var=None to keep them all."
        )


def _depths(
    counts: Input, counted: np.ndarray | None, size_factors: SizeFactors, pool: Pool
) -> np.ndarray | None:
    """Return each cell's total over the features under the mask `counted`, or the depths that were given."""
    if size_factors is None:
        return None
    if isinstance(size_factors, EllipsisType):
        return counts.totals(None if counted is None else np.flatnonzero(counted), pool)
    return given_depths(counts, size_factors)


def _origin(counts: Input, counted: np.ndarray | None, options: Options) -> Origin:
    in_var = counts.var_rows >= 0
    origin = Origin(
        name=counts.modality.name or "",
        kind=counts.modality.kind,
        features=counts.var_rows[in_var],
        layer=counts.place.layer or "",
        check_values=options.search.check_values,
        has_excluded=bool(options.choice.excluded_by),
    )
    if options.size_factors is None:
        return origin
    if isinstance(options.size_factors, str):
        return replace(origin, depth="column", depth_column=str(options.size_factors))
    if not isinstance(options.size_factors, EllipsisType):
        return replace(origin, depth="array")
    shares = np.full(counts.modality.adata.n_vars, np.nan)
    shares[counts.var_rows[in_var]] = counts.scan.shares(counted)[in_var]
    return replace(origin, depth="totals", count_shares=shares)


def _count_matrices(
    counts: Input, droplets: Input | None, options: Options, design: Design | None, method: str, pool: Pool
) -> tuple[CountMatrix, CountMatrix | None]:
    """Return one modality's matrix of the cells, and that of the near-empty barcodes if there are any."""
    absence = absent_features(counts, design, pool)
    counted = depth_features(counts.scan, absence)
    positions = counts.positions(options.choice.wanted)
    source, scan = counts.cut_to(positions)
    assay, clue = recognise(counts) if counts.is_counts else ("other", "")
    if options.views is None:
        views, fitted = default_views(assay, scan, alone=counts.modality.name is None, method=method)
    else:
        views = fitted = list(options.views)
    if not needs_size_factors(views):
        options = options._replace(size_factors=None)

    verdict = (
        f"it is fitted as {assay}, judging by its {clue}"
        if counts.is_counts
        else "it is not taken for counts"
    )
    logging.info(
        f"    {source.name} has {scan.n_present:,} cells and {source.n_features:,} features; {verdict}"
    )
    if assay == "RNA":
        _mention_choice(counts, options.choice, source.n_features, method)

    wanted = slice(None) if positions is None else positions
    matrix = CountMatrix(
        source=source,
        scan=scan,
        features=counts.var_rows[wanted],
        assay=assay,
        views=views,
        depths=_depths(counts, counted, options.size_factors, pool),
        origin=_origin(counts, counted, options),
        absence=None if absence is None else absence.take(wanted),
        counted=None if counted is None else counted[wanted],
        fitted=fitted,
        choose_genes=options.choice.is_open,
        weight=options.weight,
    )
    if droplets is None:
        return matrix, None
    # They lack features by chance, so their zeros stand.
    source, scan = droplets.cut_to(positions)
    depths = _depths(droplets, counted, options.size_factors, pool)
    return matrix, replace(
        matrix, source=source, scan=scan, depths=depths, unit_depth=matrix.median_depth, absence=None
    )


def prepare(
    data: Data,
    options: list[Options],
    batch_key: ColumnNames,
    covariates: ColumnNames,
    method: str,
    pool: Pool,
) -> Prepared:
    """Read and check each modality's counts, and set any near-empty barcodes aside."""
    design, columns = build_design(data, batch_key, covariates)
    inputs = [
        read_input(asked.choice.modality, asked.search, asked.views, pool, asked.choice.wanted)
        for asked in options
    ]
    is_near_empty = near_empty(inputs, design)
    droplet_inputs: Sequence[Input | None] = [None] * len(inputs)
    droplet_design = None
    if is_near_empty is not None:
        droplet_inputs = [counts.of_cells(is_near_empty, pool) for counts in inputs]
        inputs = [counts.of_cells(~is_near_empty, pool) for counts in inputs]
        if design is not None:
            design, columns = centred_on_cells(design, columns, ~is_near_empty)
            droplet_design = design.take(is_near_empty)
            design = design.take(~is_near_empty)
            design.require_full_rank()
    if method != "paper":
        inputs = without_unmeasured(inputs, design, pool)
    n_terms = len(terms_of(columns))
    _require_common_cells(inputs)
    _require_room_for_effects(inputs, n_terms)

    pairs = [
        _count_matrices(counts, droplets, asked, design, method, pool)
        for counts, droplets, asked in zip(inputs, droplet_inputs, options, strict=True)
    ]
    matrices = [matrix for matrix, _ in pairs]
    mention_lost_cells(matrices)
    of_droplets = [matrix for _, matrix in pairs if matrix is not None]
    return Prepared(
        matrices=matrices,
        design=design,
        columns=columns,
        options=options,
        is_near_empty=is_near_empty,
        droplets=Query(of_droplets, droplet_design, np.zeros(n_terms, bool)) if of_droplets else None,
    )
