"""Find the matrix that holds a modality's counts: X, a layer or .raw."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import Raw
from anndata.utils import make_index_unique
from scipy import sparse

from ..._errors import InputError, warn
from ...core.data.containers import Matrix, as_matrix
from ...core.data.count_check import Verdict, judge_counts, sampled_rows
from ..feature_types import kinds_of
from ..modalities import Frame, Modality, listing, per_modality
from ..names import are_row_numbers, best_match, feature_names, positions_of, text_columns
from ..options import Each, Layer
from ..technical import technical_features

#: A correction for ambient RNA leaves at least this share of the counts, and of the largest count. Logs
#: leave less of the largest. The value was set on development data.
LEAST_CORRECTED = 0.3
#: The relative error that a transform and its inverse leave in float32.
ROUNDING = 1e-5
#: A column can name features only if it has more distinct values than this share of them. One of
#: chromosomes or of types has far fewer.
LEAST_DISTINCT_SHARE = 0.5

#: The layers of RNA velocity, each of which holds only a part of a gene's counts.
_SPLICING_LAYERS = re.compile(r"spliced|ambiguous|nascent|mature|spanning|intron|^M[su]$", re.IGNORECASE)

#: This stands for .raw wherever the name of a layer is expected.
RAW = ".raw"


class Search(NamedTuple):
    """Where the user says that the counts are, and whether to check that they look so."""

    layer: str | None = None
    use_raw: bool | None = None
    check_values: bool = True


def searches_of(
    modalities: list[Modality], layer: Each[Layer], use_raw: Each[bool | None], check_values: bool
) -> list[Search]:
    """Return each modality's `Search`, from options that are given for all modalities or by name."""
    layers = per_modality(layer, modalities, "layer", None)
    raw_flags = per_modality(use_raw, modalities, "use_raw", None)
    return [Search(name, flag, bool(check_values)) for name, flag in zip(layers, raw_flags, strict=True)]


def _spellings(var: Frame) -> list[pd.Index]:
    """Return the index of var, and then each list of names in var, with any repeats made unique."""
    candidates = [var.index] + [feature_names(var, name) for name in text_columns(var)]
    spellings = [var.index]
    for names in candidates:
        if names.nunique() > LEAST_DISTINCT_SHARE * len(names):
            spellings.append(make_index_unique(pd.Index(list(names))))
    return spellings


def _rows_in_raw(var: Frame, raw_var: Frame) -> np.ndarray:
    """Return the row in `raw_var` of each feature of `var`, or -1. Either may have been renamed since."""
    rows = positions_of(var.index, raw_var.index)
    if (rows < 0).any():
        rows = best_match(_spellings(var), _spellings(raw_var))
    # If one side has only row numbers, and both have as many features, they are taken to be in one order.
    can_match_by_position = (rows < 0).all() and len(var.index) == len(raw_var.index)
    if can_match_by_position and (are_row_numbers(var.index) or are_row_numbers(raw_var.index)):
        return np.arange(len(var.index))
    return rows


@dataclass(frozen=True, eq=False)
class Place:
    """A matrix that may hold a modality's counts."""

    modality: Modality
    #: The name of a layer, `RAW` for .raw, or None for X.
    layer: str | None

    @property
    def name(self) -> str:
        """How messages refer to it."""
        attribute = {None: ".X", RAW: ".raw.X"}.get(self.layer, f".layers[{self.layer!r}]")
        kind = f" ({self.modality.kind})" if self.modality.kind else ""
        return self.modality.label + attribute + kind

    @property
    def argument(self) -> str:
        """What a user passes to ask for it."""
        return "use_raw=True" if self.layer == RAW else f"layer={self.layer or 'X'!r}"

    @property
    def var(self) -> Frame:
        """The table that describes the matrix's columns."""
        return self._raw.var if self.layer == RAW else self.modality.adata.var

    @property
    def _raw(self) -> Raw:
        if self.modality.adata.raw is None:
            raise InputError(f"{self.modality.label} has no .raw. Leave `use_raw` out.")
        return self.modality.adata.raw

    @cached_property
    def matrix(self) -> Matrix:
        adata = self.modality.adata
        label = self.modality.label
        if self.layer == RAW:
            return as_matrix(self._raw.X, self.name)
        if self.layer is not None and not (isinstance(self.layer, str) and self.layer in adata.layers):
            raise InputError(f"{label} has no layer {self.layer!r}. Its layers: {listing(adata.layers)}.")
        values = adata.X if self.layer is None else adata.layers[self.layer]
        if values is None:
            raise InputError(f"{label}.X is empty. Pass `layer`; its layers: {listing(adata.layers)}.")
        return as_matrix(values, self.name)

    @cached_property
    def column_of(self) -> np.ndarray:
        """The column in the matrix of each row of the modality's var, or -1 for one that .raw lacks."""
        var = self.modality.adata.var
        return _rows_in_raw(var, self.var) if self.layer == RAW else np.arange(len(var.index))

    @cached_property
    def features(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns in the matrix of the modality's features, and their rows in the modality's var.

        Features of the same kind that only .raw has count towards depth. They come last, with the row -1.
        """
        var_rows = np.flatnonzero(self.modality.mask & (self.column_of >= 0))
        columns = self.column_of[var_rows]
        if self.layer != RAW or not len(var_rows):
            return columns, var_rows
        kinds = kinds_of(self.var)
        is_same_kind = np.isin(kinds, kinds[columns[0]])
        is_technical = technical_features(self.var, self.modality.name)
        only_in_raw = np.setdiff1d(np.flatnonzero(is_same_kind & ~is_technical), self.column_of)
        return np.append(columns, only_in_raw), np.append(var_rows, np.full(len(only_in_raw), -1))

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the modality's features look like counts here."""
        columns, _ = self.features
        if not len(columns):
            return Verdict("shares no feature's name with var")
        return judge_counts(self.matrix, None if len(columns) == self.matrix.shape[1] else columns)

    def seems_counts(self) -> bool:
        """Return whether the matrix exists, can be read, and looks like counts."""
        try:
            return self.verdict.objection is None
        except InputError:
            return False


def asked_place(modality: Modality, search: Search) -> Place | None:
    """Return the place that `layer` or `use_raw` names, or None if they name none."""
    if search.use_raw not in (None, True, False):
        raise InputError(f"`use_raw` is {search.use_raw!r}. Pass True, False or None.")
    if search.use_raw and search.layer is not None:
        raise InputError(f"`use_raw` and `layer={search.layer!r}` name two matrices. Pass one of them.")
    if search.use_raw:
        return Place(modality, RAW)
    if search.layer is None:
        return None
    is_x = isinstance(search.layer, str) and search.layer == "X" and "X" not in modality.adata.layers
    return Place(modality, None if is_x else search.layer)


def where_counts_are(tried: Place) -> str:
    """Return advice for a user whose matrix is not counts: where else they seem to be, or what to do."""
    modality = tried.modality
    suggestions = []
    splicing_layers = []
    for layer in dict.fromkeys([None, *modality.adata.layers, RAW]):
        place = Place(modality, layer)
        if _SPLICING_LAYERS.search(layer or ""):
            splicing_layers.append(layer)
        elif layer != tried.layer and place.seems_counts():
            short_name = place.name.removeprefix(modality.label + ".")
            suggestions.append(f"{short_name} (pass {place.argument})")
    if suggestions:
        return f"Counts seem to be in {' and '.join(suggestions)}."
    if splicing_layers:
        return (
            f"The layers {listing(splicing_layers)} each hold only a part of a gene's counts. Put the raw "
            "counts, or the sum of those layers, in layers['counts']."
        )
    return (
        "Neither X, a layer nor .raw seems to hold any. Keep the raw counts in layers['counts'] before "
        "normalising, or fit these values as they are with the view 'continuous'."
    )


def _paired_values(x: Place, other: Place) -> list[sparse.csr_array]:
    """Return the values in X and in another place, for a sample of cells and the features that both have."""
    var_rows = np.flatnonzero(x.modality.mask & (other.column_of >= 0))
    return [sampled_rows(place.matrix, place.column_of[var_rows]) for place in (x, other)]


def _is_corrected(values: sparse.csr_array, counts: sparse.csr_array) -> bool:
    """Return whether `values` are `counts` with a little taken away, as by a correction for ambient RNA."""
    n_raised = (values > counts * (1 + ROUNDING)).nnz
    return (
        n_raised == 0
        and values.sum() > LEAST_CORRECTED * counts.sum()
        and values.max() > LEAST_CORRECTED * counts.max()
    )


def _choose_between(x: Place, other: Place) -> Place:
    """Choose between X and another place that both pass for counts, with a warning if they differ.

    Where they differ, X wins if it holds integers, or is the other after a correction.
    """
    x_values, other_values = _paired_values(x, other)
    if not x_values.nnz and other_values.nnz:  # X is only a placeholder
        return other
    n_different = (abs(x_values - other_values) - other_values * ROUNDING > 0).nnz
    if n_different == 0:
        return other if other.verdict.is_integer and not x.verdict.is_integer else x
    prefers_x = x.verdict.is_integer or _is_corrected(x_values, other_values)
    used = x if prefers_x else other
    unused = other if prefers_x else x
    warn(
        f"{used.name} and {unused.name} both look like counts, and they differ. The first is used. Pass "
        f"{used.argument} to confirm that, or {unused.argument} for the other."
    )
    return used


def _usual_places(modality: Modality, search: Search) -> list[Place]:
    """Return those of X, layers["counts"] and .raw that exist, and that `use_raw` does not rule out."""
    adata = modality.adata
    places = []
    if adata.X is not None:
        places.append(Place(modality, None))
    if "counts" in adata.layers:
        places.append(Place(modality, "counts"))
    if adata.raw is not None and search.use_raw is None:
        places.append(Place(modality, RAW))
    # Reading an empty X raises the error that tells the user what to do.
    return places or [Place(modality, None)]


def _x_or_rival(x: Place, others: list[Place]) -> Place:
    """Return X, which passes for counts, unless the first other place that does so too is the better one."""
    for other in others:
        # Integer counts in X are often a subset of .raw, which is then no rival.
        if other.layer == RAW and x.verdict.is_integer:
            continue
        if other.seems_counts():
            return _choose_between(x, other)
    return x


def find_counts(modality: Modality, search: Search) -> Place:
    """Return the place that was asked for, or else the first of X, layers["counts"] and .raw with counts."""
    asked = asked_place(modality, search)
    if asked is not None and not search.check_values:
        return asked
    first, *others = _usual_places(modality, search) if asked is None else [asked]
    is_x = first.layer is None
    objection = first.verdict.objection
    if objection is None:
        return _x_or_rival(first, others) if is_x else first

    for other in others:
        if other.seems_counts():
            if is_x and "log" not in objection and _is_corrected(*_paired_values(first, other)):
                warn(
                    f"{other.name} is used, since {first.name} {objection}. If it is those counts "
                    "less ambient RNA, pass layer='X' and check_values=False."
                )
            return other

    # No place looks like counts.
    if not search.check_values:
        return next((other for other in others if other.layer == "counts"), first)
    if first.verdict.is_partial:
        return first  # the scan will tell which cells are not counts
    message = f"{first.name} {objection}, so it is not counts. {where_counts_are(first)}"
    if "negative" not in objection:
        message += " If they are counts, as RSEM's or salmon's estimates are, pass check_values=False."
    raise InputError(message)
