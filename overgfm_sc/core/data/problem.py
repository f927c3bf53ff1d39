"""A checked fitting problem: sources, their views and the design."""

from collections import Counter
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


def _shift(view: View, scan: Scan) -> np.ndarray | None:
    """Return the means of an untransformed Gaussian view's features that have no zeros, if there are any."""
    is_dense = scan.nonzero == scan.n_present
    if view.family != "gaussian" or view.transform != "identity" or not is_dense.any():
        return None
    return np.where(is_dense, scan.sums / max(scan.n_present, 1), 0)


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
        offset_means = []
        shifts = []
        widths = []
        for view in views:
            scan = scans[view.source].take(view.selector)
            present, _ = sources[view.source].locate(0, sources[0].n_cells)
            offset_means.append(0.0 if view.offset is None else float(view.offset[present].mean()))
            shifts.append(_shift(view, scan))
            widths.append(len(scan.sums))
        return cls(offset_means, shifts, spans_of(widths))

    def views(self, views: Sequence[View]) -> list[View]:
        """Return the views with these means taken out."""
        return [
            replace(view, offset=None if view.offset is None else view.offset - mean, shift=shift)
            for view, mean, shift in zip(views, self.offset_means, self.shifts, strict=True)
        ]

    def _origins(self, slopes: np.ndarray) -> np.ndarray:
        origins = []
        for mean, shift, span in zip(self.offset_means, self.shifts, self.spans, strict=True):
            origins.append((0 if shift is None else shift) - mean * slopes[span])
        return np.concatenate(origins)

    def as_given(self, intercepts: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Turn a solver's intercepts into those of the user's data."""
        return intercepts + self._origins(slopes)

    def centred(self, intercepts: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Turn intercepts of the user's data into a solver's."""
        return intercepts - self._origins(slopes)


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a solver is to explain. Its parameters have a row for each feature of each view."""

    sources: Sequence[Source]
    #: Of each source's fitted columns.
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
        """Return the problem of the same cells under other views, which this centres."""
        return self.of(self.sources, self.scans, views, self.design)

    @property
    def n_cells(self) -> int:
        return self.sources[0].n_cells

    @property
    def spans(self) -> list[slice]:
        """Each view's rows of the parameters."""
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
        n_entries = sum(scan.n_present * len(scan.nonzero) for scan in self.scans)
        n_nonzero = sum(float(scan.nonzero.sum()) for scan in self.scans)
        return (1 + n_nonzero) / (1 + n_entries)

    @property
    def term_variances(self) -> np.ndarray:
        return np.zeros(0) if self.design is None else self.design.variances

    def metric(self, curvature: np.ndarray) -> np.ndarray:
        """Return each row's weight in the distance between cells: its precision, if its view leads."""
        metric = np.zeros(len(curvature))
        for v in self.lead_views():
            view = self.views[v]
            span = self.spans[v]
            metric[span] = view.weight * self.varies(view) * curvature[span]
        return metric

    def lead_views(self) -> list[int]:
        """Find the view that speaks for each source: a Gaussian one, unless more features vary in another.

        Where that view is split into pieces, all of them are listed.
        """
        leads = []
        for source in range(len(self.sources)):
            of_source = {v: view for v, view in enumerate(self.views) if view.source == source}
            n_varying: Counter[str] = Counter()
            for view in of_source.values():
                n_varying[view.name] += int(self.varies(view).sum())
            if of_source:
                best = max(
                    of_source.values(), key=lambda view: (n_varying[view.name], view.family == "gaussian")
                )
                leads += [v for v, view in of_source.items() if view.name == best.name]
        return leads

    def varies(self, view: View) -> np.ndarray:
        """Return a mask of the features that carry information in this view."""
        scan = self.scans[view.source].take(view.selector)
        varies = scan.low < scan.high
        return varies & (scan.nonzero < scan.n_present) if view.transform == "binary" else varies

    def max_comps(self) -> int:
        """Return the most factors that the data can carry."""
        varies = [np.zeros(source.n_features, bool) for source in self.sources]
        for view in self.views:
            varies[view.source][view.selector] |= self.varies(view)
        n_varying = sum(int(mask.sum()) for mask in varies)
        if self.n_cells < 2:
            raise InputError("There is only one cell. Factors describe differences, so pass at least two.")
        if n_varying == 0:
            names = " and ".join(source.name for source in self.sources)
            raise InputError(
                f"No selected feature of {names} varies between cells, so there is nothing to fit. "
                "Check the layer, the views and the choice of features."
            )
        return min(self.n_cells - 1, n_varying)
