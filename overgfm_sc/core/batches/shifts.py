"""Learn how far each batch is shifted in each cell state.

docs/model.md gives the outline, and tests/alignment_twin.py is a plain version for one batch column. This
module runs the rounds. The estimates below, and the constants that they name, are in `group_shift.py`.

The model
---------
A cell belongs to several groups, such as its study and its sample (`groupings.py`). It has the share r_ik in
state k (`states.py`). Its raw factors are

    h_i = u_i + sum_g s_g sum_k r_ik (a_g + d_gk),

where g runs over its groups, and the aligned factors u_i are the result. a_g is the gap between group g and
the other cells that all states have in common, and d_gk is the departure from it in state k. s_g is the other
cells' share of all cells. The group closes that share of the gap, and the others close the rest, so that they
meet in their common mean. A query closes the whole gap, since its reference stays where it is.

All distances are squared, and in units of the total variance within batches. step(x, limit) falls smoothly
from 1 to 0 as x passes the limit (`matching.smooth_step`). What follows is about one group, and drops the g.

1. Pair populations
-------------------
The group's n_k cells in state k are a population, with the mean x_k before the group's shift. `matching.py`
finds its partner among the other cells, and gives

    y_k       the gap from the partner to the population, with the shift so far added back,
    e_k       the squared sampling error of that gap,
    m_k       how mutual the pair is, from 0 to 1,
    S         the second moments of the ways from types without a partner to the nearest shared types,
    scatter   a cell's mean squared distance from the mean of its state.

2. Weigh the evidence
---------------------
A gap may be technical, or it may lie between two related types. So before the group moves, it gets a prior
variance alpha for its shift, from two signs of a technical effect.

First, such an effect moves different types alike, whereas wrong pairs each point another way. Let p_k be
proportional to n_k m_k and sum to 1. Let D_kl = 1 - step(|x_k - x_l|^2 - e_k - e_l, DISTINCT_DISTANCE) mark
populations that clearly differ. For a group of n cells,

    v = sum_kl p_k p_l D_kl,
    c = sum_kl p_k p_l D_kl y_k'y_l - AGREEMENT_OVER_ERROR * scatter / (n s).

The variety v is the chance that two paired cells are of clearly different types. The agreement c is large
only if there are such types and their gaps point the same way.

Second, a technical effect also changes features in directions that the loadings do not span. o is the squared
length of that part, beyond noise (`Group.outside`). A type that only this group has can cause it too, so o is
discounted where the doubt, o trace(S), is large. Together,

    alpha = REACH * ((1 + q / p) max(c, 0) + o * step(o trace(S), DISCOUNTED_DOUBT)).

Here q / p is the number of factors over that of features. In a narrow panel little can lie outside the
loadings, so the gaps stand in for that part too. With neither sign, alpha is zero and the group never moves.

3. Estimate the common gap
--------------------------
A pair counts by its cells, by how mutual it is, and by whether its gap is within reach of the last estimate:

    w_k = n_k m_k step(|y_k - a|^2 - e_k, alpha).

A gap that points towards a type without a partner may be a difference of type. That part is left in the data,
the more so the weaker the evidence is and the fewer types the group shares:

    z_k = (I + S / (alpha (v + VARIETY_FLOOR)))^-1 y_k,
    a = sum_k w_k z_k / (sum_k w_k + 1).

The 1 acts as one further cell without a gap. It holds back a group that has next to no pairs.

4. Estimate the departures
--------------------------
This step joins in for the second half of the rounds, once the common gap has brought the right partners near.
The departures get their prior variance from how far the gaps scatter beyond their errors:

    beta = LOCAL_FREEDOM * sum_k w_k (|z_k - a|^2 - e_k) / (sum_k w_k + 1).

If beta is not positive, there are none. Otherwise each is a shrunken mean over the populations nearby, with
the kernel K_kl = exp(-|x_k - x_l|^2 / LOCAL_BANDWIDTH):

    d_k = sum_l K_kl w_l (z_l - a) / (sum_l K_kl w_l + scatter / beta).

Near populations thus move together, so types that the group tells apart stay apart.

The rounds
----------
Each round moves the states by one step of k-means. It then visits the partitions from coarse to fine, so that
studies move before their samples, and pairs and shifts their groups. Step 2 runs in the first round only. At
the end, each level's shift is the sum of the shifts of the groups that it is in.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..linear.axes import Metric
from .alignment import Absorbed, Alignment, groups
from .group_shift import GroupShift
from .groupings import groupings
from .matching import Populations, compare_with_others
from .states import blank_states, seed_states, some_cells, with_populations

#: Rounds that move the states and learn the shifts. The number was set on development data.
ROUNDS = 16
#: The rounds before this one learn only the gap that all states have in common.
FIRST_ROUND_BY_STATE = ROUNDS // 2


def _is_due(shift: GroupShift, round_number: int) -> bool:
    """Return whether a group is compared in this round. One that has settled rests until step 4 joins in."""
    if round_number == 0:
        return True
    if shift.variance > 0:
        return round_number == FIRST_ROUND_BY_STATE or not shift.is_settled
    return False


def _move_partition(
    partition: list[GroupShift],
    positions: np.ndarray,
    shares: np.ndarray,
    reference: Populations | None,
    round_number: int,
    spanned_share: float,
) -> None:
    """Run one round for the groups of one partition, and move their cells' `positions` in place."""
    due = [shift for shift in partition if _is_due(shift, round_number)]
    cell_sets = [shift.group.cells for shift in due]
    # With the copy, every group sees the others where they were, and the order of the groups does not matter.
    comparisons = compare_with_others(cell_sets, positions.copy(), shares, reference)
    for shift, comparison in zip(due, comparisons, strict=True):
        if round_number == 0:
            shift.weigh_evidence(comparison, spanned_share)
        if shift.variance > 0:
            steps = shift.update(comparison, by_state=round_number >= FIRST_ROUND_BY_STATE)
            positions[shift.group.cells] -= steps


def _reference_populations(alignment: Alignment, n_states: int, scale: np.floating) -> Populations:
    """Return the sizes and the scaled mean positions of the first `n_states` states."""
    sizes = np.asarray(alignment.sizes, np.float32)[:n_states] + np.float32(1e-6)  # a state may be empty
    return Populations(sizes, alignment.positions(alignment.means[:n_states]) / scale)


def _learn(
    initial: Alignment,
    factors: np.ndarray,
    levels: Sequence[np.ndarray],
    absorbed: Absorbed,
    *,
    n_reference_states: int,
) -> Alignment:
    """Return `initial` with the shifts of its last levels, which are those that `absorbed` describes.

    For a query, the earlier levels and the first `n_reference_states` states are the reference's. Their
    shifts and directions stay as they are, and the query is paired with those states. A fit has neither.
    """
    is_query = n_reference_states > 0
    n_known_levels = len(initial.absorbed) - len(absorbed.factors)
    # Each of the solver's factors has the variance 1 within batches, so these positions have 1 in total.
    scale = np.linalg.norm(initial.metric)
    positions = initial.positions(initial.apply(factors, levels)) / scale
    reference = _reference_populations(initial, n_reference_states, scale) if is_query else None

    n_states, n_factors = initial.directions.shape
    new_levels = [column - n_known_levels for column in levels]
    partitions = []
    for grouping in groupings(new_levels, absorbed, is_query=is_query):
        partitions.append([GroupShift(group, n_states, n_factors) for group in grouping])

    learnt = replace(initial, directions=initial.directions.copy())
    for round_number in range(ROUNDS):
        learnt.directions[n_reference_states:] = learnt.centres(positions)[n_reference_states:]
        shares = learnt.shares_at(positions)
        for partition in partitions:
            _move_partition(partition, positions, shares, reference, round_number, absorbed.spanned_share)

    to_factors = np.linalg.inv(initial.metric) * scale
    centre = positions.mean(axis=0)
    ambiguous = np.zeros(len(initial.absorbed), bool)
    for partition in partitions:
        for shift in partition:
            rows = n_known_levels + shift.group.levels
            learnt.shifts[rows] += shift.by_state @ to_factors
            # A level without coefficients was spared by `screen.py`, and so is known to be biology.
            if len(rows) == 1 and initial.absorbed[rows].any():
                ambiguous[rows] |= shift.is_ambiguous(positions, centre)

    for column in levels:
        for level, cells in groups(column):
            if level >= n_known_levels:
                learnt.mean_shifts[level] = shares[cells].mean(axis=0) @ learnt.shifts[level]
    aligned = positions @ to_factors + initial.origin
    return with_populations(replace(learnt, ambiguous=ambiguous), aligned)


def learn_shifts(
    factors: np.ndarray, levels: Sequence[np.ndarray], absorbed: Absorbed, metric: Metric, seed: int
) -> Alignment:
    """Return the alignment that moves a fit's batches towards each other."""
    cells = some_cells(levels, seed=seed)
    drawn_levels = [column[cells] for column in levels]
    raw = factors[cells] + sum(absorbed.factors[column] for column in drawn_levels)
    initial = blank_states(raw, metric, seed=seed).with_levels(absorbed.factors)
    return _learn(initial, factors[cells], drawn_levels, absorbed, n_reference_states=0)


def learn_query_shifts(
    alignment: Alignment, factors: np.ndarray, levels: Sequence[np.ndarray], absorbed: Absorbed
) -> Alignment:
    """Return a reference's alignment, extended by a query's new levels, which move towards the reference.

    The query gets further states too, for the types that the reference lacks.
    """
    cells = some_cells(levels)
    drawn_levels = [column[cells] for column in levels]
    initial = alignment.with_levels(absorbed.factors)
    raw = factors[cells] + sum(initial.absorbed[column] for column in drawn_levels)
    initial = initial.with_states(seed_states(initial.positions(raw)))
    n_states = len(alignment.directions)
    return _learn(initial, factors[cells], drawn_levels, absorbed, n_reference_states=n_states)
