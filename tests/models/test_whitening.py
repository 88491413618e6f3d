"""Float32 predictions where the costly values crowd together, as they do along a front."""

import jax
import numpy as np

from mfosemo_jax.models._exact import whiten


def test_a_cluster_that_is_factorised_first_costs_no_accuracy():
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = np.vstack([0.3 + 0.05 * rng.random((16, 2)), rng.random((32, 2)), 0.3 + 0.05 * rng.random((16, 2))])
        prior = np.exp(-np.sum((x[:, None] - x[None]) ** 2, axis=2) / 8).astype(np.float32)
        gram, cross = prior[:48, :48] + np.float32(2e-6) * np.eye(48, dtype="f"), prior[48:, :48]
        y, whitener = np.sum((3 * x[:48] - 1.5) ** 2, axis=1), np.asarray(jax.jit(whiten)(gram), float)
        errors.append(np.abs(cross @ (whitener.T @ whitener @ y - np.linalg.solve(gram.astype(float), y))).max())
    assert np.median(errors) < 4e-3  # the inverse that solves LW = I errs by 3e-2
