"""Put a fit or a projection into the user's object: all of it, or nothing."""

import numpy as np

from ...core.fitted.model import FittedModel, PlacedCells
from ..modalities import Data, modalities_of
from .codec.cells import write_cells, write_near_empty
from .codec.contents import with_item
from .codec.features import write_features
from .codec.record import REPLACED, encode_model
from .edits import all_or_nothing
from .keys import PROGRAMS_SUFFIX, obsm_key
from .outdated import mark_outdated
from .programs import NamedPrograms, has_programs


def write_fit(
    data: Data,
    key: str,
    model: FittedModel,
    cells: PlacedCells,
    is_near_empty: np.ndarray | None,
    params: dict[str, object],
) -> None:
    """Replace whatever an earlier fit stored under `key`, its programs included."""
    with all_or_nothing(data) as edits:
        if has_programs(data, key):
            edits.remove(data.obsm, key + PROGRAMS_SUFFIX)
            for holder in modalities_of(data):
                edits.remove(holder.adata.varm, key + PROGRAMS_SUFFIX)
        mark_outdated(edits, data, obsm_key(key), cells.factors)
        write_features(edits, data, key, model)
        write_cells(edits, data, key, model, cells)
        write_near_empty(edits, data, key, is_near_empty)
        edits.set(data.uns, key, encode_model(model, params))


def write_projection(
    data: Data,
    key: str,
    model: FittedModel,
    cells: PlacedCells,
    *,
    columns: dict[str, object],
    programs: NamedPrograms | None,
    pictures: dict[str, np.ndarray],
    over_a_fit: bool,
) -> None:
    """`columns` go to obs, by what follows the key in their names, and `pictures` to obsm."""
    with all_or_nothing(data) as edits:
        if over_a_fit:
            edits.set(data.uns, key, with_item(data.uns[key], REPLACED, True))
        if programs is not None:
            edits.set(data.obsm, key + PROGRAMS_SUFFIX, programs.activities(cells.factors, data.obs_names))
        elif has_programs(data, key):
            edits.remove(data.obsm, key + PROGRAMS_SUFFIX)
        mark_outdated(edits, data, obsm_key(key), cells.factors)
        for name, points in pictures.items():
            edits.set(data.obsm, name, points)
        write_cells(edits, data, key, model, cells)
        for name, values in columns.items():
            edits.set(data.obs, f"{key}_{name}", values)
