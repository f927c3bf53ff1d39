"""Name the sample that some cells come from, in an object that was joined from unlike ones."""

import numpy as np

from .modalities import Frame, Modality, column, listing

#: A column with more values than this is not taken to name samples.
MOST_SAMPLES = 1000
#: Nor is a column with fewer cells than this for each of its values, such as one of barcodes.
FEWEST_CELLS_PER_SAMPLE = 5
#: A sample is named only if more than this share of its cells are among those to be described.
LEAST_SAMPLE_SHARE = 0.5
#: A shorter run of consecutive rows may be chance, and is not taken for a sample.
SHORTEST_RUN = 20


def _samples_in_columns(obs: Frame, cells: np.ndarray) -> list[tuple[int, str]]:
    """Describe the cells under a mask by each column of obs in which they make up some samples, but not all.

    Each description comes as the number of those samples, and words that name them.
    """
    descriptions = []
    column_names = list(obs.columns)
    for name in column_names:
        if column_names.count(name) > 1:
            continue
        values = column(obs, name)
        if values.dtype.kind == "f" or len(values) == 0:
            continue
        labels = values.astype(str).to_numpy().astype(str)
        samples, codes = np.unique(labels, return_inverse=True)
        if len(samples) > min(MOST_SAMPLES, len(cells) / FEWEST_CELLS_PER_SAMPLE):
            continue
        shares = np.bincount(codes, weights=cells) / np.bincount(codes)
        is_affected = shares > 0
        if (shares[is_affected] > LEAST_SAMPLE_SHARE).all() and not is_affected.all():
            affected = samples[is_affected].tolist()
            descriptions.append((len(affected), f"{name!r} is {listing(affected, 5)}"))
    return descriptions


def sample_of(modality: Modality, cells: np.ndarray) -> str | None:
    """Return words for the container's cells under a mask, if they make up samples or one run of rows.

    The column of obs that needs the fewest samples to describe them is used. Scattered cells give None.
    """
    rows = modality.rows()
    in_modality = np.zeros(modality.adata.n_obs, bool)
    in_modality[cells if rows is None else rows[cells]] = True
    n_cells = in_modality.sum()

    descriptions = _samples_in_columns(modality.adata.obs, in_modality)
    descriptions += _samples_in_columns(modality.container.obs, cells)
    if descriptions:
        _, words = min(descriptions)
        return f"the {n_cells:,} cells whose {words}"

    first, last = np.flatnonzero(in_modality)[[0, -1]]
    is_run = last - first + 1 == n_cells
    if is_run and n_cells >= SHORTEST_RUN:
        return f"the {n_cells:,} cells in rows {first:,} to {last:,}"
    return None
