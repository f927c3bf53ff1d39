"""Each scenario's figure."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from .markdown import greek
from .methods import ESTIMATORS, RULES
from .scenarios import TRUE_COMPS
from .summary import STATISTICS, methods_in, select

# The Okabe-Ito colours, with a marker each so that no reader depends on colour.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#777777", "#CC79A7", "#E69F00", "#000000", "#56B4E9"]
_STYLES = {
    method: {"color": colour, "marker": marker}
    for methods in (ESTIMATORS, RULES)
    for method, colour, marker in zip(methods, _COLOURS, "os^vDPX*", strict=False)
}


def _canvas(rows: int, columns: int, height: float = 2.7) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(8.5, height * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _draw(ax: Axes, rows: pd.DataFrame, column: str, to_scale: bool = False) -> None:
    axis, levels, methods = rows["axis"].iloc[0], rows["level"].unique(), methods_in(rows)
    ticks = np.array(levels, dtype=float) if to_scale else np.arange(len(levels))
    ordered = axis != "types"
    for k, method in enumerate(methods):
        values = select(rows, method=method).groupby("level")[column]
        means = values.mean().reindex(levels)
        # Side by side, so that methods that tie stay visible.
        shift = 0 if to_scale else (k - (len(methods) - 1) / 2) * (0.035 if ordered else 0.09)
        line = "-" if ordered else ""
        ax.plot(
            ticks + shift, means, linestyle=line, linewidth=1.2, markersize=5, label=method, **_STYLES[method]
        )
        # A mean of fewer draws, through failures or a cap, does not compare with the others.
        fewer = (values.count().reindex(levels) < rows.groupby("level")["seed"].nunique()[levels]).to_numpy()
        ax.plot((ticks + shift)[fewer], means[fewer], linestyle="", mfc="white", ms=5, **_STYLES[method])
    if to_scale:
        ax.set(xscale="log", yscale="log")
        ax.minorticks_off()
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.set_xticks(ticks, [level.replace(" + ", "\n+ ") for level in levels])
    title, _, name = axis.rpartition(": ")
    ax.set_title(title, fontsize=10)
    ax.set_xlabel(greek(name) if ordered else "")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.92")


def _save(figure: Figure, path: Path) -> None:
    handles = {line.get_label(): line for ax in figure.axes for line in ax.get_legend_handles_labels()[0]}
    figure.legend(
        handles.values(),
        handles,
        loc="outside upper center",
        ncols=len(handles),
        frameon=False,
        fontsize=9,
        columnspacing=1.2,
    )
    figure.savefig(path, dpi=90)


def accuracy(rows: pd.DataFrame, path: Path) -> None:
    axes = rows["axis"].unique()
    # The names of the types need the full width.
    figure, panels = _canvas(2, 1) if axes[0] == "types" else _canvas(len(axes), 2)
    for ax, (axis, statistic) in zip(panels.flat, ((a, s) for a in axes for s in STATISTICS), strict=True):
        _draw(ax, select(rows, axis=axis), statistic)
        ax.set_ylabel(statistic)
    _save(figure, path)


def rank(rows: pd.DataFrame, path: Path) -> None:
    rows = rows.assign(correct=rows["q"] == TRUE_COMPS)
    figure, panels = _canvas(rows["axis"].nunique() // 2, 2, height=2.3)
    for ax, axis in zip(panels.flat, rows["axis"].unique(), strict=True):
        _draw(ax, select(rows, axis=axis), "correct")
        ax.set(ylim=(-0.05, 1.05), ylabel=f"runs that chose q = {TRUE_COMPS}")
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    _save(figure, path)


def timing(rows: pd.DataFrame, path: Path) -> None:
    figure, panels = _canvas(1, 2)
    panels[0, 1].sharey(panels[0, 0])
    for ax, axis in zip(panels.flat, rows["axis"].unique(), strict=True):
        _draw(ax, select(rows, axis=axis), "seconds", to_scale=True)
        ax.set_ylabel("seconds")
    _save(figure, path)
