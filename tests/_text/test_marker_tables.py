"""Gene sets and marker tables as other tools write them."""

import io

import pandas as pd
import pytest

import overgfm_sc as og
from overgfm_sc._text import read_gene_sets

SETS = {"B": {"cd79a", "ms4a1", "cd19"}, "NK": {"gnly", "nkg7"}}
KNOWN = {"cd79a", "ms4a1", "cd19", "gnly", "nkg7", "myc", "actb"}
SEURAT = (
    '"p_val","avg_log2FC","p_val_adj","cluster","gene"\n"CD79A",0,2.5,0,"B","CD79A"\n"MS4A1",0,2,1e-9,"B","MS4A1"\n'
    '"CD19",0,1,0.01,"B","CD19"\n"GNLY",0,-3,0,"B","GNLY"\n"GNLY.1",0,3,0,"NK","GNLY"\n"NKG7",0,3,0,"NK","NKG7"\n'
    '"MYC",0.001,1,1,"NK","MYC"\n'
)
SCANPY = (
    ",group,names,scores,logfoldchanges,pvals,pvals_adj\n0,B,CD79A,9,3,0,0\n1,B,MS4A1,8,3,0,0\n2,B,CD19,7,3,0,0\n"
    "3,B,ACTB,0.1,0.1,0.9,1\n4,B,GNLY,-9,-3,0,0\n5,NK,GNLY,9,3,0,0\n6,NK,NKG7,9,3,0,0\n"
)
WIDE = "B,NK\nCD79A,GNLY\nMS4A1,NKG7\nCD19,\n"
FILES = {
    "no description.gmt": "B\tCD79A\tMS4A1\tCD19\nNK\tGNLY\tNKG7\n",
    "some described.gmt": "B\tCD79A\tMS4A1\tCD19\nNK\tkiller cells\tGNLY\tNKG7\n",
    "one word.gmt": "B\tcurated\tCD79A\tMS4A1\tCD19\nNK\tcurated\tGNLY\tNKG7\n",
    "quotes.gmt": 'B\t"naive cells\tCD79A\tMS4A1\tCD19\nNK\tof size 5"\tGNLY\tNKG7\n',
    "quotes.tsv": 'term\tnote\tgene\nB\t"naive\tCD79A, MS4A1, CD19\nNK\tsize 5"\tGNLY, NKG7\n',
    "weights.gmt": "B\t\tCD79A,1.0\tMS4A1,1\tCD19,-0.5\nNK\t\tGNLY,1e-3\tNKG7,1.0\n",
    "spaces.gmt": "B\tna\tCD79A MS4A1 CD19\nNK\tna\tGNLY NKG7\n",
    "spaces.csv": "cell type,markers\nB,CD79A MS4A1 CD19\nNK,GNLY  NKG7\n",
    "lists.csv": "term,genes\nB,\"['CD79A', 'MS4A1', 'CD19']\"\nNK,\"['GNLY', 'NKG7']\"\n",
    "seurat.csv": f'"",{SEURAT}',
    "seurat.tsv": SEURAT.replace(",", "\t"),
    "seurat.txt": SEURAT.replace(",", " "),
    "seurat2.csv": f'"",{SEURAT}'.replace(",", ";").replace(".", ","),
    "scanpy.csv": SCANPY,
    "wide.csv": WIDE,
    "titled.csv": f"Table S1: markers\n{WIDE}",
    "titled by Excel.csv": f"Table S1: markers,\n{WIDE}",
    "numbered.csv": "cell type,marker1,marker2,marker3\nB,CD79A,MS4A1,CD19\nNK,GNLY,NKG7,\n",
    "spilt.csv": "Cell type,Markers,,\nB,CD79A,MS4A1,CD19\nNK,GNLY,NKG7,\n",
    "signs.csv": "cell type,markers\nB,CD79A/MS4A1 CD19:0.5\nNK,GNLY+NKG7+\n",
    "presto.csv": SCANPY.replace(
        "names,scores,logfoldchanges,pvals,pvals_adj", "feature,auc,logFC,pval,padj"
    ),
    "roc.tsv": SEURAT.replace('"p_val"', '"pct.1"').replace(",", "\t"),
    "wide.tsv": WIDE.replace(",\n", "\n").replace(",", "\t"),
    "rows.csv": "B,CD79A,MS4A1,CD19\nNK,GNLY,NKG7\n",
    "rows.tsv": "B\tCD79A\tMS4A1\tCD19\nNK\tGNLY\tNKG7\t\n",
    "rows, quoted.csv": 'B,"CD79A, MS4A1, CD19"\nNK,"GNLY, NKG7"\n',
    "rows of pandas.csv": ",0,1,2\nB,CD79A,MS4A1,CD19\nNK,GNLY,NKG7,\n",
    "rows of R.csv": '"","V1","V2","V3"\n"B","CD79A","MS4A1","CD19"\n"NK","GNLY","NKG7",""\n',
    "rows of write.table.tsv": "V1\tV2\tV3\nB\tCD79A\tMS4A1\tCD19\nNK\tGNLY\tNKG7\t\n",
    "rows with ranks.csv": "Population;Gene A;Gene B;Gene C\nB;CD79A;MS4A1;CD19\nNK;GNLY;NKG7;\n",
    "pairs.csv": "B,CD79A\nB,MS4A1\nB,CD19\nNK,GNLY\nNK,NKG7\n",
    "pairs, gene first.tsv": "CD79A\tB\nMS4A1\tB\nCD19\tB\nGNLY\tNK\nNKG7\tNK\n",
    "typed.txt": "B: CD79A, MS4A1, CD19\nNK: GNLY, NKG7\n",
    "typed with a title.txt": "My markers\n- B = CD79A MS4A1 CD19.\n- NK = GNLY; NKG7\n",
    "typed below.txt": "B:\nCD79A\nMS4A1, CD19\n\nNK:\n- GNLY\n- NKG7\n",
    "typed with dashes.txt": "B \u2013 CD79A, MS4A1, CD19\nNK \u2013 GNLY, NKG7\n",
    "both signs.csv": 'cell type,positive,negative\nB,"CD79A,MS4A1,CD19",GNLY\nNK,"GNLY,NKG7",CD19\n',
    "own words.csv": 'Lineage,High,Not expressed\nB,"CD79A,MS4A1,CD19",GNLY\nNK,"GNLY,NKG7",CD19\n',
    "direction.csv": "term,gene,direction\nB,CD79A MS4A1 CD19,+\nB,GNLY,-\nNK,GNLY NKG7,up\nNK,MYC,Down\n",
    "sctype.csv": "cellName,geneSymbolmore1,geneSymbolmore2\nB,CD79A MS4A1 CD19,MYC\nNK,GNLY NKG7,\n",
    "typeset.csv": f'"",{SEURAT}'.replace("-3", "\u22123"),
    "dash.csv": f'"",{SEURAT}'.replace("-3", "\u20133"),
    "cited.csv": "Population,Genes,Source\nB,CD79A MS4A1 CD19,Atlas\nNK,GNLY NKG7,Atlas\n",
    "repeated.csv": "cell type,marker,marker,marker\nB,CD79A,MS4A1,CD19\nNK,GNLY,NKG7,\n",
    "weighted.csv": "source,target,weight\nB,CD79A MS4A1 CD19,1\nB,MYC,-1\nNK,GNLY NKG7,0.5\n",
    "twins.csv": "B_pos,B_neg,NK_pos,NK_neg\nCD79A,MYC,GNLY,MYC\nMS4A1,,NKG7,\nCD19,,,\n",
    "nested.yaml": "B:\n  positive: [CD79A, MS4A1, CD19]\n  negative:\n  - MYC\nNK:\n  pos: [GNLY, NKG7]\n",
    "garnett.txt": ">B\nexpressed: CD79A, MS4A1, CD19\nnot expressed: MYC\n>NK\nexpressed: GNLY, NKG7\n",
    "one line.json": '{"B": ["CD79A", "MS4A1", "CD19"], "NK": ["GNLY", "NKG7"]}',
    "wide with index.csv": ",B,NK\n0,CD79A,GNLY\n1,MS4A1,NKG7\n2,CD19,\n",
}


@pytest.mark.parametrize("name", FILES)
def test_each_form_gives_the_same_sets(name, tmp_path):
    (tmp_path / name).write_text(FILES[name], "utf-8")
    assert read_gene_sets(tmp_path / name, known=KNOWN) == SETS


def test_unwanted_genes_end_with_their_set(tmp_path):
    (tmp_path / "a.txt").write_text(
        ">B\nexpressed: CD79A, MS4A1, CD19\nnot expressed: MYC\n>NK\nGNLY, NKG7\n"
    )
    assert read_gene_sets(tmp_path / "a.txt", known=KNOWN) == SETS


@pytest.mark.parametrize("text", [SEURAT, SCANPY, WIDE, FILES["wide with index.csv"]])
def test_data_frames_too(text):
    table = og.tl.enrich({"all": KNOWN}, pd.read_csv(io.StringIO(text)), background=KNOWN)
    assert dict(zip(table["term"], table["set_size"], strict=True)) == {"B": 3, "NK": 2}


@pytest.mark.parametrize("header", ["", "# a note, or two\nterm,gene\n"])
def test_a_row_may_start_with_a_hash(header, tmp_path):
    (tmp_path / "a.csv").write_text(f"{header}#1,CD19\n#2,GNLY\n")
    assert read_gene_sets(tmp_path / "a.csv", known=KNOWN) == {"#1": {"cd19"}, "#2": {"gnly"}}


def test_a_colon_or_a_dash_in_a_tables_names(tmp_path):
    (tmp_path / "a.csv").write_text("B - naive,CD19,MS4A1\nB - memory,CD79A,MYC\nGO:01,GNLY,NKG7\n")
    assert list(read_gene_sets(tmp_path / "a.csv", known=KNOWN)) == ["B - naive", "B - memory", "GO:01"]


def test_typed_names_may_hold_a_dash_or_a_colon(tmp_path):
    (tmp_path / "a.txt").write_text("B - naive: CD19\nB: memory: CD79A\nNK\tGNLY, NKG7\n")
    assert list(read_gene_sets(tmp_path / "a.txt", known=KNOWN)) == ["B - naive", "B: memory", "NK"]


def test_frames_with_the_names_in_their_index():
    frame = pd.DataFrame.from_dict({name: [*genes, None][:3] for name, genes in SETS.items()}, orient="index")
    for own in (frame, frame.T, frame.reset_index(), frame.rename_axis("cell type")):
        assert read_gene_sets(own, known=KNOWN) == SETS


def test_cellmarkers_complexes_and_species(tmp_path):
    (path := tmp_path / "markers.txt").write_text(
        "speciesType\tcellType\tcellName\tcellMarker\tgeneSymbol\n"
        "Human\tNormal cell\tB\tCD79, CD20\t[CD79A, MS4A1], CD19\nMouse\tNormal cell\tB\tMyc\tMyc\n"
        "Human\tNormal cell\tNK\tGNLY\t[GNLY, NKG7]\n"
    )
    assert read_gene_sets(path, "human") == SETS


def test_a_description_that_names_a_gene_is_not_a_member(tmp_path):
    (path := tmp_path / "targets.gmt").write_text("MYC targets\tMYC\tGNLY\tNKG7\nCD19 down\tCD19\tACTB\n")
    assert read_gene_sets(path, known=KNOWN) == {"MYC targets": {"gnly", "nkg7"}, "CD19 down": {"actb"}}


def test_the_data_tells_a_name_from_a_list_and_an_id_from_a_weight():
    sets = read_gene_sets({"a": "HLA DR, CD3", "b": "915, 916", "c": "915,0.5"}, known={"hla dr"})
    assert sets == {"a": {"hla dr", "cd3"}, "b": {"915", "916"}, "c": {"915"}}


def test_a_table_of_unknown_headings_is_not_taken_for_columns_of_genes():
    with pytest.raises(og.InputError, match="Cannot tell"):
        read_gene_sets(pd.DataFrame({"id": ["CD19", "GNLY"], "population": ["B", "NK"]}), known=KNOWN)


def test_weights_in_a_mappings_lists():
    assert read_gene_sets({"NK": ["GNLY,1.0", "NKG7"]}, known=KNOWN) == {"NK": SETS["NK"]}
