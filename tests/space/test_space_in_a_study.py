"""Steps, conditions and linear constraints through the whole optimiser."""

import numpy as np

import mfosemo_jax as mf
from mfosemo_jax._space.spaces import nominal

SHARES = ("a", "b", "c")
PROBLEM = mf.Problem(
    mf.Space(
        **dict.fromkeys(SHARES, mf.Real(0, 1)),
        cure=mf.Choice(["air", "oven"]),
        heat=mf.Real(0.1, 0.4, step=0.1, when={"cure": "oven"}),
    ),
    [mf.Objective("f", [1, 4]), mf.Objective("g", [1, 4])],
    linear=[mf.Linear(dict.fromkeys(SHARES, 1), 1, 1), mf.Linear({"a": 1, "b": -1}, upper=0.2)],
    coupled=True,
)


def truth(x):
    return [(x["a"] - 0.9) ** 2 + (x["cure"] == "air") * 0.1, x["a"] + x["c"] + (x["cure"] == "oven") * x["heat"]]


def test_a_study_asks_for_and_recommends_only_designs_of_the_space(tmp_path):
    study = mf.Study(tmp_path / "recipes.db", PROBLEM)
    study.observe({"a": 0.9, "b": 0, "c": 0, "cure": "air"}, [1, 1], [0.1, 0.9])  # outside the region, and unbeaten
    for heat, g in [(0.2, -0.1), (0.4, 0.1)]:  # one design, measured twice
        study.observe({"a": 0, "b": 1, "c": 0, "cure": "air", "heat": heat}, [1, 1], [0.91, g])
    for _ in range(14):
        trial = study.ask()
        study.tell(trial.id, truth(trial.x))
    result = study.result()

    asked = {name: np.array([trial.x[name] for trial in study.trials[3:]]) for name in PROBLEM.space.names}
    for x in (asked, result.front.x, result.measured.x):
        assert len(x["a"]) > 1
        np.testing.assert_allclose(x["a"] + x["b"] + x["c"], 1, rtol=0, atol=1e-9)
        assert np.all(x["a"] - x["b"] < 0.2 + 1e-9)
        assert set(x["heat"].tolist()) <= {0.1, 0.2, 0.3, 0.4}
    assert set(asked["heat"][asked["cure"] == "air"].tolist()) == {0.1}
    assert result.to_dataframe("measured").query("b == 1").g_observed.min() == 0
    assert abs(result.front.x["a"].max() - 0.6) < 0.02  # the corner of the region that is best for f


def test_a_study_keeps_tolerances(tmp_path):
    inputs = {"a": mf.Real(1, 2, log=True, tolerance=0.2), "b": mf.Real(0, 4, step=1, tolerance=1e-3)}
    space = mf.Space(**inputs, c=mf.Real(0, 1, tolerance=0))
    mf.Study(tmp_path / "made.db", mf.Problem(space, [mf.Objective("f")]))
    stored = mf.Study(tmp_path / "made.db").problem.space
    assert stored == space and [each.tolerance for each in stored.parameters.values()] == [0.2, 1e-3, None]
    assert nominal(space) == mf.Space(a=mf.Real(1, 2, log=True), b=mf.Real(0, 4, step=1), c=mf.Real(0, 1)) != space
