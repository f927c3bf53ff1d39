import inspect

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy.stats import hypergeom

from overgfm_sc._errors import InputError, OverGFMWarning
from overgfm_sc.datasets import pbmc
from overgfm_sc.tl._annotate import annotate

# scanpy 1.13 renames it.
MASK = "mask" if "mask" in inspect.signature(sc.tl.rank_genes_groups).parameters else "mask_var"
MARKERS = {"Alpha": [f"G{i}" for i in range(5)], "Beta": [f"G{i}" for i in range(5, 15)]}


def ranked(**options):
    """Four clusters of ten cells, each with five genes of its own. No marker describes the last."""
    values = np.random.default_rng(0).uniform(size=(40, 100))
    values[:, :20] += 3 * np.kron(np.eye(4), np.ones((10, 5)))
    adata = anndata.AnnData(values)
    adata.var_names = [f"g{i}" for i in range(100)]
    adata.obs["cluster"] = pd.Categorical(np.repeat(list("0123"), 10))
    sc.tl.rank_genes_groups(adata, "cluster", method="t-test", **options)
    return adata


def test_names_clusters_and_survives_saving(tmp_path):
    adata = ranked()
    adata.obs.loc["0", "cluster"] = np.nan
    adata.uns["cell_type_colors"] = ["red"]
    annotate(adata, MARKERS, groupby="cluster", n_genes=5)
    assert "cell_type_colors" not in adata.uns
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    annotate(adata, MARKERS, groupby="cluster", n_genes=5, key_added="again")
    for column in ("cell_type", "again"):
        assert adata.obs[column].tolist()[1:] == ["Alpha"] * 9 + ["Beta"] * 20 + ["Unknown"] * 10
        assert pd.isna(adata.obs[column]["0"])


@pytest.mark.parametrize(
    ("options", "n_background"), [({}, 100), ({"n_genes": 7}, 100), ({MASK: np.arange(100) < 60}, 60)]
)
def test_background_is_the_genes_that_were_ranked(options, n_background):
    table = annotate(ranked(**options), MARKERS, groupby="cluster", n_genes=5)
    assert table["pvalue"][0] == pytest.approx(hypergeom.pmf(5, n_background, 5, 5))


def test_filtered_ranking():
    adata = ranked()
    adata.uns["rank_genes_groups"]["names"]["0"][:2] = np.nan
    assert annotate(adata, MARKERS, groupby="cluster", n_genes=5)["overlap"][0] == 3


def test_weak_evidence_and_unranked_clusters_are_unknown():
    adata = ranked(groups=["0", "1"])
    with pytest.warns(OverGFMWarning, match=r"\['2', '3'\]"):
        annotate(adata, MARKERS, groupby="cluster", n_genes=5, max_padj=1e-6)
    assert adata.obs["cell_type"].tolist() == ["Alpha"] * 10 + ["Unknown"] * 30


def test_real_cells_get_their_published_types():
    adata = pbmc()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.tl.rank_genes_groups(adata, "label", method="t-test")
    markers = {
        "CD19+ B": ["CD79A", "CD79B", "MS4A1"],
        "CD56+ NK": ["GNLY", "NKG7", "GZMB"],
        "Dendritic": ["FCER1A", "CST3", "CLEC10A"],
    }
    annotate(adata, markers, groupby="label")
    obs = adata.obs[adata.obs["label"].isin(markers)]
    assert obs["cell_type"].tolist() == obs["label"].tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groupby": "leiden"}, "'cluster', 'other'"),
        ({"groupby": "other"}, "ranks genes by 'cluster'"),
        ({"key": "missing"}, "Run sc.tl.rank_genes_groups"),
        ({"key_added": "cluster"}, "overwrite"),
        ({"markers": {"Alpha": ["ENSG1"]}}, "same species"),
        ({"species": "Mm"}, "no column 'species'"),
        ({"n_genes": 0}, "n_genes"),
        ({"max_padj": 5}, "max_padj"),
    ],
)
def test_failure_leaves_the_object_untouched(change, message):
    adata = ranked()
    adata.obs["other"] = "x"
    adata.uns["cell_type_colors"] = ["red"]
    obs, keys = adata.obs.copy(), list(adata.uns)
    with pytest.raises(InputError, match=message):
        annotate(adata, **{"markers": MARKERS, "groupby": "cluster"} | change)
    pd.testing.assert_frame_equal(adata.obs, obs)
    assert list(adata.uns) == keys
