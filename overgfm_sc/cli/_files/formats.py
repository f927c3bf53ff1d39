"""What reading and writing both need to know about zarr, MuData and names."""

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
    """Without the libraries' warnings. A gene and an antibody may share a name, and others are mended."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Variable names|var_names) are not unique")
        warnings.filterwarnings("ignore", "Cannot join columns with the same name|Duplicated var_names")
        yield


def nullable_strings() -> AbstractContextManager[object]:
    """anndata 0.13 stores names so. 0.12 reads them, but writes them only when told to."""
    is_asked = hasattr(anndata.settings, "allow_write_nullable_strings")
    return anndata.settings.override(allow_write_nullable_strings=True) if is_asked else nullcontext()


@contextmanager
def mudata_module() -> Iterator[ModuleType]:
    """mudata, with 0.3 told to leave the modalities' columns where they are, as 0.4 does."""
    mudata = require("mudata", "mudata")
    option = mudata.set_options(pull_on_update=False) if hasattr(mudata, "set_options") else nullcontext()
    with option, repeated_names():
        yield mudata
