"""From a file's bytes to clean lines and fields."""

import codecs
import csv
import gzip
import re
import unicodedata
import zlib
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path

from .._errors import InputError, warn

# Least likely to occur inside a name first.
SEPARATORS = ("\t", ";", ",", "|", " ")

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_VERSIONED = re.compile(r"^((?:\w+_)?ENS[A-Z]*\d{6,})\.\d+(?=_PAR_Y$|$)", re.IGNORECASE)
#: A quoted field as RFC 4180 has it. A stray quote does not both open and close one.
_QUOTED = re.compile(r'(?<![^,;\t\r\n])"(?:[^"]|"")*"(?![^,;\t\r\n])')
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")


def fold(name: str) -> str:
    """The form in which names are compared: without regard to case, spacing or Unicode composition."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_version(name: str) -> str:
    """An Ensembl id without its version. Symbols such as AC000061.1 keep their ending."""
    return _VERSIONED.sub(r"\1", name)


def is_comment(line: str) -> bool:
    """A row may start with "#" too, as for the cluster "#1"."""
    return line.startswith("#") and bool(re.match(r"#(#| |$)", line) or not re.search("[\t;,|:]", line))


def read_lines(path: str | PathLike[str], *, join_quoted: bool = False) -> list[str]:
    """The lines of a plain or gzipped text file, without blank rows and a spreadsheet's ``sep=`` hint.

    `join_quoted` makes spaces of the line breaks within quoted fields.
    """
    path = Path(path).expanduser()
    text = unicodedata.normalize("NFC", _INVISIBLE.sub("", _decode(_read_bytes(path), path)))
    text = text.replace("\u2212", "-")  # a typeset minus
    if join_quoted:
        text = _QUOTED.sub(lambda field: re.sub(r"[\r\n]+", " ", field[0]), text)
    lines = [
        line.strip(" ")  # not tabs, which mark empty fields
        for line in re.split(r"[\r\n]+", text.replace("\xa0", " "))
        if not re.fullmatch(r'[\s,;|"]*|"?sep=."?\s*', line)
    ]
    if not lines:
        raise InputError(f"{path} is empty. Check that it was saved or downloaded in full.")
    return lines


def split(lines: Iterable[str], separator: str) -> list[list[str]]:
    """Split lines into trimmed fields. A quoted field can hold the separator and line breaks."""
    lines = list(lines)
    try:
        rows = list(
            csv.reader(
                (f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True
            )
        )
    except csv.Error:
        rows = []
    # A stray quote must not swallow the lines that follow it, even if a second one closes it.
    if not rows or (len(rows) < len(lines) and len({line.count(separator) for line in lines}) == 1):
        return split_each(lines, separator)
    return _trimmed(rows)


def split_each(lines: Iterable[str], separator: str) -> list[list[str]]:
    """As `split`, for formats in which no field spans lines."""
    return _trimmed(_split_loosely(line, separator) for line in lines)


def _trimmed(rows: Iterable[list[str]]) -> list[list[str]]:
    return [[" ".join(field.split()) for field in row] for row in rows]


def find_column(header: list[str], headings: Sequence[str]) -> int | None:
    """Where the first of `headings` that occurs is, whatever its case, punctuation and plural."""
    found = [_squash(name) for name in header]
    return next((found.index(name) for name in map(_squash, headings) if name in found), None)


def _squash(heading: str) -> str:
    return re.sub(r"[\s_.#()-]", "", fold(heading)).removesuffix("s")


def _split_loosely(line: str, separator: str) -> list[str]:
    if '"' not in line and separator != " ":
        return line.split(separator)
    if line.count('"') % 2 or not 0 < len(line) < csv.field_size_limit():
        return line.replace('"', "").split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _read_bytes(path: Path) -> bytes:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Pass the path of a text file.") from error
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"{path} is a truncated or damaged gzip file ({error}). Download it again."
            ) from error
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook or a zip archive. Save the table as CSV, or unpack it.")
    return data


def _decode(data: bytes, path: Path) -> str:
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{path} is not valid {encoding} text. Save it again as UTF-8.") from error
        # Only the offending bytes, so that one pasted character does not garble the rest of a UTF-8 file.
        text = data.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
        if "\0" not in text:
            # Gene symbols are ASCII in every code page, so a wrong guess can only misspell a name.
            word = data[max(error.start - 15, 0) : error.start + 15].decode("cp1252", errors="replace")
            warn(
                f"{path} is not UTF-8 and was read as Windows-1252, which gives {word!r}. "
                "If that is misspelt, save the file as UTF-8."
            )
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
    return text


def _encoding(data: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return encoding
    # Unmarked UTF-16 shows as a zero in every other byte.
    head = data[:200]
    for encoding, zeros in {"utf-16-le": head[1::2], "utf-16-be": head[::2]}.items():
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return "utf-8"
