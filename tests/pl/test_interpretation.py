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
