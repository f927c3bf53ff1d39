"""Ways of slicing the raw results that the tables, targets and figures share."""

from collections.abc import Iterator

import pandas as pd

from .methods import ESTIMATORS, RULES
from .scenarios import TRUE_COMPS

STATISTICS = ("Tr_H", "Tr_Gamma")


def methods_in(rows: pd.DataFrame) -> list[str]:
    return [method for method in (*ESTIMATORS, *RULES) if (rows["method"] == method).any()]


def by_case(rows: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    for (axis, level), part in rows.groupby(["axis", "level"], sort=False):
        yield axis, level, part


def select(rows: pd.DataFrame, **values: str) -> pd.DataFrame:
    for column, value in values.items():
        rows = rows[rows[column] == value]
    return rows


def failures(rows: pd.DataFrame) -> int:
    return int((rows["error"] != "").sum())


def share_correct(rows: pd.DataFrame) -> float:
    """A failed run counts as a wrong answer."""
    return float((rows["q"] == TRUE_COMPS).mean())


def lead(case: pd.DataFrame, statistic: str, method: str, rival: str) -> pd.Series:
    """`method` minus `rival`, on each draw that both fitted."""
    wide = case.pivot(index="seed", columns="method", values=statistic)
    return (wide[method] - wide[rival]).dropna()
