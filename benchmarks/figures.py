"""Draw the manual's figures, from the published tables, from real cells and from the pages' own code."""

from contextlib import chdir
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc

import overgfm_sc as og
from overgfm_sc import cli

from . import examples, real
from .quality import panel
from .quality.methods import PCAS, overgfm
from .quality.scores import label_scores
from .reporting import ROOT, folder_for, read_tables

FOLDER = ROOT / "docs" / "_static"
RED, GREY = "#c8453c", "#555555"


def quality() -> plt.Figure:
    """Each data set's best peer is shown, so no one peer does as well as the grey dots."""
    scores = panel.stored(publish=True)["value"].xs("knn", level="score")
    figure, axes = plt.subplots(3, 2, figsize=(11.5, 7.4), layout="constrained")
    for ax, (group, title) in zip(axes.ravel(), panel.GROUP_TITLES.items(), strict=True):
        grid = scores[group].unstack().loc[panel.SETS[group]]
        ours = grid.pop(panel.OURS)
        peers, rows = grid.drop(columns=grid.filter(like="our genes").columns), np.arange(len(grid))
        best = peers.max(axis=1)
        ax.hlines(rows, best, ours, color="#cccccc", linewidth=3, zorder=1)
        ax.scatter(
            best, rows, 90, facecolor="white", edgecolor=GREY, label="The best usual method on that data set"
        )
        ax.scatter(ours, rows, 36, RED, label="OverGFM, one call")
        for row, name, left in zip(rows, peers.idxmax(axis=1), np.minimum(best, ours), strict=True):
            ax.annotate(
                name,
                (left, row),
                (-9, 0),
                textcoords="offset points",
                ha="right",
                va="center",
                color=GREY,
                size=8,
            )
        ax.set(
            xlim=(0.45, 1.02),
            ylim=(len(rows) - 0.4, -0.6),
            yticks=rows,
            yticklabels=[real.title(name) for name in grid.index],
        )
        ax.set_title(title, loc="left", size=11)
        ax.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("kNN accuracy", size=10)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False, reverse=True
    )
    return figure


def time_against_cells() -> plt.Figure:
    (measured,) = read_tables(folder_for(True) / "speed" / "cells.md")
    cells, columns = measured.index.str.replace(",", "").astype(float), measured.to_numpy(float).T
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.3), layout="constrained")
    for k, (ax, label) in enumerate(zip(axes, ("Seconds", "Peak memory, GB"), strict=True)):
        ax.plot(cells, columns[k], "o-", color=RED, label="OverGFM, from a file")
        ax.plot(
            cells,
            columns[k + 2],
            "o-",
            color=GREY,
            markerfacecolor="white",
            label="scanpy's fastest scaled PCA",
        )
        ax.set(xscale="log", xlabel="Cells, on 2,000 genes", ylabel=label, ylim=(0, None))
        ax.set_xticks(cells, [f"{n:,.0f}" for n in cells])
        ax.minorticks_off()
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False)
    return figure


def beside_pca() -> plt.Figure:
    """Zheng's T cells, from embeddings of all its cells. No other kind of PCA does better on those."""
    adata = real.raw_counts("zheng")
    labels = adata.obs["label"].astype(str)
    shown = labels.str.match("CD[48]").to_numpy()
    figure, axes = plt.subplots(1, 2, figsize=(10.5, 4), layout="constrained")
    for ax, (name, method) in zip(axes, (("PCA", PCAS["PCA"]), ("OverGFM", overgfm)), strict=True):
        embedding = method(adata.copy())
        cells = sc.AnnData(np.asarray(embedding[shown]))
        sc.pp.neighbors(cells)
        sc.tl.umap(cells)
        kinds, order = pd.Categorical(labels[shown]), np.random.default_rng(0).permutation(shown.sum())
        dots = ax.scatter(
            *cells.obsm["X_umap"][order].T, 9, kinds.codes[order], cmap="tab10", vmin=0, vmax=10, lw=0
        )
        right = label_scores(embedding[shown], adata.obs[shown])["knn"]
        ax.set(title=f"{name}: kNN accuracy {right:.0%}", xticks=[], yticks=[])
        ax.spines[:].set_color("#cccccc")
    figure.legend(dots.legend_elements()[0], kinds.categories, loc="outside right center", frameon=False)
    return figure


def cluster_tree() -> plt.Figure:
    adata = og.tl.overgfm(real.raw_counts("kang"), batch_key="batch", copy=True)
    sc.pp.neighbors(adata, use_rep="X_overgfm")
    og.tl.louvain(adata, "auto")
    sc.tl.umap(adata)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained", width_ratios=(2, 3))
    sc.pl.umap(adata, color="louvain", legend_loc="on data", title="", frameon=False, ax=left, show=False)
    og.pl.cluster_tree(adata, ax=right, show=False)
    right.spines[["top", "right"]].set_visible(False)
    return figure


def counts() -> plt.Figure:
    """A gene that interferon raises in all cells, and one that it raises in monocytes."""
    adata = og.tl.overgfm(real.raw_counts("kang"), batch_key="batch", copy=True)
    og.tl.correct(adata)
    genes, types = ["ISG15", "CCL8"], ["CD4 Naive T", "B", "NK", "CD14 Mono"]
    totals = np.asarray(adata.X.sum(axis=1))
    versions = {
        "Counts": adata[:, genes].to_df() / totals * np.median(totals),
        "Expected, with the treatment kept": og.get.denoised(adata, genes, keep_effects=True),
        "Corrected counts": adata[:, genes].to_df("overgfm_corrected") / totals * np.median(totals),
    }
    figure, axes = plt.subplots(2, 3, figsize=(11, 4.6), layout="constrained", sharex=True, sharey="row")
    rng, place = np.random.default_rng(0), pd.Index(types).get_indexer(adata.obs["label"])
    for row, gene in zip(axes, genes, strict=True):
        for ax, (title, values) in zip(row, versions.items(), strict=True):
            for batch, name, colour, side in (
                ("CTRL", "Control", GREY, -0.2),
                ("STIM", "Interferon", RED, 0.2),
            ):
                own = (place >= 0) & (adata.obs["batch"] == batch).to_numpy()
                x = place[own] + side + rng.uniform(-0.14, 0.14, own.sum())
                ax.scatter(x, np.log1p(values[gene][own]), 5, colour, lw=0, alpha=0.6, label=name)
            ax.set(title=title if gene == genes[0] else "", xticks=range(len(types)), xticklabels=types)
            ax.spines[["top", "right"]].set_visible(False)
        row[0].set_ylabel(f"{gene}, log1p")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False, markerscale=3
    )
    return figure


def _last_drawn(page: str, blocks: slice = slice(None), **names: object) -> plt.Figure:
    exec("".join(examples.blocks(ROOT / "docs" / page)[blocks]), names)
    return plt.gcf()


def conditions() -> plt.Figure:
    """The page's code for the response, with real cells in place of its made-up design."""
    adata = real.read("kang2")
    adata.var_names = adata.var_names.str.replace(r"_ENSG\d+", "", regex=True)
    adata.var_names_make_unique()
    return _last_drawn("conditions.md", slice(2, 3), adata=adata, og=og)


def query() -> plt.Figure:
    return _last_drawn("query.md")


def multiome() -> plt.Figure:
    with TemporaryDirectory() as folder, chdir(folder):
        examples.write_multiome(8000)
        figure = _last_drawn("multiome.md")
    figure.set_size_inches(9, 3)
    return figure


if __name__ == "__main__":
    plt.switch_backend("agg")
    sc.settings.autoshow = False
    cli.main(["demo", "-o", str(FOLDER / "demo.png")])
    for draw in (quality, time_against_cells, beside_pca, cluster_tree, counts, conditions, query, multiome):
        draw().savefig(FOLDER / f"{draw.__name__}.png", dpi=110, bbox_inches="tight")
        plt.close("all")
