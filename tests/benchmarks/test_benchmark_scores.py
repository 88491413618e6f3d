"""Scores and statistics, on cases that can be counted by hand, and against SciPy."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mfosemo_jax as mf
from benchmarks import figures, problems, scoring, store
from benchmarks.ledger import Ledger
from benchmarks.paper import findings, protocol
from benchmarks.problems.case import Case

# Against the reference (4, 4), the last three rows cover 6 squares, and the first row alone covers 1.
ROWS = np.array([[3.0, 3.0], [1.0, 3.0], [2.0, 2.0], [3.0, 1.0]])
OBJECTIVES = [mf.Objective("a", costs=[1, 10]), mf.Objective("b", costs=[1, 10])]


def bought(case, rows, fidelities):
    ledger = Ledger(case)
    for row, fidelity in zip(rows, fidelities, strict=True):
        ledger.buy(ROWS[row], np.array(fidelity))
    return ledger


def test_a_design_counts_from_the_cost_at_which_each_output_is_known_at_the_top():
    case = Case(mf.Problem(mf.Candidates(ROWS), OBJECTIVES, lambda x, level: x - (level == 0), [4, 4]))
    record = scoring.measured(bought(case, [2, 1, 2, 0, 3], [[1, 0], [0, 0], [0, 1], [1, 1], [1, 1]]))
    assert record == {"cost": [1.2, 3.2], "volume": [4, 5], "measured": 3}
    assert [scoring.volume_at(record, cost) for cost in (1, 1.2, 3, 9)] == [0, 4, 4, 5]
    ledger = bought(case, [3, 1], [[0, 0], [1, 1]])
    again = scoring.decode(case, scoring.encode(ledger))
    np.testing.assert_array_equal(again.y, [[2, 0], [1, 3]])


def test_infeasible_and_failed_designs_add_nothing_and_a_maximum_counts_upwards():
    objectives = [mf.Objective("a"), mf.Objective("b", maximize=True)]
    limits = [mf.Constraint("c", lower=0, upper=1)]
    case = Case(mf.Problem(mf.Candidates(ROWS), objectives, lambda x, _: jnp.zeros(3), [4, 0], constraints=limits))
    assert scoring.hypervolume(case, np.array([[1, 2, 0.5], [0, 9, 2], [0, 9, -1], [0, 9, np.nan]])) == 6


def test_a_rivals_stored_score_follows_from_its_stored_designs():
    record = store.Store().find(store.Job("zdt3", "momf", 0, 8))
    again = scoring.measured(scoring.decode(problems.load("zdt3"), record))
    assert record["volume"] and again["volume"] == pytest.approx(record["volume"], rel=1e-4)


def test_the_interval_of_a_mean_is_scipys_over_seeds_and_over_tasks():
    sample = np.random.default_rng(1).lognormal(size=30)
    expected = stats.bootstrap([sample], np.mean, method="percentile").confidence_interval
    for shaped in (sample[None], sample[:, None]):
        assert figures.mean(shaped) == pytest.approx((sample.mean(), *expected), rel=0.04)


def test_the_worst_tenth_is_at_least_one_run():
    assert figures.worst_tenth(np.arange(20).reshape(4, 5)) == 18.5
    assert figures.worst_tenth(np.array([[3, 7, 5]])) == 7


def test_ratios_are_against_each_problems_best_rival_and_have_a_floor():
    ours = np.array([[0.1, 0.1], [0.2, 0.22], [0.4, 0.4], [0, 0]])
    rivals = [np.array([[0.2], [0.9], [0.1], [0.5]]), np.array([[0.8], [0.2], [0.3], [0.004]])]
    (ratio, low, high), tally = figures.versus(ours, figures.best(rivals))
    assert ratio == pytest.approx(stats.gmean([0.5, 1.05, 4, 0.25])) and tally == (2, 1, 1)
    assert 0.25 < low < ratio < high < 4


def test_the_cost_to_match_a_rival_is_where_the_curves_cross():
    budgets, ours = [2, 4, 8, 16], np.tile(1 / np.array([2, 4, 8, 16]), (3, 5, 1))  # our regret is 1 / cost
    found = [figures.cost_to_match(ours, budgets, np.full((3, 2), theirs)) for theirs in (1 / 6, 0.9, 0.01)]
    assert found == [pytest.approx((6, 6, 6)), (0, 0, 0), (math.inf,) * 3]


def test_a_run_that_passes_the_true_front_is_an_error():
    best, run = store.truths()["zdt3"]["hypervolume"], {"problem": "zdt3", "method": "sobol", "seed": 3}
    scoring.check(run | {"volume": [0.1, best]})
    with pytest.raises(ValueError, match=r"seed 3 reached 1\.0100 times the true hypervolume of zdt3"):
        scoring.check(run | {"volume": [0.1, 1.01 * best]})


def test_no_stored_run_of_tg_has_a_quarter_of_its_queries_at_one_design():
    kept = store.Store()
    assert max(findings.runs_of(kept, name, "paper-tg").crowding.max() for name in protocol.EXPERIMENTS) <= 0.25


def test_convergence_must_last():
    costs = [2, 4, 8, 16]
    assert figures.convergence(np.array([[0.01, 0.3, 0.04, 0.01]]), costs, 0.05) == 8
    assert figures.convergence(np.array([[0.01] * 4]), costs, 0.05) == 2
    assert figures.convergence(np.array([[0.01, 0.01, 0.01, 0.2]]), costs, 0.05) == math.inf
