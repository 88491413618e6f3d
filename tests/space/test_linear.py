"""Linear constraints: how points spread over their region, and which regions are refused."""

import math

import numpy as np
import pytest

import mfosemo_jax as mf
from mfosemo_jax._space.encoding import encoding_of

GOALS = [mf.Objective("f")]


def total(count, lower=None, upper=None):
    return mf.Linear({f"x{index}": 1 for index in range(count)}, lower, upper)


def alike(count, parameter=None):
    return mf.Space(**{f"x{index}": parameter or mf.Real(0, 1) for index in range(count)})


def encoding(space, *linear):
    return encoding_of(space, mf.Problem(space, GOALS, linear=linear).linear)


def moved(coded, unit=None):
    """The host's designs for points that were moved in float32, by default uniform ones."""
    unit = np.random.default_rng(0).random((1000, coded.dimension)) if unit is None else np.array(unit)
    return np.column_stack([*coded.decode(coded.snap(unit.astype(np.float32), np).astype(np.float64), np).values()])


@pytest.mark.parametrize(
    "coded",
    [
        lambda: encoding(alike(12), total(12, 1, 1)),
        lambda: encoding(alike(11), total(11, upper=1)),
        lambda: encoding(alike(12, mf.Real(0, 1, step=0.05)), total(12, 1, 1)),
    ],
)
def test_twelve_shares_spread_about_as_widely_as_uniform_recipes(coded):
    x = moved(coded())[:, :11]
    shares = np.column_stack([x, 1 - x.sum(axis=1)])
    assert shares.min() > -1e-12
    np.testing.assert_allclose(shares.mean(axis=0), 1 / 12, rtol=0.15)
    np.testing.assert_allclose(shares.std(axis=0), math.sqrt(11 / (144 * 13)), rtol=0.55)  # Dirichlet's
    assert len(np.unique(shares, axis=0)) == len(shares)


def test_an_ordered_pair_spreads_like_a_sorted_one():
    x = moved(encoding(alike(2), mf.Linear({"x0": 1, "x1": -1}, upper=0)))
    np.testing.assert_allclose(x.mean(axis=0), [1 / 3, 2 / 3], atol=0.03)
    assert 0 < np.mean(x[:, 1] - x[:, 0] < 1e-5) < 0.15 and np.all(x[:, 0] <= x[:, 1])


def test_a_search_can_reach_faces_and_corners():
    x = moved(encoding(alike(3), total(3, 1, 1)), [[0.7, 0, -0.1], [0.6, 0.6, 0], [0.2, 0.2, 0]])
    np.testing.assert_allclose(x, [[1, 0, 0], [0.5, 0.5, 0], [0.5, 0.5, 0]], rtol=1e-15)
    assert 1 - 1e-5 < moved(encoding(alike(2), total(2, upper=1)), [[0.51, 0.51]]).sum() <= 1


def test_no_query_breaks_an_inequality_by_a_rounding():
    space = mf.Space(a=mf.Real(0.1, 7.3), b=mf.Real(1e-3, 9.1, log=True))
    objectives = [mf.Objective(name, maximize=True) for name in "fg"]
    limit = mf.Linear({"a": 0.7, "b": 1.3}, upper=4.1)
    trials = mf.run(mf.Problem(space, objectives, lambda x, _: [x["a"], x["b"]], linear=[limit]), 60).trials
    sums = np.array([0.7 * trial.x["a"] + 1.3 * trial.x["b"] for trial in trials])
    assert sums.max() <= 4.1 and np.sum(sums > 4.099) > 10


def test_logarithmic_inputs_keep_their_decades_in_a_tiny_region():
    x = moved(encoding(alike(3, mf.Real(1e-6, 1e3, log=True)), total(3, upper=0.01)))
    assert x.sum(axis=1).max() < 0.01 + 1e-15
    assert np.histogram(np.log10(x), [-6.01, -5, -4, -3, -2])[0].min() > 0.1 * x.size


def test_inequalities_that_leave_no_room_are_equalities():
    corner = mf.Linear({"x2": 1, "x3": 1}, lower=2)
    x = moved(encoding(alike(4), total(2, lower=1), total(2, upper=1), corner))
    np.testing.assert_allclose(x @ [[1, 0], [1, 0], [0, 1], [0, 1]], [[1, 2]] * len(x), atol=1e-12)
    assert x[:, 0].std() > 0.2


def test_every_solution_of_an_integer_equation_is_reached():
    coded = encoding(alike(3, mf.Integer(0, 40)), mf.Linear({"x0": 3, "x1": 5, "x2": 7}, 100, 100))
    expected = {(a, b, c) for a in range(41) for b in range(41) for c in range(41) if 3 * a + 5 * b + 7 * c == 100}
    assert set(map(tuple, moved(coded).tolist())) == expected
    assert coded.size == len(expected)


def test_a_design_that_rounding_misses_is_found_by_integer_programming():
    weights = {"x0": 1001, "x1": 997, "x2": 613}
    coded = encoding(alike(3, mf.Integer(0, 12)), mf.Linear(weights, 12012 + 613, 12012 + 613))
    assert set(map(tuple, moved(coded).tolist())) == {(12, 0, 1)}


def test_a_huge_grid_with_few_recipes_is_finite():
    assert encoding(alike(12, mf.Real(0, 1, step=0.25)), total(12, 1, 1)).size == math.comb(15, 4)


def test_data_outside_the_region_is_neither_contained_nor_moved():
    coded, unit = encoding(alike(3), total(3, 1, 1)), np.array([[0.333333] * 3, [0.33] * 3, [1.2, -0.2, 0]])
    assert coded.contains(unit, np).tolist() == [True, False, False]
    assert coded.decode(unit, np)["x0"][1] == 0.33


def test_candidates_outside_the_region_are_left_out():
    coded = encoding(mf.Candidates([[0.1, 0.2], [0.2, 0.2], [0.0, 0.1], [0.3, 0.0]]), total(2, upper=0.3))
    assert coded.decode(np.asarray(coded.listed(np.arange(coded.size), np.float32), np.float64), np).tolist() == [
        [0.1, 0.2],
        [0.0, 0.1],
        [0.3, 0.0],
    ]


def test_an_empty_region_is_refused_with_only_the_constraints_that_clash():
    harmless = mf.Linear({"x1": 1, "x2": -1}, upper=0.5)
    with pytest.raises(ValueError, match="No design") as refusal:
        encoding(alike(3), total(3, 1, 1), harmless, mf.Linear({"x0": 2, "x1": -0.5}, lower=1.9), total(1, 0, 0.9))
    assert "meets 2 x0 - 0.5 x1 >= 1.9 and 0 <= x0 <= 0.9. " in str(refusal.value)


SOME = mf.Space(x0=mf.Real(0, 1), x1=mf.Real(0, 1, when={"x2": "a"}), x2=mf.Choice(["a", "b"]))
MISTAKES = {
    "within the inputs' bounds meets x0 . x1 >= 2.000001": lambda: encoding(alike(2), total(2, lower=2.000001)),
    "on the inputs' steps": lambda: encoding(alike(3, mf.Real(0, 0.9, step=0.3)), total(3, 1, 1)),
    "meets x0 . x1 = 1": lambda: encoding(alike(2, mf.Real(0.4, 0.4)), total(2, 1, 1)),
    "No row of the candidates": lambda: encoding(mf.Candidates([[0, 0], [1, 1]]), total(2, 1, 1)),
    "names 'x2', which is not one of the inputs": lambda: encoding(alike(2), total(3, 1)),
    "names 'x2', a Choice": lambda: encoding(SOME, total(3, 1)),
    "must all have the same when": lambda: encoding(SOME, total(2, 1)),
    "more than a factor of 1e.30 apart": lambda: encoding(alike(2, mf.Real(1e-40, 1, log=True)), total(2, 1)),
    "overflows": lambda: encoding(alike(1, mf.Real(0, 1e300)), mf.Linear({"x0": 1e300}, 1)),
    "needs a bound": lambda: total(2),
    "reversed bounds": lambda: total(2, 1, 0),
    "not zero": lambda: mf.Linear({"a": 0}, 1),
    "coefficient of 'a' must be finite": lambda: mf.Linear({"a": np.nan}, 1),
    "needs a dict": lambda: mf.Linear([1, 1], 1),
    "linear must be a list of Linear": lambda: mf.Problem(alike(2), GOALS, linear=total(2, 1)),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_the_message_names_the_cause(cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        MISTAKES[cause]()
