import collections
import dataclasses
import functools
import runpy
import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from campaign_problems import MIXED, ROOT
from jax.experimental.ode import odeint
from sweep_problems import CALLS, PLANE, STUCK, designs, expected_designs, random_search, random_sweep

import mfosemo_jax as mf
from mfosemo_jax import _limits
from mfosemo_jax._optimizer.setup import simulator_of
from mfosemo_jax._sweep import api as sweep_api

BRANIN_CURRIN = mf.problems.branin_currin()


@pytest.fixture
def calls():
    CALLS.clear()
    return CALLS


def test_the_real_step_starts_as_run_does_and_spends_each_budget():
    results = mf.sweep(BRANIN_CURRIN, 8, [5, 2**32 - 1, 0], chunk_size=2)
    assert results.statuses == (mf.Status.BUDGET_SPENT,) * 3
    for seed, result in zip(results.seeds, results, strict=True):
        start = mf.run(BRANIN_CURRIN, result.optimizer.initial_cost, seed)
        assert designs(result)[:5] == designs(start)[:5] and start.trials[5].fidelity.all()
        assert len(result.trials) > len(start.trials) and 7.8 < result.cost <= 8
        history = result.history
        truth = jax.vmap(BRANIN_CURRIN.evaluate)(history.x, history.fidelity)
        np.testing.assert_allclose(history.y, truth, rtol=1e-4, atol=1e-4)
    assert len({tuple(designs(result)[0]) for result in results}) == 3


def test_the_example_reports_each_seed(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["seed_sweep.py", "--seeds=2", "--budget=8"])
    runpy.run_path(str(ROOT / "examples" / "seed_sweep.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert "2 seeds" in output and "Hypervolume" in output and "nan" not in output


@pytest.mark.parametrize("chunk_size", [1, 2, None])
def test_each_seed_has_its_own_keys_and_end_whatever_the_chunks(chunk_size, calls):
    results = random_sweep(PLANE, 12, [3, 0, 2**32 - 1, 9, 4], chunk_size=chunk_size)
    assert [designs(result) for result in results] == [expected_designs(seed, 12) for seed in results.seeds]
    assert len({len(result.trials) for result in results}) > 1
    assert len(set(calls)) == 1 and calls[0][0] <= (chunk_size or 5)


def counting():
    """`PLANE` with a branch for each fidelity, and how often each has been executed."""
    executed = collections.Counter()

    def solve(level, x):
        executed[level] += 1
        return x

    def branch(level):
        return lambda x: jax.pure_callback(functools.partial(solve, level), x, x, vmap_method="sequential")

    def evaluate(x, fidelity):
        return jax.lax.switch(fidelity[0], [branch(0), branch(1)], x)

    return dataclasses.replace(PLANE, evaluate=evaluate), executed


def test_a_sweep_executes_only_the_evaluations_that_it_buys():
    problem, executed = counting()
    with pytest.warns(RuntimeWarning):  # one seed ends at once, the others at different times, and a chunk is padded
        results = random_sweep(problem, 12, [3, STUCK, 0, 9, 4], chunk_size=3)
    bought = collections.Counter(int(trial.fidelity[0]) for result in results for trial in result.trials)
    assert executed == bought and 0 < 4 * bought[1] < bought[0]


def test_vmap_of_step_does_so_too():
    problem, executed = counting()
    opt, keys = mf.optimizer(problem, capacity=64), jax.random.split(jax.random.key(0), (50, 4))
    with random_search():
        _, infos = jax.lax.scan(jax.vmap(opt.step), jax.vmap(lambda key: opt.init(key, 8))(keys[0]), keys)
    real = np.asarray(infos.status) < mf.Status.FULL
    assert executed == collections.Counter(infos.fidelity[real][:, 0].tolist()) and executed[1] and not real.all()
    np.testing.assert_array_equal(infos.y[real], infos.x[real])


def adaptive(x, fidelity):
    return odeint(lambda y, time: -y, x, jnp.array([0.0, 1.0]))[-1]


def switching(x, fidelity):
    return jax.lax.cond(fidelity[0] > 0, jnp.sin, jnp.cos, x)


@pytest.mark.parametrize(
    ("evaluate", "vectorize", "in_turn"),
    [
        (lambda x, fidelity: jnp.diag(x) @ x, None, False),
        (adaptive, None, False),
        (switching, None, True),
        (switching, True, False),
        (adaptive, False, True),
    ],
)
def test_a_simulator_runs_seed_by_seed_only_if_it_branches_or_the_user_says_so(evaluate, vectorize, in_turn):
    problem = dataclasses.replace(PLANE, evaluate=evaluate, vectorize=vectorize)
    assert simulator_of(problem, mf.optimizer(problem)._setup.spec, jax.random.key(0), None).in_turn == in_turn


def test_many_seeds_start_at_a_smaller_capacity(calls):
    seeds = range(STUCK + 1, STUCK + 33)
    results = random_sweep(PLANE, 12, seeds, chunk_size=2)
    assert [designs(result) for result in results] == [expected_designs(seed, 12) for seed in seeds]
    assert list(dict.fromkeys(capacity for _, capacity in calls)) == [32, 64]


def test_capacity_grows_only_as_far_as_the_seeds_get(calls):
    results = random_sweep(PLANE, 24, 6, chunk_size=2)
    counts = [len(result.trials) for result in results]
    assert min(counts) < 64 < max(counts) <= 128
    assert [designs(result) for result in results] == [expected_designs(seed, 24) for seed in range(6)]
    assert [trial.id for trial in results[np.argmax(counts)].trials] == list(range(max(counts)))
    capacities = [capacity for _, capacity in calls]
    assert capacities == sorted(capacities) and set(capacities) == {64, 128} and len(set(calls)) == 2


def test_a_large_budget_does_not_raise_the_capacity(calls):
    with pytest.warns(RuntimeWarning):
        random_sweep(PLANE, 1e6, [STUCK])
    assert set(calls) == {(1, 64)}


def test_seeds_at_the_largest_capacity_end_as_full(monkeypatch):
    mf.optimizer(PLANE)
    monkeypatch.setattr(_limits, "CAPACITY", 128)
    with pytest.warns(RuntimeWarning, match=r"2 of 2 seeds \(0, 1\) ended early.*128 evaluations"):
        results = random_sweep(PLANE, 1000, 2, chunk_size=2)
    assert [(result.status, len(result.trials)) for result in results] == [(mf.Status.FULL, 128)] * 2


@pytest.mark.parametrize("budget", [8, 8 - 1e-9])
def test_the_budget_is_reached_but_never_passed_by_rounding(budget, dtype):
    seeds = [seed for seed in range(20) if seed != STUCK]
    results = random_sweep(PLANE, budget, seeds, chunk_size=2)
    assert [designs(result) for result in results] == [expected_designs(seed, budget) for seed in seeds]
    assert any(result.cost == 8 for result in results) == (budget == 8)


def test_one_seeds_trouble_is_reported_and_spares_the_others():
    with pytest.warns(RuntimeWarning) as caught:
        results = random_sweep(PLANE, 8, [1, STUCK, 2], chunk_size=2)
    assert [str(warning.message) for warning in caught] == [
        f"1 of 3 seeds (7) ended early. {mf.Status.INFEASIBLE.message}",
        f"At least once in 1 of 3 seeds (7): {mf.Status.FALLBACK.message}",
    ]
    assert caught[0].filename.endswith("sweep_problems.py")
    assert results[1].status == mf.Status.INFEASIBLE and len(results[1].trials) == 2
    assert designs(results[2]) == expected_designs(2, 8)
    assert "ended: budget spent (2), infeasible (1)" in repr(results)


def test_trials_hold_the_users_values_and_failures():
    def evaluate(x, fidelity):
        return jnp.stack([x["rate"], jnp.where(x["kind"] == 0, jnp.nan, x["depth"]), 1.0 * x["kind"]])

    with pytest.warns(RuntimeWarning, match="gave NaN or infinity and were charged"):
        results = random_sweep(dataclasses.replace(MIXED, evaluate=evaluate), 40, 1)
    kinds, trials = MIXED.space.parameters["kind"].values, results[0].trials
    for trial in trials:
        assert (type(trial.x["rate"]), type(trial.x["depth"]), trial.y.dtype) == (float, int, np.float64)
        assert (trial.x["rate"], trial.x["kind"]) == (trial.y[0], kinds[int(trial.y[2])])
        assert (trial.status == "failed") == (trial.x["kind"] == "plain") == ("cost = nan" in trial.message)
    assert f"{sum(trial.status == 'failed' for trial in trials)} failed" in repr(results)


def test_a_candidate_comes_back_as_its_exact_row():
    rows = np.random.default_rng(0).random((30, 2))
    result = random_sweep(dataclasses.replace(PLANE, space=mf.Candidates(rows)), 8, 1)[0]
    assert result.trials and all(design in rows.tolist() for design in designs(result))


def test_results_are_a_lazy_sequence_that_keeps_the_options(capsys):
    results = random_sweep(PLANE, 8, np.array([4, 2, 9]), chunk_size=2, progress=True, paper=True, acquisition="tg")
    assert "3 of 3 seeds done" in capsys.readouterr().err
    assert repr(results).startswith("SweepResult of 'p': 3 seeds\n") and not results._built
    assert isinstance(results, Sequence) and results.seeds == (4, 2, 9) and results[-1] is results[2]
    assert results[::-2].seeds == (9, 4) and designs(results[::-2][0]) == designs(results[2])
    assert repr(results[:0]).endswith("0 seeds")
    assert results[1].optimizer == mf.paper_optimizer(PLANE, "tg") and results[1]._engine.seed == 2
    with pytest.raises(IndexError, match="position"):
        results[4]


def test_the_default_chunk_shrinks_as_a_seed_needs_more_memory():
    devices, setup = sweep_api.Devices(jax.devices()[:1], None), mf.optimizer(PLANE)._setup
    widths = [devices.width(1000, sweep_api.bytes_per_seed(setup, size, 4), None) for size in (64, 1024)]
    assert 1 == widths[1] < widths[0] <= 64
    assert devices.width(10, 1, chunk_size=8) == 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": "zdt3"}, "must be a Problem"),
        ({"problem": MIXED}, "evaluate function"),
        ({"budget": 1}, "a full evaluation"),
        ({"budget": float("inf")}, "budget must be finite"),
        ({"seeds": 0}, "seeds.*at least 1"),
        ({"seeds": 2.5}, "seeds.*integer"),
        ({"seeds": "12"}, "seeds.*integer"),
        ({"seeds": 20240101}, r"is a count.*\[20240101\]"),
        ({"seeds": []}, "at least one seed"),
        ({"seeds": [1, -1]}, "seed must be at least 0"),
        ({"seeds": [2**32]}, "below 2"),
        ({"seeds": [3, 1, 3]}, "3 is given more than once"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"devices": 2}, "list of JAX devices"),
        ({"devices": []}, "at least one device"),
        ({"devices": jax.devices()[:1] * 2}, "distinct"),
        ({"acquisiton": "ni"}, "Unknown option 'acquisiton'"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        random_sweep(**{"problem": PLANE, "budget": 8, "seeds": 2} | change)
