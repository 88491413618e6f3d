import numpy as np
import pandas as pd
import pytest
from campaign_problems import BOWLS, bowls

import mfosemo_jax as mf
from mfosemo_jax import _limits
from mfosemo_jax._trials.values import capacity_for


def measurements(count):
    x = np.random.default_rng(0).random((count, 2))
    return pd.DataFrame([[*row, *bowls(row, [1, 1])] for row in x], columns=["x0", "x1", "near", "far"]).assign(
        fidelity=1
    )


def test_the_default_holds_the_limit_in_few_capacities_and_an_exact_model_says_that_it_cannot():
    problem = mf.Problem(BOWLS.space, [mf.Objective(f"y{index}", [1, 2, 3]) for index in range(30)], coupled=True)
    model = mf.optimizer(problem, capacity=65_536).method.model
    assert {capacity_for(count, model) for count in range(513, 65_537, 97)} == {2**power for power in range(10, 17)}
    with pytest.raises(ValueError, match="Too many evaluations"):
        mf.optimizer(problem, capacity=65_537)
    with pytest.raises(ValueError, match=r"8,192 evaluations exactly.*limit is 3,416.*SparseGP"):
        mf.optimizer(problem, capacity=8192, method=mf.Method(model=mf.models.GP()))


def test_a_huge_file_is_refused_without_being_read_to_its_end(tmp_path):
    (tmp_path / "huge.csv").write_text("x0,x1,near,far\n" + "0,0,1,2\n" * 80_000 + '"broken')
    with pytest.raises(ValueError, match=r"Nothing was imported.*more than 70,000 rows"):
        mf.Study(tmp_path / "s.db", BOWLS).import_table(tmp_path / "huge.csv")


def test_nothing_takes_a_study_past_the_limit(tmp_path, monkeypatch):
    study, rows = mf.Study(tmp_path / "s.db", BOWLS), measurements(129)
    monkeypatch.setattr(_limits, "CAPACITY", 128)
    study.import_table(rows[:124])
    with pytest.raises(ValueError, match="5 more would make 129 evaluations"):
        study.import_table(rows)
    assert len(study.import_table(rows[:128])) == 4
    with pytest.raises(ValueError, match="at most 128"):
        study.observe([0, 0], [0, 0], [1, 2])
    with pytest.raises(ValueError, match="at most 128"):
        study.ask()


@pytest.mark.parametrize(("limit", "size", "count"), [("CAPACITY", 128, 150), ("KERNEL_ENTRIES", 2**21, 600)])
@pytest.mark.optimised
def test_a_study_that_is_past_a_limit_is_still_reported(tmp_path, monkeypatch, limit, size, count):
    study, rows = mf.Study(tmp_path / "s.db", BOWLS, method=mf.Method(model=mf.models.GP())), measurements(count)
    study.import_table(rows)
    y = rows[["near", "far"]].to_numpy()
    monkeypatch.setattr(_limits, limit, size)
    with pytest.raises(ValueError, match=r"at most 128|SparseGP"):
        study.ask()
    result = study.result()
    assert f"{count} complete" in result.summary() and len(result.validate()) == y.size
    np.testing.assert_allclose(result.predict(rows[["x0", "x1"]].to_numpy()).mean, y, atol=0.01)
    assert len(result.measured.mean) == sum(not (y < row).all(axis=1).any() for row in y)
