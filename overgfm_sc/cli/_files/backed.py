"""`--backed`: fit an h5ad file whose matrices stay on disk.

anndata's own backed mode loads every layer, and the counts are often in one.
"""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset, write_elem

from ..._adapter.stored.programs import SUFFIX
from ..._errors import InputError
from ...core.data.containers import Matrix
from .formats import nullable_strings
from .read import reading

_LOADED = ("obs", "var", "varm", "uns")


@contextmanager
def opened(path: Path) -> Iterator[AnnData]:
    with ExitStack() as stack:
        with reading(path):
            file = None if path.is_dir() else stack.enter_context(h5py.File(path, "r"))
            if file is None or file.attrs.get("encoding-type") != "anndata":
                raise InputError(
                    f"--backed takes an h5ad file from anndata 0.8 or later, which {path} is not. "
                    "Leave --backed out."
                )
            adata = AnnData(
                _on_disk(file["X"]) if "X" in file else None,
                layers={name: _on_disk(layer) for name, layer in file.get("layers", {}).items()},
                raw={"X": _on_disk(file["raw/X"]), "var": read_elem(file["raw/var"])}
                if "raw/X" in file
                else None,
                obsm={name: read_elem(file["obsm"][name]) for name in _programs(file)},
                **{name: read_elem(file[name]) for name in _LOADED if name in file},
            )
        yield adata


def _programs(file: h5py.File) -> list[str]:
    """The entries of obsm that a new fit may remove."""
    return [name for name in file.get("obsm", ()) if name.endswith(SUFFIX)]


def _on_disk(element: h5py.Group | h5py.Dataset) -> Matrix:
    return sparse_dataset(element) if isinstance(element, h5py.Group) else element


def write_copy(source: Path, adata: AnnData, path: Path) -> None:
    """Copy the file byte for byte, then put in the slots that a fit changes."""
    shutil.copyfile(source, path)
    with h5py.File(path, "r+") as file, nullable_strings():
        for name in _programs(file):
            del file["obsm"][name]
        write_elem(file, "obs", adata.obs)
        write_elem(file, "var", adata.var)
        write_elem(file, "varm", dict(adata.varm))
        write_elem(file, "uns", dict(adata.uns))
        if "obsm" not in file:
            write_elem(file, "obsm", {})
        for name, values in adata.obsm.items():
            write_elem(file["obsm"], name, values)
