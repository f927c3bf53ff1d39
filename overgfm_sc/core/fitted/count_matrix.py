"""One modality's counts, as a fit or a projection is given them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..data import depth
from ..data.named_views import pca_view_names
from ..data.scan import Scan
from ..data.sources import Source
from ..linear.absence import Absence


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a modality's counts came from. A model keeps it, so that other cells can be read alike."""

    #: The modality's name in a MuData; empty for a plain AnnData.
    name: str = ""
    #: Its type of feature, where several share one AnnData.
    kind: str = ""
    #: The numbers of all the features of that type, with loadings or not. Only a fit's own origin has them.
    features: np.ndarray | None = None
    #: Empty for X, and ".raw" for that.
    layer: str = ""
    check_values: bool = True
    #: What gave the depths: "totals", "column", "array" or "none". Then the column's name.
    depth: str = "none"
    depth_column: str = ""
    #: For "totals": each numbered feature's share of the counts, and NaN if it did not add to the depth.
    count_shares: np.ndarray | None = None
    #: Whether the user kept some features out of the depth.
    has_excluded: bool = False
    #: Format 1 fitted all of an AnnData as one modality, whatever its features' types, controls included.
    ignores_types: bool = False

    @property
    def title(self) -> str:
        """What tells it from the fit's other modalities."""
        return ", ".join(filter(None, (self.name, self.kind)))


@dataclass(frozen=True, eq=False)
class CountMatrix:
    """One modality's cells, over the features that get loadings."""

    source: Source
    scan: Scan
    #: The caller's number for each feature, by which a model knows it. For an AnnData it is the row of var.
    features: np.ndarray
    assay: str
    #: The names of the views that get loadings.
    views: list[str]
    #: Per cell. None gives every cell the size factor 1.
    depths: np.ndarray | None
    origin: Origin = field(default_factory=Origin)
    #: The depth that has the size factor 1, if a fit has set it. None takes the median of these cells.
    unit_depth: float | None = None
    #: The features that some batches lack.
    absence: Absence | None = None
    #: A mask of the features that set the depth, if not all do.
    counted: np.ndarray | None = None
    #: Only for a fit: the views whose likelihoods it maximises. The others are regressed on the factors.
    fitted: list[str] = field(default_factory=list)
    #: Only for a fit: False fits every feature in every view.
    choose_genes: bool = True
    #: Only for a fit: the modality's weight. None leaves it to the data.
    weight: float | None = None

    @cached_property
    def median_depth(self) -> float:
        if self.unit_depth is not None:
            return self.unit_depth
        return 1.0 if self.depths is None else depth.median_depth(self.depths)

    @cached_property
    def size(self) -> np.ndarray | None:
        """Each cell's size factor."""
        return None if self.depths is None else depth.size_factors(self.depths, self.median_depth)

    @property
    def varies(self) -> np.ndarray:
        return self.scan.low < self.scan.high

    @property
    def pca_views(self) -> list[str]:
        """The names of the Gaussian views in which distance is measured, the logs first."""
        return pca_view_names(self.views, self.assay)

    def known_depths(self) -> np.ndarray:
        """Return the depths to store: 0 for a cell without counts, and NaN if it lacks the modality."""
        depths = np.where(self.scan.totals == 0, 0, 1.0 if self.depths is None else self.depths)
        return np.where(self.source.present, depths, np.nan)
