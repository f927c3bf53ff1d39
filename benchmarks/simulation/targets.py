"""The package's accuracy targets, each beside the figure measured for it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..reporting import table
from .markdown import greek, label, span
from .published import PRINTED
from .scenarios import OURS, RANK_TARGET, S2_POISSON, S3, SIGMA, TRUE_COMPS
from .summary import STATISTICS, by_case, failures, lead, select, share_correct

ENOUGH_RUNS = 20
Frames = dict[str, pd.DataFrame]


class Check(NamedTuple):
    what: str
    target: str
    measured: str
    met: bool
    rows: pd.DataFrame


def _reproduces(frames: Frames) -> Iterator[Check]:
    for name, column in {"Table S2's Poisson": S2_POISSON, "Table S3's": S3}.items():
        rows = select(frames["8"], axis=column, method="paper")
        gaps = [
            abs(case[statistic].mean() - printed)
            for axis, level, case in by_case(rows)
            for statistic, printed in zip(STATISTICS, PRINTED[axis, level].overgfm, strict=True)
        ]
        gap = np.max(gaps)
        what = f"paper: largest gap to {name} OverGFM column"
        yield Check(what, "at most 0.01", f"{gap:.4f}", gap <= 0.01 and not failures(rows), rows)


def _keeps_up(frames: Frames) -> Iterator[Check]:
    parts = [frames[key].assign(scenario=key) for key in ("1", "2", "3", "7")]
    rows = pd.concat([part[part["method"].isin(OURS)] for part in parts])
    for statistic in STATISTICS:
        leads = {
            f"Scenario {key}, {label(axis, level)}": lead(case, statistic, "default", "paper").mean()
            for (key, axis, level), case in rows.groupby(["scenario", "axis", "level"], sort=False)
        }
        worst = min(leads, key=leads.__getitem__)
        what = f"default minus paper: lowest {statistic} in Scenarios 1 to 3 and 7"
        met = leads[worst] >= -0.005 and not failures(rows)
        yield Check(what, "at least -0.005", f"{leads[worst]:+.4f} ({worst})", met, rows)


def _loadings(frames: Frames, key: str, axis: str, level: str, least: float) -> Iterator[Check]:
    rows = select(frames[key], axis=axis, level=level, method="default")
    mean = rows["Tr_Gamma"].mean()
    what = f"default: Tr_Gamma in Scenario {key}, {label(axis, level)}"
    yield Check(what, f"at least {least}", f"{mean:.4f}", mean >= least and not failures(rows), rows)


def _survives(rows: pd.DataFrame, where: str) -> Iterator[Check]:
    for method in OURS:
        part = select(rows, method=method)
        failed = failures(part)
        yield Check(f"{method}: failures or NaN {where}", "0", f"{failed} of {len(part)}", not failed, part)


def _finds_q(frames: Frames) -> Iterator[Check]:
    levels = ["0.1", "1", "3"]
    for rule in ("SVR, default", "SVR, paper", "auto"):
        rows = select(frames["4"], axis=RANK_TARGET, method=rule)
        shares = [share_correct(select(rows, level=level)) for level in levels]
        what = f"{rule}: finds q = {TRUE_COMPS} at twice Scenario 1's signal, {SIGMA} = {', '.join(levels)}"
        measured = ", ".join(f"{share:.0%}" for share in shares)
        yield Check(what, "at least 90% each", measured, min(shares) >= 0.9, rows)


# Each with the scenarios that it reads.
_CHECKS: list[tuple[set[str], Callable[[Frames], Iterator[Check]]]] = [
    ({"8"}, _reproduces),
    ({"1", "2", "3", "7"}, _keeps_up),
    ({"8"}, lambda frames: _loadings(frames, "8", S2_POISSON, "1", 0.92)),
    ({"1"}, lambda frames: _loadings(frames, "1", SIGMA, "0.7", 0.88)),
    ({"8"}, lambda frames: _survives(select(frames["8"], axis=S3, level="0.8"), "at rho = 0.8")),
    ({"heavy"}, lambda frames: _survives(frames["heavy"], "with heavy tails")),
    ({"4"}, _finds_q),
]


def targets(frames: Frames) -> str:
    body, missing = [], set()
    for needed, checks in _CHECKS:
        missing |= needed - frames.keys()
        for check in checks(frames) if needed <= frames.keys() else ():
            cell = [column for column in ("scenario", "axis", "level", "method") if column in check.rows]
            sizes = check.rows.groupby(cell).size()
            verdict = "met" if check.met else "**missed**"
            if sizes.min() < ENOUGH_RUNS:
                verdict += f", on fewer than {ENOUGH_RUNS} runs"
            body.append([greek(check.what), check.target, check.measured, span(sizes), verdict])
    text = table(["Check", "Target", "Measured", "Runs for each setting", "Verdict"], body)
    if missing:
        text += f"\n\nChecks are left out that need these scenarios: {', '.join(sorted(missing))}."
    return text
