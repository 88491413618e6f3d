import dataclasses
import itertools
import re
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pytest
from campaign_problems import BOWLS, bowls, fingerprint, with_evaluate

import mfosemo_jax as mf
from mfosemo_jax._study import runners

pytestmark = pytest.mark.optimised


@pytest.fixture(scope="module")
def result():
    return mf.run(BOWLS, budget=8, seed=1)


def failing_on(calls, failure):
    """The usual problem, except that `failure` answers the calls with these numbers."""
    counter = itertools.count()
    return with_evaluate(lambda x, fidelity: failure() if next(counter) in calls else bowls(x, fidelity))


def throw(error):
    raise error


def test_the_budget_is_used_and_never_exceeded(result):
    nominal = [sum([0.1, 1.0][level] for level in trial.fidelity) for trial in result.trials]
    assert result.status == mf.Status.BUDGET_SPENT
    assert 7.8 - 1e-9 < sum(nominal) <= 8 + 1e-9
    assert result.cost == pytest.approx(sum(nominal)) and result.cost <= 8
    levels = np.array([trial.fidelity for trial in result.trials])
    np.testing.assert_allclose(result.spend["far"], np.bincount(levels[:, 1], minlength=2) * [0.1, 1.0])


def test_the_history_holds_exactly_what_the_function_returned(result):
    history = result.history
    np.testing.assert_array_equal(history.y, [bowls(*query) for query in zip(history.x, history.fidelity, strict=True)])
    np.testing.assert_array_equal(result.to_dataframe()[["near", "far"]], history.y)


@pytest.mark.parametrize("seed", range(3))
def test_the_front_lies_near_the_true_one(seed):
    # The cheap source's bias moves its Pareto set, and correcting that takes several costly points.
    x = mf.run(BOWLS, budget=24, seed=seed).front.x
    assert np.median(np.abs(x[:, 0] - x[:, 1])) < 0.1  # the true set is on the diagonal


def test_the_fronts_match_their_sources_and_export(result, tmp_path):
    np.testing.assert_allclose(result.predict(result.front.x).mean, result.front.mean, atol=1e-2)
    np.testing.assert_array_equal(result.measured.mean, [bowls(x, [1, 1]) for x in result.measured.x])
    result.to_csv(tmp_path / "front.csv", "front")
    frame = pd.read_csv(tmp_path / "front.csv")
    assert list(frame) == ["x0", "x1", "near", "near_std", "far", "far_std", "measured", "feasibility", "trials"]
    np.testing.assert_array_equal(frame[["near", "far"]], result.front.mean)
    assert list(result.to_dataframe("measured")) == ["x0", "x1", "near", "far", "trials"]
    with pytest.raises(ValueError, match="predicted front, not measurements"):
        mf.run(BOWLS, 8, data=tmp_path / "front.csv")


def test_summaries_are_short(result):
    assert len(repr(result).splitlines()) == 7
    assert f"{len(result.trials)} complete" in repr(result)
    assert "Predicted front: 3 of" in result.summary(3) and len(result.summary(3).splitlines()) <= 26


def test_ctrl_c_leaves_a_study_that_resumes(result, tmp_path, capsys):
    with pytest.raises(KeyboardInterrupt):
        mf.run(failing_on({12}, lambda: throw(KeyboardInterrupt)), 8, 1, study=tmp_path / "s.db")
    assert [trial.id for trial in mf.Study(tmp_path / "s.db").pending] == [12]
    resumed = mf.run(BOWLS, 8, study=mf.Study(tmp_path / "s.db"), progress=True)
    assert fingerprint(resumed.trials) == fingerprint(result.trials)
    assert f"cost {result.cost:.4g} of 8" in capsys.readouterr().err
    finished = mf.run(with_evaluate(lambda *_: pytest.fail("evaluated again")), 8, study=tmp_path / "s.db")
    assert fingerprint(finished.trials) == fingerprint(result.trials)
    assert [path.name for path in tmp_path.iterdir()] == ["s.db"]


def test_an_interrupted_run_without_a_study_saves_one(result, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(KeyboardInterrupt) as caught:
        mf.run(failing_on({3}, lambda: throw(KeyboardInterrupt)), 8, 1)
    path = re.search(r"saved in (.*\.db)", caught.value.__notes__[0])[1]
    assert fingerprint(mf.run(BOWLS, 8, study=path).trials) == fingerprint(result.trials)


def test_a_function_may_change_its_arguments(result):
    def careless(x, fidelity):
        y = bowls(x, fidelity)
        x[:], fidelity[:] = 0, 0
        return {"far": y[1], "near": y[0]}

    assert fingerprint(mf.run(with_evaluate(careless), 8, 1).trials) == fingerprint(result.trials)


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (lambda: 1 / 0, "ZeroDivisionError: division by zero\n\nTraceback"),
        (lambda: sys.exit(4), "SystemExit: 4"),
        (lambda: [np.nan, 1.0], "Not finite: near = nan"),
        (lambda: None, "returned None"),
        (
            lambda: subprocess.run([sys.executable, "-c", "exit('no' + 'mesh')"], check=True, capture_output=True),
            "Standard error:\nnomesh",
        ),
    ],
)
def test_a_failure_is_charged_and_kept_and_the_run_goes_on(failure, message):
    with pytest.warns(RuntimeWarning, match="1 of .* evaluations failed.*trial 2"):
        result = mf.run(failing_on({2}, failure), 6)
    assert [trial.id for trial in result.trials if trial.status != "complete"] == [2]
    assert message in result.trials[2].message
    assert result.trials[2].cost > 0 and 5.7 < result.cost <= 6


@pytest.mark.parametrize(("budget", "max_failures", "count"), [(50, 4, "4 evaluations in a row"), (6, 99, "All")])
def test_a_function_that_always_fails_stops_the_run_with_its_traceback(budget, max_failures, count):
    with pytest.raises(RuntimeError, match=rf"(?s){count}.*Traceback.*in throw.*KeyError: 'licence'"):
        mf.run(with_evaluate(lambda *_: throw(KeyError("licence"))), budget, max_failures=max_failures)


def test_a_result_of_the_wrong_shape_stops_at_once_and_is_shown(tmp_path):
    with pytest.raises(ValueError, match=r"trial 0, which stays pending.*\[1.5, 2, 3\]"):
        mf.run(with_evaluate(lambda *_: [1.5, 2, 3]), 8, study=tmp_path / "s.db")
    assert [trial.status for trial in mf.Study(tmp_path / "s.db").trials] == ["pending"]


def test_old_data_is_free_and_is_added_once(result, tmp_path):
    outside = pd.DataFrame({"x0": [1.5], "x1": [-0.5], "near": [2.18], "fidelity_near": [1]})
    data = pd.concat([result.to_dataframe(), outside], ignore_index=True)
    first = mf.run(BOWLS, 1, data=data, study=tmp_path / "s.db")  # less than the initial design would cost
    assert [trial.cost for trial in first.trials[: len(data)]] == [0] * len(data)
    assert 0.7 < first.cost <= 1
    assert fingerprint(mf.run(BOWLS, 1, data=data, study=tmp_path / "s.db").trials) == fingerprint(first.trials)


def test_a_trial_asked_for_by_hand_is_not_paid_for_twice(tmp_path):
    mine = mf.Study(tmp_path / "s.db", BOWLS).ask()
    with pytest.warns(RuntimeWarning, match=r"Trials \[0\] were asked for outside run"):
        result = mf.run(BOWLS, 6, study=tmp_path / "s.db")
    assert result.trials[0].status == "pending"
    assert result.cost + mine.cost <= 6 + 1e-9


def test_a_value_that_arrives_after_a_cancel_is_kept(tmp_path):
    def cancelled_meanwhile():
        mf.Study(tmp_path / "s.db").cancel(1)
        return [0.25, 0.5]

    trials = mf.run(failing_on({1}, cancelled_meanwhile), 6, study=tmp_path / "s.db").trials
    assert (trials[1].status, trials[2].y.tolist()) == ("cancelled", [0.25, 0.5])
    assert trials[2].x.tolist() == trials[1].x.tolist()


@pytest.mark.optimised(False)
def test_a_finite_space_of_named_values_ends_with_a_warning():
    space = mf.Space(depth=mf.Integer(1, 2), kind=mf.Choice(["a", (3, 4)]))
    problem = mf.Problem(space, [mf.Objective("size")], lambda x, _: 1e12 + x["depth"] * len(x["kind"]) / 1024)
    with pytest.warns(RuntimeWarning, match="exhausted"):
        result = mf.run(problem, 20)
    assert result.status == mf.Status.EXHAUSTED
    assert sorted((trial.y[0] - 1e12) * 1024 for trial in result.trials) == [1, 2, 2, 4]
    assert result.to_dataframe()["kind"].tolist().count((3, 4)) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 0.5}, "a full evaluation"),
        ({"budget": np.inf}, "budget must be finite"),
        ({"budget": -1}, "budget must be positive"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"timeout": 0}, "timeout must be positive"),
        ({"executor": "dask"}, "executor must be"),
        ({"acquisition": "best"}, "best"),
        ({"worker": 2}, "worker"),
        ({"data": [[1, 2]]}, "DataFrame or the path"),
        ({"problem": dataclasses.replace(BOWLS, evaluate=None)}, "evaluate function"),
    ],
)
def test_misuse_is_refused_before_a_file_is_made(tmp_path, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mf.run(**{"problem": BOWLS, "budget": 8, "study": tmp_path / "s.db", **arguments})
    assert list(tmp_path.iterdir()) == []


def test_a_resumed_run_keeps_its_budget_and_needs_one_otherwise(result, tmp_path):
    with pytest.raises(TypeError, match="needs a budget"):
        mf.run(BOWLS, study=tmp_path / "s.db")
    with pytest.raises(KeyboardInterrupt):
        mf.run(failing_on({2}, lambda: throw(KeyboardInterrupt)), 8, 1, study=tmp_path / "s.db")
    assert fingerprint(mf.run(BOWLS, study=tmp_path / "s.db").trials) == fingerprint(result.trials)


def test_a_run_goes_on_in_a_narrower_space_but_not_while_another_is_live(tmp_path):
    wide = mf.Study(tmp_path / "s.db", dataclasses.replace(BOWLS, space=mf.Box([0, 0], [2, 1])))
    outside = wide.observe([1.5, 0.5], [1, 1], [-1, -1], cost=2)
    with runners.lease(wide._log.store) as runner:
        with wide._log.transaction(write=True) as tables:
            tables.save(
                wide.problem, dataclasses.replace(outside, id=1, status="pending", y=outside.y * np.nan), runner
            )
        with pytest.raises(ValueError, match="A run is using"):
            mf.run(BOWLS, 8, study=wide.path, change_space=True)
    result = mf.run(BOWLS, 8, study=wide.path, change_space=True)
    assert fingerprint(result.trials[:1]) == fingerprint([outside]) and result.trials[1].status == "cancelled"
    assert max(trial.x[0] for trial in result.trials[2:]) <= 1 and 7.7 < result.cost <= 8
    assert -1 not in result.measured.mean
