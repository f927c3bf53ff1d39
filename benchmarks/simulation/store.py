"""Raw results on disk, one pair of files a scenario, so that a partial run keeps the others."""

import json
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..reporting import machine
from .scenarios import SCENARIOS


class Result(NamedTuple):
    rows: pd.DataFrame
    command: str
    machine: str
    notes: list[str]


def describe_machine() -> str:
    return machine(("overgfm-sc", "numpy", "prince", "pyPLNmodels", "glmpca"))


def stem(key: str) -> str:
    return f"scenario_{key}"


def save(folder: Path, key: str, result: Result) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    about = result._asdict()
    about.pop("rows").to_csv(folder / f"{stem(key)}.csv", index=False)
    (folder / f"{stem(key)}.json").write_text(json.dumps(about, indent=1))


def load(folder: Path) -> dict[str, Result]:
    results = {}
    for key in SCENARIOS:
        if (path := folder / f"{stem(key)}.csv").exists():
            rows = pd.read_csv(path, dtype={"level": str, "error": str, "warning": str})
            about = json.loads(path.with_suffix(".json").read_text())
            results[key] = Result(rows.fillna({"error": "", "warning": ""}), **about)
    return results
