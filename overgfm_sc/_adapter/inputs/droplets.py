"""Find the near-empty barcodes, which an unfiltered matrix is mostly made of.

They are told by their totals, so a droplet full of ambient RNA is fitted. Each batch is judged alone, so one
of nothing but droplets, such as a demultiplexer's negatives, is taken for shallow cells.
"""

from collections.abc import Sequence

import numpy as np

from ..._errors import warn
from ...core.data.depth import near_empty_barcodes
from ...core.data.design import Design
from .assays import recognise
from .reading import Input


def near_empty(inputs: Sequence[Input], design: Design | None) -> np.ndarray | None:
    """Return a mask of the near-empty barcodes, with a warning, or None if the matrix seems filtered."""
    if not all(modality_input.is_counts for modality_input in inputs):
        return None
    assays = [recognise(modality_input)[0] for modality_input in inputs]
    is_protein = np.array([assay == "protein" for assay in assays])
    totals = np.array([modality_input.scan.totals for modality_input in inputs])
    widths = np.array([modality_input.source.n_features for modality_input in inputs])
    # Cells that lack every modality in use get a different warning, elsewhere.
    listed = np.any([modality_input.source.present for modality_input in inputs], axis=0)
    is_near_empty = near_empty_barcodes(totals, widths, is_protein, listed, design)
    if is_near_empty is None:
        return None

    # Even an empty droplet has many antibody counts, so those are quoted only if there are no others.
    quoted_totals = totals if is_protein.all() else totals[~is_protein]
    warn(
        f"{is_near_empty.sum():,} of the {len(is_near_empty):,} barcodes are near-empty, with at most "
        f"{quoted_totals[:, is_near_empty].max():,.0f} counts, as in an unfiltered matrix. "
        "They get factors, but have no say in those of the other cells. Filter them out before clustering."
    )
    return is_near_empty
