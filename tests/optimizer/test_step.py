"""The compiled step: its contract with JAX, its budget, its buffer, and that every rule converges."""

import dataclasses
import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from branin_runs import KEYS, PROBLEM, default, missed, missed_on_a_grid, steps

import mfosemo_jax as mf

pytestmark = pytest.mark.optimised


@pytest.mark.optimised(False)
def test_step_traces_once_and_repeats_itself_for_the_same_keys():
    opt = default()
    chex.clear_trace_counter()
    step, state = jax.jit(chex.assert_max_traces(opt.step, n=1)), opt.init(KEYS[0])
    first = state
    for key in KEYS[:20]:
        state, _ = step(state, key)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, first)
    again, other = first, opt.init(KEYS[1])
    for key in KEYS[:20]:
        again, other = step(again, key)[0], step(other, key)[0]
    chex.assert_trees_all_equal(opt.history(again), opt.history(state))
    assert not np.array_equal(opt.history(other).x, opt.history(state).x)


def test_scan_and_vmap_give_each_seed_its_own_run_and_budget():
    opt, budgets = default(), jnp.array([6.0, 12.0, 12.0, 12.0])
    run = jax.jit(jax.vmap(lambda key, budget: jax.lax.scan(opt.step, opt.init(key, budget), KEYS[:40])))
    _, infos = run(KEYS[:4], budgets)
    assert np.all((budgets - 0.2 < infos.cost.sum(axis=1) + 1e-4) & (infos.cost.sum(axis=1) <= budgets + 1e-4))
    assert np.all(infos.status[:, -1] == mf.Status.BUDGET_SPENT)
    _, alone = steps(opt, opt.init(KEYS[1]), KEYS[:5])
    np.testing.assert_allclose(infos.x[1, :5], alone.x, atol=1e-6)


def test_the_papers_design():
    opt = mf.paper_optimizer(PROBLEM, "ni", capacity=64, samples=2)
    state, infos = opt.init(KEYS[0]), []
    for key in KEYS[:40]:
        state, info = opt.step(state, key)
        infos.append(info)
    assert [info.fidelity.tolist() for info in infos[:6]] == [[0, 0]] * 5 + [[1, 1]]
    assert sorted(int(4 * info.x[0]) for info in infos[:4]) == [0, 1, 2, 3]  # Sobol points are stratified
    assert opt.initial_cost == pytest.approx(3)
    others = [steps(opt, opt.init(key), KEYS[:40])[0] for key in KEYS[1:5]]
    assert np.median([missed_on_a_grid(opt, each) for each in (state, *others)]) < 0.2
    later = [{(*row,) for row in np.asarray(opt.history(each).x[6:40]).tolist()} for each in others]
    assert len(set.union(*later)) < 0.8 * sum(map(len, later))  # all seeds choose among the same fixed points
    assert len({(*info.x.tolist(), *info.fidelity.tolist()) for info in infos}) == len(infos)


def test_recommend_predict_and_score_agree(dtype):
    opt, regrets = default(), []
    for key in KEYS[:5]:
        state, infos = steps(opt, opt.init(key, 20))
        front = jax.device_get(opt.recommend(state, key))
        x, mean = front.x[front.valid], front.mean[front.valid]
        regrets.append(missed(x))
        assert mean.dtype == dtype and np.all(np.diff(mean[:, 0]) >= 0) and np.all(np.diff(mean[:, 1]) <= 0)
        np.testing.assert_allclose(opt.predict(state, front.x).mean[front.valid], mean, atol=0.05)
        top = infos.x[(infos.fidelity == 1).all(axis=1) & (infos.status == mf.Status.OK)]
        assert all((np.abs(top - point).max(axis=1) < 1e-4).any() for point in front.x[front.measured])
    assert np.median(regrets) < 0.015


@pytest.mark.optimised(False)
def test_ask_buys_what_score_ranks_first_and_no_row_twice():
    rows = np.random.default_rng(0).random((9, 2))
    opt = mf.optimizer(dataclasses.replace(PROBLEM, space=mf.Candidates(rows)), capacity=40, aim="predicted")
    state, _ = steps(opt, opt.init(KEYS[0]), KEYS[:7])
    scores, (after, info) = opt.score(state, rows, KEYS[7]), opt.step(state, KEYS[7])
    row, vector = np.unravel_index(np.argmax(scores), scores.shape)
    np.testing.assert_allclose(info.x, rows[row], rtol=1e-6)
    np.testing.assert_array_equal(info.fidelity, opt.fidelity_vectors[vector])
    assert float(after.warm.gain) == pytest.approx(float(scores.max()), rel=1e-3)

    state, infos = steps(opt, state, KEYS[7:45])
    history = jax.device_get(opt.history(state))
    pairs = np.column_stack([history.x, history.fidelity])[history.valid]
    assert infos.status[-1] == mf.Status.EXHAUSTED
    assert all(len(np.unique(pairs[pairs[:, column] == 1, :2], axis=0)) == 9 for column in (2, 3))
    assert len(np.unique(pairs, axis=0)) == len(pairs)


def test_a_full_state_says_so_drops_nothing_and_grows():
    opt = default()
    state, infos = steps(opt, opt.init(KEYS[0]), KEYS[:66])
    assert infos.status[63:].tolist() == [mf.Status.OK, mf.Status.FULL, mf.Status.FULL] and not infos.cost[64:].any()
    np.testing.assert_array_equal(opt.history(state).y, infos.y[:64])
    with pytest.raises(ValueError, match="full"):
        opt.observe(state, [0.5, 0.5], [1, 1], [1.0, 2.0])
    assert opt.refused(jax.jit(lambda state: opt.observe(state, [0.5, 0.5], [1, 1], [1.0, 2.0]))(state)) == 1
    larger = opt.observe(opt.grow(state, 128), [0.5, 0.5], [1, 1], [1.0, 2.0])
    np.testing.assert_array_equal(opt.history(larger).y[:65], np.vstack([infos.y[:64], [1, 2]]))


@pytest.mark.optimised(False)
def test_an_equal_problem_does_not_compile_again():
    state, compiled = default().init(KEYS[0]), []
    jax.jit(default().step)(state, KEYS[0])
    objectives = [mf.Objective(item.name, list(item.costs)) for item in PROBLEM.objectives]
    twin = mf.Problem(mf.Box([0, 0], [1, 1]), objectives, PROBLEM.evaluate, [18, 6], name=PROBLEM.name)
    jax.monitoring.register_event_duration_secs_listener(listener := lambda event, *_, **__: compiled.append(event))
    jax.jit(mf.optimizer(twin, capacity=64).step)(state, KEYS[0])
    unchanged = list(compiled)
    jax.jit(lambda x: x + 1)(1)
    jax.monitoring.unregister_event_duration_listener(listener)
    assert not unchanged and compiled


def test_importing_leaves_jaxs_configuration_alone():
    code = (
        "import jax; before = dict(jax.config.values); import mfosemo_jax as mf; "
        "[getattr(mf, name) for name in mf.__all__]; "
        "assert {name: jax.config.values[name] for name in before} == before"
    )
    assert subprocess.run([sys.executable, "-c", code], env=os.environ, check=False).returncode == 0
