"""Run the timing scenario: one fit at a time, on one thread."""

from dataclasses import replace

import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .measure import COLUMNS, measure
from .peers import MODULES, why_skipped
from .scenarios import Scenario


def run_timing(scenario: Scenario, repeats: int, peer_repeats: int, time_limit: float) -> pd.DataFrame:
    """A peer that takes over `time_limit` seconds is not run again on that axis, whose sizes only grow."""
    first = scenario.cases[0]
    methods = [m for m in first.methods if m not in MODULES or (peer_repeats and not why_skipped(m))]
    rows, too_slow = [], set()
    with threadpool_limits(1):
        # Keep compilation and imports out of the first size.
        small = replace(first.setting, n=60, p=60).draw(0)
        for method in methods:
            measure(method, small, first.setting.n_comps)

        for case in tqdm(scenario.cases, unit="size", disable=None):
            for seed in range(repeats):
                truth = case.setting.draw(seed)
                for method in methods:
                    if method in MODULES and (seed >= peer_repeats or (case.axis, method) in too_slow):
                        continue
                    row = measure(method, truth, case.setting.n_comps)
                    rows.append(row | {"axis": case.axis, "level": case.level, "seed": seed})
                    if row.get("seconds", 0) > time_limit:
                        too_slow.add((case.axis, method))
    return pd.DataFrame(rows, columns=COLUMNS)
