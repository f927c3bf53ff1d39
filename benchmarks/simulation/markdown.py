"""Markdown for the tables."""

import pandas as pd

from .summary import methods_in


def greek(text: str) -> str:
    return text.replace("sigma^2", "\N{GREEK SMALL LETTER SIGMA}²").replace(
        "rho", "\N{GREEK SMALL LETTER RHO}"
    )


def label(axis: str, level: str) -> str:
    return level if axis == "types" else greek(f"{axis} = {level}")


def span(counts: pd.Series) -> str:
    return str(counts.min()) if counts.min() == counts.max() else f"{counts.min()} to {counts.max()}"


def runs(rows: pd.DataFrame) -> str:
    """A sentence that gives each method's number of runs."""
    sizes = rows.groupby(["method", "axis", "level"], sort=False).size()
    methods: dict[str, list[str]] = {}
    for method in methods_in(rows):
        methods.setdefault(span(sizes[method]), []).append(method)
    if len(methods) == 1:
        return f"Runs for each setting: {next(iter(methods))}."
    groups = "; ".join(f"{count} for {', '.join(names)}" for count, names in methods.items())
    return f"Runs for each setting: {groups}."
