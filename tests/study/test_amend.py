"""Corrections, standard errors and the remembered budget."""

import dataclasses
import datetime
import math

import numpy as np
import pytest
from campaign_problems import BOWLS, fingerprint

import mfosemo_jax as mf


@pytest.fixture
def study(tmp_path):
    study = mf.Study(tmp_path / "s.db", BOWLS)
    study.observe([0.5, 0.5], [0, 0], [1.0, 2.0], cost=0.2, noise={"far": 0.25})
    return study


def test_an_amendment_replaces_the_value_and_keeps_the_old_one(study):
    before = study.trials
    with pytest.raises(ValueError, match=r"conflicts.*Study.amend"):
        study.tell(0, [10.0, 2.0])
    study.amend(0, {"near": 10.0}, reason="wrong unit")
    study.amend(0, [10.0, 2.0])  # changes nothing, and so records nothing
    again = mf.Study(study.path)
    (trial,), (amendment,) = again.trials, again.amendments
    assert (trial.y.tolist(), trial.cost, trial.noise[1]) == ([10, 2], 0.2, 0.25)
    assert (fingerprint([amendment.before]), amendment.reason) == (fingerprint(before), "wrong unit")
    assert datetime.datetime.fromisoformat(amendment.time).utcoffset() == datetime.timedelta(0)


@pytest.mark.parametrize(
    ("steps", "status", "y"),
    [
        ([None], "complete", [np.nan, np.nan]),
        ([{"far": None}], "complete", [1, np.nan]),
        ([[None, 3]], "complete", [np.nan, 3]),
        ([[np.nan, 3]], "failed", [np.nan, 3]),
        ([[np.nan, 3], {"far": 4}], "failed", [np.nan, 4]),
        ([[np.inf, 3], {"near": 4}], "complete", [4, 3]),
        ([{"far": None}, {"near": 4}], "complete", [4, np.nan]),
    ],
)
def test_none_withdraws_and_nan_fails_and_both_stay_charged(study, steps, status, y):
    for step in steps:
        study.amend(0, step)
    assert (study.trials[0].status, study.cost, len(study.amendments)) == (status, 0.2, len(steps))
    np.testing.assert_array_equal(study.trials[0].y, y)


def test_a_withdrawn_trial_can_be_refunded(study):
    assert study.amend(0, None).noise is None
    study.cancel(0)
    assert (study.cost, study.amendments[0].before.y.tolist()) == (0, [1, 2])


def test_a_nominal_cost_follows_the_fidelity_and_a_measured_one_does_not(study):
    assert study.amend(0, fidelity=[1, 0]).cost == 1.1
    assert study.amend(0, cost=7).fidelity.tolist() == [1, 0]
    assert study.amend(0, fidelity=[1, 1]).cost == 7
    assert study.amend(0, noise={"near": 0.5}).noise.tolist() == [0.5, 0.25]
    assert study.trials[0].y.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda study: study.amend(0), "something to correct"),
        (lambda study: study.amend(5, None), "Unknown trial id 5"),
        (lambda study: study.amend(0, {"nearr": 1}), "nearr"),
        (lambda study: study.amend(0, [1]), "one value for each"),
        (lambda study: study.amend(0, fidelity=[2, 0]), "fidelity of 'near'"),
        (lambda study: study.amend(0, noise=[-1, 0]), "standard error of 'near'"),
        (lambda study: study.tell(0, [1, 2], noise=[0.1]), "noise: must hold one value for each"),
        (lambda study: study.tell(0, [1, 2], noise=[np.inf, 1]), "standard error of 'near'"),
        (lambda study: study.tell(0, [1, 2], noise=[None, 0.5]), "conflicts"),
    ],
)
def test_a_mistaken_correction_is_named_and_changes_nothing(study, action, message):
    before = study.path.read_bytes()
    with pytest.raises(ValueError, match=message):
        action(study)
    assert study.path.read_bytes() == before


def test_only_a_told_trial_can_be_amended_and_the_result_uses_the_correction(study):
    trial = study.ask()
    with pytest.raises(ValueError, match=r"pending.*tell"):
        study.amend(trial.id, [1, 2])
    assert study.tell(trial.id, [5, 6], noise=[0, None]).noise[0] == 0
    study.amend(trial.id, [3, 4])
    assert study.result().history.y.tolist() == [[1, 2], [3, 4]]


def test_a_study_keeps_to_the_last_budget_it_was_given(tmp_path):
    study = mf.Study(tmp_path / "s.db", BOWLS)
    assert study.budget is None
    mf.run(BOWLS, 3, study=study)
    assert (study.budget, study.ask()) == (3, None)
    assert study.ask(budget=5) is not None and mf.Study(study.path).budget == 5
    assert sum(trial.cost for trial in [*study.trials, *iter(study.ask, None)]) == pytest.approx(5, abs=0.2)
    assert study.ask(math.inf) is not None and study.ask() is not None and study.budget is None


def test_levels_with_names_are_shown_and_taken_by_name(tmp_path):
    objectives = [mf.Objective("near", {"coarse": 1, "fine": 10}), mf.Objective("far", [1, 10])]
    study = mf.Study(tmp_path / "s.db", dataclasses.replace(BOWLS, objectives=objectives))
    assert study.observe([0, 0], [1, 0], [1, 2]).fidelity.tolist() == ["fine", 0]
    study.amend(0, fidelity=["coarse", 1])
    assert mf.Study(study.path).trials[0].fidelity.tolist() == ["coarse", 1]
    assert "coarse" in repr(study)
