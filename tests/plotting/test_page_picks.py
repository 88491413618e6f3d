"""The page against `pick`, under the same limits."""

import re

import numpy as np
import pytest
from known_model import aimed_and_control, known
from page_reading import card, cells, centres, figures

import mfosemo_jax as mf

STEM = "the_second_moment_of_the_cross_section_at_the_"
WIDTH, HEIGHT = f"{STEM}left_end", f"{STEM}right_end"


def beam(xs):
    width, height, ribs = xs[WIDTH], xs[HEIGHT], xs["ribs"]
    return np.column_stack([width * height + ribs, 100 / (width * height**3 + ribs), 60 / (width * height**2)])


@pytest.fixture(scope="module")
def result():
    sizes = {WIDTH: mf.Real(1, 3, tolerance=0.05), HEIGHT: mf.Real(1, 5, tolerance=0.05)}
    outputs = {
        "objectives": [mf.Objective("mass"), mf.Objective("sag")],
        "constraints": [mf.Constraint("stress", upper=15)],
    }
    problem = mf.Problem(mf.Space(**sizes, ribs=mf.Integer(0, 3)), **outputs, reference=[12, 12])
    xs = [[1.0, height, 0] for height in (2.05, 2.6, 3.33, 4.0, 5.0)] + [[1.2, 3.2, 0], [2.0, 3.0, 1], [2.0, 5.0, 2]]
    return known(problem, beam, xs, [[1, height, 0] for height in np.linspace(2.01, 4.99, 50)], width=0.03)


@pytest.fixture(scope="module")
def shared(opened, result):
    with opened(result, has_touch=True) as page:
        yield page


@pytest.fixture
def page(shared):
    yield shared
    shared.click("#clear")


def same_answers(page, result, best, least_yield=None, **limits):
    """Types the limits, and holds the card to the design and the sentences of `pick`."""
    page.get_by_label("Pick").select_option(f"the best {best}" if best else "a balanced design")
    for side, given in limits.items():
        for name, value in given.items():
            page.get_by_label(f"{name} {side.replace('_', ' ')}").fill(str(value))
    if least_yield:
        page.get_by_label("Yield (%) at least").fill(str(100 * least_yield))
    picked = result.pick(best, least_yield=least_yield, **limits)
    wanted = picked.y | (picked.x if isinstance(picked.x, dict) else {})
    assert {name: float(card(page)[name]) for name in wanted} == pytest.approx(wanted, rel=1e-4)
    said = " ".join(page.locator("#chosen :is(h4, .answer)").all_text_contents())
    explained = " ".join(result.explain(picked.x, best, **limits).split())
    assert re.sub(r"\d[\d.]*", "#", said) == re.sub(r"\d[\d.]*", "#", explained)
    (made, held), (true_made, true_held) = (map(figures, text.split("What holds")) for text in (said, explained))
    assert made == pytest.approx(true_made, abs=0.21) and held == pytest.approx(true_held, rel=0.11)
    return picked


@pytest.mark.parametrize(
    ("best", "arguments", "trials"),
    [
        (None, {}, (2,)),
        ("mass", {"at_most": {"sag": 2.8}}, (2,)),
        ("mass", {"at_most": {"sag": 2.8}, "least_yield": 0.8}, (5,)),
        ("mass", {"at_most": {"stress": 8}}, (2,)),
        ("sag", {"at_most": {"mass": 4.1}}, (3,)),
        ("sag", {"at_most": {"mass": 3.1}, "at_least": {"mass": 2.7}}, ()),
    ],
)
def test_the_card_answers_as_pick_does(page, result, best, arguments, trials):
    assert same_answers(page, result, best, **arguments).trials == trials


def test_the_table_has_the_yields_under_the_typed_limits(page, result):
    page.get_by_label("sag at most").fill("2.8")
    rows = cells(page, "#designs")
    xs = dict(zip(result.problem.space.names, np.array([row[5:8] for row in rows], float).T, strict=True))
    expected = 100 * result.yields(xs | {"ribs": xs["ribs"].astype(int)}, at_most={"sag": 2.8})["yield"]
    np.testing.assert_allclose([float(row[4]) for row in rows], expected, atol=0.21)
    assert expected.min() < 70 and "Measured, dominated" in [row[-1] for row in rows]


def test_the_first_click_after_typing_counts_and_an_excluded_design_leaves_the_card(page):
    page.get_by_label("sag at most").press_sequentially("6")
    page.get_by_role("button", name="Trial 1", exact=True).click()
    assert "Measured in trial 1 " in page.inner_text("#chosen")
    page.get_by_label("sag at most").fill("5")
    assert float(card(page)["sag"]) <= 5
    page.get_by_label("sag at most").fill("0.01")
    assert page.inner_text("#chosen").startswith("No design on this page is within the limits.")


def test_long_names_stay_apart(page):
    titles = page.locator("#parallel .title").all_text_contents()
    assert len(set(titles)) == 7 and "left" in titles[4] and "right" in titles[5]
    assert page.locator("#designs th").evaluate_all("all => all.every((each) => each.scrollWidth <= each.clientWidth)")


def test_a_finger_on_the_parallel_chart_scrolls_the_page(page):
    page.evaluate("byId('parallel').scrollIntoView()")
    before, (x, y) = page.evaluate("scrollY"), centres(page, "#parallel .grip")[0]
    device = page.context.new_cdp_session(page)
    for kind, rise in (("Start", 0), ("Move", 30), ("Move", 60), ("Move", 90)):
        device.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": [{"x": x, "y": y - rise}]})
    device.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.wait_for_function(f"scrollY > {before + 30}", timeout=10_000)
    assert page.get_by_label("mass at most").input_value() == ""


def test_a_target_is_picked_by_its_distance_and_shown_raw(opened):
    result, _ = aimed_and_control()
    with opened(result) as page:
        assert page.text_content("#front .xtitle") == "ph (target 7)"
        same_answers(page, result, None)
        same_answers(page, result, "price", at_least={"ph": 6.5})
        same_answers(page, result, "ph", at_least={"ph": 6.5}, at_most={"price": 3.1})


def bar(xs):
    width, height = np.transpose(xs) if isinstance(xs, np.ndarray) else xs.values()
    return np.column_stack([width * height, -100 / (width * height**3)])


SIZES = [[1.0, 2.0], [1.0, 3.0], [2.0, 3.0], [2.0, 4.0]]


@pytest.mark.parametrize(
    ("space", "linear"),
    [
        (mf.Candidates([*SIZES, [1.0, 2.9]], ["width", "height"]), []),
        (
            mf.Space(width=mf.Real(1, 2, tolerance=0.5), height=mf.Real(1, 5)),
            [mf.Linear({"height": 1, "width": -1}, upper=2)],
        ),
    ],
    ids=["a table", "a rule and scatter that the results cannot show"],
)
def test_other_spaces_and_a_maximised_objective(opened, space, linear):
    objectives = [mf.Objective("mass"), mf.Objective("lift", maximize=True)]
    result = known(mf.Problem(space, objectives, None, [99, -99], linear=linear), bar, SIZES, trusted=False)
    with opened(result) as page:
        same_answers(page, result, "mass", at_least={"lift": -4})
        same_answers(page, result, "lift", at_most={"mass": 3.5})
        assert ("no yield yet" in page.inner_text("#chosen")) == bool(linear) and "Yield" not in page.inner_text(
            "#limits"
        )
