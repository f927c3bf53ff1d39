import numpy as np

from overgfm_sc.core.numerics.lbfgs import PastStep, quasi_newton_step, row_dots


def test_each_row_moves_as_dense_bfgs_would():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(2, 12, 12))
    hessians = roots @ roots.transpose(0, 2, 1) + np.eye(12)
    diagonals = rng.uniform(0.5, 2, (2, 12))
    gradients = rng.normal(size=(2, 12))
    history = []
    for step in rng.normal(size=(3, 2, 12)):
        fall = np.einsum("ikl,il->ik", hessians, step)
        history.append(PastStep(step, fall, 1 / row_dots(step, fall)))
    history[1].inverse_curvature[1] = 0  # the second problem ignores this step
    steps = quasi_newton_step(gradients, history, lambda rows: rows * diagonals)

    for row, used in enumerate([history, history[::2]]):
        dense = np.diag(diagonals[row])
        for s, y in ((past.step[row], past.fall[row]) for past in used):
            left = np.eye(12) - np.outer(s, y) / (s @ y)
            dense = left @ dense @ left.T + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(steps[row], dense @ gradients[row])
