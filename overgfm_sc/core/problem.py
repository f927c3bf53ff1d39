"""A checked fitting problem: sources, their views and the design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._errors import InputError
from .cells import Cells
from .design import Design
from .open import open_cells
from .parameters import Parameters, spans_of
from .scan import Scan
from .sources import Source, in_memory
from .threads import Pool
from .views import View

#: Data on disk whose fitted columns have fewer non-zeros than this is read only once.
_HOLD_NONZEROS = 2**25


@dataclass(frozen=True, eq=False)
class Problem:
    sources: Sequence[Source]
    #: Of the fitted columns.
    scans: Sequence[Scan]
    #: Offsets are centred and Gaussian features shifted; `origins` undoes both.
    views: Sequence[View]
    design: Design | None
    #: Per view: the mean taken from its offset.
    centres: Sequence[float]

    @classmethod
    def of(
        cls, sources: Sequence[Source], scans: Sequence[Scan], views: Sequence[View], design: Design | None
    ) -> Self:
        centred, centres = [], []
        for view in views:
            found, present = scans[view.source], sources[view.source].locate(0, sources[0].n_cells)[0]
            centres.append(0.0 if view.offset is None else float(view.offset[present].mean()))
            if view.offset is not None:
                view = replace(view, offset=view.offset - centres[-1])
            full = found.nonzero == found.n_present
            if view.family == "gaussian" and view.transform == "identity" and full.any():
                view = replace(view, shift=np.where(full, found.sums / max(found.n_present, 1), 0))
            centred.append(view)
        return cls(sources, scans, centred, design, centres)

    @property
    def n_cells(self) -> int:
        return self.sources[0].n_cells

    @property
    def spans(self) -> list[slice]:
        return spans_of(self.sources[view.source].n_features for view in self.views)

    @property
    def term_variances(self) -> np.ndarray:
        return np.zeros(0) if self.design is None else self.design.variances

    def blank_parameters(self, q: int) -> Parameters:
        """Zeros, but for the weights and a slope of 1 on the offsets."""
        weight = np.concatenate([view.weight * self.varies(view) for view in self.views]).astype(float)
        matrix = np.zeros((len(weight), q + 3 + len(self.term_variances)), np.float32)
        gaussian = [view.family == "gaussian" for view in self.views]
        blank = Parameters(matrix, q, self.spans, gaussian, weight, *np.zeros((2, len(weight))))
        blank.slopes[:] = 1
        return blank

    def metric(self, curvature: np.ndarray) -> np.ndarray:
        """Each row's weight in the distance between cells: its precision, over one view per source."""
        metric = np.zeros(len(curvature))
        for v in self.lead_views():
            view, span = self.views[v], self.spans[v]
            metric[span] = view.weight * self.varies(view) * curvature[span]
        return metric

    def lead_views(self) -> list[int]:
        """The view that speaks for each source: a Gaussian one, unless more features vary in another."""

        def merit(v: int) -> tuple[int, bool]:
            return int(self.varies(self.views[v]).sum()), self.views[v].family == "gaussian"

        own = [[v for v, view in enumerate(self.views) if view.source == s] for s in range(len(self.sources))]
        return [max(views, key=merit) for views in own]

    def varies(self, view: View) -> np.ndarray:
        """Which features carry information in this view."""
        found = self.scans[view.source]
        return (found.low < found.high) & ((view.transform != "binary") | (found.nonzero < found.n_present))

    def origins(self, slopes: np.ndarray) -> np.ndarray:
        """What to add to the fitted intercepts to get those of the data as it was given."""
        parts = zip(self.views, self.centres, self.spans, strict=True)
        return np.concatenate(
            [(0 if v.shift is None else v.shift) - centre * slopes[span] for v, centre, span in parts]
        )

    def max_comps(self) -> int:
        """The most factors that the data can carry."""
        n_varying = sum(
            int(np.any([self.varies(v) for v in self.views if v.source == s], axis=0).sum())
            for s in range(len(self.sources))
        )
        if self.n_cells < 2:
            raise InputError("There is only one cell. Factors describe differences, so pass at least two.")
        if n_varying == 0:
            names = " and ".join(source.name for source in self.sources)
            raise InputError(
                f"No selected feature of {names} varies between cells, so there is nothing to fit. "
                "Check the layer, the views and the choice of features."
            )
        return min(self.n_cells - 1, n_varying)

    def open(self, pool: Pool) -> Cells:
        on_disk = [f for s, f in zip(self.sources, self.scans, strict=True) if not in_memory(s.matrix)]
        hold = sum(found.nonzero.sum() for found in on_disk) < _HOLD_NONZEROS
        design = None if self.design is None else self.design.matrix
        return open_cells(self.sources, self.views, design, pool, hold=hold)
