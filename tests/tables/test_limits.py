import numpy as np
import pandas as pd
import pytest
from campaign_problems import BOWLS, bowls

import mfosemo_jax as mf
from mfosemo_jax import _limits
from mfosemo_jax._campaign.capacity import most_evaluations
from mfosemo_jax._campaign.engine import capacity_for


def measurements(count):
    x = np.random.default_rng(0).random((count, 2))
    return pd.DataFrame([[*row, *bowls(row, [1, 1])] for row in x], columns=["x0", "x1", "near", "far"])


@pytest.mark.parametrize("outputs", [2, 9, 30])
def test_the_limit_of_an_import_is_the_optimisers_own(outputs):
    problem = mf.Problem(BOWLS.space, [mf.Objective(f"y{index}", [1, 2, 3]) for index in range(outputs)], coupled=True)
    limit = most_evaluations(problem)
    mf.optimizer(problem, capacity=limit)
    with pytest.raises(ValueError, match="Too many"):
        mf.optimizer(problem, capacity=capacity_for(limit + 1))


def test_a_huge_file_is_refused_without_being_read_to_its_end(tmp_path):
    (tmp_path / "huge.csv").write_text("x0,x1,near,far\n" + "0,0,1,2\n" * 20_000 + '"broken')
    with pytest.raises(ValueError, match=r"Nothing was imported.*more than 16,384 rows.*at most 8,192 evaluations"):
        mf.Study(tmp_path / "s.db", BOWLS).import_table(tmp_path / "huge.csv")


def test_nothing_takes_a_study_past_the_limit(tmp_path, monkeypatch):
    study, rows = mf.Study(tmp_path / "s.db", BOWLS), measurements(65)
    monkeypatch.setattr(_limits, "CAPACITY", 64)
    study.import_table(rows[:60])
    with pytest.raises(ValueError, match="5 more would make 65 evaluations"):
        study.import_table(rows)
    assert len(study.import_table(rows[:64])) == 4
    with pytest.raises(ValueError, match="at most 64"):
        study.observe([0, 0], [0, 0], [1, 2])


def test_a_study_that_is_past_the_limit_is_still_reported(tmp_path, monkeypatch):
    study, rows = mf.Study(tmp_path / "s.db", BOWLS), measurements(200)
    study.import_table(rows)
    result, y = study.result(), rows[["near", "far"]].to_numpy()
    monkeypatch.setattr(_limits, "CAPACITY", 64)
    with pytest.warns(RuntimeWarning, match="predictions come from a sample of 63"):
        assert "200 complete" in result.summary()
        np.testing.assert_allclose(result.predict(rows[["x0", "x1"]].to_numpy()).mean, y, atol=0.05)
    assert len(result.measured.mean) == sum(not (y < row).all(axis=1).any() for row in y)
