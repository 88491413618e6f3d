"""Yields, bottlenecks and sensitivities, against closed forms. The model is the formula, unless a test fits one."""

import dataclasses
import math

import numpy as np
import pytest
from known_model import bracket, known
from scipy import stats

import mfosemo_jax as mf


def bar(xs):
    """Mass, sag and stress of a bar. Every design is on the front, and the lightest feasible one is on the limit."""
    width, height = xs["width"], xs["height"]
    return np.column_stack([width * height, 100 / (width * height**3), 60 / (width * height**2)])


def bar_problem(width=None, height=None, **fields):
    space = mf.Space(width=width or mf.Real(1, 3), height=height or mf.Real(1, 5))
    outputs = {"objectives": [mf.Objective("mass"), mf.Objective("sag")], "reference": [99, 99]}
    return mf.Problem(space, **outputs, constraints=[mf.Constraint("stress", upper=15)], **fields)


def rows(*designs):
    return dict(zip(("width", "height"), np.transpose(designs), strict=True))


@pytest.mark.parametrize("log", [False, True])
def test_a_yield_is_the_chance_that_the_part_is_wide_enough(log):
    result = known(bar_problem(mf.Real(1, 3, log, tolerance=0.1)), bar, [[1.0, 2.0]])
    widths = np.array([1.0, 1.05, 1.2, 1.25, 2.0])  # at a height of 2, the stress needs a width of 1
    variance = np.log1p((0.1 / widths) ** 2)
    made = stats.lognorm(np.sqrt(variance), scale=widths * np.exp(-variance / 2)) if log else stats.norm(widths, 0.1)
    table = result.yields(rows(*[[width, 2] for width in widths]))
    np.testing.assert_allclose(table["yield"], made.sf(1), atol=1e-3)
    np.testing.assert_allclose(table.mass_spread, 0.2, rtol=5e-3)
    within = result.yields(rows(*[[width, 2] for width in widths]), at_most={"mass": 2.5}, at_least={"stress": 7})
    np.testing.assert_allclose(within["yield"], made.cdf(1.25) - made.cdf(1), atol=2e-3)


def test_several_tolerances_agree_with_plain_sampling():
    result = known(bar_problem(mf.Real(1, 3, step=1, tolerance=0.1), mf.Real(1, 5, tolerance=0.15)), bar, [[1.0, 2.0]])
    parts = bar(rows(*np.random.default_rng(0).normal([1, 2.3], [0.1, 0.15], (200_000, 2))))
    found = result.yields(rows([1, 2.3]), at_most={"sag": 10}).iloc[0]
    assert found["yield"] == pytest.approx(np.mean((parts[:, 1] <= 10) & (parts[:, 2] <= 15)), abs=0.005)
    np.testing.assert_allclose(found[["mass_spread", "sag_spread", "stress_spread"]], parts.std(axis=0), rtol=0.02)


@pytest.mark.parametrize(("measured", "noise"), [(False, None), (True, None), (True, 0.5)])
def test_the_models_doubt_counts_unless_an_exact_measurement_ends_it(measured, noise):
    space, limit = mf.Space(x=mf.Real(0, 9, tolerance=1)), mf.Constraint("c", lower=999, noise=noise)
    problem = mf.Problem(space, [mf.Objective("f")], constraints=[limit], reference=[9])
    width = stats.norm.ppf(0.95) * 1e-3  # a deviation of 1, as large as the scatter
    result = known(problem, lambda xs: np.column_stack([xs["x"], 995 + xs["x"]]), [[5.0 * measured]], width=width)
    found = result.yields({"x": [5.0]}).iloc[0]
    if measured and not noise:
        assert found["yield"] == pytest.approx(stats.norm.cdf(1), abs=2e-3) and found.yield_lower > 0.83
    else:
        expected = stats.norm.cdf([1 / math.sqrt(2), 1 - stats.norm.ppf(0.95), 1 + stats.norm.ppf(0.95)])
        np.testing.assert_allclose(found[["yield", "yield_lower", "yield_upper"]], expected, atol=3e-3)


def test_a_margin_or_a_yield_may_take_a_measured_design_that_is_off_the_front():
    def formula(xs):
        return np.column_stack([xs["x"], xs["x"], 10 - xs["x"]])

    outputs = {"objectives": [mf.Objective("f"), mf.Objective("g")], "constraints": [mf.Constraint("c", upper=8)]}
    problem = mf.Problem(mf.Space(x=mf.Real(0, 9, tolerance=0.5)), **outputs, reference=[99, 99])
    result = known(problem, formula, [[1.0], [2.0], [3.0], [4.0], [5.0]], np.linspace(0, 9, 181)[:, None])
    assert result.pick().trials == (1,) and result.pick().expected_yield == pytest.approx(0.5, abs=1e-3)
    assert result.pick(at_most={"c": 7.5}).trials == result.pick(least_yield=0.97).trials == (2,)
    assert result.pick(at_most={"c": 99}).trials == (1,)  # the constraint itself still holds
    assert result.pick(least_yield=0.99).trials == result.pick(at_most={"c": 7}, least_yield=0.97).trials == (3,)
    # The predicted front is the one design on the limit, so these have to be searched for.
    assert result.pick(at_most={"c": 3}).x["x"] == pytest.approx(7)
    picked = result.pick("f", predicted=True, least_yield=0.99)
    assert picked.x["x"] == pytest.approx(2 + 0.5 * stats.norm.ppf(0.99), abs=0.05) and picked.expected_yield >= 0.99
    with pytest.raises(ValueError, match=r"has a yield of 99%\. The highest is 68\.[23]%"):
        result.pick(at_most={"f": 3.5}, at_least={"g": 2.5}, least_yield=0.99)


@pytest.mark.parametrize(
    ("tolerance", "arguments", "message"),
    [
        (None, {"least_yield": 0.9}, "no input has a tolerance"),
        (0.1, {"least_yield": 99}, "a share, such as 0.99"),
        (0.1, {"least_yield": 0.99999}, "at most 0.999"),
        (0.1, {"least_yield": "high"}, "least_yield must be a number"),
        (0.1, {"at_least": {"stress": 16}}, "'stress' cannot be both at least 16 and at most 15"),
        (0.1, {"at_most": {"strain": 1}}, "Unknown objective or constraint 'strain'"),
        (0.1, {"best": "stress"}, "Unknown objective 'stress'"),
    ],
)
def test_a_question_that_has_no_answer_says_why(tolerance, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        known(bar_problem(mf.Real(1, 3, tolerance=tolerance)), bar, [[1.0, 2.0]]).pick(**arguments)


@pytest.mark.parametrize(("width", "message"), [(math.nan, "must be finite"), (-1, "must be positive")])
def test_a_design_that_cannot_be_made_has_no_yield(width, message):
    with pytest.raises(ValueError, match=f"'width'.* {message}"):
        known(bar_problem(mf.Real(1, 3, log=True, tolerance=0.1)), bar, [[1.0, 2.0]]).yields(rows([2, 2], [width, 2]))


def gains(result, x, *arguments, **limits):
    table = result.bottlenecks(x, *arguments, **limits)
    assert table.gain.is_monotonic_decreasing
    return {(row.name, row.side, row.relaxed): row.gain for row in table.itertuples()}


def test_relaxing_gains_what_solving_again_by_hand_does():
    result, x = known(bar_problem(), bar, [[1.0, 2.0], [1.0, 5.0], [3.0, 1.2]]), {"width": 1, "height": 2}
    # On the limit, mass is sqrt(60 * width / stress). At the same sag it is (100 * width**2 / sag) ** (1 / 3).
    loose = {("width", "lower", 0.8): 2 - math.sqrt(3.2), ("stress", "upper", 16.3): 2 - math.sqrt(60 / 16.3)}
    assert gains(result, x, at_most={"sag": 90}) == pytest.approx({**loose, ("sag", "upper", 91.8): 0}, abs=4e-3)
    assert gains(result, x) == pytest.approx({**loose, ("stress", "upper", 16.3): 0}, abs=4e-3)
    stiffer = gains(result, {"width": 2, "height": 5}, "sag")
    assert stiffer == pytest.approx(
        {("height", "upper", 5.4): 0.4 - 10 / 5.4**2, ("stress", "upper", 16.3): 0}, abs=1e-3
    )
    text = result.explain(x)
    assert "lower bound of width from 1 to 0.8 would lower mass by about 0.21 (11%)" in text and "stress" not in text


def test_steps_tables_rules_and_predicates_are_kept_while_relaxing():
    stepped = known(bar_problem(mf.Real(1, 3, step=0.25)), bar, [[1.0, 2.0]])
    assert gains(stepped, {"width": 1, "height": 2})["width", "lower", 0.75] == pytest.approx(2 - 3**0.5, abs=4e-3)
    ruled = known(bar_problem(linear=[mf.Linear({"height": 1, "width": -1}, upper=1)]), bar, [[1.0, 2.0]])
    found = gains(ruled, {"width": 2, "height": 3}, "sag")
    height = (1.1 + math.sqrt(1.1**2 + 24)) / 2  # at the same mass of 6
    assert found["height - width", "upper", 1.1] == pytest.approx(100 / 54 - 100 / (6 * height**2), abs=4e-3)
    banned = known(bar_problem(feasible=lambda x: x["width"] >= 1), bar, [[1.0, 2.0]])
    assert gains(banned, {"width": 1, "height": 2})["width", "lower", 0.8] == 0
    table = mf.Candidates([[1.0, 2.0], [1.0, 1.95], [1.0, 1.5]], ["width", "height"])
    listed = mf.Problem(table, [mf.Objective("mass")], constraints=[mf.Constraint("stress", upper=15)], reference=[9])
    result = known(listed, lambda xs: bar(rows(*xs))[:, ::2], table.rows.tolist())
    assert gains(result, [1, 2]) == pytest.approx({("stress", "upper", 16.2): 0.05})


def test_a_bound_holds_back_a_lone_objective_that_is_maximised():
    problem = mf.Problem(mf.Space(x=mf.Real(1, 1e10, log=True)), [mf.Objective("f", maximize=True)], reference=[0])
    result = known(problem, lambda xs: np.log10(xs["x"])[:, None], [[1e10]])
    assert gains(result, {"x": 1e10}) == pytest.approx({("x", "upper", 1e11): 1}, abs=1e-3)
    assert "With nothing relaxed, a design near it may already raise f by about 2 (25%)" in result.explain({"x": 1e8})


def test_a_cheap_source_pays_only_if_it_cuts_the_error_by_more_than_its_share_of_the_spending():
    def summary(price, size=40):
        result = bracket(1, size)  # its cheap values cut the error by two thirds
        result.trials = [dataclasses.replace(trial, cost=price if trial.id % 4 else 10.0) for trial in result.trials]
        return " ".join(result.summary(full=True).split())

    assert "pay? Yes. The cheap evaluations cost 145, or 59% of" in summary(5)
    assert "pay? No, as far as the model's accuracy shows. The cheap evaluations cost 290, or 74% of" in summary(10)
    assert "pay? It is too early to tell." in summary(1, 21) and "help? Only a little." in summary(1)


def test_a_design_is_told_each_rule_that_it_breaks():
    problem = bar_problem(mf.Real(1, 3, step=1), linear=[mf.Linear({"height": 1, "width": 1}, lower=3)])
    text = known(problem, bar, [[1.0, 2.0]]).explain({"width": 1.5, "height": 0.5})
    for words in ("1.5, which lies between its steps", "0.5, outside its bounds of 1 to 5", ">= 3: the sum is 2."):
        assert words in text
    assert "stress is predicted to be 160, but must be at most 15." in text


def test_fronts_have_their_constraints_yields_and_trials():
    designs = [[1.0, 2.1], [2.0, 2.0], [1.0, 4.0], [1.0, 2.1]]
    result = known(bar_problem(mf.Real(1, 3, tolerance=0.1)), bar, designs, [[1, 2.1], [1, 3]])
    measured, predicted = result.to_dataframe("measured"), result.to_dataframe("front")
    assert measured.trials.tolist() == ["0 3", "2"] and predicted.trials.tolist() == ["0 3", ""]
    for table in (measured, predicted):
        np.testing.assert_allclose(table.stress, 60 / table.height**2)
        np.testing.assert_allclose(table["yield"], stats.norm.sf(4 / table.height**2, 1, 0.1), atol=1e-3)
        np.testing.assert_allclose(table.mass_spread, 0.1 * table.height, rtol=5e-3)
    lines = [line.split() for line in result.summary().splitlines()]
    assert ["1", "2.1", "2.1", "10.798", "13.605", "0", "3"] in lines and "yield" not in result.summary()
    assert result.summary(full=True).count("stress  yield") == 2


def ishigami(xs):
    a, b, c, d, _ = np.transpose(xs)
    return np.column_stack([np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a), 1e6 + 2 * b + d])


@pytest.mark.parametrize(("fitted", "error"), [(False, 0.005), (True, 0.04)])
def test_sensitivities_are_the_known_indices(fitted, error):
    box = mf.Box([-math.pi] * 5, [math.pi] * 5, list("abcde"))
    problem = mf.Problem(box, [mf.Objective("ishigami"), mf.Objective("idle")], reference=[20, 2e6])
    xs = (2 * stats.qmc.Halton(5, seed=0).random(250) - 1) * math.pi
    result = known(problem, ishigami, xs.tolist())
    if fitted:
        result = mf.Result(type(result._engine)(mf.optimizer(problem), 0), result.trials, None, mf.Status.OK)
    table = result.sensitivity()
    assert table.input.tolist()[:3] == ["a", "b", "c"] and table.input.tolist()[5:7] == ["b", "d"]
    table = table.sort_values(["output", "input"])
    # Ishigami's variances are those of a alone, of b alone, and of a with c.
    first, second, both = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
    alone, total = np.array([[first, second, 0, 0, 0], [first + both, second, both, 0, 0]]) / (first + second + both)
    np.testing.assert_allclose(table.first_order, [0, 0.8, 0, 0.2, 0, *alone], atol=error)
    np.testing.assert_allclose(table.total, [0, 0.8, 0, 0.2, 0, *total], atol=error)


def test_a_constant_output_a_pin_and_a_choice_get_their_shares():
    space = mf.Space(kind=mf.Choice(["a", "b"]), x=mf.Real(0, 6, when={"kind": "b"}), pin=mf.Real(2, 2))
    problem = mf.Problem(space, [mf.Objective("f"), mf.Objective("same")], reference=[9, 9])
    result = known(problem, lambda xs: np.column_stack([xs["kind"] * xs["x"], 0 * xs["x"] + 3]), [[1, 1.0, 2.0]])
    # Of a variance of 3.75, the means of the two kinds explain 2.25, and x alone 0.75.
    np.testing.assert_allclose(result.sensitivity().first_order, [0.6, 0.2, 0, 0, 0, 0], atol=0.01)
    assert "same: the model sees no input change it." in result.summary(full=True)


@pytest.mark.parametrize(("ribs", "relaxed"), [((0, 6), None), ((1, 6), None), ((2, 30), 1), ((-4, 6), -5)])
def test_no_bound_is_relaxed_to_zero_or_across_it(ribs, relaxed):
    problem = mf.Problem(mf.Space(ribs=mf.Integer(*ribs), glue=mf.Real(0, 1)), [mf.Objective("mass")], reference=[99])
    result = known(problem, lambda xs: (9 + xs["ribs"] + xs["glue"])[:, None], [[ribs[0], 0.0]])
    expected = {} if relaxed is None else {("ribs", "lower", relaxed): 1}
    assert gains(result, {"ribs": ribs[0], "glue": 0}) == pytest.approx(expected)


def test_what_a_lone_objective_has_left_to_gain_does_not_depend_on_the_reference():
    problem = mf.Problem(mf.Box([0], [9]), [mf.Objective("f")], reference=[101.6])
    text = known(problem, lambda xs: 100 + xs, [[0.16], [1.0], [1.2], [1.4]], [[0.0]]).summary(full=True)
    assert "Only a little." in text and text.count("0.16 (0.16%)") == 2 and "11" not in text
