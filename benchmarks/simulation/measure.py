"""One method on one draw, as one row of the raw results."""

import io
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout
from typing import Any

import numpy as np

import overgfm_sc as og

from .estimate import Estimate
from .methods import ESTIMATORS, RULES

Row = dict[str, Any]
COLUMNS = ["axis", "level", "method", "seed", "Tr_H", "Tr_Gamma", "q", "seconds", "max_count"]
COLUMNS += ["error", "warning"]


def _accuracy(estimate: Estimate, truth: og.datasets.Simulation) -> Row:
    if not all(np.isfinite(part).all() for part in estimate):
        raise FloatingPointError("The estimate holds NaN or infinite values.")
    return {
        "Tr_H": og.metrics.trace_statistic(estimate.factors, truth.factors),
        "Tr_Gamma": og.metrics.trace_statistic(
            np.column_stack([estimate.intercepts, estimate.loadings]),
            np.column_stack([truth.intercepts, truth.loadings]),
        ),
    }


def _describe(problem: BaseException | str) -> str:
    first_line = str(problem).strip().partition("\n")[0]
    return f"{type(problem).__name__}: {first_line}"


def measure(method: str, truth: og.datasets.Simulation, q: int) -> Row:
    """A failure or a warning is a result, so it goes in the row."""
    counts = [block.values.max() for block in truth.blocks if isinstance(block, og.Poisson)]
    row: Row = {"method": method, "max_count": max(counts, default=np.nan), "error": "", "warning": ""}
    chatter = io.StringIO()
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(chatter), redirect_stderr(chatter):
        warnings.simplefilter("always")
        try:
            if method in RULES:
                row["q"] = RULES[method](truth.blocks)
            else:
                start = time.perf_counter()
                estimate = ESTIMATORS[method](truth.blocks, q)
                seconds = time.perf_counter() - start
                row |= _accuracy(estimate, truth) | {"seconds": seconds}
        except Exception as error:
            row["error"] = _describe(error)
    if caught:
        row["warning"] = _describe(caught[0].message)
    return row
