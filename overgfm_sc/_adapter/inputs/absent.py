"""Zeros that stand for what was never measured: a batch's features, or a cell's whole modality."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scanpy import logging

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
from ..modalities import listing
from .reading import Input


def without_unmeasured(inputs: Sequence[Input], design: Design | None, pool: Pool) -> list[Input]:
    """A cell with no counts in a modality lacks it, if its batch has none either or other cells have many."""
    counted, result = np.array([found.scan.totals > 0 for found in inputs]), list(inputs)
    for k, found in enumerate(inputs):
        source, totals = found.source, found.scan.totals
        if not found.is_counts or not counted[k].any():
            continue
        rows = np.arange(len(totals)) if source.rows is None else source.rows
        empty, by_batch = unmeasured_cells(totals, design)
        empty &= source.present & counted.any(axis=0)
        if empty.any():
            text = f"{found.modality.label} is all zeros for {empty.sum():,} cells, so it counts as missing."
            (warn if (empty & by_batch).any() else logging.info)(text)
            source = replace(source, rows=np.where(empty, -1, rows))
            result[k] = replace(found, source=source, scan=scan(source, pool))
    return result


def has_values(inputs: Sequence[Input]) -> list[bool]:
    """False for each of a query's modalities that is all zeros, unless they all are."""
    filled = [not found.is_counts or bool(found.scan.totals.any()) for found in inputs]
    if not any(filled):
        return [True] * len(inputs)
    for found in (own for own, is_filled in zip(inputs, filled, strict=True) if not is_filled):
        warn(f"{found.modality.label} is all zeros, so it counts as missing.")
    return filled


def _mention_unconnected(found: Input, tally: Tally) -> None:
    for variable, span in zip(tally.batches.variables, tally.batches.spans, strict=True):
        if (apart := unconnected_levels(seen := tally.seen[span])).any():
            theirs, others = (
                found.names()[np.argsort(-seen[own].sum(axis=0))[:2]] for own in (apart, ~apart)
            )
            warn(
                f"{apart.sum()} of the {len(apart)} batches in {variable.name!r} have next to no feature of "
                f"{found.modality.label} in common with the others, so they cannot be compared, even where "
                f"they look mixed. Theirs are named like {listing(theirs)}, the others' like "
                f"{listing(others)}. Name the genes alike in all batches, or count all cells on one common "
                "set of peaks."
            )
            return


def absent_features(
    found: Input, design: Design | None, pool: Pool, rates: np.ndarray | None = None
) -> Absence | None:
    """Over all the modality's features, with a warning that names them."""
    if not found.is_counts or (rates is None and (design is None or not design.is_batch.any())):
        return None
    tally = tally_batches(found.source, found.scan, design, pool)
    if rates is None:
        _mention_unconnected(found, tally)
    if (absence := find_absence(tally, rates)) is not None:
        names, n_batches = found.names()[~absence.common], absence.lacking.any(axis=1).sum()
        warn(
            f"{len(names):,} features of {found.modality.label} ({listing(names)}) are zero throughout a "
            f"batch, in {n_batches} of the batches, where chance cannot explain it. They are treated as "
            "missing there, not as zero."
        )
    return absence
