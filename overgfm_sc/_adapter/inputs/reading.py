"""Read one modality's matrix once, and check it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import InputError
from ...core.data.containers import read_rows
from ...core.data.count_check import PROBE_ROWS, judge_counts, require_counts
from ...core.data.named_views import needs_counts
from ...core.data.scan import Scan, require_moderate
from ...core.data.sources import Source
from ...core.execution.scanning import NotFiniteError, scan
from ...core.execution.threads import Pool
from ..joins import sample_of
from ..modalities import Modality, listing
from ..names import feature_names, has_column
from ..options import Views
from .layers import RAW, Place, Search, asked_place, find_counts, where_counts_are

#: A value up to this stays within float32 when it is divided by the least size factor.
MAX_VALUE = 1e30


@dataclass(frozen=True, eq=False)
class Input:
    """One modality's matrix, read once and checked."""

    place: Place
    #: It has all the features that set the depth, fitted or not. A feature's *position* counts among these.
    source: Source
    scan: Scan
    #: The row in the modality's var of each feature of `source`, or -1 for one that only .raw has.
    var_rows: np.ndarray
    is_counts: bool
    #: A mask of the container's cells that `source` has. None stands for all.
    cells: np.ndarray | None = None

    @property
    def modality(self) -> Modality:
        return self.place.modality

    def names(self, gene_symbols: str | None = None) -> pd.Index:
        """Return the features' names as the modality's var has them, and else as .raw does."""
        var = self.modality.adata.var
        names = np.array(feature_names(self.place.var, gene_symbols), object)
        if self.source.columns is not None:
            names = names[self.source.columns]
        only_raw_has_symbols = has_column(self.place.var, gene_symbols) and not has_column(var, gene_symbols)
        if not only_raw_has_symbols:
            in_var = self.var_rows >= 0
            names[in_var] = np.asarray(feature_names(var, gene_symbols))[self.var_rows[in_var]]
        return pd.Index(list(names))

    def positions(self, wanted: np.ndarray) -> np.ndarray | None:
        """Return the positions of the features under a mask over var, or None if that is all of them."""
        is_wanted = _wanted_features(wanted, self.var_rows)
        return None if is_wanted.all() else np.flatnonzero(is_wanted)

    def totals(self, features: np.ndarray | None, pool: Pool) -> np.ndarray:
        """Return each cell's total over the features with these positions. None takes all."""
        return self.scan.totals if features is None else scan(self.source.only(features), pool).totals

    def cut_to(self, features: np.ndarray | None) -> tuple[Source, Scan]:
        """Return the source and the scan of the features with these positions. None takes all."""
        if features is None:
            return self.source, self.scan
        return self.source.only(features), self.scan.take(features)

    def of_cells(self, cells: np.ndarray, pool: Pool) -> Self:
        """Return the input of the cells under a mask, scanned again."""
        source = replace(self.source, rows=_rows_of(self.source, cells))
        return replace(self, source=source, scan=scan(source, pool), cells=cells)


def _wanted_features(wanted: np.ndarray | None, var_rows: np.ndarray) -> np.ndarray:
    """Turn a mask over var into one over the features with these rows in var.

    A feature that only .raw has, whose row is -1, is not wanted. Without a mask, every feature is.
    """
    if wanted is None:
        return np.ones(len(var_rows), bool)
    in_var = var_rows >= 0
    is_wanted = np.zeros(len(var_rows), bool)
    is_wanted[in_var] = wanted[var_rows[in_var]]
    return is_wanted


def _rows_of(source: Source, cells: np.ndarray) -> np.ndarray:
    """Return the rows in the source's matrix of the cells under a mask."""
    return np.flatnonzero(cells) if source.rows is None else source.rows[cells]


def _read_first_cells(source: Source, cells: np.ndarray) -> sparse.csr_array:
    """Return the values of the first few cells under a mask."""
    return read_rows(source.matrix, _rows_of(source, cells)[:PROBE_ROWS], source.columns)


def _require_wanted_features(place: Place, wanted: np.ndarray) -> None:
    """Refuse a .raw that lacks some of the features to fit."""
    is_lost = wanted & (place.column_of < 0)
    if is_lost.any():
        raise InputError(
            f"{place.name} lacks {is_lost.sum():,} of the features to fit "
            f"({listing(place.modality.adata.var_names[is_lost], 3)}); its own are named like "
            f"{listing(place.var.index, 3)}. Name them alike, or leave them out with `mask_var`."
        )


def _require_filled_layer(place: Place, is_empty: np.ndarray) -> None:
    """Refuse a layer that is empty for a sample whose cells have values in X.

    A join fills a layer that some samples lack with zeros or NaN.
    """
    modality = place.modality
    if place.layer in (None, RAW) or modality.adata.X is None or is_empty.sum() < 2 or is_empty.all():
        return
    columns, _ = place.features
    x_source = Source(matrix=Place(modality, None).matrix, name="", columns=columns, rows=modality.rows())
    x_values = _read_first_cells(x_source, is_empty)
    # Scaling gives truly empty cells values in X too, but the same ones to all of them.
    differences = abs(x_values[1:] - x_values[:-1])
    if np.nansum(differences.data) == 0:
        return
    sample = sample_of(modality, is_empty)
    if sample is not None:
        raise InputError(
            f"{place.name} is empty for {sample}, though they have values in X. That happens when samples "
            "are joined and some lack the layer. Give each its counts under this name, and join them again."
        )


def _require_counts_in_all(modality_input: Input) -> None:
    """Refuse the input unless all of its cells seem to hold counts.

    The few rows that chose the place can miss a sample that was normalised before it was joined. The scan
    tells which cells have fractions, so those are judged again.
    """
    place = modality_input.place
    has_fractions = modality_input.scan.has_fractions
    others_have_counts = (modality_input.scan.totals[~has_fractions] > 0).any()
    if has_fractions.any() and others_have_counts:
        verdict = judge_counts(_read_first_cells(modality_input.source, has_fractions))
        objection = verdict.objection or place.verdict.objection
        if objection is not None:
            sample = sample_of(place.modality, has_fractions) or f"{has_fractions.sum():,} cells"
            raise InputError(
                f"For {sample}, {place.name} {objection}, so it is not counts, though the other cells' "
                f"values are whole. Join the raw counts of all the samples. {where_counts_are(place)} If "
                "these are counts, pass check_values=False."
            )
    if place.verdict.objection is not None:
        raise InputError(
            f"{place.name} {place.verdict.objection}, so it is not counts. {where_counts_are(place)}"
        )


def _check_counts(modality_input: Input, check_values: bool) -> None:
    """Refuse negative counts. With `check_values`, also refuse whatever does not look like counts."""
    place = modality_input.place
    if check_values:
        is_empty = (modality_input.scan.totals == 0) & modality_input.source.present
        _require_filled_layer(place, is_empty)
        _require_counts_in_all(modality_input)
    # Finding the remedy reads the other layers, so it is done only if it will be shown.
    remedy = where_counts_are(place) if modality_input.scan.low.min() < 0 else ""
    require_counts(modality_input.scan, place.name, None, remedy, quiet=not check_values)


def _scan_finite_features(place: Place, wanted: np.ndarray | None, is_counts: bool, pool: Pool) -> Input:
    """Scan the features that are wanted or that set the depth, less any unwanted ones that are not finite."""
    modality = place.modality
    matrix = place.matrix
    columns, var_rows = place.features
    if wanted is not None:
        _require_wanted_features(place, wanted)

    def scan_features(is_used: np.ndarray) -> Input:
        uses_every_column = np.array_equal(columns[is_used], np.arange(matrix.shape[1]))
        used_columns = None if uses_every_column else columns[is_used]
        source = Source(matrix=matrix, name=place.name, columns=used_columns, rows=modality.rows())
        return Input(
            place=place,
            source=source,
            scan=scan(source, pool),
            var_rows=var_rows[is_used],
            is_counts=is_counts,
        )

    is_wanted = _wanted_features(wanted, var_rows)
    # Counts have a depth, which the features that are not fitted share in.
    is_used = np.ones(len(columns), bool) if is_counts else is_wanted.copy()
    try:
        return scan_features(is_used)
    except NotFiniteError as error:
        if len(error.features) == is_used.sum():
            _require_filled_layer(place, error.cells)
        not_finite = np.flatnonzero(is_used)[error.features]
        if is_wanted[not_finite].any():
            sample = sample_of(modality, error.cells)
            if sample is not None:
                error.args = (f"{error} They are in {sample}.",)
            raise
        is_used[not_finite] = False
        return scan_features(is_used)


def read_input(
    modality: Modality, search: Search, views: Views, pool: Pool, wanted: np.ndarray | None = None
) -> Input:
    """Find a modality's matrix, scan it, and refuse values that its views cannot fit.

    `wanted` masks the rows of var that will be fitted. NaN in any other feature only drops that feature.
    """
    is_counts = needs_counts(views)
    if is_counts:
        place = find_counts(modality, search)
    else:
        place = asked_place(modality, search) or Place(modality, None)
    modality_input = _scan_finite_features(place, wanted, is_counts, pool)

    if is_counts:
        _check_counts(modality_input, search.check_values)
    largest = modality_input.scan.high.max()
    if largest > MAX_VALUE:
        raise InputError(f"{place.name} holds {largest:.3g}, too large for float32. Rescale it.")
    if views is not None and "continuous" in views:
        fitted = np.flatnonzero(_wanted_features(wanted, modality_input.var_rows))
        require_moderate(modality_input.scan.take(fitted), place.name)
    return modality_input
