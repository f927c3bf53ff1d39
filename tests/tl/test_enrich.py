import numpy as np
import pandas as pd
import pytest
from scipy.stats import fisher_exact
from statsmodels.stats.multitest import multipletests

import overgfm_sc as og
from overgfm_sc._errors import InputError, OverGFMWarning
from overgfm_sc.tl._enrich import enrich

GENES = [f"Gene{i:02}" for i in range(60)]
SETS = {"weak": GENES[8:40], "strong": [*GENES[:6], GENES[50], "Unmeasured"], "apart": GENES[55:]}
LISTS = {"b": GENES[:10], "a": GENES[30:57]}
COLUMNS = ["group", "term", "overlap", "set_size", "odds_ratio", "pvalue", "padj", "genes"]


def test_matches_fishers_test_and_statsmodels():
    rows = []
    for group, listed in LISTS.items():
        tables = [pd.crosstab(np.isin(GENES, listed), np.isin(GENES, genes)) for genes in SETS.values()]
        tests = [fisher_exact(table, alternative="greater") for table in tables]
        adjusted = multipletests([test.pvalue for test in tests], method="fdr_bh")[1]
        found = [
            (group, term, table.iloc[1, 1], table[True].sum(), *test, padj)
            for term, table, test, padj in zip(SETS, tables, tests, adjusted, strict=True)
        ]
        rows += sorted((row for row in found if row[2]), key=lambda row: row[5])
    result = enrich(LISTS, SETS, background=GENES)
    assert list(result) == COLUMNS
    pd.testing.assert_frame_equal(result[COLUMNS[:-1]], pd.DataFrame(rows, columns=COLUMNS[:-1]), atol=0)
    assert result["genes"][1] == "Gene08;Gene09"


def test_case_repeats_and_containers_make_no_difference(tmp_path):
    path = tmp_path / "sets.gmt"
    path.write_text("".join("\t".join([term, "na", *map(str.upper, SETS[term])]) + "\n" for term in SETS))
    lists = pd.DataFrame({group: pd.Series(genes * 2).str.lower() for group, genes in LISTS.items()})
    pd.testing.assert_frame_equal(
        enrich(lists, path, background=pd.Index(GENES * 2)), enrich(LISTS, SETS, background=GENES)
    )


def test_genes_outside_the_background_are_reported_and_do_not_count():
    with pytest.warns(OverGFMWarning, match="1 of the 11"):
        result = enrich({"b": [*GENES[:10], "Unmeasured"]}, SETS, background=GENES)
    pd.testing.assert_frame_equal(result, enrich({"b": GENES[:10]}, SETS, background=GENES))


def test_sizes_are_counted_in_the_background():
    assert set(enrich(LISTS, SETS, background=GENES, min_size=7, max_size=7)["term"]) == {"strong"}


def test_no_overlap_gives_an_empty_table():
    result = enrich({"a": [GENES[45]], "b": []}, SETS, background=GENES)
    assert (list(result), len(result)) == (COLUMNS, 0)


def test_an_object_as_background_stands_for_its_fitted_genes(mudata, modalities):
    modalities["rna"] = modalities["rna"][:, : len(GENES)].copy()
    modalities["rna"].var_names = GENES
    mdata = mudata.MuData(modalities)
    og.tl.overgfm(mdata, 2, mask_var={"rna": np.arange(len(GENES)) < 58}, key_added="k")
    result = enrich(LISTS, SETS, background=mdata, key="k", modality="rna", min_size=1)
    pd.testing.assert_frame_equal(result, enrich(LISTS, SETS, background=GENES[:58], min_size=1))
    assert not result.equals(enrich(LISTS, SETS, background=GENES, min_size=1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gene_lists": GENES}, "Pass a mapping"),
        ({"gene_lists": {"a": ["ENSG1"]}}, "gene lists .*ENSG1.*Gene00"),
        ({"gene_sets": {"a": ["ENSG1"]}}, "gene sets .*ENSG1.*Gene00"),
        ({"gene_sets": GENES}, "from a list"),
        ({"background": None}, "collection of genes"),
        ({"background": []}, "empty"),
        ({"min_size": 40}, "5 to 32 genes"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        enrich(**{"gene_lists": LISTS, "gene_sets": SETS, "background": GENES} | change)
