"""Switch off each stage and each hand-set number of the embedding in turn, and see what the scores lose."""

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import overgfm_sc as og
from overgfm_sc.core.data.assays import default_views
from overgfm_sc.core.fitted.views import _ceiling
from overgfm_sc.core.linear.noise import Spectrum

from . import real
from .quality import panel
from .quality.methods import Data
from .quality.scores import hide_reads, label_scores
from .reporting import folder_for, parser_for, table, write

GROUPS = {
    **panel.SETS,
    "newer": ["liu rna", "kang8", "kang2", "zhao", "stoeckius"],
    "clusters": [name for name in panel.SETS["clusters"] if name != "liu rna"],
    "unfiltered": ["zheng", "kang", "cao", "han"],
    "reads": ["zheng", "kang", "han", "paul", "merfish"],
}
TITLES = panel.GROUP_TITLES | {
    "newer": "Five more RNA data sets",
    "unfiltered": "600 cells with all their genes",
    "reads": "Deviance of held-out reads",
}
#: A change is not run where it cannot act.
_RNA = [group for group in GROUPS if group != "atac"]


class Change(NamedTuple):
    stage: str
    title: str
    #: What stands in for these names of the package.
    names: Mapping[str, object]
    groups: list[str] = list(GROUPS)  # noqa: RUF012


def _number(stage: str, name: str, value: object, groups: list[str] | None = None) -> Change:
    return Change(stage, f"`{name}` = {value}", {name: value}, groups or list(GROUPS))


def _regressed_counts(assay: Any, scan: Any, **options: Any) -> tuple[list[str], list[str]]:
    """Leave the views of counts out of the fit, so that they are only regressed on the factors."""
    views, fitted = default_views(assay, scan, **options)
    return views, [name for name in fitted if name not in ("counts", "binary")]


def _even_cells(
    cells: Any, regressions: Any, factors: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, ...]:
    pairs, n = zip(cells.problem.views, regressions, strict=True), regressions[0].baseline.n_cells
    total = sum(view.weight @ own.baseline.residual_variance for view, own in pairs)
    return np.full((axes.shape[1], n), 1 / n), np.full(n, total / n)


class _Unshrunk(Spectrum):
    @property
    def kept(self) -> np.ndarray:
        return self.variance


_EMBEDDING = [group for group in GROUPS if group != "reads"]
#: The EM as a whole hardly moves the cells, so its own numbers are judged on fewer groups.
_OF_COUNTS = ["truth", "reads"]
CHANGES = [
    Change("", "Nothing", {}),
    Change("1", "No weights of genes", {"GENE_POWER": 0, "MARKER_POWER": 0}, _RNA),
    _number("1", "GENE_POWER", 1, _RNA),
    _number("1", "MARKER_POWER", 0, _RNA),
    _number("1", "PEAK_POWER", 0, ["atac"]),
    _number("1", "PEAK_POWER", 1, ["atac"]),
    _number("1", "LINEAR_SHARE", 1e-6, _RNA),
    Change("1", "No cap on the linear scale", {"_ceiling": lambda matrix: 1e6 * _ceiling(matrix)}, _RNA),
    Change(
        "1",
        "No slope in depth",
        {"_depth_drift": lambda own: np.zeros(own.values.shape[1] * (own.view.size is not None))},
    ),
    _number("1", "FEWEST_CELLS", 1, ["unfiltered"]),
    _number("1", "LOG_GENES", 1000, _RNA),
    _number("1", "LOG_GENES", 100_000, _RNA),
    _number("1", "CHOSEN_GENES", 300, _RNA),
    _number("1", "PILOT_PASSES", 1),
    Change("1", "No weights of cells", {"cell_weight_rule": lambda _: "none"}),
    Change(
        "1", "No weights of modalities", {"_modality_weights": lambda own, *_: np.ones(len(own))}, ["cite"]
    ),
    _number("1", "PROTEIN_WEIGHT", 1, ["cite"]),
    _number("2", "FEWEST_CELLS_FOR_OWN_NOISE", 0, _RNA),
    _number("2", "KRYLOV_TOL", 1),
    _number("2", "LEARNING_CELLS", (2000, 2000), ["truth", "imaging", "atac"]),
    Change("3", "No EM: counts are regressed on the factors", {"default_views": _regressed_counts}),
    _number("3", "LOG_WEIGHT", 1, _OF_COUNTS),
    _number("3", "LEAST_WEIGHT", 1, _OF_COUNTS),
    _number("3", "WARM_UP", 0, _OF_COUNTS),
    _number("3", "EM_CELLS", 1000, _OF_COUNTS),
    Change("4", "No shrinkage", {"Spectrum": _Unshrunk}, _EMBEDDING),
    Change("4", "The same noise in every cell", {"_of_cells": _even_cells}, _EMBEDDING),
    _number("4", "NOISE_WIDTH", 1, _EMBEDDING),
    _number("4", "MAX_LEVERAGE", 0, _EMBEDDING),
    _number("4", "NOISE_KEPT", 1e-9, _EMBEDDING),
]
#: The rows that the manual shows, in its words.
SUMMARY = {
    "No weights of genes": "Weights of genes",
    "`PEAK_POWER` = 0": "Weights of peaks",
    "No weights of cells": "Weights of cells",
    "No weights of modalities": "Weights of modalities",
    "`LINEAR_SHARE` = 1e-06": "The linear scale",
    "No EM: counts are regressed on the factors": "The count model's EM",
    "No shrinkage": "Shrinking the axes",
}
_LEGEND = """\
Scores are in thousandths: kNN accuracy, or in the last column the share of the deviance that expected counts
explain. The first row is each group's mean, ± half its range over seeds. The others are changes in that mean,
bold if they exceed the range. CITE-seq here includes the small sets.

"""
_SUMMARY_LEGEND = """\
This is how kNN accuracy changes, in thousandths, when one part is switched off. A bold change exceeds the
range over seeds, and a blank was not run.

"""
_KEYS = ["change", "group", "data", "seed"]


def _owners(name: str) -> list[ModuleType]:
    modules = [module for path, module in sys.modules.items() if path.startswith("overgfm_sc.")]
    if not (owners := [module for module in modules if hasattr(module, name)]):
        raise LookupError(f"The package has no {name}.")
    return owners


@contextmanager
def changed(names: Mapping[str, object]) -> Iterator[None]:
    """In every module of the package that has the name."""
    with ExitStack() as stack:
        for name, value in names.items():
            for module in _owners(name):
                stack.enter_context(mock.patch.object(module, name, value))
        yield


@cache
def _load(group: str, name: str) -> Data:
    """An "unfiltered" set is 600 cells with all their genes, of which many are seen once or twice."""
    return real.raw_counts(name, 600, 0) if group == "unfiltered" else panel.load(name)


def _scores(group: str, name: str, seed: int) -> tuple[float, float]:
    data = _load(group, name)
    if group == "reads":
        shown, score = hide_reads(data)
        og.tl.overgfm(shown, random_state=seed, n_jobs=1)
        return score(og.get.denoised(shown, view="counts").to_numpy()), np.nan
    og.tl.overgfm(data, batch_key="batch" if group == "batches" else None, random_state=seed, n_jobs=1)
    found = label_scores(data.obsm["X_overgfm"], data.obs)
    return found["knn"], found["balanced"]


def measure(title: str, seeds: int) -> pd.DataFrame:
    (change,) = (own for own in CHANGES if own.title == title)
    with changed(change.names), warnings.catch_warnings(action="ignore"):
        keys = [
            (group, name, seed) for group in change.groups for name in GROUPS[group] for seed in range(seeds)
        ]
        rows = [(title, *key, *_scores(*key)) for key in keys]
    return pd.DataFrame(rows, columns=[*_KEYS, "score", "balanced"]).set_index(_KEYS).round(4)


def _defaults(change: Change) -> str:
    return ", ".join(str(getattr(_owners(name)[0], name)) for name in change.names if name.isupper())


def report(rows: pd.DataFrame) -> dict[str, str]:
    """In thousandths. A change is bold if it exceeds the range over seeds of both means."""
    by_seed = 1000 * rows["score"].groupby(["change", "group", "seed"]).mean().unstack()
    means, ranges = by_seed.mean(axis=1), by_seed.max(axis=1) - by_seed.min(axis=1)

    def entry(title: str, group: str) -> str:
        if (title, group) not in means:
            return ""
        if title == "Nothing":
            return f"{means[title, group]:.0f} ± {ranges[title, group] / 2:.1f}"
        gain = means[title, group] - means["Nothing", group]
        is_clear = abs(gain) > max(ranges[title, group], ranges["Nothing", group], 1)
        return f"**{round(gain):+d}**" if is_clear else f"{round(gain):+d}".replace("+0", "0")

    body = [
        [own.stage, own.title, _defaults(own), *(entry(own.title, group) for group in GROUPS)]
        for own in CHANGES
    ]
    short = [[text, *(entry(title, group) for group in panel.SETS)] for title, text in SUMMARY.items()]
    return {
        "ablation": _LEGEND
        + table(["Stage", "Change", "Default", *(TITLES[group] for group in GROUPS)], body),
        "ablation_summary": _SUMMARY_LEGEND + table(["Without", *panel.GROUP_TITLES.values()], short),
    }


def main() -> None:
    parser, titles = parser_for("ablation", __doc__), [change.title for change in CHANGES]
    parser.add_argument("--only", nargs="*", default=[""], help="the changes whose titles hold these texts")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--jobs", type=int, default=-1, help="processes")
    options = parser.parse_args()
    path = folder_for(options.publish) / "ablation.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = pd.read_csv(path, index_col=_KEYS) if path.exists() else None
    chosen = [title for title in titles if any(text in title for text in options.only)]
    runs = Parallel(options.jobs, return_as="generator")(
        delayed(measure)(own, options.seeds) for own in chosen
    )
    for title, new in zip(chosen, runs, strict=True):
        rows = new if rows is None else pd.concat([rows.query("change in @titles and change != @title"), new])
        rows.to_csv(path)
        print(f"measured: {title}", flush=True)
    for name, text in report(rows).items():
        write(name, text, publish=options.publish)


if __name__ == "__main__":
    from benchmarks import ablation  # under its own name, which other processes can import

    ablation.main()
