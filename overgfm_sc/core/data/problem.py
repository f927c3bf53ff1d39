"""A checked fitting problem: sources, their views and the design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._errors import InputError
from ..numerics.spans import spans_of
from .design import Design
from .scan import Scan
from .sources import Source
from .views import View


@dataclass(frozen=True, eq=False)
class Centring:
    """Means that are taken from offsets and Gaussian features before a fit, and moved into the intercepts.

    Left in, they would couple the intercepts to the slopes, and could swamp float32.
    """

    #: Per view: the mean of its offset, the means of its features that have no zeros, and its rows.
    offset_means: Sequence[float]
    shifts: Sequence[np.ndarray | None]
    spans: Sequence[slice]

    @classmethod
    def of(cls, sources: Sequence[Source], scans: Sequence[Scan], views: Sequence[View]) -> Self:
        offset_means, shifts, widths = [], [], []
        for view in views:
            found = scans[view.source].take(view.selector)
            present = sources[view.source].locate(0, sources[0].n_cells)[0]
            widths.append(len(found.sums))
            offset_means.append(0.0 if view.offset is None else float(view.offset[present].mean()))
            full = found.nonzero == found.n_present
            shifted = view.family == "gaussian" and view.transform == "identity" and full.any()
            shifts.append(np.where(full, found.sums / max(found.n_present, 1), 0) if shifted else None)
        return cls(offset_means, shifts, spans_of(widths))

    def views(self, views: Sequence[View]) -> list[View]:
        return [
            replace(view, offset=None if view.offset is None else view.offset - mean, shift=shift)
            for view, mean, shift in zip(views, self.offset_means, self.shifts, strict=True)
        ]

    def _origins(self, slopes: np.ndarray) -> np.ndarray:
        parts = zip(self.offset_means, self.shifts, self.spans, strict=True)
        return np.concatenate(
            [(0 if shift is None else shift) - mean * slopes[s] for mean, shift, s in parts]
        )

    def as_given(self, intercepts: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """A solver's intercepts as those of the user's data."""
        return intercepts + self._origins(slopes)

    def centred(self, intercepts: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The inverse of `as_given`."""
        return intercepts - self._origins(slopes)


@dataclass(frozen=True, eq=False)
class Problem:
    sources: Sequence[Source]
    #: Of the fitted columns.
    scans: Sequence[Scan]
    #: Already centred, and so are the intercepts that a solver finds.
    views: Sequence[View]
    design: Design | None
    centring: Centring

    @classmethod
    def of(
        cls, sources: Sequence[Source], scans: Sequence[Scan], views: Sequence[View], design: Design | None
    ) -> Self:
        centring = Centring.of(sources, scans, views)
        return cls(sources, scans, centring.views(views), design, centring)

    def with_views(self, views: Sequence[View]) -> Self:
        return self.of(self.sources, self.scans, views, self.design)

    @property
    def n_cells(self) -> int:
        return self.sources[0].n_cells

    @property
    def spans(self) -> list[slice]:
        return list(self.centring.spans)

    @property
    def gaussian(self) -> list[bool]:
        return [view.family == "gaussian" for view in self.views]

    @property
    def is_complete(self) -> bool:
        """Whether every cell has every view."""
        return all(view.present is None and self.sources[view.source].coverage == 1 for view in self.views)

    @property
    def density(self) -> float:
        """The share of the entries that are not zero, which is itself never quite zero."""
        entries = sum(found.n_present * len(found.nonzero) for found in self.scans)
        return (1 + sum(float(found.nonzero.sum()) for found in self.scans)) / (1 + entries)

    @property
    def term_variances(self) -> np.ndarray:
        return np.zeros(0) if self.design is None else self.design.variances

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
        return [max(views, key=merit) for views in own if views]

    def varies(self, view: View) -> np.ndarray:
        """Which features carry information in this view."""
        found = self.scans[view.source].take(view.selector)
        return (found.low < found.high) & ((view.transform != "binary") | (found.nonzero < found.n_present))

    def max_comps(self) -> int:
        """The most factors that the data can carry."""
        varying = [np.zeros(source.n_features, bool) for source in self.sources]
        for view in self.views:
            varying[view.source][view.selector] |= self.varies(view)
        n_varying = sum(int(own.sum()) for own in varying)
        if self.n_cells < 2:
            raise InputError("There is only one cell. Factors describe differences, so pass at least two.")
        if n_varying == 0:
            names = " and ".join(source.name for source in self.sources)
            raise InputError(
                f"No selected feature of {names} varies between cells, so there is nothing to fit. "
                "Check the layer, the views and the choice of features."
            )
        return min(self.n_cells - 1, n_varying)
