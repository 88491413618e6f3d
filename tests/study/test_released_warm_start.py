"""A study of format 2 that c523610 ran past its initial design, so that it holds that release's warm start."""

import shutil

import pytest
from campaign_problems import BOWLS, ROOT, bowls

import mfosemo_jax as mf


def test_it_opens_whole_and_goes_on(tmp_path):
    path = shutil.copy(ROOT / "tests" / "data" / "study-v2-c523610.db", tmp_path)
    study = mf.Study(path)
    stored = study.trials
    assert len(stored) > 10 and study._log.snapshot()[1][".fitted"].sum() > 0
    assert all(trial.y == pytest.approx(bowls(trial.x, trial.fidelity)) for trial in stored)
    result = mf.run(BOWLS, 12, study=path)
    assert [trial.x.tolist() for trial in result.trials[: len(stored)]] == [trial.x.tolist() for trial in stored]
    assert result.status == mf.Status.BUDGET_SPENT and len(result.trials) > len(stored)


def test_a_method_that_was_stored_before_it_had_a_measurement_is_still_the_same_method(tmp_path):
    path, problem = shutil.copy(ROOT / "tests" / "data" / "study-v2-method.db", tmp_path), mf.problems.branin_currin()
    chain = (mf.policy.Measure(share=0.2),)
    with pytest.raises(ValueError, match="measurement"):
        mf.Study(path, problem, method=mf.Method(policy=chain, measurement=mf.acquisition.parego))
    mf.Study(path, problem, method=mf.Method(policy=chain)).ask()
    assert [trial.reason for trial in mf.Study(path).trials] == [mf.policy.Reason.NONE, mf.policy.Reason.DESIGN]
