"""Helpers for zarr, anndata and mudata that reading and writing share."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from types import ModuleType

import anndata

from ..._extras import require


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


@contextmanager
def repeated_names() -> Iterator[None]:
    """Silence anndata's and mudata's warnings about repeated names of features.

    A gene and an antibody may share a name, and the names that repeat within an assay are made unique.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Variable names|var_names) are not unique")
        warnings.filterwarnings("ignore", "Cannot join columns with the same name|Duplicated var_names")
        yield


def nullable_strings() -> AbstractContextManager[object]:
    """Return a context in which anndata writes nullable strings.

    anndata 0.13 stores names as such strings. Version 0.12 reads them, but writes them only when told to.
    """
    if hasattr(anndata.settings, "allow_write_nullable_strings"):
        return anndata.settings.override(allow_write_nullable_strings=True)
    return nullcontext()


@contextmanager
def mudata_module() -> Iterator[ModuleType]:
    """Yield mudata, with version 0.3 told to leave the modalities' columns where they are, as 0.4 does."""
    mudata = require("mudata", "mudata")
    option = mudata.set_options(pull_on_update=False) if hasattr(mudata, "set_options") else nullcontext()
    with option, repeated_names():
        yield mudata
