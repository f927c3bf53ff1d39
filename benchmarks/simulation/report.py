"""Write every table and figure of a set of results."""

from pathlib import Path

from . import figures, overview, tables
from .scenarios import SCENARIOS
from .store import Result, stem
from .targets import targets

_TABLES = {
    "accuracy": tables.accuracy,
    "rank": tables.rank,
    "timing": tables.timing,
    "published": tables.published,
}
_FIGURES = {"accuracy": figures.accuracy, "rank": figures.rank, "timing": figures.timing}


def write_report(results: dict[str, Result], folder: Path) -> list[Path]:
    """Returns the files written."""
    pages = {
        "targets": targets({key: result.rows for key, result in results.items()}),
        "wins": overview.wins(results),
        "problems": overview.problems(results),
        "provenance": overview.provenance(results),
    }
    written = []
    for key, result in results.items():
        scenario = SCENARIOS[key]
        parts = _TABLES[scenario.kind](result.rows) + result.notes
        if scenario.cases[0].setting.errors == "t":
            parts.append(tables.finite_draws(result.rows))
        pages[stem(key)] = "\n\n".join(parts)
        if scenario.kind in _FIGURES:
            written.append(folder / f"{stem(key)}.png")
            _FIGURES[scenario.kind](result.rows, written[-1])
    for name, text in pages.items():
        written.append(folder / f"{name}.md")
        written[-1].write_text(text + "\n", encoding="utf-8")
    return written
