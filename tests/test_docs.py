"""Every code block of the README and the manual runs as written, and their tables agree."""

import os
import re
import shlex
from importlib.util import find_spec

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy as sc

import overgfm_sc as og
from benchmarks import examples, yardstick
from benchmarks.headline import headline
from benchmarks.reporting import DATA, ROOT, read_tables, scores_in
from overgfm_sc.cli import main

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]

pytestmark = pytest.mark.filterwarnings(
    "ignore:FigureCanvasAgg is non-interactive",
    "ignore:Import from `scanpy.io`:FutureWarning",  # which scanpy has only from 1.13
    "ignore::DeprecationWarning:pydeseq2",
)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def code_of(page):
    return "\n".join(examples.blocks(page))


def made_up_treatment_has_no_effect(names):
    assert np.abs(names["model"].varm["LFC"].iloc[:, -1]).median() < 0.2


def b_cells_are_unknown(names):
    obs = names["query"].obs
    shares = (obs["overgfm_type"] == "unknown").groupby(obs["label"] == "CD19+ B").mean()
    assert shares[True] > 0.7 > 0.3 > shares[False]


def first_cluster_is_divided(names):
    assert names["adata"].obs["subcluster"].nunique() > names["adata"].obs["louvain"].nunique()


def shallow_peaks_add_little(names):
    assert names["markers"]["Peaks"]["names"].str.startswith("chr").all()
    assert names["shares"]["RNA"].mean() > names["shares"]["ATAC"].mean()


CLAIMS = {
    "conditions.md": made_up_treatment_has_no_effect,
    "query.md": b_cells_are_unknown,
    "clusters.md": first_cluster_is_divided,
    "multiome.md": shallow_peaks_add_little,
}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.umap] * ("neighbors(" in code_of(page)))
        for page in PAGES
        if code_of(page)
    ],
)
def test_a_pages_python_runs_and_leaves_a_fit(page, request):
    if "read_10x_h5" in code_of(page):
        request.getfixturevalue("shared")
        examples.write_multiome(1500)
    exec(compile(code_of(page), page.name, "exec"), names := {})
    assert any("X_overgfm" in own.obsm for own in names.values() if isinstance(own, ad.AnnData))
    if page.name in CLAIMS:
        CLAIMS[page.name](names)


def test_the_command_lines_run(shared):
    adata = og.datasets.pbmc()
    adata.obs["donor"] = np.resize(["a", "b"], adata.n_obs)
    adata.write_h5ad("cells.h5ad")
    examples.write_multiome(500)
    (block,) = examples.blocks(ROOT / "docs" / "command_line.md", "bash")
    assert [main(shlex.split(line)[1:]) for line in block.splitlines()] == [0, 0, 0]
    assert {"fitted.h5ad", "fitted.h5mu"} <= set(os.listdir())


def test_no_other_code_block_goes_unrun():
    """The README's shell commands are those that .ci/run calls."""
    for page in PAGES:
        kinds = set(re.findall(r"^```(.*)", page.read_text("utf-8"), re.MULTILINE)[::2])
        shell = {"bash"} if page.name in ("README.md", "command_line.md") else set()
        assert {kind for kind in kinds if not kind.startswith("{")} <= {"python", *shell}, page.name


def test_the_readme_repeats_the_published_tables():
    assert headline() in (ROOT / "README.md").read_text("utf-8")


def test_a_mean_row_is_the_mean_of_its_columns():
    tables = [own for path in ROOT.glob("docs/results/**/*.md") for own in read_tables(path)]
    with_means = [own for own in tables if "Mean" in own.index]
    assert with_means
    for own in with_means:
        values = scores_in(own).astype(float)
        half_digit = 0.501 * 10.0 ** -len(own.loc["Mean"].iloc[0].partition(".")[2])
        np.testing.assert_allclose(values.loc["Mean"], values.drop("Mean").mean(), rtol=0, atol=half_digit)


def test_no_table_stands_twice():
    included = re.findall(r"\{include\} (\S+)", "".join(page.read_text("utf-8") for page in PAGES))
    assert len(included) == len(set(included)) > 0


@pytest.mark.umap
def test_scanpy_follows_with_no_glue(shared):
    """Beside the pages, so that one process compiles UMAP for all."""
    adata = ad.read_h5ad(DATA / "stahl_mob_spatial.h5ad")
    og.tl.overgfm(adata)
    sc.pp.neighbors(adata, use_rep="X_overgfm")
    og.tl.louvain(adata)
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    sc.tl.tsne(adata, use_rep="X_overgfm")
    sc.tl.umap(adata)
    sc.pp.log1p(adata)
    sc.tl.rank_genes_groups(adata, "louvain")
    adata.write_h5ad("fitted.h5ad")
    again = ad.read_h5ad("fitted.h5ad")
    np.testing.assert_array_equal(again.obsm["X_overgfm"], adata.obsm["X_overgfm"])
    for picture in ("X_tsne", "X_umap"):
        assert yardstick.hits(again.obsm[picture], again.obs["label"]).mean() > 0.65


@pytest.mark.umap
@pytest.mark.skipif(not find_spec("illico"), reason="needs scanpy[scanpy2]")
@pytest.mark.parametrize("name", ["README.md", "docs/index.md"])
def test_the_quick_starts_run_under_scanpys_preview_of_version_2(name):
    before, sc.settings.preset = sc.settings.preset, "scanpy-v2-preview"
    try:
        exec(code_of(ROOT / name), names := {})
    finally:
        sc.settings.preset = before
    assert names["adata"].obs["louvain"].nunique() > 3
