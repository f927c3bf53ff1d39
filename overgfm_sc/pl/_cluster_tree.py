"""`pl.cluster_tree`."""

import numpy as np
from matplotlib.axes import Axes

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data, column
from .._adapter.stored.tree import Tree
from ..core.downstream.splits import cut
from ._shared.canvas import BLUE, GREY, PLAIN, count_along_x, finish, panel, shorten


def _top_to_bottom(children: np.ndarray, n_shown: int) -> list[int]:
    """The nodes that the last `n_shown` - 1 splits leave, in an order in which no lines cross."""
    n_leaves, nodes = len(children) + 1, [2 * len(children)]
    for k in range(len(children) - 1, n_leaves - n_shown - 1, -1):
        nodes[(at := nodes.index(n_leaves + k)) : at + 1] = children[k].tolist()
    return nodes


@takes_accessors
def cluster_tree(
    data: Data,
    *,
    n_clusters: int | None = None,
    key: str = "louvain",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the splits that were kept, and the strongest of those that were merged.

    Each split is marked with its strength in standard errors, and stands at the number of clusters that
    :func:`overgfm_sc.get.clusters` needs to make it. Each branch ends in its cluster and its number of cells.

    Parameters
    ----------
    data
        An object clustered by ``og.tl.louvain(data, "auto")`` or :func:`overgfm_sc.tl.merge_clusters`.
    n_clusters
        How many branches to show; by default ten more than were kept.
    key
        The clustering's `key_added`.
    ax
        The axes to draw into; by default those of a new figure.
    show
        Show the figure; by default as ``scanpy.settings.autoshow`` says.

    Returns
    -------
    The axes, or None if the figure is shown.
    """
    tree = Tree.read(data, key)
    leaves, n_leaves = tree.leaf_of_cells(data), len(tree.leaves)
    n_shown = int(np.clip(tree.kept.sum() + 11 if n_clusters is None else n_clusters, 1, n_leaves))
    nodes, owners = _top_to_bottom(tree.children, n_shown), cut(tree.children, n_shown)[leaves]
    places = {node: (n_shown + 1.0, float(row)) for row, node in enumerate(nodes)}

    ax = panel(ax, (44, 8 + 1.3 * n_shown))
    for k in range(n_leaves - n_shown, n_leaves - 1):
        (left, top), (right, bottom) = (places[child] for child in tree.children[k])
        x, y = places[n_leaves + k] = n_leaves - k, (top + bottom) / 2
        ax.plot([left, x, x, right], [top, top, bottom, bottom], color=BLUE if tree.kept[k] else GREY)
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
        ax.text(x, y, f"{tree.strength[k]:.0f}", ha="center", va="center", fontsize="small", bbox=box)
    names = np.asarray(column(data.obs, key) if key in data.obs.columns else tree.clusters(leaves), str)
    labels = [(names[owners == node], np.sum(owners == node)) for node in nodes]
    ax.yaxis.tick_right()
    ax.set_yticks(
        range(n_shown),
        [f"{shorten(own[0], 25) if len(set(own)) == 1 else ''} ({n:,} cells)" for own, n in labels],
        **PLAIN,
    )
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set(xlim=(1, n_shown + 1), ylim=(n_shown - 0.5, -0.5))
    count_along_x(ax, "Number of clusters")
    handles = [
        ax.plot([], [], color=colour, label=label)[0] for colour, label in ((BLUE, "Kept"), (GREY, "Merged"))
    ]
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return finish(ax, show)
