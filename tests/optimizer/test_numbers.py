"""Numbers are data: one compiled program serves a grid of settings, problems and seeds."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sweep_problems import random_sweep

import mfosemo_jax as mf
from mfosemo_jax._host.engine import key_for

pytestmark = pytest.mark.optimised

KEY, BOX = jax.random.key(0), mf.Box([0, 0], [1, 1])
# The lowered step has about 5,900 lines. Compile time and memory grow with it.
MOST_LINES = 6_050


def bowls(x, fidelity, shift):
    truth = jnp.stack([jnp.sum((x - 0.2) ** 2), jnp.sum((x - 0.8) ** 2)])
    return truth + shift * jnp.sin(4 * x[0]) * (fidelity == 0)


def simulate(x, fidelity, *, key, args):
    return bowls(x, fidelity, args) + 0.01 * jax.random.normal(key, (2,))


def problem_with(ratio):
    return mf.Problem(BOX, [mf.Objective(name, costs=[1.0, ratio]) for name in "ab"], simulate, [1, 1], stochastic=True)


def test_the_step_stays_small():
    opt = mf.optimizer(mf.problems.branin_currin(), capacity=64)
    assert jax.jit(opt.step).lower(opt.init(KEY), KEY).as_text().count("\n") <= MOST_LINES


def test_a_grid_of_shares_ratios_shifts_and_seeds_is_one_program_and_agrees_with_concrete_numbers():
    traces = []

    def run(share, ratio, shift, key):
        traces.append(1)
        opt = mf.optimizer(problem_with(ratio), capacity=16, method=mf.Method(policy=(mf.policy.Measure(share=share),)))
        return jax.lax.scan(lambda state, key: opt.step(state, key, args=shift), opt.init(key, 12), split(key))[1]

    def split(key):
        return jax.random.split(key, 9)

    grid = np.array(list(itertools.product([0.05, 0.2, 0.5], [4.0, 10.0, 50.0], [0.1, 0.3], range(8))), np.float32)
    keys = jax.vmap(jax.random.key)(grid[:, 3].astype(int))
    infos = jax.device_get(jax.jit(jax.vmap(run))(*grid.T[:3], keys))
    assert len(traces) == 1 and (infos.status == mf.Status.OK).all()
    np.testing.assert_allclose(infos.cost[:, 0], 2 / grid[:, 1], rtol=1e-6)
    cheap = (infos.fidelity[:, 5:] == 0).any(axis=2).reshape(3, -1).mean(axis=1)
    assert abs(cheap[0] - cheap[2]) > 0.05

    # Each member's numbers in turn, as Python floats. Rounding sends a few runs elsewhere, so most must agree.
    gaps = []
    for index in range(0, len(grid), 7):
        share, ratio, shift = map(float, grid[index, :3])
        method = mf.Method(policy=(mf.policy.Measure(share=share),))
        opt = mf.optimizer(problem_with(ratio), capacity=16, method=method)
        state, alone = opt.init(keys[index], 12), []
        for key in split(keys[index])[:6]:
            state, info = opt.step(state, key, args=shift)
            alone.append(info)
        np.testing.assert_allclose([info.y for info in alone[:5]], infos.y[index, :5], atol=1e-5)
        gaps.append(
            np.abs(alone[5].x - infos.x[index, 5]).max() + (alone[5].fidelity != infos.fidelity[index, 5]).any()
        )
    assert np.mean(np.array(gaps) < 0.01) > 0.6


@pytest.mark.parametrize(
    "make",
    [
        lambda number: mf.optimizer(problem_with(10.0), capacity=number),
        lambda number: mf.optimizer(problem_with(10.0), samples=number),
        lambda number: mf.pareto.DirectionSolver(population=number),
    ],
)
def test_tracing_a_size_says_that_it_must_stay_static(make):
    with pytest.raises(TypeError, match="static"):
        jax.eval_shape(lambda number: make(number) and 0, 8)


@pytest.mark.parametrize("route", ["run", "sweep"])
def test_the_simulator_gets_its_arguments_and_a_fresh_key_that_the_seed_fixes(route):
    def noise(seed):
        if route == "run":
            trials = mf.run(problem_with(10.0), 3, seed, args=0.3).trials
        else:
            trials = random_sweep(problem_with(10.0), 3, 2, args=0.3)[seed].trials
        return np.array([trial.y - bowls(trial.x, trial.fidelity, 0.3) for trial in trials])

    first = noise(0)
    assert np.abs(first).max() < 0.05 and len(np.unique(first.round(6))) == first.size
    assert (noise(0) == first).all() and np.abs(noise(1)[:3] - first[:3]).max() > 1e-3


def test_the_host_and_the_step_choose_the_same_queries():
    problem, gaps = mf.problems.branin_currin(), []
    opt = mf.optimizer(problem, capacity=64)
    for seed in range(6):
        state, trials = opt.init(key_for(seed, 0), 12), mf.run(problem, 12, seed).trials
        for number, trial in enumerate(trials[:9], start=1):
            state, info = opt.step(state, key_for(seed, number))
            gaps.append(np.abs(info.x - trial.x).max() + (info.fidelity != trial.fidelity).any())
    gaps = np.reshape(gaps, (6, 9))
    assert gaps[:, :5].max() < 1e-6 and np.median(gaps[:, 5:], axis=0).max() < 0.01
