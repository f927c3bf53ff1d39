import io
from functools import partial

import anndata
import matplotlib.pyplot as plt
import mudata
import numpy as np
import pytest
import scanpy as sc

import overgfm_sc as og

OF_A_FIT = {
    "convergence": og.pl.convergence,
    "spectrum": og.pl.spectrum,
    "loadings": partial(og.pl.loadings, factors=1),
    "dispersion": og.pl.dispersion,
    "variance_explained": og.pl.variance_explained,
    "factors": partial(og.pl.factors, groupby="type"),
}


def enrichment(data, **options):
    sets = og.get.gene_sets(data, 5)
    return og.pl.enrichment(og.tl.enrich(sets, sets, background=data), **options)


def programs(data, **options):
    return og.pl.programs(data, 1, basis="overgfm", **options)


def batches(data, **options):
    data = data.copy()
    data.obs["lane"] = np.arange(data.n_obs) % 2
    return og.pl.batches(og.tl.overgfm(data, 2, batch_key="lane", copy=True), **options)


def cluster_tree(data, **options):
    data = data.copy()
    og.pp.neighbors(data, method="gauss")
    return og.pl.cluster_tree(og.tl.louvain(data, "auto", copy=True), **options)


ALL = OF_A_FIT | {
    "cluster_tree": cluster_tree,
    "batches": batches,
    "programs": programs,
    "variance_to_mean": og.pl.variance_to_mean,
    "enrichment": enrichment,
}


def pixels(ax):
    buffer = io.BytesIO()
    ax.figure.savefig(buffer, format="raw", dpi=40)
    plt.close(ax.figure)
    return buffer.getvalue()


@pytest.mark.parametrize("name", og.pl.__all__)
def test_ax_and_show(adata, name, monkeypatch):
    shown, plot = [], ALL[name]
    plt.close("all")
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    figure, (mine, other) = plt.subplots(1, 2)
    assert plot(adata, ax=mine, show=False) is mine
    assert mine.has_data()
    assert not other.has_data()
    assert plt.get_fignums() == [figure.number]
    sc.settings.autoshow = False
    assert plot(adata).figure is not figure
    assert not shown
    assert plot(adata, show=True) is None
    sc.settings.autoshow = True
    assert plot(adata) is None
    assert len(shown) == 2
    with pytest.raises(og.InputError, match="one matplotlib Axes"):
        plot(adata, ax=figure)


def test_same_pictures_after_a_reread(adata, mdata, tmp_path):
    adata.write_h5ad(tmp_path / "a.h5ad")
    mdata.write_h5mu(tmp_path / "m.h5mu")
    pairs = [
        (adata, anndata.read_h5ad(tmp_path / "a.h5ad"), None),
        (mdata, mudata.read_h5mu(tmp_path / "m.h5mu"), "joint"),
    ]
    for before, after, key in pairs:
        for name, plot in OF_A_FIT.items():
            assert pixels(plot(before, key=key, show=False)) == pixels(plot(after, key=key, show=False)), name


@pytest.mark.parametrize("name", ALL)
def test_subsets(adata, name):
    for subset in (adata[::4, ::2], adata[:, 3:6]):
        ax = ALL[name](subset, show=False)
        ax.figure.canvas.draw()
        assert ax.has_data()
        assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()
        assert subset.is_view


@pytest.mark.parametrize("name", OF_A_FIT)
def test_no_fit(raw, name):
    with pytest.raises(og.InputError, match=r"Run og\.tl\.overgfm"):
        ALL[name](raw)
    assert not plt.get_fignums()


@pytest.mark.parametrize("name", ["spectrum", "loadings", "dispersion"])
def test_no_fitted_feature_left(adata, name):
    del adata.uns["overgfm"]["variance_over_edge"]  # which the spectrum would show without any feature
    with pytest.raises(og.InputError, match="None of the fitted features"):
        ALL[name](adata[:, :4])
