"""`overgfm-sc demo`."""

from argparse import Namespace
from pathlib import Path

from anndata import AnnData
from sklearn.manifold import TSNE
from threadpoolctl import threadpool_limits

from .. import datasets, pp, tl
from .._adapter.stored.slots import StoredFit
from ._files.output import atomic, require_format
from ._summary import describe


def run(options: Namespace) -> None:
    require_format(options.output, [".png", ".pdf", ".svg"], "The picture")
    with atomic(options.output) as draft:
        adata = datasets.pbmc()
        print("Fitting blood cells of Zheng et al. (2017).", flush=True)
        tl.overgfm(adata)
        print(describe(StoredFit(adata)), flush=True)
        # The default weights come from umap, which can take a minute to compile.
        pp.neighbors(adata, method="gauss")
        tl.louvain(adata)
        print(_clusters(adata), flush=True)
        # On a busy machine t-SNE's threads wait for one another far longer than so few cells take.
        with threadpool_limits(1, "openmp"):
            adata.obsm["X_tsne"] = TSNE(random_state=0).fit_transform(adata.obsm["X_overgfm"])
        _draw(adata, draft)
    print(f"Wrote {options.output}")


def _clusters(adata: AnnData) -> str:
    lines = ["", "Louvain cluster  Cells  Commonest published label"]
    for cluster, labels in adata.obs.groupby("louvain", observed=True)["label"]:
        shares = labels.value_counts(normalize=True)
        lines.append(f"{cluster:>15}  {len(labels):>5}  {shares.index[0]} ({shares.iloc[0]:.0%})")
    return "\n".join([*lines, ""])


def _draw(adata: AnnData, path: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    # Without pyplot no window can open, and no display is needed.
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    titles = {"louvain": "Louvain clusters of the OverGFM factors", "label": "Published labels"}
    for index, (column, title) in enumerate(titles.items(), start=1):
        ax = figure.add_subplot(1, 2, index)
        ax.set_prop_cycle(color=colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)]))  # dark ones first
        for name, rows in adata.obs.groupby(column, observed=True).indices.items():
            x, y = adata.obsm["X_tsne"][rows].T
            ax.scatter(x, y, s=14, linewidths=0, label=name)
        ax.set(title=title, xlabel="t-SNE 1", ylabel="t-SNE 2", xticks=[], yticks=[])
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, markerscale=2, handletextpad=0)
    figure.savefig(path, dpi=130)
