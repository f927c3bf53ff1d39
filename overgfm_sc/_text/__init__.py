"""The one place that reads text files which people save or type."""

from .gene_sets import GeneSets, read_gene_sets, split_genes
from .labels import read_labels
from .lines import fold, read_lines

__all__ = ["GeneSets", "fold", "read_gene_sets", "read_labels", "read_lines", "split_genes"]
