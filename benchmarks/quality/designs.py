"""Batches as studies have them: many samples, time courses, and one answer for every seed."""

import warnings
from functools import partial
from importlib.util import find_spec

import anndata as ad
import numpy as np

import overgfm_sc as og

from .. import real, yardstick
from ..reporting import table
from . import panel, trajectory
from .methods import harmony, overgfm
from .scores import label_scores

N_SEEDS = 8
#: Harmony runs on both, and the better is shown.
_STARTS = "pca", "pca_scaled"


def with_samples(adata: ad.AnnData, n_samples: int) -> ad.AnnData:
    """Each batch is split at random. Where there is no obs["study"], each batch is one."""
    adata.obs["study"] = adata.obs.get("study", adata.obs["batch"])
    parts = np.random.default_rng(60).integers(n_samples // adata.obs["batch"].nunique(), size=adata.n_obs)
    adata.obs["sample"] = adata.obs["batch"].astype(str) + "_" + parts.astype(str)
    return adata


def with_days(adata: ad.AnnData, n_days: int) -> ad.AnnData:
    """A cell's day is its obs["time"], blurred by a third of a day. Days have no technical effect."""
    blurred = adata.obs["time"] * n_days + np.random.default_rng(0).normal(0, 1 / 3, adata.n_obs)
    adata.obs["day"] = np.clip(blurred, 0, n_days - 1).astype(int)
    return adata


def _samples() -> str:
    keys, rows = (["batch"], ["study", "sample"], ["sample"]), []
    for name in ("pancreas", "kang", "rnamix", "wu"):
        adata = with_samples(panel.load(name), 60)
        methods = {"OverGFM": [[overgfm(adata, batch_key=key)] for key in keys]}
        if find_spec("harmonypy"):
            methods["Harmony"] = [[harmony(adata, kind, key) for kind in _STARTS] for key in keys]
        score = partial(yardstick.mixing, labels=adata.obs["label"], batches=adata.obs["study"])
        for method, found in methods.items():
            rows.append([real.title(name), method, *(f"{max(map(score, own)):.2f}" for own in found)])
    return table(
        ["Mixing of the studies", "Method", "Given the batch", "Study and sample", "The sample alone"], rows
    )


def _seeds() -> str:
    rows = []
    for name in panel.SETS["batches"]:
        adata = panel.load(name)
        adata.obs["half"] = half = np.random.default_rng(0).integers(2, size=adata.n_obs)
        given, made_up = (
            [overgfm(adata, batch_key=key, random_state=seed) for seed in range(N_SEEDS)]
            for key in ("batch", "half")
        )
        mixing = [label_scores(own, adata.obs, mixing=True)["mixing"] for own in given]
        same = max((half[yardstick.neighbours(own)] == half[:, None]).mean() for own in made_up)
        rows.append([real.title(name), f"{np.ptp(mixing):.3f}", f"{same:.3f}"])
    return table(
        [
            f"Over {N_SEEDS} seeds",
            "Range of mixing",
            "Two made-up batches: share of neighbours from the same one",
        ],
        rows,
    )


def _days() -> str:
    adata, rows = with_days(trajectory.simulate(3000, 4000, 2000), 5), []
    methods = {"No correction": [overgfm(adata)], "OverGFM": [overgfm(adata, batch_key="day")]}
    if find_spec("harmonypy"):
        methods["Harmony"] = [harmony(adata, kind, ["day"]) for kind in _STARTS]
    for method, found in methods.items():
        order = max(trajectory.curve_scores(own, adata.obs["time"].to_numpy())[1] for own in found)
        rows.append([method, f"{order:.3f}"])
    return table(["Five days as batches", "Correlation with time"], rows)


def designs() -> list[str]:
    with warnings.catch_warnings(action="ignore", category=og.OverGFMWarning):
        return [_samples(), _seeds(), _days()]
