"""`--n-top-genes` and `--min-cells`."""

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
from ..core.method.count_matrix import CountMatrix
from ..core.method.embed import choose_genes


def _top_genes(
    counts: Input, allowed: np.ndarray, n_genes: int, design: Design | None, seed: int, pool: Pool
) -> np.ndarray:
    if allowed.sum() <= n_genes:
        return allowed
    if (empty := near_empty([counts], design)) is not None:
        counts, design = counts.of_cells(~empty, pool), None if design is None else design.take(~empty)
    matrix = CountMatrix(*counts.cut_to(np.flatnonzero(allowed)), "RNA", ["lognorm"], [], counts.scan.totals)
    chosen = allowed.copy()
    chosen[allowed] = choose_genes(matrix, n_genes, design, seed, pool)
    return chosen


def choose_features(
    modalities: list[Modality],
    views: Sequence[Views],
    searches: list[Search],
    masks: list[Mask],
    excluded: list[Excluded],
    floors: list[int],
    n_top_genes: int | None,
    design: Design | None,
    seed: int,
    pool: Pool,
) -> list[Mask]:
    """Each modality's `mask_var`, narrowed by its floor on cells and, for RNA, to the variable genes."""
    chosen, found_genes = list(masks), False
    if not (any(floors) or n_top_genes):
        return chosen
    # Each AnnData has one mask, whatever its types of feature.
    kept = {modality.name: np.zeros(modality.adata.n_vars, bool) for modality in modalities}
    flagged = set()
    # A new selection replaces the stored one, and stays within a mask that was asked for.
    unflagged = choose(modalities, masks, excluded, quiet=True, flags=False)
    for k, (stored, fresh) in enumerate(zip(choose(modalities, masks, excluded), unflagged, strict=True)):
        modality = stored.modality
        if views[k] == [] or not fresh.wanted.any():
            continue
        counts = read_input(fresh.modality, searches[k], views[k], pool, fresh.wanted)
        is_rna = counts.is_counts and (len(modalities) == 1 or recognise(counts)[0] == "RNA")
        top = n_top_genes if is_rna else None
        allowed = np.append((fresh if top else stored).wanted, False)[counts.var_rows]
        keep = allowed & (counts.scan.nonzero >= floors[k])
        if allowed.any() and not keep.any():
            raise InputError(
                f"No feature of {modality.label} is seen in {floors[k]:,} cells. Lower --min-cells."
            )
        if top:
            keep, found_genes = _top_genes(counts, keep, top, design, seed, pool), True
            flagged.add(modality.name)
        kept[modality.name][counts.var_rows[keep]] = True
        chosen[k] = kept[modality.name] if top or floors[k] else masks[k]
    for k, modality in enumerate(modalities):
        if modality.name in flagged:
            modality.adata.var["highly_variable"], chosen[k] = kept[modality.name], "highly_variable"
    if n_top_genes and not found_genes:
        raise InputError("--n-top-genes found no RNA counts to choose from. Use --mask-var or --min-cells.")
    return chosen
