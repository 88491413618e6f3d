"""The paper's initial design: 5 points at each lower fidelity and 1 at the top, for every objective."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import mfosemo_jax as mf


def distinct_points(points, fidelity):
    """For each output, how many different points it has at each level."""
    points, fidelity = np.asarray(points), np.asarray(fidelity)
    return [[len(np.unique(points[each == level], axis=0)) for level in range(each.max() + 1)] for each in fidelity.T]


def test_each_park_objective_starts_with_five_cheap_points():
    top = np.array(mf.problems.shekel_park_park().top_fidelity)
    assert distinct_points(*mf.Method.paper().design.schedule(top, 4)) == [[5, 5, 1], [5, 1], [5, 1]]


@pytest.mark.parametrize("top", [(1, 1), (2, 2, 2), (3, 1, 2), (1, 4), (3, 2, 0)], ids=str)
@pytest.mark.parametrize(("lower", "highest"), [(5, 1), (2, 3), (0, 2)])
def test_every_output_with_a_cheap_fidelity_gets_the_stated_counts(top, lower, highest):
    number, fidelity = mf.policy.Sobol(lower, highest).schedule(np.array(top), 3)
    for level, counts in zip(top, distinct_points(number, fidelity), strict=True):
        assert not level or counts == [lower] * level + [highest]
    assert sorted(set(number)) == list(range(number.max() + 1))
    assert len(np.unique(np.column_stack([number, fidelity]), axis=0)) == len(number)
    if len(set(top)) == 1:
        assert number.max() == len(number) - 1


def test_a_study_that_the_first_release_began_finishes_the_design_and_goes_on(tmp_path):
    """The file has the first seven queries of that release's design. Never regenerate it."""
    path = shutil.copy(Path(__file__).parents[1] / "data" / "study-v1-paper.db", tmp_path)
    problem = mf.problems.shekel_park_park()
    study = mf.Study(path, problem, paper=True)
    before = [trial.y.tolist() for trial in study.trials]
    for _ in range(7):
        trial = study.ask()
        study.tell(trial.id, problem.evaluate(trial.x, trial.fidelity))
    trials = mf.Study(path).trials
    assert [trial.y.tolist() for trial in trials[:7]] == before
    assert [trial.status for trial in trials] == ["complete"] * 14
    x, fidelity = np.array([trial.x for trial in trials]), [list(trial.fidelity) for trial in trials]
    assert fidelity[:11] == [[0, 0, 0]] * 5 + [[1, 0, 0]] * 5 + [[2, 1, 1]]
    assert distinct_points(x[:11], fidelity[:11]) == [[5, 5, 1], [7, 1], [7, 1]]
