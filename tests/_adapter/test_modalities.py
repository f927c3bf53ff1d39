import numpy as np
import pandas as pd
import pytest

import overgfm_sc as og


def fit(data, **options):
    og.tl.overgfm(data, 3, **options)
    return data


def shuffled(adata):
    return adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()


def test_slots(mdata):
    uns = fit(mdata).uns["overgfm"]
    assert mdata.obsm["X_overgfm"].shape == (mdata.n_obs, 3)
    assert uns["params"]["views"] == {
        "rna": ["lognorm", "counts", "binary", "norm"],
        "atac": ["binary", "lognorm", "counts", "norm"],
    }
    for name, views in uns["params"]["views"].items():
        assert set(mdata[name].varm) == {f"overgfm_{view}" for view in views}
        assert mdata[name].var["overgfm_binary_dispersion"].notna().all()
        assert list(uns["variance_explained"][name]) == views
        assert not mdata[name].obsm
        assert not mdata[name].uns


def test_one_modality_is_an_anndata(mdata, assert_same):
    alone = fit(mdata["rna"].copy())
    assert_same(fit(mdata, views={"atac": ()}), alone)
    assert not mdata["atac"].varm


def test_cells_are_matched_by_name(mudata, modalities, assert_same):
    expected = fit(mudata.MuData(modalities).copy())
    mixed = mudata.MuData({**modalities, "atac": shuffled(modalities["atac"])})
    assert_same(fit(mixed)[expected.obs_names], expected)


def test_a_cell_that_lacks_a_modality_is_missing_and_not_zero(mudata, modalities):
    rna, atac = modalities.values()
    whole = fit(mudata.MuData(modalities).copy())
    partial = fit(mudata.MuData({"rna": rna[:120].copy(), "atac": shuffled(atac[50:])}))
    assert np.isfinite(partial.obsm["X_overgfm"]).all()
    guessed, known = (
        og.get.denoised(m, cells=atac.obs_names[:50], modality="atac") for m in (partial, whole)
    )
    assert abs(guessed.mean(axis=None) - known.mean(axis=None)) < 0.05
    with pytest.raises(og.InputError, match="missing modalities"):
        fit(partial, method="paper")
    with pytest.warns(og.OverGFMWarning, match="30 cells have none"):
        fit(partial, views={"atac": ()})


def test_options_by_modality(mudata, modalities, assert_same):
    rna, atac = modalities["rna"], shuffled(modalities["atac"])
    mask = np.arange(rna.n_vars) < 40
    depths = 1.0 + np.arange(atac.n_obs)
    rna.obs["depth"], atac.obs["depth"] = rna.X.toarray().sum(axis=1), depths
    views = {"rna": "lognorm", "atac": ["counts", "binary"]}
    expected = fit(
        mudata.MuData({"rna": rna[:, mask].copy(), "atac": atac.copy()}), views=views, size_factors="depth"
    )
    rna.layers["umi"], rna.X = rna.X, rna.X * 2
    mdata = mudata.MuData({"rna": rna, "atac": atac})
    # The array follows the cells of "atac", and not those of the container.
    fit(mdata, views=views, layer={"rna": "umi"}, mask_var={"rna": mask}, size_factors={"atac": depths})
    assert_same(mdata, expected)
    assert mdata.uns["overgfm"]["params"]["layer"] == {"rna": "umi", "atac": "X"}


@pytest.mark.parametrize("form", ["array", "series", "column", "own columns"])
def test_one_mask_for_all_modalities(mdata, form, assert_same):
    mask = pd.Series(np.arange(mdata.n_vars) % 3 > 0, mdata.var_names)
    parts = {name: mask[part.var_names].to_numpy() for name, part in mdata.mod.items()}
    expected = fit(mdata.copy(), mask_var=parts)
    mdata.var["chosen"] = mask
    for name, part in parts.items():
        mdata[name].var["own"] = part
    given = {"array": mask.to_numpy(), "series": mask, "column": "chosen", "own columns": "own"}
    assert_same(fit(mdata, mask_var=given[form]), expected)


def test_a_batch_column_is_gathered_from_the_modalities(mudata, modalities, assert_same):
    rna, atac = modalities.values()
    batch = atac.obs["batch"] = rna.obs["batch"]
    mdata = mudata.MuData({"rna": rna[:120].copy(), "atac": shuffled(atac[50:])})
    mdata.obs["joint"] = batch
    assert_same(fit(mdata.copy(), batch_key="batch"), fit(mdata.copy(), batch_key="joint"))
    with pytest.raises(og.InputError, match="'rna:batch' is missing or infinite for 30 cells"):
        fit(mdata, batch_key="rna:batch")


def test_copies_and_views_leave_the_original_alone(mdata, fingerprint, assert_same):
    fit(mdata, views="counts")
    before, view = fingerprint(mdata), mdata[20:]
    assert_same(fit(view), og.tl.overgfm(mdata[20:], 3, copy=True))
    assert "overgfm_lognorm" in view["rna"].varm
    og.tl.overgfm(mdata, 2, copy=True)
    assert fingerprint(mdata) == before


def test_modalities_that_are_views_leave_their_parent_alone(mudata, adata, fingerprint):
    before = fingerprint(adata)
    mdata = fit(mudata.MuData({"a": adata[:, :30], "b": adata[:, 30:]}))
    assert "overgfm_counts" in mdata["b"].varm
    assert fingerprint(adata) == before


def test_a_second_run_leaves_nothing_stale(mdata):
    fit(mdata).update()
    fit(mdata, views={"rna": "counts", "atac": ()})
    assert (list(mdata["rna"].varm), list(mdata["atac"].varm)) == (["overgfm_counts"], [])
    names = [*mdata.var, *mdata["rna"].var, *mdata["atac"].var]
    assert not [name for name in names if "binary" in name or "lognorm" in name]


def test_a_modality_changed_since_the_container_was_built(mdata, mudata, assert_same):
    mdata.var["chosen"] = True
    mdata.mod["atac"] = mdata["atac"][:100, :30].copy()
    assert_same(fit(mdata), fit(mudata.MuData({name: part.copy() for name, part in mdata.mod.items()})))
    with pytest.raises(og.InputError, match="30 features"):
        fit(mdata, mask_var="chosen")
    mdata["atac"].obs_names = mdata["atac"].obs_names + "-1"
    with pytest.raises(og.InputError, match=r"mdata\.update"):
        fit(mdata)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[
            ({name: {"adt": None}}, "'adt'.*'rna', 'atac'")
            for name in ("views", "layer", "mask_var", "size_factors", "weights")
        ],
        ({"layer": {"atac": "umi"}}, r"mdata\['atac'\] has no layer 'umi'"),
        ({"weights": {"atac": 0}}, "positive number"),
        ({"batch_key": "donor"}, "'donor'.*'rna:batch'"),
        ({"key_added": "rna"}, "reserves"),
    ],
)
def test_bad_options(mdata, options, message):
    with pytest.raises(og.InputError, match=message):
        fit(mdata, **options)


def test_a_mudata_of_other_axes_is_refused(mudata, adata):
    with pytest.raises(og.InputError, match=r"axis=1.*anndata\.concat"):
        fit(mudata.MuData({"a": adata[:70].copy(), "b": adata[70:].copy()}, axis=1))


def test_modalities_without_a_cell_in_common_are_refused(mudata, modalities):
    modalities["atac"].obs_names += "-1"
    with pytest.raises(og.InputError, match=r"no cell in common.*'cell0'.*'cell0-1'"):
        fit(mudata.MuData(modalities))


def test_queries_with_some_of_the_modalities(mudata, mdata, assert_same):
    reference = og.tl.overgfm(mdata, 3, copy=True)

    def project(query):
        return og.tl.project(query, reference, copy=True).obsm["X_overgfm"]

    both, rna = project(mdata), project(mdata["rna"])
    assert_same(both, reference, 0.1)
    assert_same(project(mudata.MuData({"rna": mdata["rna"].copy()})), rna)
    partial = project(mudata.MuData({"rna": mdata["rna"].copy(), "atac": shuffled(mdata["atac"][50:])}))
    assert_same(partial, np.vstack([rna[:50], both[50:]]), 2e-2)
    assert np.corrcoef(project(mdata["atac"])[:, 0], both[:, 0])[0, 1] > 0.5
    with pytest.raises(og.InputError, match=r"'GEX'.*'rna', 'atac'"):
        project(mudata.MuData({"GEX": mdata["rna"].copy()}))


def test_a_mudata_query_for_an_anndata_reference(mdata, assert_same):
    reference = og.tl.overgfm(mdata["atac"], 2, copy=True)
    assert_same(*(og.tl.project(query, reference, copy=True) for query in (mdata, mdata["atac"])))


@pytest.mark.parametrize("lazy", [False, True])
def test_whole_chunks_of_cells_may_lack_a_modality(mudata, simulate, lazy, assert_same):
    adata = simulate(600, 40)
    parts = {"a": adata[:, :20].copy(), "b": shuffled(adata[400:, 20:])}
    expected = fit(mudata.MuData(parts).copy(), batch_key="a:batch")
    for part in parts.values() if lazy else ():
        part.X = pytest.importorskip("dask.array").from_array(part.X.toarray(), (170, -1))
    mdata = fit(mudata.MuData(parts), batch_key="a:batch", n_jobs=1)
    assert_same(mdata, expected, 2e-2 if lazy else 0)
    complete = mdata.obs_names.isin(parts["b"].obs_names)  # a projection borrows nothing for the others
    placed = og.tl.project(mdata, mdata, copy=True).obsm["X_overgfm"]
    assert_same(placed[complete], mdata.obsm["X_overgfm"][complete], 0.1)
    assert np.isfinite(og.get.uncertainty(mdata)).all()
