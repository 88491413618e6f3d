"""The baselines, against their definitions and against each other."""

import functools

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import mfosemo_jax as mf
from mfosemo_jax._status import Reason

PROBLEM, SEEDS = mf.problems.branin_currin(), 8


@functools.cache
def runs(name):
    """Sixteen evaluations of each seed, in one scan under vmap."""
    opt = mf.optimizer(PROBLEM, capacity=16, method=mf.Method.baseline(name))

    def run(key):
        def advance(state, key):
            state, info = opt.step(state, key)
            return state, (info.x, info.fidelity, opt.hypervolume(state), opt.diagnostics(state).reason)

        return jax.lax.scan(advance, opt.init(key, 32), jax.random.split(key, 16))

    states, (x, fidelity, volumes, reasons) = jax.device_get(
        jax.jit(jax.vmap(run))(jax.vmap(jax.random.key)(np.arange(SEEDS)))
    )
    assert fidelity.all()
    return opt.result(states), x, volumes, reasons


def designs(name, seed, count):
    """On the host, where a design needs no compiled step."""
    study = mf.Study._in_memory(PROBLEM, seed, {"method": mf.Method.baseline(name)})
    trials = [study.ask() for _ in range(count)]
    assert all(trial.fidelity.all() and trial.reason == Reason.DESIGN for trial in trials)
    return np.array([trial.x for trial in trials])


def test_sobol_points_fill_every_cell_of_a_grid_and_differ_by_seed():
    _, x, _, reasons = runs("sobol")
    for own in [*x, designs("sobol", 0, 16)]:
        for cells in ([4, 4], [16, 1], [2, 8]):
            assert len(np.unique(np.floor(own * np.array([cells])), axis=0)) == 16
    assert len(np.unique(x[:, 0, 0])) == SEEDS and (reasons == Reason.DESIGN).all()


def test_random_points_are_uniform_and_not_stratified():
    x = designs("random", 0, 60)
    assert stats.kstest(x.ravel(), "uniform").pvalue > 0.01 and len(np.unique(np.floor(32 * x[:32, 0]))) < 28


@pytest.mark.parametrize(("name", "most"), [("ehvi", 0.3), ("parego", 0.65)])
def test_a_model_finds_more_of_the_front_than_sobol_points(name, most):
    results, _, volumes, reasons = runs(name)
    assert (reasons[:, :6] == Reason.DESIGN).all() and np.mean(reasons[:, 6:] == Reason.MEASURE) > 0.9
    assert results.statuses == (mf.Status.BUDGET_SPENT,) * SEEDS
    missed = 1 - np.array([volumes[:, -1], runs("sobol")[2][:, -1]]) / 59.406
    assert np.median(missed[0]) < min(most, np.median(missed[1]))


def test_the_table_and_the_curves_compare_methods_by_their_traced_hypervolumes():
    results, front = {name: runs(name)[0] for name in ("ehvi", "sobol")}, mf.problems.true_front("branin-currin")
    table = mf.plotting.regret_table(results, front, [20, 32]).set_index(["method", "cost"])
    ax = mf.plotting.regret(results, front, Figure().add_subplot())
    for name, line in zip(results, ax.lines, strict=True):
        missed = 1 - runs(name)[2][:, [9, 15]] / 59.406
        np.testing.assert_allclose(table.loc[name, "mean"], missed.mean(axis=0), atol=1e-3)
        np.testing.assert_allclose(table.loc[name, "worst"], missed.max(axis=0), atol=1e-3)
        width = (table.loc[name, "high"] - table.loc[name, "low"]).to_numpy()
        np.testing.assert_allclose(width, 2 * 1.96 * missed.std(axis=0) / SEEDS**0.5, rtol=0.3, atol=1e-3)
        assert line.get_label() == name and line.get_ydata()[-1] == pytest.approx(np.median(missed[:, 1]), abs=1e-3)


def test_a_budget_may_end_within_a_baselines_start_but_must_pay_for_one_design():
    opt = mf.optimizer(PROBLEM, capacity=16, method=mf.Method.baseline("ehvi"))
    assert opt.init(jax.random.key(0), 4).budget < opt.initial_cost
    with pytest.raises(ValueError, match="costs 2"):
        opt.init(jax.random.key(0), 1.5)
    with pytest.raises(ValueError, match="sobol"):
        mf.Method.baseline("nsga")
