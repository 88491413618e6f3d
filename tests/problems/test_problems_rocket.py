"""The rocket against SciPy's ODE solver."""

import functools

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit

from mfosemo_jax import problems

CORNERS = np.stack(np.meshgrid(*[[0.0, 1.0]] * 3), axis=-1).reshape(-1, 3)
ORBIT = [0.5, 0.1, 0.9]
DESIGNS = np.concatenate([[ORBIT], CORNERS, np.random.default_rng(0).random((11, 3))])


def fly_with_scipy(x):
    fuel, angle, rate = 0.95 + 0.03 * x[0], np.pi / 2 * x[1], 1.5 / 0.35

    def motion(t, state):
        position, velocity, mass = state[:2], state[2:4], state[4]
        burn = rate * expit(-100 * (t - fuel / rate))
        thrust = 0.35 * burn / mass * np.array([np.cos(angle), np.sin(angle)])
        return [*velocity, *(thrust - position / np.linalg.norm(position) ** 3), -burn]

    def height(t, state):
        return np.linalg.norm(state[:2]) - 0.99

    height.terminal = True
    flight = solve_ivp(motion, (0, 1500), [0, 1 + 0.02 * x[2], 0, 0, 1], "DOP853", events=height, rtol=1e-9, atol=1e-11)
    swept = np.unwrap(np.arctan2(flight.y[0], flight.y[1]))[-1]
    return [np.log(flight.t[-1]), min(abs(swept) / (2 * np.pi), 2), 1 - x[1]]


@functools.cache
def expected():
    return np.array([fly_with_scipy(x) for x in DESIGNS])


def test_both_tolerances_match_scipy_under_jit_and_vmap(dtype):
    fly = jax.jit(jax.vmap(problems.rocket().evaluate, (0, None)))
    x, levels = DESIGNS.astype(dtype), np.array([[0] * 3, [1] * 3])
    cheap, top = (np.asarray(fly(x, fidelity)) for fidelity in levels)
    assert "callback" not in fly.lower(x, levels[0]).as_text()
    assert top.dtype == dtype
    assert expected()[0].tolist() == [np.log(1500), 2, 0.9]
    np.testing.assert_allclose(top, expected(), atol=1e-4 if dtype == "float64" else 5e-3)
    assert np.isfinite(cheap).all()
    assert 1e-3 < np.median(np.abs(cheap - top)[:, 0]) < 0.1


def test_one_solve_is_paid_once():
    assert problems.rocket().cost([0, 0, 0]) / problems.rocket().full_cost == pytest.approx(0.05 / 30)
