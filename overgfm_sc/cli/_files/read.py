"""Read an input by what it holds, whatever its name."""

import bz2
import gzip
import lzma
import shutil
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, cast

import anndata
import h5py

from ..._adapter.modalities import Data
from ..._errors import InputError
from .formats import is_zarr, mudata_module
from .mtx import is_mtx, read_mtx
from .tenx import by_assay, read_h5

_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_READ_SUFFIXES = {".h5ad", ".h5mu", ".h5", ".hdf5", ".zip", ".tar", ".tgz"}
_TABLE = "Read it with sc.read, with cells as rows, and save it with .write_h5ad."
_FROM_R = "In R, save it as h5ad, with anndataR or zellkonverter."
#: How to convert the formats that are not read.
_CONVERSIONS = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".xlsx"), _TABLE),
    **dict.fromkeys((".rds", ".rdata", ".rda", ".qs"), _FROM_R),
    ".loom": "Read it with anndata.io.read_loom, and save it with .write_h5ad.",
    ".h5seurat": "In R, run SeuratDisk::Convert(file, dest = 'h5ad').",
}


def _not_read(path: Path, suffix: str) -> InputError:
    return InputError(
        f"{path} is in a format that this command does not read. It must be h5ad, h5mu, zarr or 10x output. "
        f"{_CONVERSIONS.get(suffix, '')}".strip()
    )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:  # the readers have no error type in common
        raise InputError(
            f"Cannot read {path} ({type(error).__name__}: {error}). It must be h5ad, h5mu, zarr or "
            "10x output (h5 file or mtx folder). If it is, it may be truncated or damaged: copy it again."
        ) from error


def read(path: Path, *, as_mudata: bool = False) -> Data:
    """With `as_mudata`, Xenium's proteins and lone hashtags become a modality, as other assays always do."""
    with reading(path):
        return _read(path, as_mudata)


def _unpack(path: Path, folder: Path) -> None:
    suffixes = [suffix.lower() for suffix in path.suffixes if suffix.lower() not in (".gz", ".bz2", ".xz")]
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((own for magic, own in _OPENERS.items() if start.startswith(magic)), None)
    if suffixes[-1:] != [".xlsx"] and zipfile.is_zipfile(path):
        shutil.unpack_archive(path, folder, "zip")
    elif tarfile.is_tarfile(path):
        # Only plain files within the folder, since tarfile's own filter needs Python 3.11.4.
        with tarfile.open(path) as archive:
            for member in archive:
                target = (folder / member.name).resolve()
                if member.isfile() and target.is_relative_to(folder.resolve()):
                    target.parent.mkdir(parents=True, exist_ok=True)
                    with cast("IO[bytes]", archive.extractfile(member)) as source, target.open("wb") as file:
                        shutil.copyfileobj(source, file)
    elif suffixes and suffixes[-1] not in _READ_SUFFIXES:
        raise _not_read(path, suffixes[-1])
    elif opener is not None:
        with opener(path) as source, (folder / path.stem).open("wb") as file:
            shutil.copyfileobj(source, file)
    else:
        raise OSError("it is neither an HDF5 file nor an archive")


def _read(path: Path, as_mudata: bool) -> Data:
    # An archive, and Cell Ranger 2, put the files in a folder of their own.
    while path.is_dir() and not is_zarr(path):
        inside = [own for own in path.glob("[!.]*") if own.name != "__MACOSX"]
        if not any(map(is_mtx, inside)):  # one data file may lie beside a README
            inside = [own for own in inside if own.suffix.lower() in (".h5ad", ".h5mu")] or inside
        if len(inside) != 1 or inside[0].is_symlink() or inside[0].suffix.lower() == ".txt":
            break
        path = inside[0]
    if path.is_dir() and is_zarr(path):
        return _read_zarr(path)
    if path.is_dir() or is_mtx(path):
        return by_assay(read_mtx(path), as_mudata=as_mudata)
    if not h5py.is_hdf5(path):
        with TemporaryDirectory() as folder:
            _unpack(path, Path(folder))
            return _read(Path(folder), as_mudata)
    with h5py.File(path, "r") as file:
        names = set(file)
        is_tenx = any(
            isinstance(own, h5py.Group) and {"barcodes", "indptr"} <= set(own) for own in file.values()
        )
    if not (is_tenx or names & {"mod", "obs"}):
        raise _not_read(path, ".loom" if "row_attrs" in names else ".h5seurat" if "assays" in names else "")
    if "mod" in names:
        with mudata_module() as mudata:
            return mudata.read_h5mu(path)
    return anndata.read_h5ad(path) if "obs" in names else by_assay(read_h5(path), as_mudata=as_mudata)


def _read_zarr(path: Path) -> Data:
    if not (path / "mod").is_dir():
        return anndata.read_zarr(path)
    with mudata_module() as mudata:
        return mudata.read_zarr(path)
