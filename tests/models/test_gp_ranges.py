"""The GP over a continuous fidelity, on a simulator whose error is known."""

import jax
import numpy as np
import pytest

from mfosemo_jax.models import GP, Data

RUNGS, RNG = np.array([0, 0.3, 0.65, 1]), np.random.default_rng(0)
PROBES = RNG.random((50, 2))


def simulate(x, position):
    error = (np.exp(-3 * position) - np.exp(-3)) * (1.5 + np.cos(4 * x[:, 1]))
    return np.sin(3 * x[:, 0]) + x[:, 1] ** 2 + error


@jax.jit
def fitted(data):
    model = GP()
    return model.condition(model.fit(model.init(data), data), data)


@pytest.fixture(scope="module")
def evaluations():
    position = np.append(0.9 * RNG.random(44) ** 2, np.ones(4))
    x, level = RNG.random((48, 2)), np.where(position == 1, 3, np.abs(position[:, None] - RUNGS[:3]).argmin(axis=1))
    return x, level, simulate(x, position), position


def error(posterior, position):
    mean, std = posterior.predict_between(PROBES, position)
    assert np.mean(np.abs(mean - simulate(PROBES, position)) < 3 * std) > 0.9
    return np.sqrt(np.mean((mean - simulate(PROBES, position)) ** 2))


def test_values_between_the_rungs_count_where_they_lie(evaluations):
    x, level, y, position = evaluations
    posterior = fitted(Data(x, level, y, 4, rungs=RUNGS, position=position))
    assert max(error(posterior, at) for at in (0.0, 0.15, 0.5, 1.0)) < 0.04
    rounded = fitted(Data(x, level, y, 4, rungs=RUNGS)).predict(PROBES, 0)[0]
    assert np.sqrt(np.mean((rounded - simulate(PROBES, 0.0)) ** 2)) > 0.1


def test_the_error_vanishes_at_the_top(evaluations):
    x, level, y, position = evaluations
    posterior = fitted(Data(x, level, y, 4, rungs=RUNGS, position=position))
    for at, rung in [(0.9999, 3), (1.0, 3), (0.3, 1)]:
        np.testing.assert_allclose(posterior.predict_between(PROBES, at), posterior.predict(PROBES, rung), atol=2e-3)
    assert np.all(np.diff(posterior.correlation()) > 0) and posterior.correlation()[-1] == pytest.approx(1)
