"""Zeros that stand for what was never measured: a batch's features, or a cell's whole modality."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import warn
from ...core.data.design import Design
from ...core.execution.scanning import scan
from ...core.execution.threads import Pool
from ...core.linear.absence import (
    Absence,
    Tally,
    find_absence,
    tally_batches,
    unconnected_levels,
    unmeasured_cells,
)
from .. import logging
from ..modalities import listing
from .reading import Input


def without_unmeasured(inputs: Sequence[Input], design: Design | None, pool: Pool) -> list[Input]:
    """Return the inputs with the cells whose zeros mean "not measured" marked as absent.

    A cell with no counts in a modality lacks it if its batch has none either, or if other cells have many.
    A cell with no counts in any modality is left as it is.
    """
    has_counts = np.array([modality_input.scan.totals > 0 for modality_input in inputs])
    has_any_counts = has_counts.any(axis=0)
    result = list(inputs)
    for k, modality_input in enumerate(inputs):
        if not modality_input.is_counts or not has_counts[k].any():
            continue
        source = modality_input.source
        is_unmeasured, in_empty_batch = unmeasured_cells(modality_input.scan.totals, design)
        is_unmeasured &= source.present & has_any_counts
        if not is_unmeasured.any():
            continue
        label = modality_input.modality.label
        message = f"{label} is all zeros for {is_unmeasured.sum():,} cells, so it counts as missing."
        if (is_unmeasured & in_empty_batch).any():
            warn(message)
        else:
            logging.info(message)
        rows = np.arange(source.n_cells) if source.rows is None else source.rows
        source = replace(source, rows=np.where(is_unmeasured, -1, rows))
        result[k] = replace(modality_input, source=source, scan=scan(source, pool))
    return result


def has_values(inputs: Sequence[Input]) -> list[bool]:
    """Return False, with a warning, for each of a query's modalities that is all zeros, unless all are."""
    is_filled = [
        not modality_input.is_counts or bool(modality_input.scan.totals.any()) for modality_input in inputs
    ]
    if not any(is_filled):
        return [True] * len(inputs)
    for k, modality_input in enumerate(inputs):
        if not is_filled[k]:
            warn(f"{modality_input.modality.label} is all zeros, so it counts as missing.")
    return is_filled


def _commonest_features(names: pd.Index, seen: np.ndarray) -> pd.Index:
    """Return the two features that the most cells have. `seen` counts such cells, as batches x features."""
    order = np.argsort(-seen.sum(axis=0))
    return names[order[:2]]


def _mention_unconnected(modality_input: Input, tally: Tally) -> None:
    """Warn of the first batch column in which some batches share next to no feature with the others."""
    for variable, span in zip(tally.batches.variables, tally.batches.spans, strict=True):
        seen = tally.seen[span]
        is_apart = unconnected_levels(seen)
        if not is_apart.any():
            continue
        names = modality_input.names()
        names_apart = _commonest_features(names, seen[is_apart])
        other_names = _commonest_features(names, seen[~is_apart])
        warn(
            f"{is_apart.sum()} of the {len(is_apart)} batches in {variable.name!r} have next to no feature "
            f"of {modality_input.modality.label} in common with the others, so they cannot be compared, even "
            f"where they look mixed. Theirs are named like {listing(names_apart)}, the others' like "
            f"{listing(other_names)}. Name the genes alike in all batches, or count all cells on one common "
            "set of peaks."
        )
        return


def absent_features(
    modality_input: Input, design: Design | None, pool: Pool, rates: np.ndarray | None = None
) -> Absence | None:
    """Return which of all the input's features each batch lacks, and warn of them. None means that none does.

    `rates` gives the share of cells that should have each feature, as a reference tells it for a query.
    Without it, each batch is compared with the others.
    """
    has_batches = design is not None and design.is_batch.any()
    if not modality_input.is_counts or (rates is None and not has_batches):
        return None
    tally = tally_batches(modality_input.source, modality_input.scan, design, pool)
    if rates is None:
        _mention_unconnected(modality_input, tally)
    absence = find_absence(tally, rates)
    if absence is not None:
        names = modality_input.names()[~absence.common]
        n_batches = absence.lacking.any(axis=1).sum()
        warn(
            f"{len(names):,} features of {modality_input.modality.label} ({listing(names)}) are zero "
            f"throughout a batch, in {n_batches} of the batches, where chance cannot explain it. They are "
            "treated as missing there, not as zero."
        )
    return absence
