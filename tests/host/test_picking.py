"""From a front to one design. The predicted fronts are made up, so that no model has to be compiled."""

import numpy as np
import pytest
from made_up import made_up

import mfosemo_jax as mf

FRONT = [[1, 900], [2, 400], [4, 300], [9, 100]]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_best_design_within_limits(sign):
    result = made_up(sign * np.array([*FRONT, [5, 350]]), maximize=sign < 0, reference=1e3 * sign)
    limit = "at_most" if sign > 0 else "at_least"
    picked = result.pick("f0", **{limit: {"f1": 350 * sign}})
    assert (picked.x.tolist(), picked.y, picked.trials) == ([2], {"f0": 4 * sign, "f1": 300 * sign}, (2,))
    assert picked.measured and picked.std == {"f0": 0, "f1": 0}
    assert result.pick("f1", **{limit: {"f0": 2 * sign}}).trials == (1,)
    assert result.pick("f1").trials == (3,)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_the_balanced_design_does_not_depend_on_units(unit):
    # The worst shortfalls are 1, 3/8, 1/4 and 1.
    assert made_up(np.array([[1, 900], [2, 400], [3, 300], [9, 100]]) * [1, unit], reference=1e3).pick().trials == (2,)


def test_a_design_beyond_the_reference_does_not_tilt_the_balance():
    ys = [[1, 9], [4, 4], [9, 1], [500, 0.9]]
    assert made_up(ys, reference=10).pick().trials == (1,)
    assert made_up(ys, reference=1e3).pick().trials == (2,)


def test_a_prediction_is_taken_only_if_nothing_measured_will_do():
    result = made_up([*FRONT, [0, 0]], [[1, 1]] * 4 + [[0, 0]], mean=[[0.5, 350], [3, 50]], reference=1e3)
    assert result.pick("f0", at_most={"f1": 400}).trials == (1,)
    for picked in (result.pick("f0", at_most={"f1": 60}), result.pick("f1", predicted=True)):
        assert (picked.measured, picked.trials, picked.y, picked.std["f0"]) == (False, (), {"f0": 3, "f1": 50}, 0.25)
        assert picked.x.tolist() == [1.5]


def test_a_measured_design_has_its_choices_its_constraints_and_all_its_trials(tmp_path):
    space = mf.Space(kind=mf.Choice(["a", "b"]), n=mf.Integer(1, 5))
    outputs = {"objectives": [mf.Objective("f", noise=0.1)], "constraints": [mf.Constraint("c", upper=5)]}
    study = mf.Study(tmp_path / "s.db", mf.Problem(space, **outputs, reference=[9]))
    for kind, y in (("b", [2.4, 3]), ("a", [1, 6]), ("b", [2.6, 4])):
        study.observe({"kind": kind, "n": 2}, [0, 0], y)
    picked = study.result().pick()
    assert (picked.x, picked.y, picked.trials) == (
        {"kind": "b", "n": 2},
        {"f": pytest.approx(2.5, abs=0.02), "c": pytest.approx(3.5, abs=1)},
        (0, 2),
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at_most": {"f1": 99}}, "On the front, f1 runs from 100 to 900"),
        ({"best": "f2"}, "Unknown objective 'f2'"),
        ({"at_least": {"x0": 1}}, "Unknown objective 'x0'"),
        ({"at_most": {"f0": float("nan")}}, "limit on 'f0' must be finite"),
        ({"at_most": 3}, "at_most must be a dict"),
    ],
)
def test_a_pick_that_cannot_be_made_says_why(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        made_up(FRONT).pick(**arguments)
