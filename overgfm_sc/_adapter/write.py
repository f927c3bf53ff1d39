"""Put results into the user's object: all of them, or none."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .modalities import is_mudata, modalities_of
from .results import Results
from .slots import SHARE_SUFFIX, VAR_SUFFIXES, VARM_SUFFIXES, obsm_key
from .views import VIEWS

_ABSENT = object()


def require_writable(data: Any, *, copy: bool) -> None:
    backed = [modality.adata for modality in modalities_of(data) if modality.adata.isbacked]
    if backed and (copy or any(part.is_view for part in (data, *backed))):
        raise InputError(
            f"{'copy=True' if copy else 'A view'} needs a copy, which an object backed by a file cannot "
            "make. Fit the whole object in place, or load it with .to_memory() first."
        )


def detach(data: Any) -> None:
    """Make a view its own object, as scanpy does, so that its parent stays untouched."""
    if data.is_view:
        data._init_as_actual(data.copy())
    for modality in modalities_of(data) if is_mudata(data) else []:
        detach(modality.adata)


class Edits:
    """Assignments to mappings and data frames that can be taken back."""

    def __init__(self) -> None:
        self._undo: list[Callable[[], None]] = []

    def set(self, holder: Any, name: str, value: Any) -> None:
        earlier = holder[name] if _has(holder, name) else _ABSENT
        if value is _ABSENT and isinstance(holder, pd.DataFrame):
            self._undo.append(partial(_put_back, holder, list(holder.columns).index(name), name, earlier))
        else:
            self._undo.append(partial(_assign, holder, name, earlier))
        _assign(holder, name, value)

    def remove(self, holder: Any, name: str) -> None:
        if _has(holder, name):
            self.set(holder, name, _ABSENT)

    def undo(self) -> None:
        for step in reversed(self._undo):
            step()


def _put_back(frame: pd.DataFrame, position: int, name: str, values: pd.Series) -> None:
    if name not in frame.columns:
        frame.insert(position, name, values)


def _has(holder: Any, name: str) -> bool:
    return name in getattr(holder, "columns", holder)


def _assign(holder: Any, name: str, value: Any) -> None:
    if value is not _ABSENT:
        holder[name] = value
    elif _has(holder, name):
        deletable = holder if hasattr(holder, "__delitem__") else holder.ds  # a var from read_lazy
        del deletable[name]


@contextmanager
def all_or_nothing(data: Any) -> Iterator[Edits]:
    detach(data)
    edits = Edits()
    try:
        yield edits
    except BaseException:
        edits.undo()
        raise


def write_fit(data: Any, key: str, results: Results) -> None:
    """Replace whatever an earlier fit stored under `key`."""
    var_names = [f"{key}_{view}{suffix}" for view in VIEWS for suffix in VAR_SUFFIXES] + [key + SHARE_SUFFIX]
    varm_names = [f"{key}_{view}{suffix}" for view in VIEWS for suffix in VARM_SUFFIXES]
    with all_or_nothing(data) as edits:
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


def write_factors(data: Any, key: str, factors: np.ndarray) -> None:
    with all_or_nothing(data) as edits:
        edits.set(data.obsm, obsm_key(key), factors)
