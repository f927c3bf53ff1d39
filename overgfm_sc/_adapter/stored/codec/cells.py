"""What obs and obsm hold of each cell: its factors, its depth and weight, and which fit placed it.

They follow the cells through subsetting and `anndata.concat`. Formats before 3 have only the factors, and a
user may have dropped the columns, so each reader can do without them.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...._errors import InputError
from ....core.fitted.model import FittedModel, PlacedCells
from ...modalities import Data, column
from ...names import storable
from ..edits import Edits
from ..keys import holds_fit, obsm_key
from .features import read_components
from .record import marks_its_cells

#: What follows the key in the columns of obs. With several modalities, the last two end in their names.
_FIT_ID = "_fit_id"
_NEAR_EMPTY = "_near_empty"
_DEPTH = "_fit_depth"
_WEIGHT = "_fit_weight"


def is_cell_slot(suffix: str) -> bool:
    """Whether a column of obs whose name is the key and this suffix is one that every placing writes."""
    return suffix in (_FIT_ID, _DEPTH, _WEIGHT) or suffix.startswith((f"{_DEPTH}_", f"{_WEIGHT}_"))


def _names(prefix: str, model: FittedModel) -> Sequence[str]:
    """Name a column for each modality."""
    if len(model.modalities) == 1:
        return [prefix]
    titles = [storable(modality.origin.title) for modality in model.modalities]
    endings = titles if len(set(titles)) == len(titles) else range(len(titles))
    return [f"{prefix}_{ending}" for ending in endings]


def write_cells(edits: Edits, data: Data, key: str, model: FittedModel, cells: PlacedCells) -> None:
    """Write what a fit or a projection knows of the cells, in the place of what an earlier one knew."""
    fresh: dict[str, object] = {
        key + _FIT_ID: pd.Categorical.from_codes(np.zeros(data.n_obs, int), [model.fit_id])
    }
    for index in range(len(model.modalities)):
        fresh[_names(key + _DEPTH, model)[index]] = cells.depths[:, index]
        fresh[_names(key + _WEIGHT, model)[index]] = cells.weights[:, index]
    for name in list(data.obs.columns):
        if str(name).startswith(key) and is_cell_slot(name.removeprefix(key)) and name not in fresh:
            edits.remove(data.obs, name)
    for name, values in fresh.items():
        edits.set(data.obs, name, values)
    edits.set(data.obsm, obsm_key(key), cells.factors)


def write_near_empty(edits: Edits, data: Data, key: str, is_near_empty: np.ndarray | None) -> None:
    edits.remove(data.obs, key + _NEAR_EMPTY)
    if is_near_empty is not None:
        edits.set(data.obs, key + _NEAR_EMPTY, is_near_empty)


def read_near_empty(data: Data, key: str) -> np.ndarray:
    """Return a mask of the barcodes that the fit only projected."""
    if key + _NEAR_EMPTY not in data.obs.columns:
        return np.zeros(data.n_obs, bool)
    return column(data.obs, key + _NEAR_EMPTY).isin([True]).to_numpy()


def read_factors(data: Data, key: str, n_comps: int) -> np.ndarray:
    factors = read_components(data.obsm, obsm_key(key), "obsm", n_comps)
    n_missing = int(np.sum(~np.isfinite(factors).all(axis=1)))
    if n_missing:
        raise InputError(
            f"obsm[{obsm_key(key)!r}] is missing for {n_missing:,} cells, as after a join. Run "
            "og.tl.overgfm again, or place those cells with og.tl.project."
        )
    return factors


def read_fit_ids(data: Data, key: str) -> pd.Series:
    """Return how many cells each fit has placed. Cells without a mark are not counted."""
    if key + _FIT_ID not in data.obs.columns:
        return pd.Series([], dtype=int)
    counts = column(data.obs, key + _FIT_ID).value_counts()
    return counts[counts > 0]


def require_one_fit(data: Data, key: str) -> None:
    """Refuse an object whose cells' factors come from several fits, since those have unrelated axes."""
    sizes = read_fit_ids(data, key)
    n_unmarked = data.n_obs - int(sizes.sum())
    entry = data.uns.get(key)
    # A fit that marks its cells cannot have placed unmarked ones. An earlier release's fit can.
    counts = list(sizes)
    if counts and n_unmarked and holds_fit(entry) and marks_its_cells(entry):
        counts.append(n_unmarked)
    if len(counts) > 1:
        shown = ", ".join(f"{count:,}" for count in counts[:5]) + (", ..." if len(counts) > 5 else "")
        raise InputError(
            f"This object was joined from samples that were fitted apart, or not at all ({shown} cells; see "
            f"obs[{key + _FIT_ID!r}]). Different fits have unrelated axes, so their factors in "
            f"obsm[{obsm_key(key)!r}] cannot be mixed. Run og.tl.overgfm on the joined object, with "
            "`batch_key`; or fit one sample, and place the others with og.tl.project before you join them."
        )


def _read_columns(data: Data, names: Sequence[str]) -> np.ndarray:
    return np.column_stack([column(data.obs, name).to_numpy(float, na_value=np.nan) for name in names])


def read_depths(data: Data, key: str, model: FittedModel) -> np.ndarray | None:
    """Return `PlacedCells.depths`, or None unless this model has stored them for every cell."""
    names = _names(key + _DEPTH, model)
    is_stored = all(name in data.obs.columns for name in names)
    if not is_stored or read_fit_ids(data, key).get(model.fit_id, 0) < data.n_obs:
        return None
    return _read_columns(data, names)


def read_weights(data: Data, key: str, model: FittedModel) -> np.ndarray | None:
    """Return `PlacedCells.weights`, with zero where a cell lacks a modality, or None as for the depths."""
    depths = read_depths(data, key, model)
    names = _names(key + _WEIGHT, model)
    if depths is None or not all(name in data.obs.columns for name in names):
        return None
    return np.where(np.isnan(depths), 0, _read_columns(data, names))
