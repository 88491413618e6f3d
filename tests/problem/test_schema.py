"""Descriptions of problems: those that format 1 stored, and changes of a space."""

import pytest

import mfosemo_jax as mf
from mfosemo_jax._problem import schema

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
