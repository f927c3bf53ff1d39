"""What the benchmarks share: where data and results live, and how tables are written."""

import argparse
import os
import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import pandas as pd
from joblib import cpu_count

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("OVERGFM_SHARED", ROOT.parent / "shared")) / "data"
RAW = ROOT / "benchmarks" / "results"
TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines
    )


def with_mean(rows: Mapping[str, Mapping[str, float]], digits: int, score: str = "Data") -> str:
    """A table with a row for each data set, and their mean."""
    frame = pd.DataFrame(rows).T.round(digits)
    frame.loc["Mean"] = frame.mean()
    return table(
        [score, *frame], [[name, *(f"{own:.{digits}f}" for own in row)] for name, row in frame.iterrows()]
    )


def read_tables(path: Path) -> list[pd.DataFrame]:
    """The tables of a Markdown file, as text, with the first column as the index."""
    found = []
    for block in TABLE.findall(path.read_text("utf-8")):
        header, _, *rows = (
            [cell.strip(" *") for cell in line.split("|")[1:-1]] for line in block.splitlines()
        )
        found.append(
            pd.DataFrame(
                [row[1:] for row in rows], pd.Index([row[0] for row in rows], name=header[0]), header[1:]
            )
        )
    return found


def scores_in(cells: pd.DataFrame) -> pd.DataFrame:
    """Each cell's score as it is printed, without bold type or a spread."""
    return cells.apply(lambda column: column.str.extract(r"([\d.]+)")[0])


def machine(packages: Sequence[str] = ("numpy", "numba", "scanpy")) -> str:
    """The processor, and the versions of Python and of those `packages` that are installed."""
    cpu, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    cpu = names[0].partition(":")[2].strip() if names else cpu
    parts = [f"{cpu} with {cpu_count()} cores", f"Python {platform.python_version()}"]
    for package in packages:
        try:
            parts.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            continue
    return ", ".join(parts)


def parser_for(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    parser.add_argument("--publish", action="store_true", help="rewrite the tables under docs/results")
    return parser


def folder_for(publish: bool) -> Path:
    return ROOT / "docs" / "results" if publish else RAW


def write(name: str, *paragraphs: str, publish: bool) -> None:
    """Print a table and save it, for the manual if `publish`."""
    path = folder_for(publish) / f"{name}.md"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n\n".join(paragraphs) + "\n", encoding="utf-8")
    print(f"\n{name}", *paragraphs, sep="\n\n", flush=True)
