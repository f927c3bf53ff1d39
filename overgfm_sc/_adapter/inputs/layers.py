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
from ..names import are_row_numbers, best_match, feature_names, text_columns
from ..options import Each, Layer
from ..technical import technical_features

#: A correction for ambient RNA leaves at least this share of the counts.
LEAST_CORRECTED = 0.3
#: The relative error that a transform and its inverse leave in float32.
ROUNDING = 1e-5

_SPLICING_LAYERS = re.compile(r"spliced|ambiguous|nascent|mature|spanning|intron|^M[su]$", re.IGNORECASE)

#: Stands where a layer's name does.
RAW = ".raw"


class Search(NamedTuple):
    """Where the user says that the counts are, and whether to check that they look so."""

    layer: str | None = None
    use_raw: bool | None = None
    check_values: bool = True


def searches_of(
    modalities: list[Modality], layer: Each[Layer], use_raw: Each[bool | None], check_values: bool
) -> list[Search]:
    layers = per_modality(layer, modalities, "layer", None)
    raws = per_modality(use_raw, modalities, "use_raw", None)
    return [Search(*own, bool(check_values)) for own in zip(layers, raws, strict=True)]


def _rows_in_raw(var: Frame, raw_var: Frame) -> np.ndarray:
    """Where each of an object's features lies in .raw, or -1. Either may have been renamed since."""
    own, raw = var.index, raw_var.index
    found = best_match([own], [raw])
    if (found < 0).any():
        spellings = [
            [frame.index, *(feature_names(frame, name) for name in text_columns(frame))]
            for frame in (var, raw_var)
        ]
        # A column of chromosomes or types repeats itself, and names nothing.
        named = [
            [make_index_unique(pd.Index(list(names))) for names in side if names.nunique() > len(names) / 2]
            for side in spellings
        ]
        found = best_match([own, *named[0]], [raw, *named[1]])
    if (found < 0).all() and len(own) == len(raw) and (are_row_numbers(own) or are_row_numbers(raw)):
        return np.arange(len(own))
    return found


@dataclass(frozen=True, eq=False)
class Place:
    """A matrix that may hold a modality's counts."""

    modality: Modality
    #: None for X.
    layer: str | None

    @property
    def name(self) -> str:
        where = {None: ".X", RAW: ".raw.X"}.get(self.layer, f".layers[{self.layer!r}]")
        return self.modality.label + where + (f" ({self.modality.kind})" if self.modality.kind else "")

    @property
    def argument(self) -> str:
        return "use_raw=True" if self.layer == RAW else f"layer={self.layer or 'X'!r}"

    @property
    def var(self) -> Frame:
        """Of the matrix's columns."""
        return self._raw.var if self.layer == RAW else self.modality.adata.var

    @property
    def _raw(self) -> Raw:
        if self.modality.adata.raw is None:
            raise InputError(f"{self.modality.label} has no .raw. Leave `use_raw` out.")
        return self.modality.adata.raw

    @cached_property
    def matrix(self) -> Matrix:
        adata, label = self.modality.adata, self.modality.label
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
        """For each row of the modality's var; -1 for one that .raw lacks."""
        var = self.modality.adata.var
        return _rows_in_raw(var, self.var) if self.layer == RAW else np.arange(len(var.index))

    @cached_property
    def features(self) -> tuple[np.ndarray, np.ndarray]:
        """The modality's columns, and their rows in its var. Last come those that only .raw has, at -1."""
        rows = np.flatnonzero(self.modality.mask & (self.column_of >= 0))
        columns = self.column_of[rows]
        if self.layer != RAW or not len(rows):
            return columns, rows
        kinds = kinds_of(self.var)
        alike = np.isin(kinds, kinds[columns[0]]) & ~technical_features(self.var, self.modality.name)
        others = np.setdiff1d(np.flatnonzero(alike), self.column_of)
        return np.append(columns, others), np.append(rows, np.full(len(others), -1))

    @cached_property
    def verdict(self) -> Verdict:
        if not len(columns := self.features[0]):
            return Verdict("shares no feature's name with var")
        return judge_counts(self.matrix, None if len(columns) == self.matrix.shape[1] else columns)

    def seems_counts(self) -> bool:
        try:
            return self.verdict.objection is None
        except InputError:
            return False


def asked_place(modality: Modality, search: Search) -> Place | None:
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
    """The remedy for a matrix that is not counts."""
    modality = tried.modality
    layers = dict.fromkeys([None, *modality.adata.layers, RAW])
    partial = [layer for layer in layers if _SPLICING_LAYERS.search(layer or "")]
    others = (Place(modality, layer) for layer in layers if layer != tried.layer and layer not in partial)
    places = [
        f"{p.name.removeprefix(modality.label + '.')} (pass {p.argument})" for p in others if p.seems_counts()
    ]
    if places:
        return f"Counts seem to be in {' and '.join(places)}."
    if partial:
        return (
            f"The layers {listing(partial)} each hold only a part of a gene's counts. Put the raw counts, or "
            "the sum of those layers, in layers['counts']."
        )
    return (
        "Neither X, a layer nor .raw seems to hold any. Keep the raw counts in layers['counts'] before "
        "normalising, or fit these values as they are with the view 'continuous'."
    )


def _samples(x: Place, other: Place) -> list[sparse.csr_array]:
    rows = np.flatnonzero(x.modality.mask & (other.column_of >= 0))
    return [sampled_rows(place.matrix, place.column_of[rows]) for place in (x, other)]


def _is_corrected(own: sparse.csr_array, theirs: sparse.csr_array) -> bool:
    """Whether it is the other with something taken away. Logs would take most of the largest count."""
    least = LEAST_CORRECTED
    return (
        not (own > theirs * (1 + ROUNDING)).nnz
        and own.sum() > least * theirs.sum()
        and own.max() > least * theirs.max()
    )


def _settle(x: Place, other: Place) -> Place:
    """Both pass for counts. X wins if it is whole, or is corrected."""
    own, theirs = _samples(x, other)
    if not own.nnz and theirs.nnz:  # a placeholder
        return other
    if not (abs(own - theirs) - theirs * ROUNDING > 0).nnz:
        return x if x.verdict.whole or not other.verdict.whole else other
    used, passed = (x, other) if x.verdict.whole or _is_corrected(own, theirs) else (other, x)
    warn(
        f"{used.name} and {passed.name} both look like counts, and they differ. The first is used. Pass "
        f"{used.argument} to confirm that, or {passed.argument} for the other."
    )
    return used


def find_counts(modality: Modality, search: Search) -> Place:
    """The place asked for; else the first of X, layers["counts"] and .raw that holds counts."""
    adata, asked = modality.adata, asked_place(modality, search)
    if asked is not None and not search.check_values:
        return asked
    layers: list[str | None] = [] if adata.X is None else [None]
    layers += ["counts"] * ("counts" in adata.layers) + [RAW] * (
        adata.raw is not None and search.use_raw is None
    )
    places = [asked] if asked is not None else [Place(modality, layer) for layer in layers or [None]]
    first = places[0]
    if first.verdict.objection is None:
        if first.layer is not None:
            return first
        # Whole counts in X are often a subset of .raw, which is then no rival.
        rivals = (p for p in places[1:] if not (p.layer == RAW and first.verdict.whole) and p.seems_counts())
        return first if (rival := next(rivals, None)) is None else _settle(first, rival)
    if (place := next((p for p in places[1:] if p.seems_counts()), None)) is not None:
        if (
            first.layer is None
            and "log" not in first.verdict.objection
            and _is_corrected(*_samples(first, place))
        ):
            warn(
                f"{place.name} is used, since {first.name} {first.verdict.objection}. If it is those counts "
                "less ambient RNA, pass layer='X' and check_values=False."
            )
        return place
    if first.verdict.is_partial and search.check_values:
        return first  # the scan will tell which cells are not counts
    if not search.check_values:
        return next((p for p in places if p.layer == "counts"), first)
    overrule = " If they are counts, as RSEM's or salmon's estimates are, pass check_values=False."
    raise InputError(
        f"{first.name} {first.verdict.objection}, so it is not counts. {where_counts_are(first)}"
        + ("" if "negative" in first.verdict.objection else overrule)
    )
