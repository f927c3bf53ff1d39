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

#: Matches the start of markup, JSON, or an error in words. The header Content-Type cannot tell these from
#: data, since PHP calls everything HTML.
_WEB_PAGE = re.compile(
    rb"[<{]|[ -~\s]*(</?[a-z]+[ />]|\b(error|warning|denied|not found|unavailable)\b)", re.IGNORECASE
)
#: So much of a download's start is searched for the signs of a web page.
_PROBE_BYTES = 200
#: A download is written in pieces of this size, so that it is never held in memory.
_CHUNK_BYTES = 2**20
#: A server that stays silent for so long is given up on. It does not limit the whole download.
_TIMEOUT_SECONDS = 30


class Remote(NamedTuple):
    """A file to download: its name on disk, its address, and its MD5 where one is published."""

    name: str
    url: str
    md5: str | None = None


def fetch(files: Sequence[Remote], folder: str | PathLike[str] | None) -> list[Path]:
    """Return the path of each file in `folder`, or in the user's cache, after downloading missing ones."""
    pooch = require("pooch", "datasets")
    if folder is None:
        folder = pooch.os_cache("overgfm_sc")
    directory = Path(folder).expanduser()

    missing = []
    for file in files:
        path = directory / file.name
        if path.is_file():
            _check_md5(path, file)
        else:
            missing.append(file)

    for n_done, file in enumerate(missing):
        known_hash = None if file.md5 is None else f"md5:{file.md5}"
        try:
            pooch.retrieve(file.url, known_hash, fname=file.name, path=directory, downloader=_download)
        except (OSError, ValueError) as error:
            still_missing = "".join(f"\n  {other.name}  from  {other.url}" for other in missing[n_done:])
            raise InputError(
                f"Could not download {file.name}: {error}\n"
                f"Put these files in {directory}, or pass the folder that holds them as `folder`:"
                f"{still_missing}"
            ) from error
    return [directory / file.name for file in files]


def _check_md5(path: Path, file: Remote) -> None:
    """Raise an InputError if the file on disk differs from its published checksum.

    pooch would overwrite such a file, and it may be the user's only copy.
    """
    if file.md5 is None:
        return
    actual_md5 = require("pooch", "datasets").file_hash(str(path), alg="md5")
    if actual_md5 != file.md5:
        raise InputError(
            f"{path} is damaged or is another file: its MD5 is {actual_md5}, not {file.md5}. "
            f"Delete it to have it downloaded again from {file.url}"
        )


def _download(url: str, target: str, _pooch: object) -> None:
    """Save `url` as the file `target`.

    This replaces pooch's downloader, which leaves its connection open after an HTTP error.
    """
    requests = require("requests", "datasets")
    # PanglaoDB has refused clients that do not say who they are.
    headers = {"User-Agent": f"overgfm-sc/{version('overgfm-sc')}"}
    with (
        requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS) as response,
        open(target, "wb") as file,
    ):
        response.raise_for_status()
        file.writelines(response.iter_content(_CHUNK_BYTES))
    _check_is_data(target)


def _check_is_data(path: str) -> None:
    """Raise a ValueError if a download is empty or is a web page, such as a portal's request to log in.

    Once in the cache, it would be taken for the data from then on.
    """
    with open(path, "rb") as file:
        start = file.read(_PROBE_BYTES).removeprefix(codecs.BOM_UTF8).lstrip()
    if not start:
        raise ValueError("the server sent nothing in its place")
    if _WEB_PAGE.match(start):
        raise ValueError("the server sent a web page in its place")
