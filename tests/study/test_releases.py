"""Studies and methods that earlier releases stored open whole, and go on."""

import json
import shutil

import pytest
from campaign_problems import BOWLS, ROOT, bowls

import mfosemo_jax as mf
from mfosemo_jax._host import methods


def test_a_study_with_another_warm_start_opens_whole_and_goes_on(tmp_path):
    path = shutil.copy(ROOT / "tests" / "data" / "study-v2-c523610.db", tmp_path)
    study = mf.Study(path)
    stored = study.trials
    assert len(stored) > 10 and study._log.snapshot()[1][".fitted"].sum() > 0
    assert all(trial.y == pytest.approx(bowls(trial.x, trial.fidelity)) for trial in stored)
    result = mf.run(BOWLS, 12, study=path)
    assert [trial.x.tolist() for trial in result.trials[: len(stored)]] == [trial.x.tolist() for trial in stored]
    assert result.status == mf.Status.BUDGET_SPENT and len(result.trials) > len(stored)


def test_a_stored_method_is_still_the_same_method(tmp_path):
    path, problem = shutil.copy(ROOT / "tests" / "data" / "study-v2-method.db", tmp_path), mf.problems.branin_currin()
    chain = (mf.policy.Measure(share=0.2),)
    with pytest.raises(ValueError, match="acquisition"):
        mf.Study(path, problem, method=mf.Method(policy=chain, acquisition=mf.acquisition.parego))
    mf.Study(path, problem, method=mf.Method(policy=chain)).ask()
    assert [trial.reason for trial in mf.Study(path).trials] == [mf.policy.Reason.NONE, mf.policy.Reason.DESIGN]


def test_hints_continuations_and_changes_are_kept_and_defaults_stand_in_for_parts_that_are_gone(tmp_path, caplog):
    study = mf.Study(shutil.copy(ROOT / "tests" / "data" / "study-v2-a145a4f.db", tmp_path))
    stored = study.trials
    assert len(stored) == 21 and any(trial.earlier is not None for trial in stored) and len(study.changes) == 1
    for _ in range(2):
        assert study.tell(study.ask(budget=99).id, [1, 1]).status == "complete"
    result = study.result()
    assert result.optimizer.method.samples == 4 and len(result.hints) == 2 and len(result.trials) == 23
    assert caplog.text.count("Defaults stand in") == 1 and "Method.measurement" in caplog.text


def test_each_stored_preset_is_the_present_one():
    stored = json.loads((ROOT / "tests" / "data" / "methods-a145a4f.json").read_text())
    present = {name: mf.Method.baseline(name) for name in ("sobol", "random", "ehvi", "parego")}
    present |= {"paper": mf.Method.paper("tg", 3), "default": mf.Method()}
    assert {name: methods.rebuild(methods.current(stored[name])[0]) for name in stored} == present
