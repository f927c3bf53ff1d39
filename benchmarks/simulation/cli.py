"""Run the paper's simulation study, and write its tables and figures."""

import argparse
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd
from joblib import cpu_count

from .accuracy import run_accuracy
from .peers import MODULES, why_skipped
from .report import write_report
from .scenarios import SCENARIOS
from .store import Result, describe_machine, load, save
from .timing import run_timing

_ROOT = Path(__file__).parents[2]
DOCS = _ROOT / "docs" / "results" / "simulation"
_PROGRAM = "python -m benchmarks.simulation"


def _at_least(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be {least} or more")
        return int(text)

    return count


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=_PROGRAM, description=__doc__)
    add = parser.add_argument
    add("--repeats", type=_at_least(1), default=20, help="runs for each setting (20; the paper has 200)")
    add("--peer-repeats", type=_at_least(0), default=2, help="most runs of another package (2; 0 skips them)")
    add("--timing-repeats", type=_at_least(1), default=2, help="most runs for each size of Scenario 6 (2)")
    add("--time-limit", type=float, default=5, help="seconds after which a peer leaves Scenario 6 (5)")
    add(
        "--only",
        nargs="*",
        choices=list(SCENARIOS),
        default=None,
        help="run these and keep the earlier results of the rest; with no names, only redraw",
    )
    add("--jobs", type=_at_least(1), default=cpu_count(), help="processes (one for each core)")
    add(
        "--out",
        type=Path,
        default=_ROOT / "benchmarks" / "results" / "simulation",
        help="folder of raw results, tables and figures (benchmarks/results/simulation)",
    )
    add("--publish", action="store_true", help="copy the tables and figures to docs/results/simulation")
    return parser


def _command(args: argparse.Namespace) -> str:
    """The options that shape the results, which leaves out local paths."""
    return (
        f"{_PROGRAM} --repeats {args.repeats} --peer-repeats {args.peer_repeats} "
        f"--timing-repeats {args.timing_repeats} --time-limit {args.time_limit:g}"
    )


def _keep(key: str, rows: pd.DataFrame, args: argparse.Namespace) -> None:
    scenario, notes = SCENARIOS[key], []
    for peer in (peer for peer in MODULES if any(peer in case.methods for case in scenario.cases)):
        if reason := why_skipped(peer) if args.peer_repeats else "`--peer-repeats` is 0":
            notes.append(f"{peer} was skipped: {reason}.")
            print(f"{scenario.name}: {notes[-1]}")
        elif scenario.kind == "timing":
            notes.append(
                f"{peer} is not run again, or on larger data, once a fit takes {args.time_limit:g} s."
            )
    save(args.out, key, Result(rows, _command(args), describe_machine(), notes))


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    chosen = {key: scenario for key, scenario in SCENARIOS.items() if args.only is None or key in args.only}
    args.out.mkdir(parents=True, exist_ok=True)

    if untimed := {key: scenario for key, scenario in chosen.items() if scenario.kind != "timing"}:
        for key, rows in run_accuracy(untimed, args.repeats, args.peer_repeats, args.jobs).items():
            _keep(key, rows, args)
    for key in chosen.keys() - untimed.keys():
        repeats = min(args.repeats, args.timing_repeats)
        _keep(key, run_timing(chosen[key], repeats, args.peer_repeats, args.time_limit), args)

    if not (results := load(args.out)):
        parser.error(f"{args.out} holds no results to redraw. Name a scenario after --only, or leave it out.")
    written = write_report(results, args.out)
    if args.publish and args.out.resolve() != DOCS.resolve():
        DOCS.mkdir(parents=True, exist_ok=True)
        for path in written:
            shutil.copy(path, DOCS)
    print((args.out / "targets.md").read_text(encoding="utf-8"))
    print(f"The tables and figures are in {args.out}.")
