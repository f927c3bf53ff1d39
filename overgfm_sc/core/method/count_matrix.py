"""What the method is given for each modality, and the views that follow from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.assays import Assay
from ..data.depth import median_depth, size_factors
from ..data.named_views import Scales, needs_size_factors
from ..data.scan import MAX_MAGNITUDE, Scan
from ..data.sources import Source
from ..execution.threads import Pool
from ..linear.absence import Absence
from ..linear.cell_sums import mean_logs


@dataclass(frozen=True, eq=False)
class CountMatrix:
    """One modality, over the features that may be fitted."""

    source: Source
    scan: Scan
    assay: Assay
    #: The names of the views that get loadings, and of those among them that are fitted.
    views: list[str]
    fitted: list[str]
    #: Per cell. None gives every cell the size factor 1.
    depths: np.ndarray | None
    #: False fits every feature in every view.
    choose_genes: bool = True
    #: None leaves it to the data.
    weight: float | None = None
    #: The features that some batches lack, and a mask of those that set the depth if not all do.
    absence: Absence | None = None
    counted: np.ndarray | None = None

    @cached_property
    def size(self) -> np.ndarray | None:
        if self.depths is None or not needs_size_factors(self.views):
            return None
        return size_factors(self.depths, median_depth(self.depths))

    @property
    def varies(self) -> np.ndarray:
        return self.scan.low < self.scan.high

    def scales(self, pool: Pool) -> Scales:
        depth = self.scan.n_present if self.size is None else self.size[self.source.present].sum()
        mean = np.abs(self.scan.sums) / max(depth, 1e-30)
        # As in sctransform, Pearson residuals are capped at sqrt(cells), so that no one cell is a factor.
        ceiling = np.minimum(mean + np.sqrt(self.scan.n_present * mean), MAX_MAGNITUDE)
        common = self.varies if self.counted is None else self.varies & self.counted
        log_centre = mean_logs(self.source, common, pool) if "clr" in self.views else None
        return Scales(self.source.n_features, self.size, log_centre, ceiling.astype(np.float32))
