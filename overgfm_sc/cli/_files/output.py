"""Write an output whole or not at all, and never over the input."""

import os
import shutil
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from secrets import token_hex

from ..._adapter.modalities import Data, is_mudata
from ..._errors import InputError
from .formats import is_zarr, mudata_module, nullable_strings


def require_format(path: Path, suffixes: Sequence[str], what: str) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{what} must end in {' or '.join(suffixes)}, which {path} does not. Change -o.")


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # before Python 3.13, Path.resolve raises on a loop of links


def _within(path: Path, other: Path) -> bool:
    """By the files' identity, which sees through hard links and file systems that ignore case."""
    places = (_real(path), *_real(path).parents, *_real(path.parent).parents, _real(path.parent))
    return other.exists() and any(place.exists() and place.samefile(other) for place in places)


def require_apart(source: Path, target: Path) -> None:
    if _within(target, source) or _within(source, target):
        raise InputError(
            f"Writing {target} would change the input {source}: they are the same, or one lies inside the "
            "other. Pass another path to -o."
        )


@contextmanager
def atomic(target: Path) -> Iterator[Path]:
    """Yield a path to write, which becomes `target` if all goes well. A bad `target` fails at once."""
    real = _real(target)
    if real.is_dir() and not (
        target.suffix.lower() == ".zarr" and (is_zarr(real) or not any(real.iterdir()))
    ):
        raise InputError(f"{target} is a folder, and not an earlier zarr output. Pass another path to -o.")
    if real.exists() and not (real.is_dir() or real.is_file()):
        raise InputError(f"{target} is not a regular file. Pass another path to -o.")
    # Beside the target, because a rename is atomic only within one file system.
    folder = real.parent / f".overgfm-{token_hex(8)}"
    try:
        try:
            # On Windows a private folder's access list would stay with the files that leave it.
            folder.mkdir(0o777 if os.name == "nt" else 0o700)
        except OSError as error:
            raise InputError(
                f"Cannot write in {real.parent}: {error.strerror}. Pass -o a path in a writable folder."
            ) from error
        yield (draft := folder / f"new{target.suffix.lower()}")
        if real.exists():
            _keep_permissions(real, draft)
        _replace(draft, real, aside=folder / "old")
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _keep_permissions(old: Path, draft: Path) -> None:
    """With the group and any access list. A store's files and folders get those of the old store's."""
    old_file = next((path for path in old.iterdir() if path.is_file()), None) if old.is_dir() else old
    if draft.is_dir() and not old.is_dir():  # a folder is entered by those who could read the file
        mode = stat.S_IMODE(old.stat().st_mode)
        draft.chmod(mode | (mode & 0o444) >> 2 | stat.S_IRWXU)
        return
    for path in [*draft.rglob("*"), draft]:
        if (model := old if path.is_dir() else old_file) is not None:
            shutil.copystat(model, path)
            os.utime(path)
            if path.stat().st_gid != model.stat().st_gid:
                try:
                    os.chown(path, -1, model.stat().st_gid)
                except PermissionError:  # another group must not inherit that one's rights
                    path.chmod(path.stat().st_mode & ~stat.S_IRWXG)


def _replace(draft: Path, target: Path, aside: Path) -> None:
    try:
        # A folder cannot be renamed over another.
        if draft.is_dir() and target.exists():
            target.rename(aside)
        draft.replace(target)
    except BaseException:
        if aside.exists() and not target.exists():
            aside.rename(target)
        raise


def write(data: Data, path: Path) -> None:
    with nullable_strings(), mudata_module() if is_mudata(data) else nullcontext():
        if path.suffix == ".zarr":
            if is_mudata(data):
                # mudata 0.4.1 reads it from h5mu as a NumPy integer, which zarr cannot store.
                data._axis = int(data.axis)
            data.write_zarr(path)
        elif is_mudata(data):
            data.write_h5mu(path)
        else:
            data.write_h5ad(path)
