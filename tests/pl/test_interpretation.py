import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import zscore

import overgfm_sc as og


def widths(ax):
    return [bar.get_width() for bar in ax.patches]


def test_loadings(adata, drawn):
    axes = og.pl.loadings(adata, [5, 1], n_features=3, view="counts", show=False)
    for ax, number in zip(axes, [5, 1], strict=True):
        column = adata.varm["overgfm_counts"][:, number - 1]
        top = np.argsort(-np.abs(column))[:3]
        assert ax.get_title() == f"Factor {number}"
        assert_allclose(widths(ax), column[top])
        assert drawn(ax.get_yticklabels()) == list(adata.var_names[top])
        assert ax.yaxis_inverted()


def test_loadings_of_a_modality_in_given_axes(mdata, drawn):
    _, grid = plt.subplots(2, 2)
    axes = og.pl.loadings(mdata, modality=r"_$\atac$", key="joint", ax=grid, show=False)
    assert axes == list(grid.ravel())
    assert [name[:5] for name in drawn(axes[3].get_yticklabels())] == ["chr1:"] * 10
    with pytest.raises(og.InputError, match="4 matplotlib Axes"):
        og.pl.loadings(mdata, key="joint", ax=grid[0])


@pytest.mark.parametrize("factors", [0, 6, [], [1, 2.5], "1", True])
def test_factors_are_counted_from_one(adata, factors):
    with pytest.raises(og.InputError, match="from 1 to 5"):
        og.pl.loadings(adata, factors)
    with pytest.raises(og.InputError, match="from 1 to 5"):
        og.pl.factors(adata, "type", factors)


def test_factors(adata, drawn):
    ax = og.pl.factors(adata, "type", [3, 1], show=False)
    scores = zscore(adata.obsm["X_overgfm"][:, [2, 0]])
    assert_allclose(ax.images[0].get_array(), [scores[k::3].mean(axis=0) for k in range(3)], atol=1e-5)
    assert drawn(ax.get_yticklabels()) == ["_low", r"$\bad$", "T"]
    assert drawn(ax.get_xticklabels()) == ["3", "1"]


def test_factors_leave_out_missing_labels(adata, drawn):
    adata.obs[r"$\x$"] = adata.obs["type"].where(adata.obs["type"] != "_low")
    assert drawn(og.pl.factors(adata, r"$\x$", show=False).get_yticklabels()) == [r"$\bad$", "T"]
    adata.obs["none"] = np.nan
    with pytest.raises(og.InputError, match="0 different values"):
        og.pl.factors(adata, "none")
    with pytest.raises(og.InputError, match="'type'"):
        og.pl.factors(adata, "kind")


@pytest.fixture
def table():
    return pd.DataFrame(
        {
            "group": [r"_$\a$"] * 3 + [2],
            "term": ["weak", r"$\strong$", "middling", "x" * 200],
            "padj": [0.5, 1e-4, 0.1, 0.0],
        }
    )


def test_enrichment(table, drawn):
    ax = og.pl.enrichment(table, n_terms=2, show=False)
    assert_allclose(widths(ax), [4, 1, 300])
    assert drawn(ax.get_yticklabels()) == [r"$\strong$", "middling", "x" * 49 + "…"]
    assert drawn(ax.texts) == [r"_$\a$", "2"]
    significant, not_significant, other = (bar.get_facecolor() for bar in ax.patches)
    assert significant == other != not_significant
    assert widths(og.pl.enrichment(table, 2, show=False)) == [300]


def test_enrichment_refusals(table):
    for arguments, message in [
        ({"table": table[:0]}, "no rows"),
        ({"table": table[["term"]]}, r"og\.tl\.enrich"),
        ({"table": table, "groups": "3"}, "Choose among"),
        ({"table": table, "n_terms": 0}, "positive integer"),
    ]:
        with pytest.raises(og.InputError, match=message):
            og.pl.enrichment(**arguments)


def test_a_programs_bars_are_its_top_features(adata, drawn):
    name = adata.obsm["overgfm_programs"].columns[1]
    top = og.get.top_features(adata, 4, programs=True).query("program == @name")
    for chosen in (name, 2):
        ax = og.pl.loadings(adata, chosen, programs=True, n_features=4, show=False)
        assert drawn(ax.get_yticklabels()) == list(top["feature"])
        assert ax.get_title()[:20] == name[:20]
        np.testing.assert_allclose([bar.get_width() for bar in ax.patches], top["loading"])
    with pytest.raises(og.InputError, match="or names among"):
        og.pl.loadings(adata, "no such", programs=True)


def test_a_query_shows_its_programs_by_group_and_on_an_embedding(adata, raw, drawn):
    og.tl.project(raw, adata)
    activities = raw.obsm["overgfm_programs"]
    ax = og.pl.factors(raw, "type", programs=True, show=False)
    means = activities.groupby(raw.obs["type"], observed=True).mean()
    expected = (means - activities.mean()) / activities.std(ddof=0)
    np.testing.assert_allclose(ax.images[0].get_array(), expected, atol=1e-4)
    assert [text[:20] for text in drawn(ax.get_xticklabels())] == [name[:20] for name in activities]

    raw.obsm["spatial"] = np.column_stack([np.arange(120), np.zeros(120)])
    (dots,) = og.pl.programs(raw, 2, basis="spatial", show=False).collections
    cells = dots.get_offsets()[:, 0].astype(int)
    np.testing.assert_array_equal(dots.get_array(), activities.to_numpy()[cells, 1])
    with pytest.raises(og.InputError, match="This object has: 'spatial'"):
        og.pl.programs(raw)


def test_only_a_leading_x_is_dropped_from_the_name_of_an_embedding(adata):
    adata.obsm["MAX_umap"] = np.zeros((adata.n_obs, 2))
    with pytest.raises(og.InputError, match="This object has: 'MAX_umap'"):
        og.pl.programs(adata, basis="tsne")


def test_cells_that_lack_a_program_are_not_coloured_as_active(adata):
    lacking = adata[adata.obsm["overgfm_programs"].iloc[:, 0] < 0.3]
    (dots,) = og.pl.programs(lacking, 1, basis="overgfm", show=False).collections
    assert dots.norm(dots.get_array()).max() < 0.15
    assert og.pl.programs(lacking, 1, basis="overgfm", vmax=7, show=False).collections[0].get_clim() == (0, 7)


def test_programs_on_a_modalitys_embedding(mdata):
    og.tl.programs(mdata, key="joint")
    name, peaks = next(iter(mdata.mod.items()))
    peaks.obsm["X_umap"] = np.arange(200.0).reshape(100, 2)
    (dots,) = og.pl.programs(mdata, 1, basis=f"{name}:umap", key="joint", show=False).collections
    drawn = ~np.ma.getmaskarray(dots.get_offsets()[:, 0])
    cells = peaks.obs_names[dots.get_offsets()[drawn, 0].astype(int) // 2]
    assert len(cells) == 100
    np.testing.assert_array_equal(dots.get_array()[drawn], mdata.obsm["joint_programs"].loc[cells].iloc[:, 0])


def test_a_choice_is_not_taken_for_true(adata):
    for call in (og.pl.loadings, og.get.gene_sets, lambda data, **own: og.pl.factors(data, "type", **own)):
        with pytest.raises(og.InputError, match="Pass True or False"):
            call(adata, programs=[2, 3])
    with pytest.raises(og.InputError, match="Names need programs=True"):
        og.pl.loadings(adata, "CD3D")
