"""How good the fronts of whole runs are, for each aim, with constraints and with failures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from branin_runs import KEYS, PROBLEM, default, like_branin_currin, missed, missed_on_a_grid, run, steps
from scipy import stats

import mfosemo_jax as mf
from benchmarks import store

TABLE = store.ROOT.parent / "shared" / "data" / "nmt" / "sw-en.csv"


def measured_designs(infos):
    return infos.x[(infos.fidelity == 1).all(axis=1) & (infos.status < mf.Status.FULL)]


def test_the_measured_front_is_good_with_a_budget_without_one_and_after_a_raise():
    opt, each = default(), []
    for key in KEYS[:5]:
        state, infos = steps(opt, opt.init(key, 24))
        assert infos.cost.sum() == pytest.approx(24, abs=0.2)
        _, later = steps(opt, state._replace(budget=state.budget + 12), KEYS[50:])
        _, endless = steps(opt, opt.init(key), KEYS[:64])
        first, second, third = map(measured_designs, (infos, later, endless))
        each.append([len(first), missed(first), missed(np.vstack([first, second])), missed(third)])
    count, within_budget, raised, without_budget = np.median(each, axis=0)
    assert count >= 7 and within_budget < 0.15 and raised < 0.7 * within_budget and without_budget < 0.08


def test_six_full_evaluations_worth_predicts_the_front():
    opt = default()
    assert np.median([missed_on_a_grid(opt, steps(opt, opt.init(key, 12))[0]) for key in KEYS[:9]]) < 0.03


def test_spending_for_the_predicted_front_and_then_confirming_it():
    opt = default(aim="predicted", confirm=0.5)
    each, on_grid = [], []
    for key in KEYS[:7]:
        state, infos = steps(opt, opt.init(key, 20))
        late = np.cumsum(infos.cost) > 10 + 1e-3
        assert np.sum(infos.cost[late] == 2) == 5
        front, early = default().recommend(state, key), jax.tree.map(lambda leaf, late=late: leaf[~late], infos)
        each.append([missed(measured_designs(early)), missed(measured_designs(infos)), missed(front.x[front.valid])])
        on_grid.append(missed_on_a_grid(default(), state))
    assert np.median(on_grid) < 0.015
    before, after, predicted = np.median(each, axis=0)
    assert before > 0.3 and after < 0.2 and predicted < 0.01


def test_the_search_leaves_a_failing_region_and_pays_for_its_failures():
    opt = like_branin_currin(mf.problems.get("branin-currin-failing").evaluate)
    late, completed = [], []
    for key in KEYS[:6]:
        state, history, _ = run(opt, state=opt.init(key))
        failed = np.isnan(history.y).any(axis=1)
        assert failed.any() and history.cost[failed].all()
        front = jax.device_get(opt.recommend(state, key))
        values = jax.vmap(opt.problem.evaluate, (0, None))(front.x, jnp.ones(2, int))
        late.append(failed[20:].mean())
        completed.append(np.isfinite(np.asarray(values)[front.valid]).mean())
    assert np.mean(late) < 0.2 and np.median(completed) > 0.8


def test_a_small_feasible_region_is_found_and_the_front_lies_in_it():
    def evaluate(x, fidelity):
        return jnp.append(x, jnp.linalg.norm(x - 0.7) + 0.02 * (1 - fidelity[2]))

    objectives = [mf.Objective("a"), mf.Objective("b")]
    problem = mf.Problem(
        mf.Box([0, 0], [1, 1]), objectives, evaluate, constraints=[mf.Constraint("radius", [1, 10], upper=0.1)]
    )
    opt = mf.optimizer(problem, capacity=64)
    each = []
    for key in KEYS[:3]:
        state, history, _ = run(opt, count=35, state=opt.init(key))
        assert history.y[:5, 2].min() > 0.1
        front = jax.device_get(opt.recommend(state, key, probability=0.9))
        radius = np.linalg.norm(front.x[front.valid] - 0.7, axis=1)
        mean, std = (np.asarray(table)[front.valid, 2] for table in opt.predict(state, front.x))
        gap = np.median(np.abs(front.feasibility[front.valid] - stats.norm.cdf(0.1, mean, std)))
        assert front.feasibility[front.valid].min() >= 0.899
        each.append([np.mean(radius <= 0.1), np.median(radius), gap, *front.reference])
    inside, radius, gap, *reference = np.median(each, axis=0)
    assert inside > 0.9 and radius > 0.09 and gap < 0.05
    np.testing.assert_allclose(reference, 0.71, atol=0.04)  # inferred: just past the front's worst values


@pytest.mark.skipif(not TABLE.is_file(), reason="the measured tables are not in ../shared/data")
def test_the_measured_tables_front_is_found_on_average():
    problem = mf.problems.nmt(TABLE)
    opt, truth = mf.optimizer(problem, capacity=32), jax.jit(jax.vmap(problem.evaluate, (0, None)))
    step, rows, found = jax.jit(opt.step), np.asarray(problem.space.rows), []

    def volume(designs):
        return mf.pareto.hypervolume(np.asarray(truth(designs, np.asarray(problem.top_fidelity))), problem.reference)

    for seed in range(24):
        first, last, *keys = jax.random.split(jax.random.key(seed), 26)
        state = opt.init(first, budget=5 * problem.full_cost)
        for key in keys:
            state, info = step(state, key)
        assert info.status == mf.Status.BUDGET_SPENT
        front = opt.recommend(state, last)
        found.append(volume(np.asarray(front.x)[np.asarray(front.valid)]))
    shares = np.array(found) / volume(rows)
    assert shares.mean() > 0.8


def test_the_search_continues_cheap_runs():
    def train(x, fidelity, *, earlier):
        return [(x[0] - 0.4) ** 2 + (1 - x[1]) / 4 + 0.5 / fidelity[0], x[1]]

    epochs = mf.FidelityRange(1, 16, costs=(1, 16), log=True, integer=True)
    objectives = [mf.Objective(name, epochs, resumable=True) for name in ("loss", "size")]
    problem = mf.Problem(PROBLEM.space, objectives, train, (1, 1.2), coupled=True)
    for seed in range(3):
        assert sum(trial.earlier is not None for trial in mf.run(problem, 6, seed).trials) >= 3
