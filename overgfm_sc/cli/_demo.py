"""`overgfm-sc demo` fits the example data, prints its clusters and draws its gene programs."""

from argparse import Namespace

from anndata import AnnData
from sklearn.manifold import TSNE
from threadpoolctl import threadpool_limits

from .. import datasets, pp, tl
from .._adapter.stored.fit import StoredFit
from ._demo_picture import draw
from ._files.output import atomic, require_format
from ._summary import describe


def run(options: Namespace) -> None:
    require_format(options.output, [".png", ".pdf", ".svg"], "The picture")
    with atomic(options.output) as draft:
        adata = datasets.pbmc()
        print("Fitting blood cells of Zheng et al. (2017).", flush=True)
        tl.overgfm(adata)
        print(describe(StoredFit(adata)), flush=True)
        pp.neighbors(adata)
        tl.louvain(adata)
        tl.programs(adata)
        print(_cluster_table(adata), flush=True)
        # On a busy machine t-SNE's threads wait for one another far longer than so few cells take.
        with threadpool_limits(1, "openmp"):
            adata.obsm["X_tsne"] = TSNE(random_state=0).fit_transform(adata.obsm["X_overgfm"])
        draw(adata).savefig(draft, dpi=110)
    print(f"Wrote {options.output}, which shows gene programs beside principal components.")


def _cluster_table(adata: AnnData) -> str:
    """Return a table of each cluster's size, most active program and commonest published label."""
    activities = adata.obsm["overgfm_programs"]
    lines = ["", f"Cluster  Cells  {'Most active program':<28}Commonest published label"]
    for cluster, labels in adata.obs.groupby("louvain", observed=True)["label"]:
        program = activities.loc[labels.index].mean().idxmax()
        label_shares = labels.value_counts(normalize=True)
        commonest_label = f"{label_shares.index[0]} ({label_shares.iloc[0]:.0%})"
        lines.append(f"{cluster:>7}  {len(labels):>5}  {program:<28}{commonest_label}")
    lines.append("")
    return "\n".join(lines)
