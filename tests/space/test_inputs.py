"""Steps, pins, conditions, and the text of each kind of input."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import mfosemo_jax as mf
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.encoding import encoding_of
from mfosemo_jax._trials import values

GOALS = [mf.Objective("f")]
MODELS = mf.Space(
    kind=mf.Choice(["flat", "tree", "net"]),
    depth=mf.Integer(1, 5, when={"kind": "tree"}),
    rate=mf.Real(1e-3, 1, log=True, when={"kind": "net"}),
    loss=mf.Choice(["l1", "l2"], when={"kind": "net"}),
)


def encoding(space):
    return encoding_of(space)


def points(space, *designs):
    layout = layout_of(space)
    return encoding(space).encode(layout.with_numbers(layout.stack(designs)), np.float64, np)


@pytest.mark.parametrize(
    ("parameter", "expected"),
    [
        (mf.Real(0, 0.35, step=0.05), [0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35]),
        (mf.Real(-0.3, 0.35, step=0.1), [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]),
        (mf.Real(0, 1, step=1 / 3), [0, 1 / 3, 2 / 3, 1]),
        (mf.Real(1e-9, 7e-9, step=3e-9), [1e-9, 4e-9, 7e-9]),
        (mf.Real(0.3, 0.3), [0.3]),
        (mf.Real(0.3, 0.3, log=True), [0.3]),
        (mf.Integer(2, 11, step=3), [2, 5, 8, 11]),
        (mf.Integer(-4, 3, step=2), [-4, -2, 0, 2]),
    ],
)
def test_a_grid_has_the_numbers_that_a_person_would_type(parameter, expected, dtype):
    coded = encoding(mf.Space(a=parameter))
    unit = (np.arange(len(expected))[:, None] + 0.5) / len(expected)
    assert coded.size == len(expected)
    assert coded.decode(unit, np)["a"].tolist() == expected
    np.testing.assert_array_equal(jax.jit(coded.decode)(unit.astype(dtype))["a"], np.array(expected, dtype))


def test_a_fine_grid_is_exact_on_the_host_and_close_under_jit():
    coded, unit = encoding(mf.Space(a=mf.Real(0, 9999.99, step=0.01))), np.array([[0.1234565], [1]])
    assert coded.decode(unit, np)["a"].tolist() == [1234.56, 9999.99]
    np.testing.assert_allclose(jax.jit(coded.decode)(unit)["a"], [1234.56, 9999.99], rtol=2e-7)


def test_data_that_misses_a_grid_by_rounding_is_put_on_it_and_other_data_is_kept_apart():
    space = mf.Space(a=mf.Real(0, 1, step=0.05), n=mf.Integer(0, 100, step=10), pin=mf.Real(2.5, 2.5))
    problem, x = mf.Problem(space, GOALS), {"a": 0.15, "n": 10, "pin": 2.5}
    for given, kept in [(3 * 0.05, 0.15), (np.float32(0.15), 0.15), (0.151, 0.151)]:
        assert values.check_design(problem, {**x, "a": given})["a"] == kept
    found = points(space, x, {**x, "a": 0.151}, {**x, "n": 11}, {**x, "pin": 2.6}, {**x, "a": 1.05})
    assert encoding(space).contains(found, np).tolist() == [True, False, False, False, False]
    assert (np.abs(found[1:] - found[:1]) > encoding(space).tolerance(np.float32)).any(axis=1).all()


def test_equal_bounds_pin_an_input_of_a_box(dtype):
    coded = encoding(mf.Box([0, 0.7], [1, 0.7]))
    unit = coded.snap(np.array([[0.25, 0.1], [0.25, 0.9]], dtype))
    np.testing.assert_array_equal(unit[0], unit[1])
    np.testing.assert_array_equal(coded.decode(unit), np.array([[0.25, 0.7]] * 2, dtype))


def test_an_inactive_input_changes_neither_the_point_nor_the_features():
    tree = {"kind": "tree", "depth": 5, "rate": 0.5, "loss": "l2"}
    found = points(MODELS, tree, {**tree, "rate": None, "loss": np.nan}, {**tree, "depth": 4})
    np.testing.assert_array_equal(found[0], found[1])
    half = 0.5**0.5  # the columns are depth, rate, the three kinds and the two losses
    expected = [[0.4, 0, 0, half, 0, 0, 0]] * 2 + [[0.2, 0, 0, half, 0, 0, 0]]
    np.testing.assert_allclose(encoding(MODELS).features(found.astype(np.float32)), expected, atol=1e-6)


def test_a_design_may_leave_out_an_inactive_input_only():
    problem = mf.Problem(pickle.loads(pickle.dumps(MODELS)), GOALS)
    found = values.check_design(problem, {"kind": "tree", "depth": 2, "loss": None})
    assert found == {"kind": "tree", "depth": 2, "rate": 1e-3, "loss": "l1"}
    with pytest.raises(ValueError, match="'depth' needs a value in this design"):
        values.check_design(problem, {"kind": "tree", "depth": np.nan})


def test_each_kind_of_input_reads_its_own_text():
    space = mf.Space(a=mf.Real(0, 1, step=0.05), n=mf.Integer(0, 9), c=mf.Choice(["Soft Wood", None, 2.5, max]))
    axes = layout_of(space).axes
    for name, value, text in [("a", 0.15, "0.15"), ("n", 3, "3"), ("c", None, "None"), ("c", max, "max")]:
        assert axes[name].text(value) == text
        assert axes[name].value(axes[name].read(name, text)) == value
    assert [axes["c"].read("c", text) for text in ("soft_wood", " ", "2.50")] == [0, 1, 2]
    with pytest.raises(ValueError, match="'steel' is not one of"):
        axes["c"].read("c", "steel")


def test_no_control_character_reaches_a_terminal():
    class Loud:
        def __repr__(self):
            return "\x1b[2J"

    name = "a\x1b]0;\x07\n\x9b"
    space = mf.Space(**{name: mf.Integer(0, 1), "c": mf.Choice([Loud(), name], when={name: 1})})
    problem = mf.Problem(space, [mf.Objective("f\x1b", {name: 1})], name=name, linear=[mf.Linear({name: 1}, 0)])
    assert r"Space(a\x1b]0;\x07\n\x9b=Integer(lower=0, upper=1), c=Choice(values=(\x1b[2J" in repr(space)
    assert repr(space.parameters["c"]).isprintable()
    assert [line.isprintable() for line in repr(problem).split("\n")] == [True] * 6


def test_describing_a_problem_loads_no_jax():
    program = """
import sys, mfosemo_jax as mf
from mfosemo_jax._problem import schema
problem = mf.Problem(mf.Box([0, 0], [1, 1]), [mf.Objective("f")], linear=[mf.Linear({"x0": 1, "x1": 1}, 1, 1)])
schema.revise(schema.describe(problem), problem)
sys.exit("jax" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def conditional(when, parent=None):
    return mf.Space(parent=parent or mf.Choice(["a", "b"]), child=mf.Integer(0, 1, when=when))


MISTAKES = {
    "Real's step must be positive": lambda: mf.Real(0, 1, step=0),
    "at most its width, 1, not 5": lambda: mf.Real(0, 1, step=5),
    "more than 2,147,483,647 values": lambda: mf.Real(0, 1, step=1e-12),
    "tolerance is a standard deviation, so it cannot be -0.1": lambda: mf.Real(0, 1, tolerance=-0.1),
    "tolerance must be a number": lambda: mf.Real(0, 1, tolerance="2%"),
    "which has a tolerance": lambda: conditional({"parent": 1}, mf.Real(0, 1, step=1, tolerance=0.1)),
    "both a step and log": lambda: mf.Real(1, 2, log=True, step=0.5),
    "Integer's step must be an integer": lambda: mf.Integer(0, 9, step=0.5),
    "Integer's step must be at most its width": lambda: mf.Integer(0, 9, step=10),
    "when must be a dict": lambda: mf.Real(0, 1, when="tree"),
    "names 'mother', which is not one of the inputs": lambda: conditional({"mother": "a"}),
    "needs 'parent' to be 'c'": lambda: conditional({"parent": ["a", "c"]}),
    "needs 'parent' to be 3": lambda: conditional({"parent": range(2, 5)}, mf.Integer(0, 8, step=2)),
    "lists no value": lambda: conditional({"parent": []}),
    "is continuous": lambda: conditional({"parent": 0.5}, mf.Real(0, 1)),
    "go round in a circle": lambda: conditional({"parent": 1}, mf.Integer(0, 1, when={"child": 1})),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_the_message_names_the_cause(cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        MISTAKES[cause]()
