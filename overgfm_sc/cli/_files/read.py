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
from .mtx import read_mtx
from .mtx_folder import is_mtx
from .tenx import by_assay, read_h5

#: The function that opens each kind of compressed file, by the file's first bytes.
_DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
#: These suffixes say how a file is compressed, and nothing about its format.
_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz")
#: If a file with one of these suffixes cannot be read, it is damaged rather than in another format.
_SUPPORTED_SUFFIXES = {".h5ad", ".h5mu", ".h5", ".hdf5", ".zip", ".tar", ".tgz"}
_CONVERT_TABLE = "Read it with sc.read, with cells as rows, and save it with .write_h5ad."
_CONVERT_IN_R = "In R, save it as h5ad, with anndataR or zellkonverter."
#: How to convert the formats that are not read.
_CONVERSIONS = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".xlsx"), _CONVERT_TABLE),
    **dict.fromkeys((".rds", ".rdata", ".rda", ".qs"), _CONVERT_IN_R),
    ".loom": "Read it with anndata.io.read_loom, and save it with .write_h5ad.",
    ".h5seurat": "In R, run SeuratDisk::Convert(file, dest = 'h5ad').",
}


def read(path: Path, *, as_mudata: bool = False) -> Data:
    """Read h5ad, h5mu, zarr or 10x output, which may be compressed or in an archive.

    10x output with several assays gives a MuData. Xenium's proteins, and antibodies that are all hashtags,
    become a modality only with `as_mudata`.
    """
    with reading(path):
        return _read(path, as_mudata)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an `InputError` that names the file."""
    try:
        yield
    except (InputError, ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:  # the readers have no error type in common
        raise InputError(
            f"Cannot read {path} ({type(error).__name__}: {error}). It must be h5ad, h5mu, zarr or "
            "10x output (h5 file or mtx folder). If it is, it may be truncated or damaged: copy it again."
        ) from error


def _read(path: Path, as_mudata: bool) -> Data:
    path = _descend_to_data(path)
    if path.is_dir() and is_zarr(path):
        return _read_zarr(path)
    if path.is_dir() or is_mtx(path):
        return by_assay(read_mtx(path), as_mudata=as_mudata)
    if h5py.is_hdf5(path):
        return _read_hdf5(path, as_mudata)
    with TemporaryDirectory() as folder:
        _unpack(path, Path(folder))
        return _read(Path(folder), as_mudata)


def _descend_to_data(path: Path) -> Path:
    """Go down through folders that hold only one entry, as those of an archive or of Cell Ranger 2 do."""
    while path.is_dir() and not is_zarr(path):
        entries = [entry for entry in path.glob("[!.]*") if entry.name != "__MACOSX"]
        data_files = [entry for entry in entries if entry.suffix.lower() in (".h5ad", ".h5mu")]
        if data_files and not any(map(is_mtx, entries)):  # one data file may lie beside a README
            entries = data_files
        if len(entries) != 1:
            break
        entry = entries[0]
        if entry.is_symlink() or entry.suffix.lower() == ".txt":
            break
        path = entry
    return path


def _read_zarr(path: Path) -> Data:
    if not (path / "mod").is_dir():
        return anndata.read_zarr(path)
    with mudata_module() as mudata:
        return mudata.read_zarr(path)


def _read_hdf5(path: Path, as_mudata: bool) -> Data:
    """Read an HDF5 file, whose format is told by the names at its top level."""
    with h5py.File(path, "r") as file:
        names = set(file)
        is_tenx = any(map(_is_tenx_matrix, file.values()))
    if "mod" in names:
        with mudata_module() as mudata:
            return mudata.read_h5mu(path)
    if "obs" in names:
        return anndata.read_h5ad(path)
    if is_tenx:
        return by_assay(read_h5(path), as_mudata=as_mudata)
    if "row_attrs" in names:
        raise _unsupported_format(path, ".loom")
    if "assays" in names:
        raise _unsupported_format(path, ".h5seurat")
    raise _unsupported_format(path, "")


def _is_tenx_matrix(element: h5py.Group | h5py.Dataset) -> bool:
    return isinstance(element, h5py.Group) and {"barcodes", "indptr"} <= set(element)


def _unpack(path: Path, folder: Path) -> None:
    """Unpack an archive or a compressed file into `folder`, or raise if the file is neither."""
    suffix = _format_suffix(path)
    decompressor = _find_decompressor(path)
    if suffix != ".xlsx" and zipfile.is_zipfile(path):  # a workbook is a zip archive too
        shutil.unpack_archive(path, folder, "zip")
    elif tarfile.is_tarfile(path):
        _unpack_tar(path, folder)
    elif suffix and suffix not in _SUPPORTED_SUFFIXES:
        raise _unsupported_format(path, suffix)
    elif decompressor is not None:
        with decompressor(path) as source, (folder / path.stem).open("wb") as file:
            shutil.copyfileobj(source, file)
    else:
        raise OSError("it is neither an HDF5 file nor an archive")


def _format_suffix(path: Path) -> str:
    """Return the last suffix that is not one of compression, such as ".csv" for "a.csv.gz", or else ""."""
    for suffix in reversed(path.suffixes):
        if suffix.lower() not in _COMPRESSION_SUFFIXES:
            return suffix.lower()
    return ""


def _find_decompressor(path: Path) -> Callable[[Path], Any] | None:
    with path.open("rb") as file:
        first_bytes = file.read(max(map(len, _DECOMPRESSORS)))
    for magic, decompressor in _DECOMPRESSORS.items():
        if first_bytes.startswith(magic):
            return decompressor
    return None


def _unpack_tar(path: Path, folder: Path) -> None:
    """Extract only plain files, and only those that stay within `folder`.

    The filter with which tarfile does this itself needs Python 3.11.4.
    """
    with tarfile.open(path) as archive:
        for member in archive:
            target = (folder / member.name).resolve()
            if member.isfile() and target.is_relative_to(folder.resolve()):
                target.parent.mkdir(parents=True, exist_ok=True)
                with cast("IO[bytes]", archive.extractfile(member)) as source, target.open("wb") as file:
                    shutil.copyfileobj(source, file)


def _unsupported_format(path: Path, suffix: str) -> InputError:
    """Return the error for a format that is not read, with advice on converting it if there is any."""
    message = (
        f"{path} is in a format that this command does not read. It must be h5ad, h5mu, zarr or 10x output."
    )
    advice = _CONVERSIONS.get(suffix, "")
    return InputError(f"{message} {advice}".strip())
