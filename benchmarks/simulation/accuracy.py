"""Run the scenarios that do not measure time, in a pool of single-threaded processes."""

from collections import defaultdict
from collections.abc import Iterable

import pandas as pd
from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import overgfm_sc as og

from .measure import COLUMNS, Row, measure
from .peers import MODULES, why_skipped
from .scenarios import Scenario, Setting

_MOST_DRAWS_PER_RUN = 100


def finite_seeds(setting: Setting, repeats: int) -> list[int]:
    """The first `repeats` seeds whose counts fit in float64."""
    if setting.errors == "normal":
        return list(range(repeats))
    seeds = []
    for seed in range(_MOST_DRAWS_PER_RUN * repeats):
        try:
            setting.draw(seed)
        except og.InputError:
            continue
        seeds.append(seed)
        if len(seeds) == repeats:
            return seeds
    raise RuntimeError(f"Only {len(seeds)} of {_MOST_DRAWS_PER_RUN * repeats} draws are finite in {setting}.")


def _fit_draw(setting: Setting, seed: int, methods: Iterable[str]) -> tuple[Setting, list[Row]]:
    truth = setting.draw(seed)
    return setting, [measure(method, truth, setting.n_comps) | {"seed": seed} for method in methods]


def run_accuracy(
    scenarios: dict[str, Scenario], repeats: int, peer_repeats: int, jobs: int
) -> dict[str, pd.DataFrame]:
    # Scenarios share settings, which are fitted once.
    wanted: dict[Setting, set[str]] = defaultdict(set)
    for scenario in scenarios.values():
        for case in scenario.cases:
            wanted[case.setting] |= set(case.methods)
    tasks = []
    for setting, methods in wanted.items():
        for run, seed in enumerate(finite_seeds(setting, repeats)):
            due = [
                m for m in sorted(methods) if m not in MODULES or (run < peer_repeats and not why_skipped(m))
            ]
            tasks.append(delayed(_fit_draw)(setting, seed, due))

    rows: dict[Setting, list[Row]] = defaultdict(list)
    with threadpool_limits(1), parallel_config("loky", inner_max_num_threads=1):
        results = Parallel(jobs, return_as="generator")(tasks)
        for setting, found in tqdm(results, total=len(tasks), unit="draw", disable=None):
            rows[setting] += found
    return {
        key: pd.DataFrame(
            [
                row | {"axis": case.axis, "level": case.level}
                for case in scenario.cases
                for row in rows[case.setting]
                if row["method"] in case.methods
            ],
            columns=COLUMNS,
        )
        for key, scenario in scenarios.items()
    }
