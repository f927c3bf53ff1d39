"""A digest of a module's source and of every source of this package that it imports, however indirectly."""

import re
from functools import cache
from hashlib import sha256
from pathlib import Path

#: The package imports its own modules only in this form.
_RELATIVE_IMPORT = re.compile(rb"^from (\.+)([\w.]+) import", re.MULTILINE)
_DIGITS = 12


@cache
def _read(path: Path) -> bytes:
    return path.read_bytes()


@cache
def _with_imports(path: Path) -> frozenset[Path]:
    paths = {path}
    for dots, module in _RELATIVE_IMPORT.findall(_read(path)):
        imported = path.parents[len(dots) - 1].joinpath(*module.decode().split("."))
        paths |= _with_imports(imported.with_suffix(".py"))
    return frozenset(paths)


def fingerprint(path: Path) -> str:
    return sha256(b"".join(map(_read, sorted(_with_imports(path))))).hexdigest()[:_DIGITS]
