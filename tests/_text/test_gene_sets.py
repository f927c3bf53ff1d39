import pandas as pd
import pytest

from overgfm_sc._errors import InputError
from overgfm_sc._text import read_gene_sets

SETS = {"B cells, naive": {"cd79a", "ms4a1"}, "NA": {"nan"}}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.gmt", "B cells, naive\tfrom blood\tCD79A\tMS4A1\t\nNA\t\tnan\n"),
        ("a.GMT", '"B cells, naive",x,Cd79a,Ms4a1\nNA,x,nan,\n'),
        ("a.gmt", 'B cells, naive;"5 prime;CD79A;MS4A1\nNA;x;nan\n'),
        ("library.txt", "B cells, naive\t\tCD79A\tMS4A1\nNA\t\tnan\n"),
        ("a.csv", 'Marker genes by pathway\n\nGENE,Cell_Type\n"CD79A; MS4A1","B cells, naive"\nnan,NA\n'),
        ("a.csv", "# note\nterm;gene\nB cells, naive;CD79A\nb CELLS,  naive;MS4A1\nterm;gene\nNA;nan\nNA\n"),
        ("a.tsv", 'source\ttarget\tnote\n"B cells, naive"\tCD79A,MS4A1\t"two\nlines"\nNA\tnan\n'),
    ],
)
def test_files_agree(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert read_gene_sets(tmp_path / name) == SETS


def test_frames_and_mappings_agree():
    frame = pd.DataFrame({"gene_symbol": ["CD79A", "MS4A1", "nan", None]})
    frame["gs_name"] = pd.Categorical(["B cells, naive", "B cells, naive", "NA", "NA"])
    assert read_gene_sets(frame) == SETS
    assert read_gene_sets({"B cells, naive": ["CD79A", " Ms4a1", float("nan")], "NA": "nan", "x": []}) == SETS


def test_species_of_a_panglaodb_table(tmp_path):
    path = tmp_path / "markers.tsv"
    path.write_text(
        "species\tofficial gene symbol\tcell type\tnicknames\tgene type\n"
        "Mm Hs\tA\tX\tA1|A2\tprotein-coding gene\nHs\tB\tX\tNA\tNA\nMm\tC\tY\tNA\tNA\n"
    )
    assert read_gene_sets(path) == {"X": {"a", "b"}, "Y": {"c"}}
    assert read_gene_sets(path, "mouse") == {"X": {"a"}, "Y": {"c"}}
    assert read_gene_sets(path, "HS") == {"X": {"a", "b"}}
    with pytest.raises(InputError, match="'Mm Hs'"):
        read_gene_sets(path, "rat")
    with pytest.raises(InputError, match="no column 'species'"):
        read_gene_sets(SETS, "mouse")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "CD79A,B cells\n", "Name one column"),
        ("a.gmt", "B cells na CD79A\n", "with tabs"),
        ("a.csv", "term,gene\nB cells, naive,CD79A\n", "more fields"),
        ("a.csv", "term,gene\nB cells,CD79A\n,MS4A1\n", "MS4A1 has no term"),
        ("a.csv", "term,gene\n", "no genes"),
    ],
)
def test_ambiguous_files_are_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_gene_sets(tmp_path / name)
