"""Learn how far each batch is shifted in each cell state. docs/model.md gives the outline.

A cell's factors are h_i = u_i + sum_g sum_k r_ik (a_g + d_gk), and u is the result. The first sum is over the
cell's groups, such as its study and its sample, and r_ik is its share in state k. a_g is a group's common
shift, and d_gk its departure in one state. Squared distances are in units of the variance within batches.

Let y_k be the gap between the group's population in state k and its partner among the other cells, with the
shift so far added back. Let S be the covariance of the types on either side that have no partner.

Before anything moves, each group gets the variance alpha = REACH (c + o). c is the mean inner product of the
gaps of clearly different populations, since a technical effect moves different types alike. o is the squared
length of the group's coefficients outside the loadings. Both count only beyond chance. Without such evidence
alpha is zero, and the group stays where it is.

Each gap is shrunk to (I + S / (alpha (v + NEAR)))^-1 y_k, where v is the chance that two of the group's
paired cells are clearly different. That leaves in what points towards a type without a partner. a_g is the
weighted mean of these gaps, and d_gk a shrunken mean of the departures near state k.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..linear.axes import Metric
from .alignment import Absorbed, Alignment, groups
from .groupings import CHANCE, Group, groupings
from .matching import NEAR, Look, Populations, looks, occupied, squared_distances, squared_lengths, within
from .states import ROUNDS, blank_states, seed_states, some_cells, with_populations

#: A technical gap may be this many times as large as the part that all of a group's types share.
REACH = 3.0
#: A population's shift departs from its group's with this many times the variance that its gaps show. Each
#: round closes only a part of a gap, so a stricter prior would stop short.
LOCAL_FREEDOM = 20.0
#: With less `variety`, a group shares only about one type with the other cells. This only sets a warning.
LEAST_VARIETY = 0.15
#: With more `doubt`, a group differs greatly and repeats few of the others' types: it may be another type.
MOST_DOUBT = 0.75


class _Effect:
    def __init__(self, group: Group, n_states: int, q: int) -> None:
        self.group = group
        #: The shift that its states share, each state's whole shift, and each of its cells'.
        self.common = np.zeros(q, np.float32)
        self.by_state = np.zeros((n_states, q), np.float32)
        self.by_cell = np.zeros((len(group.cells), q), np.float32)
        #: The squared length that a technical gap may have.
        self.variance = 0.0
        #: The chance that two of its paired cells are of clearly different types.
        self.variety = 0.0
        #: Its difference outside the loadings, times the variance of the types that have no partner.
        self.doubt = 0.0
        #: Whether its last step was no longer than the error of its mean.
        self.is_settled = False

    def is_due(self, n_done: int) -> bool:
        return self.variance > 0 and (n_done == ROUNDS // 2 or not self.is_settled)

    def judge(self, look: Look, spanned: float) -> None:
        """A technical effect moves different types alike, while wrong pairs each differ in their own way.

        `spanned` is the factors' share of the features. In a narrow panel little can lie outside the
        loadings, so the gaps stand in for that part too.
        """
        (sizes, means), pairs, errors, _, scatter = look
        weights = sizes * pairs.mutual / (sizes @ pairs.mutual)
        is_distinct = 1 - within(squared_distances(means, means) - errors - errors[:, None], 1)
        distinct, outside = np.outer(weights, weights) * is_distinct, self.group.outside
        alike = np.sum(distinct * (pairs.gaps @ pairs.gaps.T))
        alike -= CHANCE * scatter / (sizes.sum() * self.group.share)
        self.variety, self.doubt = float(distinct.sum()), outside * float(np.trace(pairs.unpaired))
        self.variance = REACH * float(
            (1 + spanned) * max(alike, 0) + outside * within(self.doubt, CHANCE * MOST_DOUBT)
        )

    def update(self, look: Look, *, by_state: bool) -> np.ndarray:
        """Returns its cells' steps."""
        (sizes, means), pairs, errors, shares, scatter = look
        is_occupied = occupied(shares.sum(axis=0))
        so_far, share = shares[:, is_occupied].T @ self.by_cell / sizes[:, None], np.float32(self.group.share)
        gaps = so_far / share + pairs.gaps
        weights = sizes * pairs.mutual * within(squared_lengths(gaps - self.common) - errors, self.variance)
        # What points towards a type without a partner may be a difference of type, and is left in.
        penalty = pairs.unpaired / (self.variance * (self.variety + NEAR) + 1e-6 * np.trace(pairs.unpaired))
        gaps = gaps @ np.linalg.inv(np.eye(len(penalty)) + penalty).astype(np.float32)
        self.by_state[:] = self.common = weights @ gaps / (weights.sum() + 1)
        gaps -= self.common
        local = LOCAL_FREEDOM * weights @ (squared_lengths(gaps) - errors) / (weights.sum() + 1)
        if by_state and local > 0:
            # Near populations move together, so types that the group tells apart stay apart.
            apart = squared_distances(means + so_far, means + so_far)
            votes = weights * np.exp(-np.minimum(apart / NEAR, 40))
            self.by_state[is_occupied] += votes @ gaps / (votes.sum(axis=1, keepdims=True) + scatter / local)
        self.by_state *= share
        step = shares @ self.by_state - self.by_cell
        self.by_cell += step
        self.is_settled = bool(squared_lengths(step).sum() < scatter * share)
        return step


def _is_ambiguous(effect: _Effect, positions: np.ndarray, centre: np.ndarray) -> bool:
    """Whether a group, unshifted, lies clearly off the others, and shares too few types to show why."""
    own, share = positions[effect.group.cells] + effect.by_cell, effect.group.share
    gap = np.square(own.mean(axis=0) - centre).sum() / share**2 / CHANCE
    is_alone = effect.variety < LEAST_VARIETY and gap > NEAR + CHANCE / (len(own) * share)
    return bool(is_alone or effect.doubt > MOST_DOUBT)


def _learn(
    blank: Alignment, factors: np.ndarray, levels: Sequence[np.ndarray], absorbed: Absorbed, n_kept: int
) -> Alignment:
    """The shifts of the last levels, which `absorbed` has. The first `n_kept` states are a reference's."""
    # The solver's factors have unit variance within batches, and so have these positions in all.
    scale, n_known = np.linalg.norm(blank.metric), len(blank.absorbed) - len(absorbed.factors)
    positions = blank.positions(blank.apply(factors, levels)) / scale
    reference, (n_states, q) = None, blank.directions.shape
    if n_kept:
        sizes = np.asarray(blank.sizes, np.float32)[:n_kept]
        reference = Populations(sizes + np.float32(1e-6), blank.positions(blank.means[:n_kept]) / scale)
    grouped = groupings([own - n_known for own in levels], absorbed, is_query=n_kept > 0)
    partitions = [[_Effect(group, n_states, q) for group in own] for own in grouped]
    learnt = replace(blank, directions=blank.directions.copy())
    for n_done in range(ROUNDS):
        learnt.directions[n_kept:] = learnt.centres(positions)[n_kept:]
        shares = learnt.shares_at(positions)
        for effects in partitions:
            due = [own for own in effects if n_done == 0 or own.is_due(n_done)]
            found = looks([own.group.cells for own in due], positions.copy(), shares, reference)
            for effect, look in zip(due, found, strict=True):
                if n_done == 0:
                    effect.judge(look, absorbed.spanned)
                if effect.variance > 0:
                    positions[effect.group.cells] -= effect.update(look, by_state=n_done >= ROUNDS // 2)

    back, centre = np.linalg.inv(blank.metric) * scale, positions.mean(axis=0)
    ambiguous = np.zeros(len(blank.absorbed), bool)
    for effect in (own for effects in partitions for own in effects):
        learnt.shifts[rows := n_known + effect.group.levels] += effect.by_state @ back
        if len(rows) == 1 and blank.absorbed[rows].any():  # a level without effects is known to be biology
            ambiguous[rows] |= _is_ambiguous(effect, positions, centre)
    for level, cells in (own for column in levels for own in groups(column) if own[0] >= n_known):
        learnt.mean_shifts[level] = shares[cells].mean(axis=0) @ learnt.shifts[level]
    return with_populations(replace(learnt, ambiguous=ambiguous), positions @ back + blank.origin)


def learn_shifts(
    factors: np.ndarray, levels: Sequence[np.ndarray], absorbed: Absorbed, metric: Metric
) -> Alignment:
    """Of a fit's batches, towards each other."""
    cells = some_cells(levels)
    own = [level[cells] for level in levels]
    raw = factors[cells] + sum(absorbed.factors[level] for level in own)
    return _learn(blank_states(raw, metric).with_levels(absorbed.factors), factors[cells], own, absorbed, 0)


def learn_query_shifts(
    alignment: Alignment, factors: np.ndarray, levels: Sequence[np.ndarray], absorbed: Absorbed
) -> Alignment:
    """Of new levels, towards a reference. They get states of their own too, for types that it lacks."""
    cells, grown = some_cells(levels), alignment.with_levels(absorbed.factors)
    own = [level[cells] for level in levels]
    raw = factors[cells] + sum(grown.absorbed[level] for level in own)
    grown = grown.with_states(seed_states(grown.positions(raw)))
    return _learn(grown, factors[cells], own, absorbed, len(alignment.directions))
