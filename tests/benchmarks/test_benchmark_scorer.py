"""The regret benchmark's scorer, on a table whose hypervolumes can be counted in unit squares."""

import jax.numpy as jnp
import numpy as np
import pytest

import mfosemo_jax as mf
from benchmarks.regret import scorer
from benchmarks.regret.trajectory import Trajectory

# Against the reference (4, 4), the last three rows cover 6 squares, and the first row alone covers 1.
ROWS = np.array([[3.0, 3.0], [1.0, 3.0], [2.0, 2.0], [3.0, 1.0]])


@pytest.fixture(scope="module")
def problem():
    objectives = [mf.Objective("a", costs=[1, 10]), mf.Objective("b", costs=[1, 10])]
    return mf.Problem(mf.Candidates(ROWS), objectives, lambda x, fidelity: jnp.asarray(x), reference=[4, 4])


def test_the_true_mean_misses_nothing(problem):
    assert scorer.true_hypervolume(problem)[0] == pytest.approx(6)
    assert scorer.missed_by_mean(problem, np.asarray, 6) == pytest.approx(0)


def test_a_wrong_mean_is_scored_by_the_true_values_of_its_designs(problem):
    assert scorer.missed_by_mean(problem, np.negative, 6) == pytest.approx(5 / 6)


def test_a_flat_mean_recommends_one_row_and_not_the_whole_table(problem):
    assert len(scorer.recommended(problem, np.zeros_like)) == 1


def test_a_design_is_observed_once_each_objective_has_been_bought_in_full(problem):
    data = Trajectory.buy(problem, ROWS[[2, 1, 2]], np.array([[1, 0], [1, 0], [0, 1]]))
    assert scorer.missed_by_observations(problem, data.head(2), 6) == 1
    assert scorer.missed_by_observations(problem, data, 6) == pytest.approx(2 / 6)
