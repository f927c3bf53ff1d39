"""Learn how far each batch is shifted in each cell state. Only evidence of a technical shift moves one.

A batch starts where its counts put it, and moves towards the populations that `matching.py` pairs with
its own. The evidence is that its pairs differ alike in the features, or that all its cells have partners.
Near populations move together, so that types which a batch tells apart stay apart.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..linear.axes import Metric
from .alignment import Absorbed, Alignment, groups, unit
from .matching import Pairs, Populations, pair, ramp, squared_distances
from .states import COMMON_ROUNDS, blank_states, seed_states, some_cells, with_populations

#: Evidence of a technical shift: the cosine between the differences of pairs that are this far apart; or
#: the share of the batch's cells that have partners.
ALIKE_RANGE, DISTINCT_RANGE, ALL_PAIRED_RANGE = (0.22, 0.36), (1.0, 3.0), (0.85, 0.95)
#: Beyond the common shift, partners count up to this share of a batch's spread. Where most cells on either
#: side have partners, the reach grows by a multiple of the batch's pattern.
SHIFT_REACH, PAIRED_RANGE, PAIRED_REACH = 0.3, (0.45, 0.7), 2.0
#: A batch repeats the others' pattern if moving it whole leaves under these shares of that pattern
#: unexplained and, for one type alone, of what staying leaves.
REPEAT_MISFIT, REPEAT_GAIN = 0.3, 0.8
#: As shares of the spread: the pattern that shows a batch to have several types; the gap that one type alone
#: needs to be moved; and the effect from which a batch's states are fully free.
PATTERN_RANGE, GAP_RANGE, FULL_EFFECT = (0.15, 0.3), (0.025, 0.06), 0.08
#: A batch's effect on the features, over what chance gives. Real cells with no effect reach 1 to 2.7.
SHOWN_RANGE = 2.0, 4.0
#: A shift is halved along a direction in which types without a partner hold this share of the spread.
HALVING_SPREAD = 0.1
#: Populations of a batch that are this near move together.
COHERENCE = 0.15
#: A shift's ridge, as a share of its cells and in cells.
SHIFT_RIDGE, SHIFT_CELLS = 0.02, 0.5
#: The least unit of distance, as a share of the spread. With few real axes, states slice each type so thinly
#: that only the facing slices of two batches would pair, and the rounds would not settle.
LEAST_SCATTER = 0.3
#: Rounds that learn the shifts by state.
STATE_ROUNDS = 12


class _Look(NamedTuple):
    """One batch beside the others, in the metric."""

    level: int
    own: Populations
    pairs: Pairs
    #: Per population: the whole shift that would take it to its partner.
    wanted: np.ndarray
    #: Its part of each gap; the others come towards it too.
    gap_share: float
    #: Between its populations before any shift, squared, in scatters.
    apart: np.ndarray


class _Progress(NamedTuple):
    alignment: Alignment
    #: Cells x factors, with the shifts taken away.
    aligned: np.ndarray
    #: By level: the shift that all its states share, in the metric; and how it last looked.
    common: np.ndarray
    misfit: np.ndarray
    pattern: np.ndarray


def _scatter(positions: np.ndarray, sizes: np.ndarray, sums: np.ndarray) -> float:
    """A cell's mean squared distance from the mean of its state."""
    within = np.square(positions, dtype=float).sum() - (np.square(sums).T / (sizes + 1e-9)).sum()
    return float(within / len(positions))


@dataclass(frozen=True, eq=False)
class _Learner:
    #: The factors with what the batches' intercepts had absorbed.
    raw: np.ndarray
    levels: Sequence[np.ndarray]
    absorbed: Absorbed
    #: For a query, the reference's populations. Its levels and states come first, and stay as they are.
    reference: Populations | None
    n_fixed: int
    #: The mean squared distance of a cell from the centre of its batch, or of the reference.
    spread: float

    def _looks(
        self,
        alignment: Alignment,
        shares: np.ndarray,
        column: np.ndarray,
        aligned: np.ndarray,
        rest: np.ndarray,
        pull: np.ndarray,
    ) -> Iterator[_Look]:
        """`rest` is `aligned` with this column's shifts left in. `pull` weighs each level as a partner."""
        positions, moved = alignment.positions(aligned), (rest - aligned) @ alignment.metric
        members = [(level, cells, shares[cells]) for level, cells in groups(column)]
        by_level = np.array([r.sum(axis=0, dtype=float) for _, _, r in members])
        sums_by_level = np.array([r.T @ positions[cells] for _, cells, r in members], float)
        scatter = _scatter(positions, by_level.sum(axis=0), sums_by_level.sum(axis=0))
        scatter = max(scatter, LEAST_SCATTER * self.spread)
        pulls, n_pulling = pull[[level for level, _, _ in members]], pull[column].sum()
        all_sizes, all_sums = pulls @ by_level, np.tensordot(pulls, sums_by_level, 1)
        for (level, cells, r), sizes, sums in zip(members, by_level + 1e-12, sums_by_level, strict=True):
            n_others = n_pulling - pull[level] * len(cells)
            if level < self.n_fixed or (self.reference is None and n_others < 0.5):
                continue
            own = Populations(sizes, sums / sizes[:, None], scatter * np.square(r).sum(axis=0) / sizes**2)
            others, gap_share = self.reference, 1.0
            if others is None:
                left = np.maximum(all_sizes - pull[level] * sizes, 1e-3)
                means = (all_sums - pull[level] * sums) / left[:, None]
                others = Populations(left, means, scatter / (2 * left + 1))
                gap_share = n_others / (n_others + len(cells))
            pairs, so_far = pair(own, others, scatter), r.T @ moved[cells] / sizes[:, None]
            apart = squared_distances(own.means + so_far, own.means + so_far) / scatter
            yield _Look(level, own, pairs, so_far - gap_share * pairs.gaps, gap_share, apart)

    def _shown(self, look: _Look) -> float:
        """From 0 to 1: whether the batch may have an effect that no mix of types can explain."""
        absorbed, own = self.absorbed, look.level - self.n_fixed
        ratio = absorbed.outside[own] / (absorbed.noise[own] * look.gap_share)
        return float(ramp(ratio, SHOWN_RANGE)) if absorbed.is_telling else 1.0

    def _evidence(self, look: _Look, back: np.ndarray) -> float:
        """From 0 to 1. Pairs of types differ each in its own way, but batches alike in all types."""
        absorbed, own, gaps = self.absorbed, look.level - self.n_fixed, look.pairs.gaps
        outside = max(absorbed.outside[own] - absorbed.noise[own] * look.gap_share, 0) / look.gap_share**2
        products = gaps @ back @ absorbed.curvature @ (gaps @ back).T + outside
        trust = look.own.sizes * look.pairs.mutual
        distinct = np.outer(trust, trust) * (ramp(look.apart, DISTINCT_RANGE) + 1e-3)
        alike = np.sum(distinct * products) / (distinct.sum(axis=1) @ np.diag(products) + 1e-300)
        matched = max(ramp(alike, ALIKE_RANGE), ramp(look.pairs.paired[0], ALL_PAIRED_RANGE))
        # One type alone always lies a little off the mean of the states that it shares with its relatives.
        gap = np.square(trust @ gaps / (trust.sum() + 1e-300)).sum() / self.spread
        varied = ramp(look.own.pattern / self.spread, PATTERN_RANGE)
        return float(matched * max(ramp(gap, GAP_RANGE) * self._shown(look), varied))

    def _with_moved_states(self, now: _Progress) -> Alignment:
        alignment = now.alignment
        directions = unit(alignment.shares(now.aligned, ()).T @ unit(alignment.positions(now.aligned)))
        if self.reference is not None:
            directions[: len(self.reference.sizes)] = alignment.directions[: len(self.reference.sizes)]
        return replace(alignment, directions=directions, shifts=alignment.shifts.copy())

    def _shifts(self, look: _Look, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The common shift, and each state's beside it."""
        own, pairs, wanted = look.own, look.pairs, look.wanted
        reach = SHIFT_REACH * self.spread
        reach += PAIRED_REACH * own.pattern * float(ramp(max(pairs.paired), PAIRED_RANGE))
        way = np.square(wanted - earlier - (1 - look.gap_share) * pairs.gaps).sum(axis=1)
        trust = own.sizes * pairs.mutual * ramp(way, (reach, reach / 2))
        # What points towards a type without a partner may be a difference of type, and is left in.
        penalty = pairs.type_spread / (HALVING_SPREAD * self.spread)
        wanted = np.linalg.solve(np.eye(len(penalty)) + penalty, wanted.T).T
        common = trust @ wanted / (trust.sum() + SHIFT_RIDGE * own.sizes.sum() + 1)
        votes = trust * np.exp(-look.apart / COHERENCE)
        ridge = SHIFT_RIDGE * own.sizes + SHIFT_CELLS
        return common, votes @ (wanted - common) / (votes.sum(axis=1) + ridge)[:, None]

    def _step(self, now: _Progress, evidence: np.ndarray, freedom: np.ndarray) -> _Progress:
        alignment, aligned = self._with_moved_states(now), now.aligned
        common, misfit, pattern = now.common.copy(), now.misfit.copy(), now.pattern.copy()
        # One type that has no cause to move must not draw the other batches to itself either.
        pull = np.maximum(evidence, ramp(now.pattern / self.spread, PATTERN_RANGE))
        shares, back = alignment.shares(aligned, ()), np.linalg.inv(alignment.metric)
        for k, column in enumerate(self.levels):
            rest = self.raw - alignment.shift(shares, [*self.levels[:k], *self.levels[k + 1 :]])
            for look in self._looks(alignment, shares, column, aligned, rest, pull):
                level = look.level
                misfit[level], pattern[level] = look.pairs.misfit, look.own.pattern
                if misfit[level] < 1e-9 * self.spread:  # within chance of its partners everywhere
                    misfit[level] = 0
                    continue
                shared, local = self._shifts(look, common[level])
                common[level] = evidence[level] * shared
                alignment.shifts[level] = (common[level] + evidence[level] * freedom[level] * local) @ back
            aligned = rest - alignment.shift(shares, [column])
        return _Progress(alignment, aligned, common, misfit, pattern)

    def _run(
        self, blank: Alignment, common: np.ndarray, evidence: np.ndarray, freedom: np.ndarray | None = None
    ) -> _Progress:
        """From these common shifts. With no `freedom` for the states, only those are learnt."""
        shifts = blank.shifts.copy()
        shifts[self.n_fixed :] = (common @ np.linalg.inv(blank.metric))[self.n_fixed :, None]
        aligned = self.raw - sum(shifts.mean(axis=1)[own] for own in self.levels)
        now = _Progress(replace(blank, shifts=shifts), aligned, common, 0 * evidence, 0 * evidence)
        for _ in range(COMMON_ROUNDS if freedom is None else STATE_ROUNDS):
            now = self._step(now, evidence, 0 * evidence if freedom is None else freedom)
        return now

    def _centring(self, alignment: Alignment) -> np.ndarray:
        """The shifts that would be right if all batches had the same mix of cells."""
        common, positions = np.zeros_like(alignment.mean_shifts), alignment.positions(self.raw)
        own = self.reference
        positions -= positions.mean(axis=0) if own is None else own.sizes @ own.means / own.sizes.sum()
        for column in self.levels:
            for level, cells in groups(column):
                common[level] = positions[cells].mean(axis=0) * (level >= self.n_fixed)
                positions[cells] -= common[level]
        return common

    def _capped_by_second(self, licence: np.ndarray) -> np.ndarray:
        """No level has more than all the others. Else a large batch walks up to a small one that stays."""
        result = licence.copy()
        for own in map(np.unique, self.levels if self.reference is None else ()):
            result[own] = np.minimum(licence[own], np.sort(licence[own])[-2:][0])
        return result

    def learn(self, blank: Alignment) -> Alignment:
        (evidence, shown), shares = np.zeros((2, len(blank.absorbed))), blank.shares(self.raw, ())
        for column in self.levels:
            for look in self._looks(blank, shares, column, self.raw, self.raw, np.ones_like(evidence)):
                evidence[look.level] = self._evidence(look, np.linalg.inv(blank.metric))
                shown[look.level] = self._shown(look)
        stay = self._run(blank, np.zeros_like(blank.mean_shifts), evidence)
        # A shift beyond the nearest partners counts if the batch then repeats the others' whole pattern.
        move = self._run(blank, self._centring(blank), np.ones_like(evidence))
        is_varied = move.pattern > PATTERN_RANGE[1] * self.spread
        repeats = move.misfit <= np.where(is_varied, 1, REPEAT_GAIN) * stay.misfit
        repeats &= move.misfit < REPEAT_MISFIT * move.pattern
        common = np.where(repeats[:, None], move.common, stay.common)
        # Shifts by state need an effect to explain, and several populations, or they reshape a type.
        effect = ramp((np.square(common).sum(axis=1) + stay.misfit) / self.spread, (0, FULL_EFFECT))
        freedom = shown * effect * ramp(stay.pattern / self.spread, (0, PATTERN_RANGE[1]))
        evidence = self._capped_by_second(np.maximum(evidence, repeats))
        freedom = self._capped_by_second(freedom)
        alignment, aligned, *_ = self._run(blank, common, evidence, freedom)

        shares, mean_shifts = alignment.shares(aligned, ()), alignment.mean_shifts.copy()
        for column in self.levels:
            for level, cells in groups(column):
                if level >= self.n_fixed:
                    mean_shifts[level] = shares[cells].mean(axis=0) @ alignment.shifts[level]
        return with_populations(replace(alignment, mean_shifts=mean_shifts), aligned)


def learn_shifts(
    factors: np.ndarray, levels: Sequence[np.ndarray], absorbed: Absorbed, metric: Metric, seed: int
) -> Alignment:
    """Of a fit's batches, towards each other."""
    cells = some_cells(levels, seed)
    own = [level[cells] for level in levels]
    raw = factors[cells] + sum(absorbed.factors[level] for level in own)
    blank = blank_states(raw, metric, seed).with_levels(absorbed.factors)
    spread = float(np.square(factors[cells] @ blank.metric).sum(axis=1).mean())
    return _Learner(raw, own, absorbed, None, 0, spread + 1e-30).learn(blank)


def learn_query_shifts(
    alignment: Alignment, factors: np.ndarray, levels: Sequence[np.ndarray], absorbed: Absorbed
) -> Alignment:
    """Of new levels, towards a reference. They get states of their own too, for types that it lacks."""
    sizes = np.broadcast_to(alignment.sizes, len(alignment.means))
    reference = Populations(sizes, alignment.positions(alignment.means).astype(float), 0.0)
    cells, grown = some_cells(levels, 0), alignment.with_levels(absorbed.factors)
    own = [level[cells] for level in levels]
    raw = factors[cells] + sum(grown.absorbed[level] for level in own)
    grown = grown.with_states(seed_states(grown.positions(raw), 0))
    spread = max(reference.pattern, float(grown.positions(raw).var(axis=0).sum()), 1e-6)
    return _Learner(raw, own, absorbed, reference, len(alignment.absorbed), spread).learn(grown)
