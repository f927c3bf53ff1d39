"""The embedding of one RNA or imaging matrix in plain NumPy, written from docs/model.md.

It leaves out stage 3, the variational EM, which gives the loadings and hardly moves the cells.
It also leaves out what stage 2 adds for many cells.
"""

import numpy as np


def pca(y, cell_weights, q):
    """The first q variances, and unit vectors over cells and over features."""
    u, singular, vt = np.linalg.svd(y * np.sqrt(cell_weights)[:, None], full_matrices=False)
    return singular[:q] ** 2, u.T[:q], vt[:q]


def shrunk_variances(y, cell_weights, components, genes):
    """Stage 4. `genes` says which gene each column of y is, since two views of a gene share its noise."""
    of_features, of_cells = cell_weights @ y**2, cell_weights * np.sum(y**2, axis=1)
    leverage, kept = np.zeros(genes.max() + 1), []
    for variance, u, v in zip(*components, strict=True):
        noise = np.maximum(of_features, 0) / (1 - np.minimum(leverage[genes], 0.15))
        t, g = np.sum(np.bincount(genes, v * np.sqrt(noise)) ** 2), max(u**2 @ of_cells, 0)
        excess, product, signal = variance - t - g, 0.9**2 * t * g, 0
        if excess > 2 * np.sqrt(product):
            spike = (excess + np.sqrt(excess**2 - 4 * product)) / 2
            signal = (spike + t) * (1 - product / spike**2)
        of_features, of_cells = of_features - signal * v**2, of_cells - signal * u**2
        leverage += signal / variance * np.bincount(genes, v**2)
        kept.append(signal)
    return np.array(kept)


def embed(x, q=30):
    """From a dense matrix of counts, cells x genes."""
    # Stage 1: two scales, and weights for cells and genes.
    size = x.sum(axis=1, keepdims=True) / np.median(x.sum(axis=1))
    weights = np.maximum(1.25 * size / (size + 0.25), 0.2).ravel()
    weights /= weights.sum()
    x = x[:, np.count_nonzero(x, axis=0) >= 3]
    rate = x.sum(axis=0) / size.sum()
    logs, linear = np.log1p(x / size), np.minimum(x / size, rate + np.sqrt(len(x) * rate))
    slopes = weights @ (x * (logs - np.log1p(np.maximum(x - 1, 0) / size)) - x / (size + x))
    logs, mean = logs - np.log(size) * slopes, weights @ linear
    logs, linear = logs - weights @ logs, linear - mean
    log_variance, linear_variance = weights @ logs**2, weights @ linear**2
    precision = log_variance**-0.6 * (linear_variance / (log_variance * (1 + mean) ** 2)) ** 0.3

    # A pilot PCA ranks the genes by the share of their variance that is signal.
    order = np.arange(x.shape[1])
    if len(order) > 1000:
        pilot = pca(y := logs * np.sqrt(precision), weights, 30)
        signal = shrunk_variances(y, weights, pilot, order)
        order = np.argsort(-(signal @ pilot[2] ** 2) / (precision * log_variance))
    in_logs, chosen = order[:5000], order[:1000]
    of_linear = 1 / np.sqrt(np.maximum(mean, 1 / len(x)) * linear_variance)[chosen]
    of_linear *= 0.6 * (precision * log_variance)[chosen].sum() / (of_linear @ linear_variance[chosen])

    # Stage 2: weighted PCA of both scales side by side. Stage 4 then sets each axis's scale.
    y = np.hstack([(logs * np.sqrt(precision))[:, in_logs], linear[:, chosen] * np.sqrt(of_linear)])
    variances, _, axes = components = pca(y, weights, q)
    signal = shrunk_variances(y, weights, components, np.r_[in_logs, chosen])
    return y @ axes.T * np.sqrt(signal / variances + 0.001)
