"""Near-empty barcodes, which an unfiltered matrix is mostly made of.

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
    """A mask of them, with a warning; None unless there are more than a filtered matrix has."""
    if not all(found.is_counts for found in inputs):
        return None
    is_protein = np.array([recognise(found)[0] == "protein" for found in inputs])
    totals = np.array([f.scan.totals for f in inputs])
    widths = np.array([f.source.n_features for f in inputs])
    # Cells that lack every modality in use are told of elsewhere.
    listed = np.any([found.source.present for found in inputs], axis=0)
    if (little := near_empty_barcodes(totals, widths, is_protein, listed, design)) is None:
        return None
    warn(
        f"{little.sum():,} of the {len(little):,} barcodes are near-empty, with at most "
        f"{totals[~is_protein | is_protein.all()][:, little].max():,.0f} counts, as in an unfiltered matrix. "
        "They get factors, but have no say in those of the other cells. Filter them out before clustering."
    )
    return little
