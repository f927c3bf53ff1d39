"""Turn a text file's bytes into clean lines and fields, and compare the names in them."""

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

#: The separators of fields that are neither a tab nor a space.
PUNCTUATION_SEPARATORS = (";", ",", "|")
#: All separators of fields. The least likely to occur inside a name comes first.
SEPARATORS = ("\t", *PUNCTUATION_SEPARATORS, " ")

#: UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
#: The "surrogateescape" handler decodes an invalid byte b as U+DC00 + b. This maps that to Windows-1252.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
#: The first bytes of a gzip file.
_GZIP_MAGIC = b"\x1f\x8b"
#: The first bytes of a zip archive, which an .xlsx file is, and of an .xls file.
_WORKBOOK_MAGICS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
#: This many bytes are searched for the zeros that betray UTF-16 without a byte order mark.
_BYTES_TO_TELL_ENCODING = 200
#: A warning shows this many bytes on each side of the first one that is not UTF-8.
_BYTES_OF_CONTEXT = 15

#: An Ensembl id with a version. A genome's name may precede it, and GENCODE's "_PAR_Y" may follow.
_VERSIONED_ID = re.compile(r"^((?:\w+_)?ENS[A-Z]*\d{6,})\.\d+(?=_PAR_Y$|$)", re.IGNORECASE)
#: A quoted field as RFC 4180 has it. A stray quote does not both open and close one.
_QUOTED_FIELD = re.compile(r'(?<![^,;\t\r\n])"(?:[^"]|"")*"(?![^,;\t\r\n])')
#: The byte order mark, the zero-width space and DOS's end-of-file character.
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")
#: A row of empty fields, or a spreadsheet's hint such as ``sep=;``.
_LINE_WITHOUT_DATA = re.compile(r'[\s,;|"]*|"?sep=."?\s*')


def fold(name: str) -> str:
    """Return the form in which names are compared, which ignores case, spacing and Unicode composition."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_version(name: str) -> str:
    """Strip the version from an Ensembl id. Symbols such as AC000061.1 keep their ending."""
    return _VERSIONED_ID.sub(r"\1", name)


def is_comment(line: str) -> bool:
    """Tell a comment from a row of data, which may start with "#" too, as for the cluster "#1"."""
    if not line.startswith("#"):
        return False
    if re.match(r"#(#| |$)", line):
        return True
    has_fields = re.search("[\t;,|:]", line)
    return not has_fields


def read_lines(path: str | PathLike[str], *, join_quoted: bool = False) -> list[str]:
    """Return the lines of a plain or gzipped text file, without blank rows and a spreadsheet's ``sep=`` hint.

    With `join_quoted`, the line breaks within quoted fields become spaces.
    """
    path = Path(path).expanduser()
    text = _decode(_read_bytes(path), path)
    text = _INVISIBLE.sub("", text)
    text = unicodedata.normalize("NFC", text)
    text = text.replace("\u2212", "-")  # a typeset minus
    text = text.replace("\xa0", " ")  # a no-break space
    if join_quoted:
        text = _QUOTED_FIELD.sub(lambda field: re.sub(r"[\r\n]+", " ", field[0]), text)
    # Tabs are not stripped, since they mark empty fields.
    lines = [line.strip(" ") for line in re.split(r"[\r\n]+", text) if not _LINE_WITHOUT_DATA.fullmatch(line)]
    if not lines:
        raise InputError(f"{path} is empty. Check that it was saved or downloaded in full.")
    return lines


def split(lines: Iterable[str], separator: str) -> list[list[str]]:
    """Split lines into trimmed fields. A quoted field can hold the separator and line breaks."""
    lines = list(lines)
    terminated_lines = (f"{line}\n" for line in lines)
    try:
        rows = list(csv.reader(terminated_lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        rows = []
    if not rows:
        return split_each(lines, separator)
    if len(rows) < len(lines):
        # Quotes have joined some lines. If all lines have as many separators, each is a row of its own, and
        # the quotes are stray ones that happen to pair up.
        separator_counts = {line.count(separator) for line in lines}
        if len(separator_counts) == 1:
            return split_each(lines, separator)
    return _trimmed(rows)


def split_each(lines: Iterable[str], separator: str) -> list[list[str]]:
    """Split each line into trimmed fields, for formats in which no field spans lines."""
    return _trimmed(_split_line(line, separator) for line in lines)


def _split_line(line: str, separator: str) -> list[str]:
    """Split one line. Quotes protect a separator if they pair up, and are dropped if they do not."""
    # The csv module is needed only for quotes, and to take a run of spaces as one separator.
    if '"' not in line and separator != " ":
        return line.split(separator)
    has_stray_quote = line.count('"') % 2 == 1
    fits_csv_reader = 0 < len(line) < csv.field_size_limit()
    if has_stray_quote or not fits_csv_reader:
        return line.replace('"', "").split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _trimmed(rows: Iterable[list[str]]) -> list[list[str]]:
    """Strip each field, and reduce each run of white space within it to one space."""
    return [[" ".join(field.split()) for field in row] for row in rows]


def find_column(header: list[str], headings: Sequence[str]) -> int | None:
    """Return the position in `header` of the first of `headings` that it has, or None.

    Case, punctuation and a plural's "s" are ignored.
    """
    header_keys = [_heading_key(name) for name in header]
    for heading in headings:
        key = _heading_key(heading)
        if key in header_keys:
            return header_keys.index(key)
    return None


def _heading_key(heading: str) -> str:
    return re.sub(r"[\s_.#()-]", "", fold(heading)).removesuffix("s")


def _read_bytes(path: Path) -> bytes:
    """Return a file's bytes, decompressed if it is gzipped. Workbooks are refused."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Pass the path of a text file.") from error
    if data.startswith(_GZIP_MAGIC):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"{path} is a truncated or damaged gzip file ({error}). Download it again."
            ) from error
    if data.startswith(_WORKBOOK_MAGICS):
        raise InputError(f"{path} is a workbook or a zip archive. Save the table as CSV, or unpack it.")
    return data


def _decode(data: bytes, path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. Bytes that are not valid UTF-8 are read as Windows-1252."""
    encoding = _guess_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{path} is not valid {encoding} text. Save it again as UTF-8.") from error
        # Only the invalid bytes are reread, so one pasted character does not garble the rest of a UTF-8 file.
        text = data.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
        if "\0" not in text:
            # Gene symbols are ASCII in every code page, so a wrong guess can only misspell a name.
            start = max(error.start - _BYTES_OF_CONTEXT, 0)
            stop = error.start + _BYTES_OF_CONTEXT
            excerpt = data[start:stop].decode("cp1252", errors="replace")
            warn(
                f"{path} is not UTF-8 and was read as Windows-1252, which gives {excerpt!r}. "
                "If that is misspelt, save the file as UTF-8."
            )
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
    return text


def _guess_encoding(data: bytes) -> str:
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the high byte of each character, which is zero for ASCII.
    head = data[:_BYTES_TO_TELL_ENCODING]
    high_bytes_by_encoding = {"utf-16-le": head[1::2], "utf-16-be": head[::2]}
    for encoding, high_bytes in high_bytes_by_encoding.items():
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return "utf-8"
