"""Noisy features outrank weak axes, unless each feature's own noise is left out."""

import numpy as np
import pytest
from scipy.linalg import subspace_angles

from overgfm_sc.core.numerics.krylov import top_eigenpairs
from overgfm_sc.core.numerics.own_noise import OwnNoise


@pytest.mark.parametrize("seed", range(5))
def test_weak_axes_are_found_beneath_uneven_noise(seed):
    rng = np.random.default_rng(seed)
    features = np.r_[np.arange(300), np.arange(100)]  # the first hundred have two rows
    axes = np.linalg.qr(rng.normal(size=(400, 3)))[0]
    deviations = np.where(features < 5, 2, 0.5) * rng.uniform(0.8, 1.2, 400)
    noise = (features[:, None] == features) * np.outer(deviations, deviations)
    covariance = (axes * [20, 4, 3] @ axes.T + noise).astype(np.float32)

    def leading(own_noise):
        return top_eigenpairs(covariance.__matmul__, np.zeros((400, 0)), 3, seed, np.inf, own_noise)

    assert subspace_angles(leading(None)[1], axes).max() > 1
    variances, vectors = leading(OwnNoise(np.diag(covariance), features))
    assert subspace_angles(vectors, axes).max() < 0.15
    np.testing.assert_allclose(vectors.T @ covariance @ vectors, np.diag(variances), atol=1e-3)
