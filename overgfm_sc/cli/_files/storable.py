"""Find out before the fit whether the input's annotations can be written to the output."""

import warnings
from collections.abc import Iterator
from copy import copy
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from anndata import AnnData

from ..._adapter.modalities import Data, is_mudata, modalities_of
from ..._adapter.names import are_row_numbers
from ..._errors import InputError
from .output import write

#: anndata stores a frame's index under this name, and refuses to write a column that has it.
_RESERVED_NAME = "_index"


def require_storable(data: Data, draft: Path) -> None:
    """Mend in place what can be mended, and try to write each annotation in the format of `draft`."""
    labelled_objects = [(modality.adata, modality.label) for modality in modalities_of(data)]
    if is_mudata(data):
        labelled_objects.insert(0, (data, "mdata"))
    for annotated, label in labelled_objects:
        for location, value in _annotations(annotated, label):
            if isinstance(value, pd.DataFrame):
                _mend_reserved_column(value, may_replace_index=location.endswith(".raw.var"))
                _mend_index_name(value)
            _try_writing(value, location, data, draft)


def _annotations(data: Data, label: str) -> Iterator[tuple[str, object]]:
    """Yield everything but the matrices, each after its location as messages give it, such as "adata.obs"."""
    yield f"{label}.obs", data.obs
    yield f"{label}.var", data.var
    yield f"{label}.uns", dict(data.uns)
    raw = getattr(data, "raw", None)
    if raw is not None:
        yield f"{label}.raw.var", raw.var
    slots = ["obsm", "varm", "obsp", "varp"]
    if not is_mudata(data):
        slots.append("layers")
    for slot in slots:
        for name, value in getattr(data, slot).items():
            if name is None:  # anndata 0.13 lists X as the layer None
                continue
            location = f"{label}.{slot}[{name!r}]"
            if isinstance(value, pd.DataFrame):
                yield location, value
            else:
                yield location, {name: 0}  # of a matrix, only the name is tried


def _mend_reserved_column(frame: pd.DataFrame, *, may_replace_index: bool) -> None:
    """Remove or rename a column `_index`, in which SeuratDisk leaves the names.

    With `may_replace_index`, those names replace an index that only numbers the rows.
    """
    if _RESERVED_NAME not in frame.columns:
        return
    names = pd.Index(frame[_RESERVED_NAME].astype(str).tolist())
    if may_replace_index and are_row_numbers(frame.index):
        frame.index = names
    if names.equals(frame.index):
        del frame[_RESERVED_NAME]
    else:
        frame.rename(columns={_RESERVED_NAME: "index_"}, inplace=True)


def _mend_index_name(frame: pd.DataFrame) -> None:
    """Drop the index's name if it is reserved, or if a column with other values has it too."""
    name = frame.index.name
    clashes_with_column = name in frame.columns and list(frame[name]) != list(frame.index)
    if name == _RESERVED_NAME or clashes_with_column:
        frame.index.name = None


def _try_writing(value: object, location: str, data: Data, draft: Path) -> None:
    """Write one annotation of `data` to a scratch file, and raise an `InputError` if that fails."""
    file_name = "trial.zarr" if draft.suffix == ".zarr" else "trial.h5ad"
    with TemporaryDirectory(dir=draft.parent) as folder, warnings.catch_warnings(action="ignore"):
        try:
            # Only obs and var have their text turned into categories, which can hold missing values.
            if isinstance(value, pd.DataFrame) and location.endswith((".obs", ".var")):
                trial = AnnData(obs=copy(value))
            else:
                trial = AnnData(uns={"x": value})
            # A MuData itself is tried once, since early versions of mudata cannot write through zarr 3.
            if location == "mdata.obs":
                trial = type(data)({"trial": trial})
            write(trial, Path(folder, file_name))
        except (OSError, MemoryError):
            raise
        except Exception as error:  # the writers have no error type in common
            notes = " ".join(getattr(error, "__notes__", []))
            raise InputError(
                f"{location} cannot be written as {draft.suffix} ({error} {notes}). Rename or remove that "
                "part of the input, or choose another format."
            ) from error
