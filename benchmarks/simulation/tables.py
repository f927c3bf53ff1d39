"""Each scenario's tables."""

from collections.abc import Callable

import pandas as pd

from ..reporting import table
from .markdown import label, runs
from .published import PRINTED
from .scenarios import S3, TRUE_COMPS
from .summary import STATISTICS, by_case, failures, methods_in, select, share_correct


def _cell(rows: pd.DataFrame, describe: Callable[[pd.DataFrame], str]) -> str:
    if rows.empty:
        return "-"
    failed = failures(rows)
    if failed == len(rows):
        return f"{failed} of {failed} failed"
    return describe(rows) + (f", {failed} of {len(rows)} failed" if failed else "")


def _mean(rows: pd.DataFrame, column: str, digits: int = 3) -> str:
    def describe(rows: pd.DataFrame) -> str:
        values = rows[column].dropna()
        return f"{values.mean():.{digits}f}" + (f" ({values.std():.{digits}f})" if len(values) > 1 else "")

    return _cell(rows, describe)


def _grid(rows: pd.DataFrame, corner: str, cell: Callable[[pd.DataFrame], str]) -> str:
    methods = methods_in(rows)
    body = [
        [label(axis, level), *(cell(select(case, method=method)) for method in methods)]
        for axis, level, case in by_case(rows)
    ]
    return table([corner, *methods], body)


def accuracy(rows: pd.DataFrame) -> list[str]:
    grids = [_grid(rows, name, lambda part, name=name: _mean(part, name)) for name in STATISTICS]
    return [*grids, f"Mean (standard deviation) of the runs that did not fail. {runs(rows)}"]


def rank(rows: pd.DataFrame) -> list[str]:
    def describe(part: pd.DataFrame) -> str:
        return f"{share_correct(part):.0%} ({part['q'].median():g})"

    return [
        _grid(rows, "Setting", lambda part: _cell(part, describe)),
        f"Share of runs that chose q = {TRUE_COMPS} (median choice). {runs(rows)}",
    ]


def timing(rows: pd.DataFrame) -> list[str]:
    return [
        _grid(rows, "Seconds", lambda part: _mean(part, "seconds", 2)),
        f"Mean (standard deviation) of one fit's wall time on one thread. {runs(rows)}",
    ]


def _beside_printed(rows: pd.DataFrame, name: str) -> str:
    body = []
    for axis, level, case in by_case(rows):
        printed = PRINTED[axis, level]
        for k, statistic in enumerate(STATISTICS):
            paper, default, gfm = (
                _mean(select(case, method=m), statistic) for m in ("paper", "default", "GFM")
            )
            first = label(axis, level) if k == 0 else ""
            body.append(
                [first, statistic, f"{printed.overgfm[k]:.3f}", paper, default, f"{printed.gfm[k]:.3f}", gfm]
            )
    return table([name, "Statistic", "printed OverGFM", "paper", "default", "printed GFM", "GFM"], body)


def _breakdowns(rows: pd.DataFrame) -> str:
    body = []
    for axis, level, case in by_case(rows):
        printed = PRINTED[axis, level]
        parts = [select(case, method=method) for method in ("GFM", "paper", "default")]
        counts = [f"{printed.max_count:,}", f"{case['max_count'].max():,.0f}"]
        failed = [f"{printed.gfm_failures} of 200", *(f"{failures(part)} of {len(part)}" for part in parts)]
        body.append([label(axis, level), *counts, *failed])
    header = ["Table S3", "printed largest count", "largest count"]
    return table(
        [*header, *(f"{name} failures" for name in ("printed GFM", "GFM", "paper", "default"))], body
    )


def published(rows: pd.DataFrame) -> list[str]:
    s2, s3 = rows[rows["axis"] != S3], select(rows, axis=S3)
    return [
        _beside_printed(s2, "Table S2"),
        _beside_printed(s3, "Table S3"),
        _breakdowns(s3),
        f"Mean (standard deviation). The printed figures are of 200 runs. {runs(rows)}",
    ]


def finite_draws(rows: pd.DataFrame) -> str:
    # Seeds are tried in order from 0, so the last one used tells how many were drawn.
    body = [
        [label(axis, level), case["seed"].max() + 1, case["seed"].nunique(), f"{case['max_count'].max():.0e}"]
        for axis, level, case in by_case(rows)
    ]
    return table(["Setting", "draws", "finite draws", "largest count"], body)
