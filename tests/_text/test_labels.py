import pytest

from overgfm_sc._errors import InputError
from overgfm_sc._text import read_labels


@pytest.mark.parametrize(
    "text",
    [
        "AAC B\nGGT 10\n",
        "aac\tB\t\n\nggt\t10\t\n",
        "AAC    B\nGGT   10\nAAC b",
        'Barcode,Cluster\n"AAC", "B"\nGGT, 10\n',
        "Cluster,note,Barcode\nB,x,AAC\n10,,GGT\n",
        "sep=;\nMy clusters\n;x\nAAC;B\nGGT;10\n",
    ],
)
def test_spellings_agree(tmp_path, text):
    (tmp_path / "list").write_text(text)
    assert read_labels(tmp_path / "list") == {"aac": "B", "ggt": "10"}


@pytest.mark.parametrize(("text", "message"), [("AAC 1\nGGT\n", "'GGT'"), ("AAC 1\nAAC 2\n", "two clusters")])
def test_bad_line_is_named(tmp_path, text, message):
    (tmp_path / "list").write_text(text)
    with pytest.raises(InputError, match=message):
        read_labels(tmp_path / "list")


def test_panglaodbs_clusters(shared):
    labels = read_labels(shared / "data" / "formats" / "SRA667466_SRS3060025.seurat_clusters.txt")
    assert (len(labels), len(set(labels.values())), labels["aaacatacgtacac"]) == (1587, 11, "2")
