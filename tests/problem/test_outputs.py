"""Named levels, noise per fidelity and warps, and how a study describes them."""

import dataclasses
import pickle

import numpy as np
import pytest

import mfosemo_jax as mf
from mfosemo_jax._problem import levels, schema

LINE = mf.Box([0], [1])
DRAG = mf.Objective("drag", {"coarse": 1, "medium": 4, "fine": 10}, noise=[0.3, 0.1, 0], warp="log")
MIXED = mf.Problem(LINE, [DRAG], constraints=[mf.Constraint("stress", [1, 2], upper=3)], normalize_costs=False)


def test_named_costs_become_numbers_and_names_that_survive_copying():
    for output in (DRAG, dataclasses.replace(DRAG, name="lift"), pickle.loads(pickle.dumps(DRAG))):
        assert (output.costs, output.levels) == ((1.0, 4.0, 10.0), ("coarse", "medium", "fine"))
        assert (output.noise, output.warp) == ((0.3, 0.1, 0.0), "log")
    assert dataclasses.replace(DRAG, costs={"only": 2}, noise=None).levels == ("only",)
    assert mf.Objective("f", [1, 2]).levels is None
    assert mf.Objective("f", {"a": 1, "b": 2}, noise={"b": 0.1, "a": 0.5}).noise == (0.5, 0.1)


def test_a_fidelity_is_given_by_names_or_indices():
    assert MIXED.cost(["medium", 1]) == MIXED.cost(np.array([1, 1])) == 6
    assert "1 ('coarse'), 4 ('medium'), 10 ('fine')" in repr(MIXED)


def test_levels_are_shown_by_name_and_read_back():
    assert levels.shown_fidelity(MIXED, [2, 0]).tolist() == ["fine", 0]
    shown = levels.shown_fidelity(MIXED, [[0, 1], [1, 0]])
    assert shown.tolist() == [["coarse", 1], ["medium", 0]]
    assert levels.fidelity_indices(MIXED, shown).tolist() == [[0, 1], [1, 0]]
    assert levels.fidelity_indices(MIXED, shown[1]).tolist() == [1, 0]
    assert levels.fidelity_indices(MIXED, []).shape == (0, 2)
    assert levels.shown_fidelity(mf.Problem(LINE, [mf.Objective("f", [1, 2])]), [1]).dtype == np.int64


def test_a_typed_level_is_a_name_before_it_is_an_index():
    mesh = mf.Objective("f", {"2": 1, "1": 4, "Finest": 9})
    assert [levels.read_level(mesh, text) for text in ("2", "1", " finest", "0", "2.0")] == [0, 1, 2, 0, 2]


MISTAKES = {
    "Unknown warp 'sqrt'": lambda: mf.Constraint("g", upper=1, warp="sqrt"),
    "one for each of 2 fidelities": lambda: mf.Objective("f", [1, 2], noise=[0.1]),
    "cannot be negative": lambda: mf.Objective("f", [1, 2], noise=[0.1, -1]),
    "noise of 'f' has the keys": lambda: mf.Objective("f", {"a": 1}, noise={"b": 1}),
    "levels of 'f' must be non-blank text": lambda: mf.Objective("f", {16: 1, 64: 10}),
    "cheapest fidelity up": lambda: mf.Objective("f", {"fine": 10, "coarse": 1}),
    "must name each of its 1 fidelities": lambda: dataclasses.replace(DRAG, costs=[10]),
    r"one of \['coarse', 'medium', 'fine'\], or from 0 to 2, not 'rough'": lambda: MIXED.cost(["rough", 0]),
    "'stress' must be from 0 to 1, not 'fine'": lambda: MIXED.cost(["fine", "fine"]),
    "from 0 to 2, not '7'": lambda: levels.read_level(DRAG, "7"),
    "same names for its levels": lambda: mf.Problem(LINE, [DRAG, mf.Objective("f", [1, 4, 10])], coupled=True),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_the_message_names_the_cause(cause):
    with pytest.raises(ValueError, match=cause):
        MISTAKES[cause]()


def test_a_description_keeps_the_new_fields_and_names_a_change_in_them():
    described = schema.describe(MIXED)
    assert schema.rebuild(described) == MIXED
    plain = dataclasses.replace(MIXED, objectives=[dataclasses.replace(DRAG, warp="auto")])
    change = schema.difference(schema.describe(plain), described)
    assert change == "objectives[0].warp is left out in the study and 'log' here"


@pytest.mark.parametrize(
    ("evaluate", "stochastic", "cause"),
    [
        (lambda x, fidelity: x, True, "unexpected keyword argument 'key'.*stochastic=True"),
        (lambda x, fidelity, *, earlier: x, False, "missing a required .*'earlier'.*resumable=True"),
        (lambda x: x, False, r"evaluate\(x, fidelity\) would fail: too many positional"),
    ],
)
def test_an_evaluate_that_cannot_be_called_is_refused_before_any_trial(evaluate, stochastic, cause):
    with pytest.raises(TypeError, match=cause):
        mf.run(mf.Problem(mf.Box([0], [1]), [mf.Objective("f")], evaluate, stochastic=stochastic), 4)
