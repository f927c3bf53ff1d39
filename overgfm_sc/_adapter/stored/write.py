"""Put results into the user's object: all of them, or none."""

from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...core.data.named_views import VIEWS
from ..modalities import Data, is_mudata, modalities_of
from .programs import ENTRY, REPLACED, SUFFIX, NamedPrograms, has_programs
from .slots import (
    BELOW_CAP_SUFFIX,
    CEILING_SUFFIX,
    CHOSEN_SUFFIX,
    EMPTY_SUFFIX,
    KIND_SUFFIX,
    MOST_COUNTS_SUFFIX,
    SHARE_SUFFIX,
    VAR_SUFFIXES,
    VARM_SUFFIXES,
    obsm_key,
)

#: obsm, varm, uns, or obs or var.
Holder: TypeAlias = MutableMapping[str, object] | pd.DataFrame
_ABSENT = object()


@dataclass(frozen=True, eq=False)
class SlotValues:
    factors: np.ndarray
    #: By modality, then by what follows the key in the slot's name.
    per_feature: dict[str | None, dict[str, np.ndarray]]
    uns: dict[str, object]
    near_empty: np.ndarray | None


def require_writable(data: Data, *, copy: bool) -> None:
    backed = [modality.adata for modality in modalities_of(data) if modality.adata.isbacked]
    if backed and (copy or any(part.is_view for part in (data, *backed))):
        raise InputError(
            f"{'copy=True' if copy else 'A view'} needs a copy, which an object backed by a file cannot "
            "make. Fit the whole object in place, or load it with .to_memory() first."
        )


def detach(data: Data) -> None:
    """Make a view its own object, as scanpy does, so that its parent stays untouched."""
    if data.is_view:
        data._init_as_actual(data.copy())
    for modality in modalities_of(data) if is_mudata(data) else []:
        detach(modality.adata)


class Edits:
    """Assignments to mappings and data frames that can be taken back."""

    def __init__(self) -> None:
        self._undo: list[Callable[[], None]] = []

    def set(self, holder: Holder, name: str, value: object) -> None:
        earlier = holder[name] if _has(holder, name) else _ABSENT
        if value is _ABSENT and isinstance(holder, pd.DataFrame):
            self._undo.append(partial(_put_back, holder, list(holder.columns).index(name), name, earlier))
        else:
            self._undo.append(partial(_assign, holder, name, earlier))
        _assign(holder, name, value)

    def remove(self, holder: Holder, name: str) -> None:
        if _has(holder, name):
            self.set(holder, name, _ABSENT)

    def undo(self) -> None:
        for step in reversed(self._undo):
            step()


def _put_back(frame: pd.DataFrame, position: int, name: str, values: pd.Series) -> None:
    if name not in frame.columns:
        frame.insert(position, name, values)


def _has(holder: Holder, name: str) -> bool:
    return name in holder.columns if hasattr(holder, "columns") else name in holder


def _assign(holder: Holder, name: str, value: object) -> None:
    if value is not _ABSENT:
        holder[name] = value
    elif _has(holder, name):
        deletable = holder if hasattr(holder, "__delitem__") else cast(Any, holder).ds  # a var from read_lazy
        del deletable[name]


@contextmanager
def all_or_nothing(data: Data) -> Iterator[Edits]:
    detach(data)
    edits = Edits()
    try:
        yield edits
    except BaseException:
        edits.undo()
        raise


def write_fit(data: Data, key: str, results: SlotValues, finish: Callable[[], None]) -> None:
    """Replace whatever an earlier fit stored under `key`. `finish` may read the new one, and may fail."""
    by_view = (f"_{view}{suffix}" for view in VIEWS for suffix in VAR_SUFFIXES)
    suffixes = KIND_SUFFIX, CHOSEN_SUFFIX, *by_view, CEILING_SUFFIX, MOST_COUNTS_SUFFIX, SHARE_SUFFIX
    var_names = [key + suffix for suffix in (*suffixes, BELOW_CAP_SUFFIX)]
    varm_names = [f"{key}_{view}{suffix}" for view in VIEWS for suffix in VARM_SUFFIXES]
    with all_or_nothing(data) as edits:
        if has_programs(data, key):
            edits.remove(data.obsm, key + SUFFIX)
            varm_names.append(key + SUFFIX)
        for modality in modalities_of(data):
            fresh = {
                key + suffix: values for suffix, values in results.per_feature.get(modality.name, {}).items()
            }
            for holder, names in ((modality.adata.var, var_names), (modality.adata.varm, varm_names)):
                for name in names:
                    if name in fresh:
                        edits.set(holder, name, fresh[name])
                    else:
                        edits.remove(holder, name)
            # mudata 0.3 copies the modalities' columns up into the container.
            for name in var_names if modality.name is not None else []:
                edits.remove(data.var, name)
                edits.remove(data.var, f"{modality.name}:{name}")
        edits.set(data.obsm, obsm_key(key), results.factors)
        edits.set(data.uns, key, results.uns)
        edits.remove(data.obs, key + EMPTY_SUFFIX)
        if results.near_empty is not None:
            edits.set(data.obs, key + EMPTY_SUFFIX, results.near_empty)
        finish()


def write_programs(
    data: Data, key: str, named: NamedPrograms, factors: np.ndarray, loadings: dict[str | None, np.ndarray]
) -> None:
    """`loadings` are by modality."""
    with all_or_nothing(data) as edits:
        edits.set(data.obsm, key + SUFFIX, named.activities(factors, data.obs_names))
        for modality in (own for own in modalities_of(data) if own.name in loadings):
            edits.set(modality.adata.varm, key + SUFFIX, loadings[modality.name])
        edits.set(data.uns, key, {**data.uns[key], ENTRY: named.to_uns()})


def write_projection(
    data: Data,
    key: str,
    factors: np.ndarray,
    columns: dict[str, object],
    programs: NamedPrograms | None,
    pictures: dict[str, np.ndarray],
    *,
    over_a_fit: bool,
) -> None:
    """`columns` go to obs, by what follows the key in their names."""
    with all_or_nothing(data) as edits:
        if over_a_fit:
            edits.set(data.uns, key, {**data.uns[key], REPLACED: True})
        if programs is not None:
            edits.set(data.obsm, key + SUFFIX, programs.activities(factors, data.obs_names))
        elif has_programs(data, key):
            edits.remove(data.obsm, key + SUFFIX)
        for name, points in (pictures | {obsm_key(key): factors}).items():
            edits.set(data.obsm, name, points)
        for name, values in columns.items():
            edits.set(data.obs, f"{key}_{name}", values)
