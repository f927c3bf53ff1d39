"""Every method on every data set. Scores are kept, so that slow peers need not be run again."""

import json
import time
from collections.abc import Callable, Sequence

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from threadpoolctl import threadpool_limits

from .. import real, yardstick
from ..atlas import atlas
from ..reporting import RAW, machine, table
from .methods import OURS, PCAS, PEER_NAMES, PEERS, Method, overgfm

_KEPT = RAW / "quality"
#: Average cells that are pooled with a cell's neighbours, whose reads alone are too few.
_PRIOR_CELLS = 15

DATA_SETS: dict[str, Callable[[], ad.AnnData]] = {
    **{name: lambda name=name: real.load(name) for name in [*real.FILES, *real.MULTIMODAL]},
    **{f"{name} / 5": lambda name=name: real.thin(real.load(name), 0.2) for name in ("zheng", "kang", "han")},
    "zheng, rare NK": lambda: real.with_rare_type(real.load("zheng"), "CD56+ NK"),
    "kang, rare CD16": lambda: real.with_rare_type(real.load("kang"), "CD16 Mono"),
    "simulated, deep": lambda: yardstick.prepare(atlas(4000, 600, density=0.5, subtlety=0.6)),
}


def held_out_gain(embedding: np.ndarray, adata: ad.AnnData) -> float:
    """How much better than the average cell a cell's neighbours predict reads that no method saw.

    Those are the genes that were not selected, or else the other modality. In millinats per read.
    """
    unseen = (
        adata.obsm["other"] if "other" in adata.obsm else adata.X[:, ~adata.var["highly_variable"].to_numpy()]
    )
    unseen, nearest = sparse.csr_array(unseen).astype(float), yardstick.neighbours(embedding)
    if unseen.nnz == 0:
        return np.nan
    totals, average, gain = unseen.sum(axis=1), unseen.mean(axis=0), 0.0
    for cell, own in enumerate(nearest):
        reads = unseen[[cell]]
        pooled = unseen[own].sum(axis=0)[reads.indices] + _PRIOR_CELLS * average[reads.indices]
        predicted = pooled / (totals[own].sum() + _PRIOR_CELLS * totals.mean())
        gain += reads.data @ np.log(predicted * totals.mean() / average[reads.indices])
    return 1000 * gain / totals.sum()


def _measure(adata: ad.AnnData, name: str, method: Method) -> dict[str, float]:
    with threadpool_limits(1):
        started = time.process_time()
        embedding = method(adata, n_jobs=1) if name in OURS else method(adata)
        seconds = time.process_time() - started
        scored = (adata.obs["label"] != real.UNLABELLED).to_numpy()
        scores = yardstick.score(embedding[scored], adata.obs["label"][scored])
        return {**scores, "held_out": held_out_gain(embedding, adata), "seconds": seconds}


def run(data_sets: Sequence[str], methods: dict[str, Method]) -> None:
    overgfm(atlas(300, 100), 5)  # compile
    _KEPT.mkdir(parents=True, exist_ok=True)
    for data_name in data_sets:
        adata = DATA_SETS[data_name]()
        for name, method in methods.items():
            if name in OURS and name != "OverGFM" and data_name not in real.MAIN:
                continue
            row = {"data": data_name, "method": name, **_measure(adata, name, method)}
            (_KEPT / f"{data_name} {name}.json".replace("/", "by")).write_text(json.dumps(row))
            print(row, flush=True)


def report() -> list[str]:
    rows = pd.DataFrame([json.loads(path.read_text()) for path in _KEPT.glob("*.json")]).set_index(
        ["data", "method"]
    )
    methods = [name for name in [*OURS, *PCAS, *PEER_NAMES] if name in rows.index.levels[1]]
    titles = {
        "knn": ("kNN accuracy", 3),
        "knn_balanced": ("Balanced kNN accuracy", 3),
        "ari": ("ARI", 3),
        "held_out": ("Held-out gain", 1),
        "seconds": ("CPU seconds, one thread", 1),
    }
    tables = []
    for measure, (title, digits) in titles.items():
        grid = rows[measure].unstack().reindex(index=list(DATA_SETS), columns=methods)
        grid = pd.concat(
            [grid.loc[list(real.MAIN)].mean(skipna=False).to_frame("mean of the first four").T, grid]
        )
        body = []
        for name, values in grid.dropna(how="all").iterrows():
            best = (values.min() if measure == "seconds" else values.max()).round(digits)
            shown = ["" if np.isnan(v) else f"{v:.{digits}f}" for v in values]
            body.append([name, *(f"**{text}**" if text and float(text) == best else text for text in shown)])
        tables.append(table([title, *methods], body))
    packages = "numpy", "numba", "scanpy", "scvi-tools", "pyPLNmodels", "mofapy2"
    return [*tables, f"One run each; the best in bold; a blank was not run. {machine(packages)}."]


def installed() -> dict[str, Method]:
    return {**OURS, **PCAS, **PEERS}
