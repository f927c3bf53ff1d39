"""The API reference is complete, and its examples run as written."""

import doctest
import re

import matplotlib.pyplot as plt
import pytest

from benchmarks.reporting import ROOT
from tests.promises.snapshots import public_objects

PUBLIC = public_objects()


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in item.__doc__])
def test_a_docstrings_examples_print_what_they_say(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    assert doctest.DocTestRunner().run(examples).failed == 0
    plt.close("all")


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(PUBLIC)
