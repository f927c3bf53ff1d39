"""The one place that reads text files which people save or type."""

from .gene_sets import GeneSets, read_gene_sets
from .genes import gene_key, split_genes
from .labels import read_labels
from .lines import fold, read_lines, without_version
from .name_lists import NameList
from .name_patterns import like_barcodes, like_genes, splicing_twins
from .values import typed_column

__all__ = [
    "GeneSets",
    "NameList",
    "fold",
    "gene_key",
    "like_barcodes",
    "like_genes",
    "read_gene_sets",
    "read_labels",
    "read_lines",
    "splicing_twins",
    "split_genes",
    "typed_column",
    "without_version",
]
