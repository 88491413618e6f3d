"""Compiled code is shared only while the user's functions and parts still mean the same."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sweep_problems import PLANE, random_search, random_sweep

import mfosemo_jax as mf

KEY = jax.random.key(0)


class Settings:
    """What a notebook changes between cells."""

    def __init__(self):
        self.limit, self.table = 0.5, np.zeros(2000)

    def allowed(self, x):
        return x[0] + jnp.asarray(self.table)[1000 + (x[1] > 2)] < self.limit

    def simulate(self, x, fidelity):
        return x + self.limit


def first_inputs(problem):
    return np.asarray(mf.optimizer(problem).init(KEY).design[:, 0])


def test_a_predicate_is_read_anew_for_each_optimiser():
    settings = Settings()
    problem = dataclasses.replace(PLANE, feasible=settings.allowed)
    assert 0.2 < first_inputs(problem).max() < 0.5
    settings.limit = 0.2
    assert 0.05 < first_inputs(problem).max() < 0.2
    settings.table = 0.15 * (np.arange(2000) == 1000)  # deep inside a large constant
    assert first_inputs(problem).max() < 0.05


@pytest.mark.parametrize("nested", [False, True])
def test_programs_are_shared_only_while_a_large_table_is_the_same(nested):
    table, keys = np.zeros(2000), jax.random.split(KEY, 500)

    def look(x):
        return jnp.asarray(table)[1000 + (x[1] > 2)] + jax.random.uniform(keys[(x[0] > 2) + 0])

    def allowed(x):
        return (jax.lax.cond(x[0] > 0, jax.jit(lambda x: look(x)), jnp.sum, x) if nested else look(x)) < 2

    def structure():
        return mf.optimizer(dataclasses.replace(PLANE, feasible=allowed))._setup.structure

    first = structure()
    assert structure() is first
    table = 0.1 * (np.arange(2000) == 1000)
    assert structure() is not first


def test_an_unchanged_predicate_shares_its_compiled_code():
    settings = Settings()
    first, second = (mf.optimizer(dataclasses.replace(PLANE, feasible=settings.allowed)) for _ in range(2))
    assert first._setup.structure is second._setup.structure


def test_an_optimiser_keeps_the_predicate_that_it_was_made_with():
    settings = Settings()
    opt = mf.optimizer(dataclasses.replace(PLANE, feasible=settings.allowed))
    settings.limit = 0.1
    assert opt.init(KEY).design[:, 0].max() > 0.2


def test_a_simulator_is_read_anew_for_each_sweep():
    settings = Settings()
    problem = dataclasses.replace(PLANE, evaluate=settings.simulate)
    for settings.limit in (0.5, 100):
        history = random_sweep(problem, 4, 1)[0].history
        np.testing.assert_allclose(history.y - history.x, settings.limit, rtol=1e-4)


def test_a_branching_simulator_may_close_over_a_batch():
    def first_values(shift):
        problem = dataclasses.replace(PLANE, evaluate=lambda x, m: jax.lax.cond(m[0] > 1, lambda: x, lambda: x + shift))
        opt = mf.optimizer(problem, capacity=64)
        info = opt.step(opt.init(KEY), KEY)[1]
        return info.y - info.x

    with random_search():
        np.testing.assert_allclose(jax.vmap(first_values)(jnp.array([1.0, 2.0])), [[1, 1], [2, 2]], rtol=1e-5)


def test_a_users_part_is_read_anew_for_each_optimiser():
    class Line(mf.policy.Lattice):
        end = 1.0

        def points(self, key, count, inputs):
            return jnp.linspace(jnp.zeros(inputs), jnp.full(inputs, Line.end), count)

    method = mf.Method(design=Line())
    for Line.end in (1.0, 0.5):
        assert mf.optimizer(PLANE, method=method).init(KEY).design.max() == Line.end


def test_the_presets_are_methods_and_survive_pickling():
    problem = mf.problems.branin_currin()
    assert mf.optimizer(problem) is mf.optimizer(problem, method=mf.Method())
    assert mf.paper_optimizer(problem, "tg", samples=3).method == mf.Method.paper("tg", 3)
    opt = mf.optimizer(problem, "front", aim="predicted", capacity=32)
    assert pickle.loads(pickle.dumps(opt)) == opt
