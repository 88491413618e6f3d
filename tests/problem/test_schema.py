"""Descriptions of problems: those that format 1 stored, and changes of a space."""

import dataclasses
import json

import numpy as np
import pytest

import mfosemo_jax as mf
from mfosemo_jax._problem import schema
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.encoding import encoding_of

# As release 0.1.0 wrote them.
FORMAT_1 = {
    "name": None,
    "objectives": [{"name": "f", "costs": [1.0, 10.0], "maximize": True, "noise": "learn"}],
    "constraints": [{"name": "g", "costs": [1.0], "lower": None, "upper": 2.0, "noise": 0.5}],
    "reference": [3.0],
    "feasible": False,
    "coupled": False,
    "normalize_costs": True,
}
FORMAT_1_SPACES = [
    (mf.Box([0], [2], ["a"]), {"kind": "box", "names": ["a"], "lower": [0.0], "upper": [2.0]}),
    (mf.Candidates([[1], [2]]), {"kind": "candidates", "names": ["x0"], "rows": [[1.0], [2.0]]}),
    (
        mf.Space(a=mf.Real(1, 2, log=True), n=mf.Integer(0, 3), c=mf.Choice(["u", None, (1, 2)])),
        {
            "kind": "space",
            "inputs": [
                {"name": "a", "kind": "real", "lower": 1.0, "upper": 2.0, "log": True},
                {"name": "n", "kind": "integer", "lower": 0, "upper": 3},
                {"name": "c", "kind": "choice", "values": ["u", None, {"literal": "(1, 2)"}]},
            ],
        },
    ),
]


@pytest.mark.parametrize(("space", "stored"), FORMAT_1_SPACES)
def test_a_description_of_format_1_is_recognised_and_rebuilt(space, stored):
    objective, constraint = mf.Objective("f", [1, 10], True, "learn"), mf.Constraint("g", upper=2, noise=0.5)
    problem = mf.Problem(space, [objective], reference=[3], constraints=[constraint])
    assert schema.difference({**FORMAT_1, "space": stored}, schema.describe(problem)) is None
    assert schema.rebuild({**FORMAT_1, "space": stored}) == problem


def problem_of(linear=(), **inputs):
    return mf.Problem(mf.Space(**inputs), [mf.Objective("f")], linear=linear)


def test_steps_conditions_and_linear_constraints_are_described_and_rebuilt():
    problem = problem_of(
        [mf.Linear({"a": 1, "n": -0.5}, upper=0)],
        a=mf.Real(0, 1, step=0.05),
        n=mf.Integer(2, 12, step=2),
        shape=mf.Choice([(1, 2), (3, 4), "none"]),
        depth=mf.Integer(1, 5, when={"shape": (1, 2), "n": [2, 4]}),
        rule=mf.Choice(["u", "v"], when={"a": 0.15}),
    )
    assert schema.rebuild(json.loads(json.dumps(schema.describe(problem)))) == problem


OLD = problem_of(width=mf.Real(0, 1), metal=mf.Choice(["steel", "alu", "brass"]))


def test_a_revision_keeps_every_design_through_dropping_and_restoring_a_value():
    new = problem_of(width=mf.Real(0.5, 2), metal=mf.Choice(["zinc", "brass", "steel"]))
    revised = schema.revise(schema.describe(OLD), new)
    assert revised.changes[:2] == ("width: lower was 0.0 and is now 0.5", "width: upper was 1.0 and is now 2.0")
    stored, numbers = schema.describe(revised.problem), [revised.convert([0.75, index]) for index in range(3)]
    for reopened in (schema.rebuild(stored), schema.with_dropped(stored, new)):
        assert schema.difference(stored, schema.describe(reopened)) is None
        layout, encoding = layout_of(reopened.space), encoding_of(reopened.space, reopened.linear)
        designs = [layout.unflatten(row) for row in numbers]
        assert designs == [{"width": 0.75, "metal": metal} for metal in ("steel", "alu", "brass")]
        points = encoding.encode(layout.with_numbers(layout.stack(designs)), np.float64, np)
        assert encoding.contains(points, np).tolist() == [True, False, True]
        assert layout.axes["metal"].count == 3

    back = schema.revise(stored, OLD)
    assert [back.convert(row) for row in numbers] == [[0.75, 0], [0.75, 1], [0.75, 2]]
    assert schema.revise(stored, new).changes == ()


def test_a_new_value_may_bring_inputs_of_its_own():
    inputs = {"coat": mf.Real(1, 2, when={"metal": "zinc"}), **OLD.space.parameters}
    inputs["metal"] = mf.Choice(["zinc", "steel", "alu", "brass"])
    assert schema.revise(schema.describe(OLD), problem_of(**inputs)).convert([0.3, 1]) == [1.0, 0.3, 2]


def test_a_box_and_candidates_can_be_revised():
    def revised(old, new, **fields):
        goals = [mf.Objective("f")]
        return schema.revise(schema.describe(mf.Problem(old, goals)), mf.Problem(new, goals, **fields))

    box = revised(mf.Box([0, 0], [1, 1]), mf.Box([0, 0], [1, 3]), linear=[mf.Linear({"x0": 1, "x1": 2}, upper=1)])
    assert box.changes == ("x1: upper was 1.0 and is now 3.0", "the linear constraints are now x0 + 2 x1 <= 1")
    assert box.convert([0.9, 0.8]) == [0.9, 0.8]
    table = revised(mf.Candidates([[1], [2]]), mf.Candidates([[1], [2], [5]]))
    assert table.changes == ("the candidates changed, from 2 rows to 3",)


METAL = OLD.space.parameters["metal"]
OTHERS = {
    "input 'width' is missing": problem_of(height=mf.Real(0, 1), metal=METAL),
    "width is 'real' in the study and 'integer' here": problem_of(width=mf.Integer(0, 1), metal=METAL),
    "'n' is a new input": problem_of(**OLD.space.parameters, n=mf.Real(0, 1, when={"metal": "alu"})),
    "none of the study's outputs": dataclasses.replace(OLD, objectives=[mf.Objective("g")]),
}


@pytest.mark.parametrize("cause", OTHERS)
def test_another_problem_is_not_a_revision(cause):
    with pytest.raises(ValueError, match=cause):
        schema.revise(schema.describe(OLD), OTHERS[cause])


def test_values_that_are_known_by_position_cannot_be_dropped():
    rules = [lambda: 0, lambda: 1, lambda: 2]
    stored = schema.describe(problem_of(rule=mf.Choice(rules[:2])))
    assert schema.revise(stored, problem_of(rule=mf.Choice(rules))).convert([1]) == [1]
    with pytest.raises(ValueError, match="share a name"):
        schema.revise(stored, problem_of(rule=mf.Choice(rules[1:2])))
