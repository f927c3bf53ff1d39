"""`--backed`: fit an h5ad file whose matrices stay on disk.

anndata's backed mode will not do, since it loads every layer, and the counts are often in one.
"""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset, write_elem

from ..._adapter.stored.keys import PROGRAMS_SUFFIX
from ..._errors import InputError
from ...core.data.containers import Matrix
from .formats import nullable_strings
from .read import reading

#: The slots that are read into memory.
_LOADED_SLOTS = ("obs", "var", "varm", "uns")


@contextmanager
def opened(path: Path) -> Iterator[AnnData]:
    """Yield an AnnData whose X, layers and raw counts are read from the file on demand."""
    with ExitStack() as stack:
        # The yield lies outside `reading`, so that an error of the fit is not blamed on the file.
        with reading(path):
            file = None if path.is_dir() else stack.enter_context(h5py.File(path, "r"))
            if file is None or file.attrs.get("encoding-type") != "anndata":
                raise InputError(
                    f"--backed takes an h5ad file from anndata 0.8 or later, which {path} is not. "
                    "Leave --backed out."
                )
            adata = _backed_anndata(file)
        yield adata


def _backed_anndata(file: h5py.File) -> AnnData:
    matrix = _on_disk(file["X"]) if "X" in file else None
    layers = {name: _on_disk(layer) for name, layer in file.get("layers", {}).items()}
    raw = None
    if "raw/X" in file:
        raw = {"X": _on_disk(file["raw/X"]), "var": read_elem(file["raw/var"])}
    obsm = {name: read_elem(file["obsm"][name]) for name in _program_keys(file)}
    loaded_slots = {name: read_elem(file[name]) for name in _LOADED_SLOTS if name in file}
    return AnnData(matrix, layers=layers, raw=raw, obsm=obsm, **loaded_slots)


def _program_keys(file: h5py.File) -> list[str]:
    """Return the keys of obsm that hold programs. Only these are loaded, since a new fit may remove them."""
    return [name for name in file.get("obsm", ()) if name.endswith(PROGRAMS_SUFFIX)]


def _on_disk(element: h5py.Group | h5py.Dataset) -> Matrix:
    return sparse_dataset(element) if isinstance(element, h5py.Group) else element


def write_copy(source: Path, adata: AnnData, path: Path) -> None:
    """Copy the file byte for byte, then put in the slots that a fit changes."""
    shutil.copyfile(source, path)
    with h5py.File(path, "r+") as file, nullable_strings():
        for name in _program_keys(file):
            del file["obsm"][name]
        write_elem(file, "obs", adata.obs)
        write_elem(file, "var", adata.var)
        write_elem(file, "varm", dict(adata.varm))
        write_elem(file, "uns", dict(adata.uns))
        if "obsm" not in file:
            write_elem(file, "obsm", {})
        for name, values in adata.obsm.items():
            write_elem(file["obsm"], name, values)
