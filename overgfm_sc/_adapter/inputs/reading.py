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

#: Still within float32 once divided by the least size factor.
MAX_VALUE = 1e30


@dataclass(frozen=True, eq=False)
class Input:
    """One modality's matrix, read once and checked."""

    place: Place
    #: Of all the features that set its depth. Positions of features count among these.
    source: Source
    scan: Scan
    #: Each one's row in the modality's var; -1 for one that only .raw has.
    var_rows: np.ndarray
    is_counts: bool
    #: A mask of the container's cells that `source` is of; None for all.
    cells: np.ndarray | None = None

    @property
    def modality(self) -> Modality:
        return self.place.modality

    def names(self, gene_symbols: str | None = None) -> pd.Index:
        """As the modality's own var has them, and else as .raw does."""
        var, columns = self.modality.adata.var, self.source.columns
        names = np.array(feature_names(self.place.var, gene_symbols), object)
        names = names if columns is None else names[columns]
        if has_column(var, gene_symbols) or not has_column(self.place.var, gene_symbols):
            own = self.var_rows >= 0
            names[own] = np.asarray(feature_names(var, gene_symbols))[self.var_rows[own]]
        return pd.Index(list(names))

    def positions(self, wanted: np.ndarray) -> np.ndarray | None:
        """Of the features under a mask over var; None if that is all of them."""
        chosen = np.append(wanted, False)[self.var_rows]
        return None if chosen.all() else np.flatnonzero(chosen)

    def totals(self, features: np.ndarray | None, pool: Pool) -> np.ndarray:
        """Each cell's, over some positions or over all."""
        return self.scan.totals if features is None else scan(self.source.only(features), pool).totals

    def cut_to(self, features: np.ndarray | None) -> tuple[Source, Scan]:
        if features is None:
            return self.source, self.scan
        return self.source.only(features), self.scan.take(features)

    def of_cells(self, cells: np.ndarray, pool: Pool) -> Self:
        rows = np.flatnonzero(cells) if self.source.rows is None else self.source.rows[cells]
        source = replace(self.source, rows=rows)
        return replace(self, source=source, scan=scan(source, pool), cells=cells)


def _require_own_features(place: Place, wanted: np.ndarray) -> None:
    if (lost := wanted & (place.column_of < 0)).any():
        raise InputError(
            f"{place.name} lacks {lost.sum():,} of the features to fit "
            f"({listing(place.modality.adata.var_names[lost], 3)}); its own are named like "
            f"{listing(place.var.index, 3)}. Name them alike, or leave them out with `mask_var`."
        )


def _some_rows(source: Source, cells: np.ndarray) -> sparse.csr_array:
    """Of the first cells under a mask."""
    rows = np.flatnonzero(cells) if source.rows is None else source.rows[cells]
    return read_rows(source.matrix, rows[:PROBE_ROWS], source.columns)


def _require_filled_layer(place: Place, empty: np.ndarray) -> None:
    """A join fills a layer that some samples lack with zeros or NaN."""
    modality = place.modality
    if place.layer in (None, RAW) or modality.adata.X is None or empty.sum() < 2 or empty.all():
        return
    in_x = Source(Place(modality, None).matrix, "", place.features[0], modality.rows())
    # Scaling gives empty cells values too, but the same ones.
    rows = _some_rows(in_x, empty)
    if np.nansum(abs(rows[1:] - rows[:-1]).data) and (sample := sample_of(modality, empty)) is not None:
        raise InputError(
            f"{place.name} is empty for {sample}, though they have values in X. That happens when samples "
            "are joined and some lack the layer. Give each its counts under this name, and join them again."
        )


def _require_counts_in_all(found: Input) -> None:
    """The few rows that chose the place can miss a sample that was normalised before it was joined."""
    odd, place = found.scan.has_fractions, found.place
    if odd.any() and (found.scan.totals[~odd] > 0).any():
        objection = judge_counts(_some_rows(found.source, odd)).objection or place.verdict.objection
        if objection is not None:
            sample = sample_of(found.modality, odd) or f"{odd.sum():,} cells"
            raise InputError(
                f"For {sample}, {place.name} {objection}, so it is not counts, though the other cells' "
                f"values are whole. Join the raw counts of all the samples. {where_counts_are(place)} If "
                "these are counts, pass check_values=False."
            )
    if place.verdict.objection is not None:
        raise InputError(
            f"{place.name} {place.verdict.objection}, so it is not counts. {where_counts_are(place)}"
        )


def read_input(
    modality: Modality, search: Search, views: Views, pool: Pool, wanted: np.ndarray | None = None
) -> Input:
    """`wanted` masks the rows of var that will be fitted. NaN in any other feature only drops it."""
    is_counts = needs_counts(views)
    place = (
        find_counts(modality, search) if is_counts else asked_place(modality, search) or Place(modality, None)
    )
    matrix, (columns, var_rows) = place.matrix, place.features
    if wanted is not None:
        _require_own_features(place, wanted)
    needed = np.ones(len(columns), bool) if wanted is None else np.append(wanted, False)[var_rows]

    def read(used: np.ndarray) -> Input:
        is_whole = np.array_equal(columns[used], np.arange(matrix.shape[1]))
        source = Source(matrix, place.name, None if is_whole else columns[used], modality.rows())
        return Input(place, source, scan(source, pool), var_rows[used], is_counts)

    used = needed | is_counts  # counts have a depth, which the other features share in
    try:
        found = read(used)
    except NotFiniteError as error:
        if len(error.features) == used.sum():
            _require_filled_layer(place, error.cells)
        used[np.flatnonzero(used)[error.features]] = False
        if (needed & ~used).any():
            if (sample := sample_of(modality, error.cells)) is not None:
                error.args = (f"{error} They are in {sample}.",)
            raise
        found = read(used)
    if is_counts and search.check_values:
        _require_filled_layer(place, (found.scan.totals == 0) & found.source.present)
        _require_counts_in_all(found)
    if is_counts:
        remedy = where_counts_are(place) if found.scan.low.min() < 0 else ""
        require_counts(found.scan, place.name, None, remedy, quiet=not search.check_values)
    if (largest := found.scan.high.max()) > MAX_VALUE:
        raise InputError(f"{place.name} holds {largest:.3g}, too large for float32. Rescale it.")
    if views is not None and "continuous" in views:
        require_moderate(found.scan.take(np.flatnonzero(needed[used])), place.name)
    return found
