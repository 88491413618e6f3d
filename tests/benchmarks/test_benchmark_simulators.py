"""The live simulators, against theory and other solvers. Each skips where its package is absent."""

import importlib
import math
import shutil

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks import problems


def simulator(name, package):
    pytest.importorskip(package, reason=f"{package} comes with the simulators extra")
    return importlib.import_module(f"benchmarks.problems.simulators.{name}")


def test_a_coating_of_one_layer_follows_airys_formula():
    def reflected(low, high):
        top, bottom = (1 - 2.35) / (1 + 2.35), (2.35 - 1.52) / (2.35 + 1.52)
        turn = np.exp(4j * np.pi * 2.35 * 90 / np.linspace(low, high, 1000))
        return np.mean(np.abs((top + bottom * turn) / (1 + top * bottom * turn)) ** 2)

    found = simulator("coating", "tmm").run(1, 0, 90, 0, 0, 0, 0)
    np.testing.assert_allclose(found, [reflected(420, 680), 1 - reflected(800, 1200)], rtol=3e-3)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_a_rectifier_with_a_large_choke_gives_the_mean_of_a_rectified_sine():
    run = simulator("converter", "numpy").run
    ripple, factor, _, output = run(1, 0.1, -4, -6, -1, -3)
    diodes, wire = 2 * 1.7 * 0.02585 * math.log(1.1 / 1e-8), 5 * 0.1**0.5
    assert output == pytest.approx((2 / math.pi * 34 - diodes) * 15 / (15 + wire + 0.16), rel=0.02)
    assert factor == pytest.approx(8**0.5 / math.pi, abs=0.03)  # that of a square wave of current
    assert ripple == pytest.approx(2 * 4 * 34 / (3 * math.pi) / ((200 * math.pi) ** 2 * 0.1 * 1e-3 - 1), rel=0.1)
    assert run(0, 0.1, -4, -6, -1, -3)[0] != ripple


def test_a_flyby_is_scipys():
    flyby, lead = simulator("flyby", "rebound"), math.radians(135)
    earth, moon, distance = 398600.4, 4902.8, 384400

    def motion(time, state):
        probe, angle = complex(*state[:2]), lead + time * math.sqrt((earth + moon) / distance**3)
        place = distance * np.exp(1j * angle)
        pull = -earth * probe / abs(probe) ** 3 + moon * (
            (place - probe) / abs(place - probe) ** 3 - place / distance**3
        )
        return [*state[2:], pull.real, pull.imag]

    start = [6678, 0, 0, math.sqrt(earth / 6678) + 3.12]
    x, y, vx, vy = solve_ivp(motion, (0, 8 * 86400), start, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
    energy = (vx**2 + vy**2) / 2 - earth / math.hypot(x, y)
    errors = [abs(flyby.run(level, 135, 3.12, 1, 0, 0)[1] - energy) for level in (0, 1)]
    assert errors[1] < 2e-3 and errors[0] > 10 * errors[1]


def test_a_leg_at_rest_stays_and_its_mirror_image_goes_the_other_way():
    run = simulator("hopper", "mujoco").run
    np.testing.assert_allclose(run(1, 2, 0, 0, 0, 0, 0), 0, atol=1e-6)
    speed, torque = run(1, 1.5, 0.5, 0.5, 4.5, -0.3, 0.6)
    assert abs(speed) > 0.05
    np.testing.assert_allclose(run(1, 1.5, -0.5, -0.5, 4.5, 0.3, -0.6), [-speed, torque], rtol=0.02)


def test_flat_panels_yield_about_the_years_sunshine_and_western_ones_more_in_the_evening():
    run = simulator("solar_farm", "pvlib").run
    per_panel, per_ground, _ = run(1, 0, 180, 0.9, 1, 1)
    assert per_panel == pytest.approx(1566 * 0.96, rel=0.06)  # Greensboro's kWh/m², and the inverter's efficiency
    assert per_ground == pytest.approx(0.18 * per_panel)
    assert run(1, 30, 260, 0.3, 1, 1)[2] > 1.5 * run(1, 30, 140, 0.3, 1, 1)[2]


def test_the_workshop_is_noisy_about_jacksons_values():
    simulator("workshop", "simpy")
    case, x = problems.load("workshop"), np.array([[0.3, 0.2, 0.4, 0.3, 0.5]])
    runs = np.concatenate([case.values(x, seed=seed) for seed in range(20)])
    np.testing.assert_allclose(runs.mean(axis=0), case.values(x)[0], rtol=0.04)
    assert runs.std(axis=0).min() > 0.05 and not case.exact


@pytest.mark.parametrize("name", ["converter", "workshop"])
def test_compiled_code_gets_the_values_that_a_rival_gets(name):
    if name == "converter" and not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    simulator(name, {"converter": "numpy", "workshop": "simpy"}[name])
    case, x, key = problems.load(name), np.full(5, 0.25, np.float32), jax.random.key(0)
    for fidelity in case.ladder:
        found = jax.jit(case.problem.evaluate)(x, fidelity, key=None if case.exact else key)
        np.testing.assert_allclose(found, case.values(x[None], fidelity, int(jax.random.bits(key)))[0], rtol=1e-6)
