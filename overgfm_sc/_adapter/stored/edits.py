"""Change the user's object in full, or not at all."""

from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias, cast

import pandas as pd

from ..._errors import InputError
from ..modalities import Data, is_mudata, modalities_of

#: obsm, varm, uns, or obs or var.
Holder: TypeAlias = MutableMapping[str, object] | pd.DataFrame
_ABSENT = object()


def require_writable(data: Data, *, copy: bool) -> None:
    backed = [modality.adata for modality in modalities_of(data) if modality.adata.isbacked]
    if backed and (copy or any(holder.is_view for holder in (data, *backed))):
        raise InputError(
            f"{'copy=True' if copy else 'A view'} needs a copy, which an object backed by a file cannot "
            "make. Fit the whole object in place, or load it with .to_memory() first."
        )


def _detach(data: Data) -> None:
    """Make a view an object of its own, as scanpy does, so that its parent stays untouched."""
    if data.is_view:
        data._init_as_actual(data.copy())
    if is_mudata(data):
        for modality in modalities_of(data):
            _detach(modality.adata)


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
    """Yield edits that are taken back if the block fails or is interrupted."""
    _detach(data)
    edits = Edits()
    try:
        yield edits
    except BaseException:
        edits.undo()
        raise
