"""The examples in the README, the manual and the docstrings run as written."""

import doctest
import re
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy as sc

import overgfm_sc as og
from benchmarks import real, yardstick
from tests.promises.snapshots import public_objects

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(?!# not executed)(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text("utf-8"))
]
PUBLIC = public_objects()

pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_leave_a_fit(page):
    names = {}
    exec(compile("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), page.name, "exec"), names)
    assert len(names["adata"].obsm["X_overgfm"]) == names["adata"].n_obs


def test_scanpy_follows_with_no_glue(shared, tmp_path):
    """Beside the README's example, so that one process compiles UMAP for both."""
    adata = real.raw_counts("stahl")
    og.tl.overgfm(adata)
    sc.pp.neighbors(adata, use_rep="X_overgfm")
    og.tl.louvain(adata)
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    sc.tl.tsne(adata, use_rep="X_overgfm")
    sc.tl.umap(adata)
    sc.pp.log1p(adata)
    sc.tl.rank_genes_groups(adata, "louvain")
    adata.write_h5ad(tmp_path / "fitted.h5ad")
    again = ad.read_h5ad(tmp_path / "fitted.h5ad")
    np.testing.assert_array_equal(again.obsm["X_overgfm"], adata.obsm["X_overgfm"])
    for picture in ("X_tsne", "X_umap"):
        assert yardstick.hits(again.obsm[picture], again.obs["label"]).mean() > 0.65


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in item.__doc__])
def test_a_docstrings_examples_print_what_they_say(name):
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    assert doctest.DocTestRunner().run(examples).failed == 0


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(PUBLIC)
