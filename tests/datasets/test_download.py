import socket

import pytest

from overgfm_sc._errors import InputError
from overgfm_sc.datasets import _olfactory_bulb, olfactory_bulb
from overgfm_sc.datasets._download import Remote, fetch


def test_refused_connection_names_the_missing_files_and_their_place(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "here.txt").write_text("x")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/"
        with pytest.raises(InputError) as error:
            fetch([Remote(name, url + name) for name in ("one.txt", "here.txt", "two.txt")], tmp_path)
    message = str(error.value)
    assert all(part in message for part in (str(tmp_path), url + "one.txt", url + "two.txt"))
    assert "here.txt" not in message
    assert [path.name for path in tmp_path.iterdir()] == ["here.txt"]


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"\n<!DOCTYPE html><title>Log in</title>",
        b"<br />\n<b>Warning</b>: no database",
        b'{"error": 1}',
        b"Access denied",
    ],
)
def test_a_web_page_is_not_kept_for_the_data(server, content):
    for file in _olfactory_bulb._FILES:
        (server.root / file.name).write_bytes(content)
    with pytest.raises(InputError, match="in its place") as error:
        olfactory_bulb()
    assert all(
        part in str(error.value) for part in (str(server.cache), *(f.url for f in _olfactory_bulb._FILES))
    )
    assert list(server.cache.iterdir()) == []
