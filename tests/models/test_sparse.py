"""The Gaussian process of a long buffer, against the exact one and against the truth."""

import jax
import numpy as np
import pytest

from mfosemo_jax.models import GP, Data, SparseGP

RNG = np.random.default_rng(0)
PROBES = RNG.random((50, 2))


def truth(x):
    return np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1])


@jax.jit
def read(model, data):
    posterior = model.condition(model.init(data), data)
    return posterior.predict(PROBES), posterior.leave_one_out()


def test_it_is_exact_while_the_rows_in_use_fit():
    x, row = RNG.random((200, 2)), RNG.permutation(200)
    data = Data(x, row % 2, truth(x), 2, mask=row < 28, pending=row < 32)
    np.testing.assert_allclose(read(SparseGP(inducing=32), data)[0], read(GP(), data)[0], atol=2e-3)


def test_no_noisy_repeat_is_dropped():
    x = np.tile(RNG.random((8, 2)), (25, 1))
    data = Data(x, np.ones(200, int), truth(x) + RNG.normal(0, 0.5, 200), 2, noise=0.5)
    (mean, std), (exact_mean, exact_std) = (read(model, data)[0] for model in (SparseGP(inducing=32), GP()))
    alone = read(GP(), data.replace(mask=np.isin(np.arange(200), data.representatives(32))))[0][0]
    assert np.abs(mean - exact_mean).mean() < 0.3 * np.abs(alone - exact_mean).mean()
    np.testing.assert_allclose(std, exact_std, rtol=0.15)


def test_the_top_values_and_the_latest_rows_are_among_the_chosen():
    level, row = (np.arange(2000) % 100 == 0).astype(int), np.arange(2000)
    chosen = set(
        Data(RNG.random((2000, 2)), level, row, 2, mask=row < 1995, pending=row >= 1995).representatives(128).tolist()
    )
    assert chosen >= {*np.flatnonzero(level), *range(1990, 2000)} and np.histogram(list(chosen), 4)[0].min() > 15


def test_a_fit_to_20000_crowded_rows_is_precise_and_honest():
    x = np.vstack([RNG.random((4000, 2)), 0.5 + 0.01 * RNG.normal(size=(16_000, 2))])
    level, model = (np.arange(20_000) % 200 == 0).astype(int), SparseGP(steps=32, inducing=256)
    data = Data(x, level, truth(x) + 0.3 * x[:, 0] * (level == 0), 2)
    mean, std = jax.jit(lambda data: model.condition(model.fit(model.init(data), data), data).predict(PROBES))(data)
    error = np.abs(mean - truth(PROBES))
    assert error.mean() < 0.02 and np.mean(error < 2 * std) == pytest.approx(1, abs=0.15)
