"""The dendrogram of the splits between clusters.

The tree is numbered as a SciPy linkage is. The leaves are the nodes 0 to `n_leaves` - 1. Row k of `children`
holds the two nodes that the node `n_leaves` + k splits into, so the last row is the split of the root.
"""

import numpy as np
from matplotlib.axes import Axes

from .._adapter.accessors import takes_accessors
from .._adapter.modalities import Data, column
from .._adapter.stored.tree import Tree
from ..core.downstream.splits import cut
from ._shared.canvas import BLUE, GREY, PLAIN_TEXT, finish, integer_x_axis, panel, shorten

#: So many of the merged splits are shown by default, for comparison with those that were kept.
_N_MERGED_SHOWN = 10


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
    leaf_of_cells = tree.leaf_of_cells(data)
    if n_clusters is None:
        n_kept_clusters = tree.kept.sum() + 1
        n_clusters = n_kept_clusters + _N_MERGED_SHOWN
    n_branches = int(np.clip(n_clusters, 1, len(tree.leaves)))
    branches = _branches_top_to_bottom(tree.children, n_branches)
    branch_of_cells = cut(tree.children, n_branches)[leaf_of_cells]
    clusters = column(data.obs, key) if key in data.obs.columns else tree.clusters(leaf_of_cells)
    cluster_of_cells = np.asarray(clusters, str)
    labels = [_branch_label(cluster_of_cells[branch_of_cells == branch]) for branch in branches]

    ax = panel(ax, (44, 8 + 1.3 * n_branches))
    _draw_splits(ax, tree, branches)
    ax.yaxis.tick_right()
    ax.set_yticks(range(n_branches), labels, **PLAIN_TEXT)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_xlim(1, n_branches + 1)
    ax.set_ylim(n_branches - 0.5, -0.5)
    integer_x_axis(ax, "Number of clusters")
    (kept_line,) = ax.plot([], [], color=BLUE, label="Kept")
    (merged_line,) = ax.plot([], [], color=GREY, label="Merged")
    ax.legend(
        handles=[kept_line, merged_line], loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False
    )
    return finish(ax, show)


def _shown_splits(children: np.ndarray, n_branches: int) -> range:
    """Return the rows of `children` whose splits give `n_branches` branches. The root's is the last."""
    n_leaves = len(children) + 1
    return range(n_leaves - n_branches, n_leaves - 1)


def _branches_top_to_bottom(children: np.ndarray, n_branches: int) -> list[int]:
    """Return the nodes in which the drawn tree ends, in an order in which no lines cross."""
    n_leaves = len(children) + 1
    root = 2 * n_leaves - 2
    branches = [root]
    for k in reversed(_shown_splits(children, n_branches)):
        # The two children take their parent's place, so that they stay side by side.
        row = branches.index(n_leaves + k)
        branches[row : row + 1] = children[k].tolist()
    return branches


def _branch_label(cluster_of_cells: np.ndarray) -> str:
    """Return the label of the branch that holds these cells. It names their cluster if they share one."""
    name = shorten(cluster_of_cells[0], 25) if len(set(cluster_of_cells)) == 1 else ""
    return f"{name} ({len(cluster_of_cells):,} cells)"


def _draw_splits(ax: Axes, tree: Tree, branches: list[int]) -> None:
    """Draw each split as a bracket that joins its two children, marked with its strength.

    A split's x is the number of clusters once it is made, and its y lies midway between its children.
    """
    n_leaves = len(tree.leaves)
    right_edge = len(branches) + 1.0
    positions = {branch: (right_edge, float(row)) for row, branch in enumerate(branches)}
    white_box = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    # Children come before their parents, so their positions are always known.
    for k in _shown_splits(tree.children, len(branches)):
        upper_child, lower_child = tree.children[k]
        upper_x, upper_y = positions[upper_child]
        lower_x, lower_y = positions[lower_child]
        x = n_leaves - k
        y = (upper_y + lower_y) / 2
        positions[n_leaves + k] = (x, y)
        colour = BLUE if tree.kept[k] else GREY
        ax.plot([upper_x, x, x, lower_x], [upper_y, upper_y, lower_y, lower_y], color=colour)
        ax.text(x, y, f"{tree.strength[k]:.0f}", ha="center", va="center", fontsize="small", bbox=white_box)
