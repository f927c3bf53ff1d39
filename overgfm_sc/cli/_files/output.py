"""Write an output completely or not at all, and never over the input."""

import os
import shutil
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from secrets import token_hex

from ..._adapter.modalities import Data, is_mudata
from ..._errors import InputError
from .formats import is_zarr, mudata_module, nullable_strings


def require_format(path: Path, suffixes: Sequence[str], subject: str) -> None:
    """Raise unless `path` has one of `suffixes`. The message begins with `subject`."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{subject} must end in {' or '.join(suffixes)}, which {path} does not. Change -o.")


def _resolved(path: Path) -> Path:
    return Path(os.path.realpath(path))  # before Python 3.13, Path.resolve raises on a loop of links


def _is_within(path: Path, other: Path) -> bool:
    """Return whether `path` is `other` or lies inside it.

    Files are compared by identity, which sees through hard links and file systems that ignore case.
    """
    if not other.exists():
        return False
    # If `path` is a link, both the place that it points to and the folder that holds the link count.
    destination = _resolved(path)
    folder = _resolved(path.parent)
    places = [destination, *destination.parents, folder, *folder.parents]
    return any(place.exists() and place.samefile(other) for place in places)


def require_apart(source: Path, target: Path) -> None:
    """Raise if writing `target` would change `source`."""
    if _is_within(target, source) or _is_within(source, target):
        raise InputError(
            f"Writing {target} would change the input {source}: they are the same, or one lies inside the "
            "other. Pass another path to -o."
        )


@contextmanager
def atomic(target: Path) -> Iterator[Path]:
    """Yield a path to write, which becomes `target` if all goes well. A bad `target` fails at once."""
    destination = _resolved(target)
    _require_replaceable(target, destination)
    # The draft lies beside the target, because a rename is atomic only within one file system.
    scratch_folder = destination.parent / f".overgfm-{token_hex(8)}"
    try:
        _make_scratch_folder(scratch_folder)
        draft = scratch_folder / f"new{target.suffix.lower()}"
        yield draft
        if destination.exists():
            _keep_permissions(destination, draft)
        _replace(draft, destination, backup=scratch_folder / "old")
    finally:
        shutil.rmtree(scratch_folder, ignore_errors=True)


def _require_replaceable(target: Path, destination: Path) -> None:
    """Raise if `target`, which resolves to `destination`, exists and cannot be an earlier output."""
    if destination.is_dir():
        is_named_zarr = target.suffix.lower() == ".zarr"
        if is_named_zarr and (is_zarr(destination) or not any(destination.iterdir())):
            return
        raise InputError(f"{target} is a folder, and not an earlier zarr output. Pass another path to -o.")
    if destination.exists() and not destination.is_file():
        raise InputError(f"{target} is not a regular file. Pass another path to -o.")


def _make_scratch_folder(folder: Path) -> None:
    """Make a folder that only the user can enter, except on Windows.

    There a private folder's access list would stay with the files that leave it.
    """
    try:
        folder.mkdir(0o777 if os.name == "nt" else 0o700)
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder.parent}: {error.strerror}. Pass -o a path in a writable folder."
        ) from error


def _keep_permissions(old: Path, draft: Path) -> None:
    """Give the draft the mode, the group and any access list of the output that it replaces.

    In a zarr store, the folders get those of the old store, and the files those of a file in it.
    """
    if draft.is_dir() and not old.is_dir():
        # A store replaces a file. Those who could read the file may enter the folder.
        mode = stat.S_IMODE(old.stat().st_mode)
        read_bits = mode & 0o444
        execute_bits = read_bits >> 2
        draft.chmod(mode | execute_bits | stat.S_IRWXU)
        return
    old_file: Path | None = old
    if old.is_dir():
        old_file = next((path for path in old.iterdir() if path.is_file()), None)
    for path in [*draft.rglob("*"), draft]:
        template = old if path.is_dir() else old_file
        if template is not None:
            _copy_permissions(template, path)


def _copy_permissions(template: Path, path: Path) -> None:
    shutil.copystat(template, path)
    os.utime(path)  # copystat copies the old times too
    group = template.stat().st_gid
    if path.stat().st_gid != group:
        try:
            os.chown(path, -1, group)
        except PermissionError:  # another group must not inherit the old group's rights
            path.chmod(path.stat().st_mode & ~stat.S_IRWXG)


def _replace(draft: Path, target: Path, backup: Path) -> None:
    """Rename `draft` to `target`. If that fails or is interrupted, the old target stays or is put back."""
    try:
        # A folder cannot be renamed over another.
        if draft.is_dir() and target.exists():
            target.rename(backup)
        draft.replace(target)
    except BaseException:
        if backup.exists() and not target.exists():
            backup.rename(target)
        raise


def write(data: Data, path: Path) -> None:
    """Write a zarr store if `path` ends in .zarr, and otherwise an h5ad or h5mu file."""
    with nullable_strings():
        if is_mudata(data):
            _write_mudata(data, path)
        elif path.suffix == ".zarr":
            data.write_zarr(path)
        else:
            data.write_h5ad(path)


def _write_mudata(mdata: Data, path: Path) -> None:
    with mudata_module():
        if path.suffix == ".zarr":
            # mudata 0.4.1 reads the axis from h5mu as a NumPy integer, which zarr cannot store.
            mdata._axis = int(mdata.axis)
            mdata.write_zarr(path)
        else:
            mdata.write_h5mu(path)
