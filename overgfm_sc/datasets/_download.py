"""Finding a data set's files on disk, and downloading those that are missing."""

import codecs
import re
from collections.abc import Sequence
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from .._errors import InputError
from .._extras import require

#: Markup, JSON, or an error in words. The type of content cannot tell, since PHP calls everything HTML.
_PAGE = re.compile(
    rb"[<{]|[ -~\s]*(</?[a-z]+[ />]|\b(error|warning|denied|not found|unavailable)\b)", re.IGNORECASE
)


class Remote(NamedTuple):
    """A file, its address, and its MD5 where one is published."""

    name: str
    url: str
    md5: str | None = None


def fetch(files: Sequence[Remote], folder: str | PathLike[str] | None) -> list[Path]:
    """Return the path of each file in `folder`, or in the user's cache."""
    pooch = require("pooch", "datasets")
    place = Path(pooch.os_cache("overgfm_sc") if folder is None else folder).expanduser()
    missing = []
    for file in files:
        path = place / file.name
        if not path.is_file():
            missing.append(file)
        # Checked here because pooch would overwrite the file, and it may be the user's only copy.
        elif file.md5 is not None and (found := pooch.file_hash(str(path), alg="md5")) != file.md5:
            raise InputError(
                f"{path} is damaged or is another file: its MD5 is {found}, not {file.md5}. "
                f"Delete it to have it downloaded again from {file.url}"
            )
    for done, file in enumerate(missing):
        try:
            known_hash = None if file.md5 is None else f"md5:{file.md5}"
            pooch.retrieve(file.url, known_hash, fname=file.name, path=place, downloader=_save)
        except (OSError, ValueError) as error:
            wanted = "".join(f"\n  {rest.name}  from  {rest.url}" for rest in missing[done:])
            raise InputError(
                f"Could not download {file.name}: {error}\n"
                f"Put these files in {place}, or pass the folder that holds them as `folder`:{wanted}"
            ) from error
    return [place / file.name for file in files]


def _save(url: str, target: str, _pooch: object) -> None:
    """pooch's own downloader leaves its connection open after an HTTP error."""
    requests = require("requests", "datasets")
    # PanglaoDB has refused clients that do not say who they are.
    headers = {"User-Agent": f"overgfm-sc/{version('overgfm-sc')}"}
    with requests.get(url, headers=headers, stream=True, timeout=30) as response, open(target, "wb") as file:
        response.raise_for_status()
        file.writelines(response.iter_content(2**20))
    # Kept in the cache, a portal's page would stand for the data from then on.
    with open(target, "rb") as saved:
        start = saved.read(200).removeprefix(codecs.BOM_UTF8).lstrip()
    if not start or _PAGE.match(start):
        raise ValueError(f"the server sent {'a web page' if start else 'nothing'} in its place")
