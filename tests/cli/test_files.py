"""Files as other tools write them."""

import gzip
import lzma
import os
import shutil
import stat
from itertools import product
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from overgfm_sc import InputError, OverGFMWarning, tl
from overgfm_sc.cli import main
from overgfm_sc.cli._files.read import read

COUNTS = np.random.default_rng(0).poisson(2, (30, 12))
IDS, GENES = [f"ENSG{j:011}" for j in range(12)], ["NA", "Mt-é", *(f"G{j}" for j in range(10))]
CELLS = [f"AC{k}-1" for k in range(30)]
FEATURES = [[*pair, "Gene Expression"] for pair in zip(IDS, GENES, strict=True)]


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(line):
    return main(["fit", "-n", "2", *line.split()])


def write_mtx(
    features=FEATURES, cells=None, *, counts=COUNTS.T, name="features.tsv", form=("utf-8", "\t", "\n")
):
    encoding, separator, end = form
    (folder := Path("mtx")).mkdir(exist_ok=True)
    io.mmwrite(folder / "matrix.mtx", sparse.coo_matrix(counts))
    for file, rows in {name: features, "barcodes.tsv": cells or [[cell] for cell in CELLS]}.items():
        (folder / file).write_bytes("".join(separator.join(row) + end for row in rows).encode(encoding))
    return folder


def assert_clean(adata, genes=GENES):
    assert (list(adata.obs_names), list(adata.var_names)) == (CELLS, genes)
    np.testing.assert_array_equal(adata.X.toarray(), COUNTS)


def as_r(rows, header):
    quoted = [[f'"{field}"' for field in row] for row in [header, *rows]]
    return [quoted[0], *([f'"{k}"', *row] for k, row in enumerate(quoted[1:], 1))]


LAYOUTS = {
    "plain": lambda rows, header: rows,
    "header": lambda rows, header: [header, *rows],
    "title and blank": lambda rows, header: [["Exported from the pipeline"], [], header, *rows, []],
    "write.table": lambda rows, header: as_r(rows, [f"V{j + 1}" for j in range(len(header))]),
    "write.csv": lambda rows, header: [['""', *as_r(rows, header)[0]], *as_r(rows, header)[1:]],
    "to_csv": lambda rows, header: [
        ["", *map(str, range(len(header)))],
        *([str(k), *r] for k, r in enumerate(rows)),
    ],
}


@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_lists_in_any_ordinary_form(layout):
    features = LAYOUTS[layout](FEATURES, ["gene_id", "gene_name", "feature_type"])
    cells = LAYOUTS[layout]([[cell] for cell in CELLS], ["barcode"])
    for form in product(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"], "\t,; ", ["\n", "\r\n", "\r"]
    ):
        adata = read(write_mtx(features, cells, form=form))
        assert_clean(adata)
        assert list(adata.var["gene_ids"]) == IDS
        assert set(adata.var["feature_types"]) == {"Gene Expression"}


def test_cells_by_features_a_matrix_named_among_others_and_a_zip():
    folder = write_mtx(counts=COUNTS)
    assert_clean(read(folder))
    assert_clean(read(Path(shutil.make_archive("packed", "zip", ".", folder))))
    for path in list(folder.iterdir()):
        (folder / f"GSM2_{path.name}").write_text("another sample")
        path.rename(folder / f"GSM1_{path.name}")
    assert_clean(read(folder / "GSM1_matrix.mtx"))


@pytest.mark.parametrize("cells", [["AC99-1", *CELLS], ["barcode", *CELLS[1:]]])
def test_a_name_is_not_taken_for_a_header_nor_a_header_for_a_name(cells):
    with pytest.raises(InputError, match="beside it name"):
        read(write_mtx(cells=[[cell] for cell in cells]))


@pytest.mark.parametrize(
    "rows",
    [
        [["", "n_cells", "n_counts"], *([gene, str(j), str(100 + j)] for j, gene in enumerate(GENES))],
        [["", "vst.mean", "variable"], *([gene, f"0.{j}", "TRUE"] for j, gene in enumerate(GENES))],
        [["gene", "chromosome"], *([gene, f"chr{j % 2}"] for j, gene in enumerate(GENES))],
        list(zip(GENES, IDS, strict=True)),
    ],
)
def test_other_columns_are_not_taken_for_the_genes(rows):
    adata = read(write_mtx(rows))
    assert_clean(adata)
    assert "feature_types" not in adata.var


@pytest.mark.parametrize(
    "rows",
    [
        [["", "orig.ident", "barcode"], *([cell, "s", f"AC{k % 15}"] for k, cell in enumerate(CELLS))],
        [["fov", "cell_ID", "cell"], *([str(k // 10), str(k % 10), cell] for k, cell in enumerate(CELLS))],
        [[f'"{3 + 2 * k}"', f'"{cell}"'] for k, cell in enumerate(CELLS)],
    ],
)
def test_cells_are_named_by_the_column_that_tells_them_apart(rows):
    assert_clean(read(write_mtx(cells=rows)))


def test_numbered_cells_keep_their_samples_and_bds_names_stay_whole():
    names = [f"{gene}|NM_{j}.1|Reference_end" for j, gene in enumerate(GENES)]
    cells = [["cell_id", "sample"], *([str(k + 1), f"s{k % 2}"] for k in range(30))]
    adata = read(write_mtx([[name] for name in names], cells))
    assert (list(adata.var_names), adata.obs_names[-1], adata.obs["sample"].iloc[-1]) == (names, "30", "s1")


def test_a_tar_archive_and_a_table():
    assert_clean(read(Path(shutil.make_archive("packed", "gztar", ".", write_mtx()))))
    Path("cell_by_gene.csv").write_text("cell,CD4\n1,0\n")
    with pytest.raises(InputError, match="does not read"):
        read(Path("cell_by_gene.csv"))


def test_columns_of_a_cell_table_keep_their_meaning():
    columns = {
        "sample": ["1.1", "1.10", "2"],
        "donor": ["007", "12", ""],
        "age": ["31", "NA", "52"],
        "share": ["0,5", "1,25", "\u22123"],
        "note": ['"low,\nrecheck\n"', "None", '"a ""b"""'],
    }
    rows = [
        ["barcode", *columns],
        *([cell, *(own[k % 3] for own in columns.values())] for k, cell in enumerate(CELLS)),
    ]
    assert_clean(adata := read(write_mtx(cells=rows, form=("utf-8", ";", "\r\n"))))
    assert {
        name: ["missing" if pd.isna(own) else own for own in adata.obs[name][:3]] for name in columns
    } == {
        "sample": ["1.1", "1.10", "2"],
        "donor": ["007", "12", "missing"],
        "age": [31, "missing", 52],
        "share": [0.5, 1.25, -3],
        "note": ["low, recheck", "None", 'a "b"'],
    }


@pytest.mark.parametrize(
    "names",
    [
        ("counts.mtx", "gene_names.txt", "cellinfo.csv"),
        ("E-MTAB-1.mtx", "E-MTAB-1.mtx_rows", "E-MTAB-1.mtx_cols"),
        ("sparse.mtx", "rownames.txt", "colnames.txt"),
        ("X.mtx", "var.csv", "obs.csv"),
    ],
)
def test_lists_under_any_name(names):
    folder = write_mtx()
    for old, new in zip(("matrix.mtx", "features.tsv", "barcodes.tsv"), names, strict=True):
        (folder / old).rename(folder / new)
    (folder / "README.txt").write_text("About these data\n")
    assert_clean(read(folder))


def test_a_table_in_another_order_and_another_samples_lists():
    folder = write_mtx()
    for path in list(folder.iterdir()):
        lines = path.read_text("utf-8").splitlines()
        (folder / f"{path.stem}_s1{path.suffix}").write_text("\n".join(lines[::-1]), "utf-8")
        path.rename(folder / f"{path.stem}_s2{path.suffix}")
    assert_clean(read(folder / "matrix_s2.mtx"))
    (folder / "barcodes_s2.tsv").rename(folder / "s2_colnames.txt")
    (folder / "s2_cells.csv").write_text(
        "NAME,last\nTYPE,group\n" + "".join(f"{c},{c[-3]}\n" for c in CELLS[::-1])
    )
    assert_clean(adata := read(folder / "matrix_s2.mtx"))
    assert list(adata.obs["last"][:3]) == [0, 1, 2]


def test_symbols_from_a_list_of_their_own():
    folder = write_mtx([[name] for name in IDS], name="matrix.genes.txt")
    (folder / "matrix.genes.names.txt").write_text("\n".join(GENES), "utf-8")
    assert_clean(read(folder))


def test_alevin_frys_states_are_summed_and_named():
    first, second = COUNTS // 3, COUNTS // 2
    ids = [[name + end] for end in ("", "-U", "-A") for name in IDS]
    Path("quant").mkdir()
    write_mtx(ids, counts=np.hstack([first, second, COUNTS - first - second])).rename("quant/alevin")
    Path("quant/gene_id_to_name.tsv").write_text(
        "".join(f"{a}\t{b}\n" for a, b, _ in FEATURES[::-1]), "utf-8"
    )
    with pytest.warns(OverGFMWarning, match="summed"):
        assert_clean(read(Path("quant")))


def test_a_matrix_for_each_splicing_state():
    (folder := write_mtx(counts=COUNTS.T // 2)).joinpath("matrix.mtx").rename(folder / "spliced.mtx")
    io.mmwrite(folder / "unspliced.mtx", sparse.coo_matrix((COUNTS - COUNTS // 2)[::-1].T))
    (folder / "barcodes.tsv").rename(folder / "spliced.barcodes.txt")
    (folder / "unspliced.barcodes.txt").write_text("\n".join(CELLS[::-1]))
    with pytest.warns(OverGFMWarning, match="summed"):
        assert_clean(read(folder))


def test_two_samples_are_not_taken_for_splicing_states():
    folder = write_mtx()
    for path in list(folder.iterdir()):
        shutil.copy(path, folder / f"s1_{path.name}")
        path.rename(folder / f"s2__{path.name}")
    with pytest.raises(InputError, match=r"2 files named like matrix\.mtx.*one sample's matrix"):
        read(folder)


@pytest.mark.parametrize("packed", ["in.h5ad.gz", "in.h5ad.xz", "zip", "gztar"])
def test_a_packed_h5ad(panel, packed):
    Path("files").mkdir()
    panel.write_h5ad("files/in.h5ad")
    Path("files/README").touch()
    if "." in packed:
        Path(packed).write_bytes(
            {"gz": gzip, "xz": lzma}[packed[-2:]].compress(Path("files/in.h5ad").read_bytes())
        )
    path = packed if "." in packed else shutil.make_archive("in", packed, "files")
    assert (read(Path(path)).X != panel.X).nnz == 0


@pytest.mark.parametrize(
    ("group", "remedy"), [("row_attrs", "read_loom"), ("assays", "SeuratDisk"), ("x", "must be h5ad")]
)
def test_other_hdf5_formats_are_named(group, remedy):
    with h5py.File("in.h5", "w") as file:
        file.create_group(group)
    with pytest.raises(InputError, match=f"does not read.*{remedy}"):
        read(Path("in.h5"))


def test_a_backed_fit_drops_an_earlier_fits_programs(fitted):
    tl.programs(fitted)
    fitted.obsm["mine"] = np.ones((fitted.n_obs, 2))
    fitted.write_h5ad("in.h5ad")
    assert fit("in.h5ad -o out.h5ad --backed") == 0
    assert set(anndata.read_h5ad("out.h5ad").obsm) == {"X_overgfm", "mine"}


def test_hashtags_alone_make_no_modality():
    tags = [[f"H{j}", f"Hashtag{j}", "Antibody Capture"] for j in range(2)]
    assert fit(f"{write_mtx(FEATURES[:10] + tags)} -o out.h5ad") == 0
    assert list(anndata.read_h5ad("out.h5ad").var["overgfm_selected"]) == [True] * 10 + [False] * 2


def test_cell_ranger_atac():
    adata = read(write_mtx([["chr1", f"{j}e+02", f"{j}90"] for j in range(1, 13)], name="peaks.bed"))
    assert_clean(adata, [f"chr1:{j}00-{j}90" for j in range(1, 13)])


def test_an_antibody_keeps_the_name_of_its_gene(mudata):
    write_mtx([*FEATURES[:8], *([f"A{j}", f"G{j}", "Antibody Capture"] for j in range(4))])
    assert fit("mtx -o out.h5mu") == 0
    with pytest.warns(match=""):  # mudata's own, of names that two modalities share
        assert list(mudata.read_h5mu("out.h5mu")["prot"].var_names) == ["G0", "G1", "G2", "G3"]


def test_xeniums_proteins_are_fitted_and_its_controls_are_not(capsys):
    kinds = (
        ["Gene Expression"] * 6 + ["Protein Expression"] * 4 + ["Negative Control Probe", "Blank Codeword"]
    )
    write_mtx([[*row[:2], kind] for row, kind in zip(FEATURES, kinds, strict=True)])
    assert fit("mtx -o out.h5ad --min-cells 2 --n-top-genes 4") == 0
    assert "Blank Codeword" in capsys.readouterr().err
    var = anndata.read_h5ad("out.h5ad").var
    assert var["overgfm_feature_type"][var["overgfm_selected"]].tolist() == ["rna"] * 4 + ["prot"] * 4


def test_two_genomes_with_cells_of_their_own():
    with h5py.File("two.h5", "w") as file:
        for genome, cells, genes in (("hg19", slice(20), slice(6)), ("mm10", slice(10, 30), slice(6, 12))):
            part = sparse.csr_matrix(COUNTS[cells, genes], dtype=np.int32)
            texts = {"barcodes": CELLS[cells], "genes": IDS[genes], "gene_names": IDS[genes]}
            numbers = {"data": part.data, "indices": part.indices, "indptr": part.indptr, "shape": [6, 20]}
            for name, values in {**numbers, **{k: np.array(v, "S") for k, v in texts.items()}}.items():
                file[f"{genome}/{name}"] = values
    adata, expected = read(Path("two.h5")), COUNTS.copy()
    expected[20:, :6] = expected[:10, 6:] = 0
    np.testing.assert_array_equal(adata[CELLS, IDS].X.toarray(), expected)


@pytest.mark.parametrize("base", [("in.zarr", "."), (".", "in.zarr")])
def test_a_zipped_zarr(adata, base):
    adata.write_zarr("in.zarr")
    assert (read(Path(shutil.make_archive("in", "zip", *base))).X != adata.X).nnz == 0


@pytest.mark.parametrize("flags", ["", "--use-raw --n-top-genes 20", "--backed"])
def test_counts_in_raw(adata, flags):
    adata.raw, adata.X = adata.copy(), adata.X.log1p()
    adata[:, :50].copy().write_h5ad("in.h5ad")
    assert fit(f"in.h5ad -o out.h5ad {flags}") == 0
    result = anndata.read_h5ad("out.h5ad")
    assert result.uns["overgfm"]["params"]["layer"] == ".raw"
    assert (result.n_vars, result.raw.n_vars) == (50, adata.n_vars)


def test_the_refusal_names_the_flag_that_overrules_it(adata, capsys):
    adata.X = adata.X.log1p()
    adata.write_h5ad("in.h5ad")
    assert fit("in.h5ad -o out.h5ad") == 1
    assert "--no-check-values" in capsys.readouterr().err
    assert fit("in.h5ad -o out.h5ad --no-check-values") == 0


def test_seuratdisks_raw_names_are_mended(adata):
    row_numbers = map(str, range(adata.n_vars))
    adata.raw = anndata.AnnData(adata.X, var=pd.DataFrame({"name": adata.var_names}, row_numbers))
    adata.X = adata.X.log1p()
    adata[:, 10:].copy().write_h5ad("in.h5ad")
    with h5py.File("in.h5ad", "r+") as file:
        var = file["raw/var"]
        var.move("_index", "rows")
        var.move("name", "_index")
        var.attrs.update({"_index": "rows", "column-order": ["_index"]})
    assert fit("in.h5ad -o out.h5ad") == 0
    assert list(anndata.read_h5ad("out.h5ad").raw.var_names) == list(adata.var_names)


def test_what_cannot_be_written_is_refused_before_the_fit(adata, monkeypatch, capsys):
    adata.obs["mixed"] = [1, "one"] * 75
    monkeypatch.setattr("overgfm_sc.cli._fit.read", lambda *_, **__: adata)
    monkeypatch.setattr(tl, "overgfm", lambda *_, **__: pytest.fail("the fit started"))
    Path("in.h5ad").touch()
    assert fit("in.h5ad -o out.h5ad") == 1
    assert "adata.obs cannot be written" in capsys.readouterr().err
    assert os.listdir() == ["in.h5ad"]


@pytest.mark.parametrize("output", ["out.h5ad", "out.zarr"])
def test_a_replaced_output_keeps_its_permissions(panel, output):
    def modes():
        return {
            (path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in Path().rglob(f"{output}/**/*")
        } | {(Path(output).is_dir(), stat.S_IMODE(Path(output).stat().st_mode))}

    panel.write_h5ad("in.h5ad")
    assert fit(f"in.h5ad -o {output}") == 0
    for path in (Path(output), *Path(output).rglob("*")):
        path.chmod(0o750 if path.is_dir() else 0o600)
    before = modes()
    assert fit(f"in.h5ad -o {output} --seed 1") == 0
    assert modes() == before
