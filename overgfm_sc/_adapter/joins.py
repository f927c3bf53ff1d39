"""Name the sample that some cells come from, in an object that was joined from unlike ones."""

import numpy as np

from .modalities import Modality, column, listing

#: A column of samples has at most this many values. A run of rows is a sample from this length on.
MOST_SAMPLES, SHORTEST_RUN = 1000, 20


def sample_of(modality: Modality, cells: np.ndarray) -> str | None:
    """Words for the container's cells under a mask, if they make up whole samples or one run of rows."""
    rows, own = modality.rows(), np.zeros(modality.adata.n_obs, bool)
    own[cells if rows is None else rows[cells]] = True
    found = []
    for obs, mask in ((modality.adata.obs, own), (modality.container.obs, cells)):
        for name in (name for name in obs.columns if list(obs.columns).count(name) == 1):
            values = column(obs, name)
            if values.dtype.kind != "f" and (labels := values.astype(str).to_numpy()).size:
                levels, codes = np.unique(labels.astype(str), return_inverse=True)
                shares = np.bincount(codes, mask) / np.bincount(codes)
                is_whole = (shares[codes[mask]] > 0.5).all() and len(levels) <= min(
                    MOST_SAMPLES, len(mask) / 5
                )
                if is_whole and not shares.all():
                    found.append(
                        (np.count_nonzero(shares), f"{name!r} is {listing(levels[shares > 0].tolist(), 5)}")
                    )
    if found:
        return f"the {own.sum():,} cells whose {min(found)[1]}"
    first, last = np.flatnonzero(own)[[0, -1]]
    is_run = last - first + 1 == own.sum() >= SHORTEST_RUN
    return f"the {own.sum():,} cells in rows {first:,} to {last:,}" if is_run else None
