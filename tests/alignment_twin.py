"""The shifts of one batch column in plain NumPy, for far more features than factors. See `shifts.py`."""

import numpy as np

NEAR, POWER, MUTUAL, CHANCE, REACH, LOCAL_FREEDOM, ROUNDS, BANDWIDTH = 0.045, 5, 0.3, 2, 3, 20, 16, 0.03


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def squares(first, second):
    return np.sum((first[:, None] - second) ** 2, axis=2)


def within(distance, limit):
    return 1 / (1 + (np.maximum(distance, 0) / limit) ** POWER)


def shares_of(u, states):
    weights = np.exp(unit(u) @ states.T / BANDWIDTH)
    return weights / weights.sum(axis=1, keepdims=True)


def populations(r, u):
    """The states that these cells occupy, with the cells' number and mean in each."""
    states = np.flatnonzero(r.sum(axis=0) >= 1 / 30)
    n = r[:, states].sum(axis=0)
    return states, n, r[:, states].T @ u / n[:, None]


def align(x, batch, states, outside):
    """`x` has variance 1 within batches. `outside` is each batch's technical effect beyond the loadings."""
    u, prior, common, settled = x.copy(), {}, {}, {}
    for done in range(ROUNDS):
        states = unit(shares_of(u, states).T @ unit(u))
        r, seen = shares_of(u, states), u.copy()
        scatter = np.sum(r * squares(u, r.T @ u / r.sum(axis=0)[:, None])) / len(u)
        for b in np.unique(batch):
            if settled.get(b) and done != ROUNDS // 2:
                continue
            own, share = batch == b, np.mean(batch != b)
            (k, n, m), (_, n_other, m_other) = (
                populations(r[own], seen[own]),
                populations(r[~own], seen[~own]),
            )
            distance = squares(m, m_other) + NEAR
            forth, back = n_other / distance**POWER, n / distance.T**POWER
            forth, back = forth / forth.sum(axis=1)[:, None], back / back.sum(axis=1)[:, None]
            gap, astray, astray_other = (
                m - forth @ m_other,
                forth @ back @ m - m,
                back @ forth @ m_other - m_other,
            )
            paired = n * within(np.sum(astray**2, axis=1), MUTUAL * np.sum(forth * distance, axis=1))
            error = scatter * (np.sum(r[own][:, k] ** 2, axis=0) / n**2 + forth**2 @ (1 / (2 * n_other + 1)))
            unpaired = (
                astray.T * n @ astray / n.sum() + astray_other.T * n_other @ astray_other / n_other.sum()
            )
            if done == 0:
                distinct = np.outer(paired, paired) / paired.sum() ** 2
                distinct *= 1 - within(squares(m, m) - error - error[:, None], 1)
                alike = np.sum(distinct * (gap @ gap.T)) - CHANCE * scatter / (own.sum() * share)
                technical = outside[b] * within(outside[b] * np.trace(unpaired), 1.5)
                prior[b], common[b] = (REACH * (max(alike, 0) + technical), distinct.sum()), 0
            variance, variety = prior[b]
            if variance == 0:
                continue
            so_far = r[own][:, k].T @ (x - seen)[own] / n[:, None]
            gap += so_far / share
            weight = paired * within(np.sum((gap - common[b]) ** 2, axis=1) - error, variance)
            gap = gap @ np.linalg.inv(np.eye(x.shape[1]) + unpaired / (variance * (variety + NEAR)))
            common[b] = weight @ gap / (weight.sum() + 1)
            shift, gap = np.tile(common[b], (len(states), 1)), gap - common[b]
            local = LOCAL_FREEDOM * weight @ (np.sum(gap**2, axis=1) - error) / (weight.sum() + 1)
            if done >= ROUNDS // 2 and local > 0:
                votes = weight * np.exp(-squares(m + so_far, m + so_far) / NEAR)
                shift[k] += votes @ gap / (votes.sum(axis=1)[:, None] + scatter / local)
            u[own] = x[own] - share * r[own] @ shift
            settled[b] = np.sum((u - seen)[own] ** 2) < scatter * share
    return u
