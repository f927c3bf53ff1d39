import gzip

import pytest

from overgfm_sc._errors import InputError, OverGFMWarning
from overgfm_sc._text import read_lines


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(("end", "pack"), [("\n", bytes), ("\r\n", gzip.compress), ("\r", bytes)])
def test_encodings_line_ends_and_blank_rows(tmp_path, encoding, end, pack):
    path = tmp_path / "list"
    path.write_bytes(pack(end.join(["", " Müller ", "\t\t", ",,", "Mu\u0308ller"]).encode(encoding)))
    assert read_lines(path) == ["Müller", "Müller"]


def test_code_page_is_not_guessed_in_silence(tmp_path):
    (tmp_path / "list").write_bytes("Müller".encode("cp1252") + b"\n" * 20 + "Müller".encode())
    with pytest.warns(OverGFMWarning, match="Windows-1252, which gives 'Müller"):
        assert read_lines(tmp_path / "list") == ["Müller", "Müller"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "Cannot read"),
        (b"\n \n", "empty"),
        (gzip.compress(b"abc" * 99, mtime=0)[:15], "damaged gzip"),
        (b"PK\x03\x04", "workbook"),
        (b"\x89HDF\r\n\x1a\n\0\0", "not a text file"),
        ("abc".encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_unreadable_files(tmp_path, data, message):
    if data is not None:
        (tmp_path / "list").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_lines(tmp_path / "list")
