"""What a fit says of itself in the log, and its warning about batches."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from .._errors import warn
from ..core.fitted.columns import terms_of
from ..core.fitted.count_matrix import CountMatrix
from ..core.fitted.model import FittedModel
from . import logging
from .modalities import listing


def _report_batches(model: FittedModel) -> None:
    if model.alignment is None:
        return
    for column in compress(model.columns, model.spared_columns()):
        logging.info(
            f"    the batches in {column.name!r} show no technical effect, so their differences are kept"
        )
    ambiguous = model.alignment.ambiguous
    if ambiguous is not None and ambiguous.any():
        batches = terms_of([column for column in model.columns if column.is_batch])
        warn(
            f"A batch effect cannot be told from biology in {listing(compress(batches, ambiguous))}. "
            "Such a batch differs from the rest, and shares few types of cell with it, as a sorted sample "
            "does. It may have been moved too little or too much. Look at og.pl.batches, "
            "and compare with a fit without `batch_key`."
        )


def report_fit(model: FittedModel, matrices: Sequence[CountMatrix]) -> None:
    _report_batches(model)
    for modality, matrix in zip(model.modalities, matrices, strict=True):
        n_used = np.count_nonzero(np.any([view.weights > 0 for view in modality.views.values()], axis=0))
        line = f"    the factors use {n_used:,} features of {matrix.source.name}"
        if len(matrices) > 1:
            line += f", which has the weight {modality.weight:.2g} among the modalities"
        logging.info(line)
