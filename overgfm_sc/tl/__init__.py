"""Tools, which write their results into an AnnData or a MuData."""

from ._annotate import annotate
from ._correct import correct
from ._enrich import enrich
from ._louvain import louvain
from ._merge_clusters import merge_clusters
from ._overgfm import overgfm
from ._programs import programs
from ._project import project

__all__ = ["annotate", "correct", "enrich", "louvain", "merge_clusters", "overgfm", "programs", "project"]
