import numpy as np
import pytest
from numpy.testing import assert_allclose

import overgfm_sc as og


def test_convergence(adata):
    og.tl.overgfm(adata, 2, tol=1e-7)
    ax, elbo = og.pl.convergence(adata, show=False), adata.uns["overgfm"]["elbo"]
    assert_allclose(ax.lines[0].get_ydata(), elbo - elbo[0])
    assert ax.get_title() == "Converged"
    og.tl.overgfm(adata, 2, method="paper", max_iter=2)
    assert og.pl.convergence(adata, show=False).get_title() == "Stopped at max_iter"


def test_a_curve_that_still_rises_is_not_called_converged(adata):
    adata.uns["overgfm"]["elbo"] = np.array([0.0, 10, 15])
    assert og.pl.convergence(adata, show=False).get_title() == "Still rising, but by less than tol"


def test_spectrum_shows_the_edge_that_auto_counts_by(raw):
    og.tl.overgfm(raw, "auto", q_max=10)
    ratios, edge = (line.get_ydata() for line in og.pl.spectrum(raw, show=False).lines)
    assert (len(ratios), list(edge)) == (10, [1, 1])
    assert np.sum(ratios > 1) == raw.obsm["X_overgfm"].shape[1] < 10


def test_spectrum_of_the_model(adata):
    del adata.uns["overgfm"]["variance_over_edge"]  # as earlier releases stored it
    singular = np.linalg.svd(og.get.model(adata).loadings, compute_uv=False)
    left, right = og.pl.spectrum(adata, show=False).figure.axes
    assert_allclose([bar.get_height() for bar in left.patches], singular / singular[0], rtol=1e-5)
    assert_allclose(right.lines[0].get_xydata(), np.c_[1:5, singular[:-1] / singular[1:]], rtol=1e-5)


def test_spectrum_of_the_trial_fit(raw):
    og.tl.overgfm(raw, "svr", q_max=6)
    left, right = og.pl.spectrum(raw, show=False).figure.axes
    assert len(left.patches) == 6
    assert_allclose(right.lines[0].get_ydata(), raw.uns["overgfm"]["singular_value_ratios"])
    assert left.get_title() == f"Largest ratio at factor {raw.obsm['X_overgfm'].shape[1]}"


def test_one_factor_has_no_ratio(raw):
    (ax,) = og.pl.spectrum(og.tl.overgfm(raw, 1, method="paper", copy=True), show=False).figure.axes
    assert [bar.get_height() for bar in ax.patches] == [1]


@pytest.mark.parametrize("view", [None, "lognorm", "binary"])
def test_dispersion(adata, view):
    adata.X = None
    means, dispersions = og.pl.dispersion(adata, view=view, show=False).collections[0].get_offsets().T
    assert_allclose(means, og.get.denoised(adata, view=view).mean(), rtol=1e-5)
    assert_allclose(dispersions, adata.var[f"overgfm_{view or 'counts'}_dispersion"].dropna())


def test_dispersion_of_zero_and_constant_features(raw):
    raw.X = raw.X.toarray() * (np.arange(40) > 0)
    og.tl.overgfm(raw, 2, overdispersion=False)
    ax = og.pl.dispersion(raw, show=False)
    assert ax.collections[0].get_offsets()[:, 1].tolist() == [0] * 39
    assert ax.get_yscale() == "linear"


def test_dispersion_of_a_modality(mdata):
    ax = og.pl.dispersion(mdata, modality=r"_$\atac$", key="joint", show=False)
    assert len(ax.collections[0].get_offsets()) == 30
    assert "binary" in ax.get_ylabel()


def medians(ax):
    # Each box has two whiskers, two caps, a median and its outliers. The Poisson line comes last.
    return [line.get_ydata()[0] for line in ax.lines[4:-1:6]]


def test_variance_to_mean(raw):
    counts = raw.X.toarray()[:, :30].astype(float)
    ratios = (counts.var(axis=0, ddof=1) / counts.mean(axis=0))[np.argsort(counts.sum(axis=0), kind="stable")]
    raw.var["highly_variable"] = np.arange(40) < 30
    raw.layers["counts"], raw.X = raw.X, raw.X.log1p()
    ax = og.pl.variance_to_mean(raw, show=False)
    assert_allclose(medians(ax), np.median(ratios.reshape(10, 3), axis=1))
    assert list(ax.lines[-1].get_ydata()) == [1, 1]


def test_variance_to_mean_takes_the_rna(mdata):
    own = medians(og.pl.variance_to_mean(mdata["rna"], show=False))
    assert medians(og.pl.variance_to_mean(mdata, show=False)) == own
    assert medians(og.pl.variance_to_mean(mdata, modality=r"_$\atac$", show=False)) != own
    with pytest.raises(og.InputError, match=r"no modality 'adt'.*'rna'"):
        og.pl.variance_to_mean(mdata, modality="adt")


def test_variance_to_mean_refuses_normalised_values(raw):
    raw.X = raw.X.log1p()
    with pytest.raises(og.InputError, match="not counts"):
        og.pl.variance_to_mean(raw)


def test_variance_explained(mdata, drawn):
    stored = mdata.uns["joint"]["variance_explained"]
    ax = og.pl.variance_explained(mdata, key="joint", show=False)
    pairs = [(r"_$\atac$", view) for view in ("binary", "lognorm", "counts", "norm")]
    pairs += [("rna", "lognorm"), ("rna", "counts")]
    for line, label, (modality, view) in zip(ax.lines, drawn(ax.get_legend().texts), pairs, strict=True):
        assert_allclose(line.get_xydata(), np.c_[1:5, 100 * stored[modality][view]])
        assert label == f"{modality}, {view} ({stored[modality][view].sum():.1%})"
    assert len(og.pl.variance_explained(mdata, modality="rna", key="joint", show=False).lines) == 2
    assert len(og.pl.variance_explained(mdata, view="binary", key="joint", show=False).lines) == 1
    with pytest.raises(og.InputError, match="'lognorm', 'counts'"):
        og.pl.variance_explained(mdata, modality="rna", view="binary", key="joint")
