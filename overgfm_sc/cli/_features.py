"""Narrow the features to fit, as `--n-top-genes` and `--min-cells` ask."""

from collections.abc import Sequence

import numpy as np

from .._adapter.inputs.assays import recognise
from .._adapter.inputs.droplets import near_empty
from .._adapter.inputs.layers import Search
from .._adapter.inputs.masks import choose
from .._adapter.inputs.reading import Input, read_input
from .._adapter.modalities import Modality
from .._adapter.options import Excluded, Mask, Views
from .._errors import InputError
from ..core.data.design import Design
from ..core.execution.threads import Pool
from ..core.fitted.count_matrix import CountMatrix
from ..core.method.embed import choose_genes


def choose_features(
    modalities: list[Modality],
    *,
    views: Sequence[Views],
    searches: list[Search],
    masks: list[Mask],
    excluded: list[Excluded],
    min_cells: list[int],
    n_top_genes: int | None,
    design: Design | None,
    seed: int,
    pool: Pool,
) -> list[Mask]:
    """Return each modality's `mask_var`, narrowed to the features that are seen in `min_cells` cells.

    With `n_top_genes`, RNA is narrowed further to that many genes, which are stored as `highly_variable`.
    Each of the lists has an entry for each modality.
    """
    narrowed_masks = list(masks)
    if not any(min_cells) and not n_top_genes:
        return narrowed_masks

    # A new choice of genes replaces the stored `highly_variable`, but stays within a mask that was asked for.
    choices_without_flags = choose(modalities, masks, excluded, quiet=True, flags=False)
    choices_with_flags = choose(modalities, masks, excluded)
    # The modalities that are types of feature within one AnnData have its name, and so fill in one mask.
    var_masks = {modality.name: np.zeros(modality.adata.n_vars, bool) for modality in modalities}
    names_with_top_genes = set()

    for k, modality in enumerate(modalities):
        with_flags = choices_with_flags[k]
        without_flags = choices_without_flags[k]
        if views[k] == [] or not without_flags.wanted.any():
            continue
        counts = read_input(without_flags.modality, searches[k], views[k], pool, without_flags.wanted)
        is_rna = counts.is_counts and (len(modalities) == 1 or recognise(counts)[0] == "RNA")
        var_mask = var_masks[modality.name]
        if is_rna and n_top_genes:
            kept = _seen_in_enough_cells(counts, without_flags.wanted, min_cells[k])
            kept = _top_genes(counts, kept, n_top_genes, design, seed, pool)
            names_with_top_genes.add(modality.name)
        else:
            kept = _seen_in_enough_cells(counts, with_flags.wanted, min_cells[k])
            if min_cells[k]:
                narrowed_masks[k] = var_mask
        var_mask[counts.var_rows[kept]] = True

    if n_top_genes and not names_with_top_genes:
        raise InputError("--n-top-genes found no RNA counts to choose from. Use --mask-var or --min-cells.")
    for k, modality in enumerate(modalities):
        if modality.name in names_with_top_genes:
            modality.adata.var["highly_variable"] = var_masks[modality.name]
            narrowed_masks[k] = "highly_variable"
    return narrowed_masks


def _seen_in_enough_cells(counts: Input, wanted: np.ndarray, min_cells: int) -> np.ndarray:
    """Return a mask of the features of `counts` that are seen in `min_cells` cells and are `wanted`.

    `wanted` is a mask over the rows of var.
    """
    # A feature that only .raw has is in row -1, and so gets the appended False.
    allowed = np.isin(counts.var_rows, np.flatnonzero(wanted))
    kept = allowed & (counts.scan.nonzero >= min_cells)
    if allowed.any() and not kept.any():
        raise InputError(
            f"No feature of {counts.modality.label} is seen in {min_cells:,} cells. Lower --min-cells."
        )
    return kept


def _top_genes(
    counts: Input, allowed: np.ndarray, n_genes: int, design: Design | None, seed: int, pool: Pool
) -> np.ndarray:
    """Return a mask of the `n_genes` among the `allowed` genes that a fit would choose."""
    if allowed.sum() <= n_genes:
        return allowed
    # Near-empty barcodes have no say in the choice, as they have none in a fit.
    is_empty = near_empty([counts], design)
    if is_empty is not None:
        counts = counts.of_cells(~is_empty, pool)
        if design is not None:
            design = design.take(~is_empty)
    source, scan = counts.cut_to(np.flatnonzero(allowed))
    matrix = CountMatrix(
        source=source,
        scan=scan,
        features=counts.var_rows[allowed],
        assay="RNA",
        views=["lognorm"],
        depths=counts.scan.totals,
    )
    chosen = allowed.copy()
    chosen[allowed] = choose_genes(matrix, n_genes, design, seed, pool)
    return chosen
