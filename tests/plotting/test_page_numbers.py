"""The numbers on pages of many kinds, each worked out again from the trials and from the formula that made them."""

import sys
from collections import defaultdict

import numpy as np
import pytest
from known_model import LIMIT, TOLERANCE, WIDTH, bracket, guessed, truth
from page_reading import DIAMONDS, card, cells, centres, every_row, figures
from pymoo.indicators.hv import HV
from scipy.stats import norm

import mfosemo_jax as mf

MATERIALS = ["steel", "alu", "wood"]


def numbers(values):
    return [MATERIALS.index(value) if value in MATERIALS else float(value) for value in values]


def rounded(values, digits):
    return pytest.approx([float(f"{value:.{digits}g}") for value in values])


def kinds_of(trials, limit=LIMIT):
    """Each design's kind and values, by the ids of its trials."""
    found, repeats = {}, defaultdict(list)
    for trial in (trial for trial in trials if trial.status == "complete"):
        if trial.id % 4 or trial.id == 4:
            found[trial.id,] = ("Cheap evaluation" if trial.id % 4 else "Suspect result", trial.y)
        else:
            repeats[tuple(trial.x.values())].append(trial)
    # Only noisy designs are repeated. Their estimates are the formula's values, which the first trial has.
    means = {tuple(t.id for t in same): same[0].y for same in repeats.values()}
    good = np.array([y[:-1] for y in means.values() if y[-1] <= limit])
    for ids, y in means.items():
        beaten = len(good) and ((good <= y[:-1]).all(axis=1) & (good < y[:-1]).any(axis=1)).any()
        found[ids] = (
            "Measured, infeasible" if y[-1] > limit else "Measured, dominated" if beaten else "Measured front",
            y,
        )
    return found


def volume(result, trials, more=()):
    front = [y[:-1] for kind, y in kinds_of(trials).values() if kind == "Measured front"]
    return HV(ref_point=result.reference)(np.array([*front, *more])) if front else 0


def check_table(page, result, limit=LIMIT, paged=False):
    """The ticks' counts, and every cell of the table of designs."""
    count, expected = len(result.problem.objectives), kinds_of(result.trials, limit)
    for box in page.locator("#kinds input").all():
        box.check()
    counts = {
        text[2:].rpartition(" (")[0]: figures(text)[0] for text in page.locator("#kinds label").all_text_contents()
    }
    predicted, kinds = counts.pop("Predicted front", 0), [kind for kind, _ in expected.values()]
    assert counts == {kind: kinds.count(kind) for kind in kinds} and predicted == min(200, len(result.front.mean))
    assert figures(page.inner_text("#count")) == [len(kinds) + predicted] * 2
    rows, has_yields = cells(page, "#designs") if paged else every_row(page), predicted > 0
    assert len(rows) == (100 if paged else len(kinds) + predicted)
    for name, *row, kind in rows:
        y, x = numbers(row[: count + 1]), numbers(row[count + 1 + has_yields :])
        if kind == "Predicted front":
            assert y == pytest.approx(truth(np.transpose([x]), count)[0], rel=2e-4)
        else:
            ids = tuple(map(int, figures(name)))
            assert (kind, y) == (expected[ids][0], pytest.approx(expected[ids][1], rel=1e-4))
            assert x == rounded(numbers(result.trials[ids[0]].x.values()), 5)
        if kind.endswith(("front", "dominated")):
            scatter = TOLERANCE * (100 + 40 * (count == 1))
            doubt = WIDTH * LIMIT / norm.ppf(0.95) * (kind == "Predicted front")
            assert float(row[count + 1]) == pytest.approx(100 * norm.cdf(LIMIT, y[-1], np.hypot(scatter, doubt)), abs=1)


@pytest.fixture(scope="module")
def result():
    return bracket(3, 100)


@pytest.fixture(scope="module")
def page(opened, result):
    with opened(result) as page:
        yield page


def test_the_facts_and_the_table(page, result):
    front = sum(kind == "Measured front" for kind, _ in kinds_of(result.trials).values())
    expected = [front, float(f"{volume(result, result.trials):.5g}"), 98, 1, 1, 324, 32.4, 2, 20, 200]
    assert (
        figures(page.inner_text("#facts")) == expected
        and len({kind for kind, _ in kinds_of(result.trials).values()}) == 5
    )
    assert figures(page.inner_text("#limits")) == [250, 0, 1, 0, 1, 0, 1, 0.1, 0, 6, 0.0001, 1]
    check_table(page, result)


def test_the_cards(page, result):
    trial = result.trials[result.pick().trials[0]]
    assert numbers(card(page).values())[:-1] == rounded([*numbers(trial.x.values()), *trial.y], 5)
    made, spreads, *held = page.locator("#chosen .answer").all_text_contents()
    assert figures(made)[:2] == pytest.approx([100 * norm.cdf(LIMIT, trial.y[3], 100 * TOLERANCE), LIMIT], abs=0.3)
    parts = np.tile(numbers(trial.x.values()), (100_000, 1))
    parts[:, 2] += np.random.default_rng(0).normal(0, TOLERANCE, len(parts))
    assert figures(spreads) == pytest.approx(truth(parts.T, 3).std(axis=0), rel=0.06)
    assert held[0].startswith("No bound or limit does")  # it is on the true front, and within the limit
    near = max(result.measured.x["taper"])  # far from the best taper, so it has room to improve
    other = next(trial for trial in result.trials if trial.x["taper"] == near and trial.id % 4 == 0)
    page.get_by_role("button", name=f"Trial {other.id}", exact=True).click()
    said = figures(" ".join(page.locator("#chosen .answer").all_text_contents()))
    assert said == figures(result.explain(other.x)) and "may already lower mass" in page.inner_text("#chosen")
    page.locator("#designs tr.predicted").first.click()
    for _, remarks, value in cells(page, "#chosen")[-5:-2]:
        assert figures(remarks) == pytest.approx(float(value) * np.array([1 - WIDTH, 1 + WIDTH]), rel=2e-4)
    assert "Feasible with a chance of 97%" in page.inner_text("#chosen")


def test_progress_and_what_more_budget_would_bring(page, result):
    costs, volumes = page.evaluate("[byId('progress').data[0].x, byId('progress').data[0].y]")
    assert costs == [0, *np.cumsum([trial.cost for trial in result.trials[:-1]])]
    assert volumes == pytest.approx([volume(result, result.trials[:count]) for count in range(100)])
    early = max(held for cost, held in zip(costs, volumes, strict=True) if cost <= 0.75 * 324)
    shares = [1 - early / volumes[-1], volume(result, result.trials, result.front.mean) / volumes[-1] - 1]
    assert figures(page.inner_text("#budget-answer")) == rounded(100 * np.array(shares), 2)
    assert page.inner_text("#budget-answer").startswith("Probably") and shares[1] > 0.05


def test_the_inputs_shares(page):
    # Stress is a sum, of 40 width, 100 taper and 5 ribs.
    variances = np.array([40**2 / 12, 0, 100**2 / 12, 25 * 4, 0, 0])
    shown = np.array([figures(" ".join(row[1:])) for row in cells(page, "#shares")])
    assert shown[:, 3] == pytest.approx(100 * variances / variances.sum(), abs=1)
    assert figures(page.locator("#inputs-answer p").last.inner_text()) == [*sorted(shown[[0, 2, 3], 3])[::-1], 1]
    first, second = np.random.default_rng(0).random((2, 6, 100_000)) * np.array([1, 1, 1, 7, 3, 1])[:, None]
    first[3:5], second[3:5] = np.floor(first[3:5]), np.floor(second[3:5])
    for at, row in enumerate(shown):
        changes = truth(np.where(np.arange(6)[:, None] == at, second, first), 3) - truth(first, 3)
        assert row == pytest.approx(50 * np.mean(changes**2, axis=0) / truth(first, 3).var(axis=0), abs=2)


def test_each_outputs_effects_are_true_and_in_order_of_size(page, result):
    page.get_by_label("Around").select_option("the design with the best price")
    names, x = result.problem.space.names, numbers(result.pick("price").x.values())
    script = """rows => rows.map(row => [...row.querySelectorAll('figure')].map(({firstChild, lastChild: {data}}) =>
        [firstChild.textContent, data.at(-2).x, data.at(-2).y]))"""
    first = page.eval_on_selector_all("#effects > div", script)
    page.get_by_label("Inputs by rank").press("ArrowDown")
    orders = set()
    for output, (some, rest) in enumerate(zip(first, page.eval_on_selector_all("#effects > div", script), strict=True)):
        for caption, grid, curve in some + rest:
            moved = np.where(np.array(names)[:, None] == caption.split()[0], grid, np.array(x)[:, None])
            assert curve == pytest.approx(truth(moved, 3)[:, output]) and figures(caption) == rounded(
                [np.ptp(curve)], 2
            )
        swings = [np.ptp(curve) for *_, curve in some + rest]
        assert swings == sorted(swings, reverse=True) and len(swings) == len(names)
        orders.add(tuple(caption.split()[0] for caption, *_ in some))
    assert len(orders) > 2


def test_the_models_errors_and_what_the_cheap_source_saved(page, result):
    errors = []
    for output, line in enumerate(page.locator("#trust-answer p").all_text_contents()):
        ids = np.array([at for at in range(0, 99, 4) if (at, output) != (4, 0)])
        y = np.array([result.trials[at].y[output] for at in ids])
        error, guess = np.median(np.abs(guessed(y, ids) - y)), guessed(y, ids)
        inside = np.sum(np.abs(y - guess) <= WIDTH * guess)
        assert figures(line) == rounded([error, 100 * error / np.ptp(y), inside, len(y), 90], 2)
        assert ("rely on measured designs" in line) == (inside < 0.6 * len(y))
        drawn = page.locator("#validation .js-plotly-plot").nth(output).evaluate("({data}) => [data[2].x, data[2].y]")
        np.testing.assert_allclose(drawn, [y, guess])
        errors += [3 * error, error]
    text = page.inner_text("#sources-answer")
    assert text.startswith("Yes.") and figures(text) == rounded([74, 100 * 74 / 324, *errors], 2) and len(errors) == 8


def test_sources_failures_and_suspects(page, result):
    # Of 74 cheap runs and 25 fine ones, only trials 8 and 9 share a design.
    rows = cells(page, "#sources")
    assert [row[1:7] for row in rows] == [["coarse", "74", "74", "23%", "0.98", "1"]] * 4
    assert [row[7] for row in rows] == ["In use"] * 3 + ["Given up"]
    ((*failure, _),), ((*suspect, output, value, expected),) = cells(page, "#failures"), cells(page, "#suspects")
    for (trial, fidelity, *x), known in ((failure, ("5", "coarse")), (suspect, ("4", "fine"))):
        assert (trial, fidelity) == known and numbers(x) == rounded(numbers(result.trials[int(trial)].x.values()), 5)
    wild = result.trials[4].y[0]
    assert output == "mass" and numbers([value, expected]) == rounded([wild, guessed(wild, 4) / 50], 5)


def test_three_objectives_are_shown_in_pairs_without_webgl_and_in_space_with_it(page, opened):
    assert page.evaluate("document.createElement('canvas').getContext('webgl')") is None
    assert page.locator("#overview .subplot").count() == 3 and "WebGL" not in page.inner_text("body")
    page.locator("#overview").scroll_into_view_if_needed()
    page.mouse.click(*max(centres(page, f"#overview .x4y4 {DIAMONDS}")))
    assert card(page)["deflection"] == max(
        (row[2] for row in every_row(page) if row[-1] == "Measured front"), key=float
    )
    with opened(bracket(3, 24), webgl=True) as solid:
        assert solid.locator("#overview #scene canvas").count() == 1


def test_one_noisy_objective(opened):
    result = bracket(1, 40, noise=0.01)
    with opened(result) as page:
        check_table(page, result)
        assert page.text_content("#front .xtitle") == "trial" and "The best design" in page.inner_text("#chosen")
        page.get_by_role("button", name="Trial 12, 20").click()
        assert "the model's estimates" in page.inner_text("#chosen")


def test_an_empty_front(opened):
    result = bracket(2, 24, limit=100)
    with opened(result) as page:
        check_table(page, result, limit=100)
        assert figures(page.inner_text("#facts"))[:2] == [0, 0] and "No feasible design" in page.inner_text("#notes")
        assert page.locator("#front .scatterlayer .point").count() == 22


def test_twenty_inputs_and_5000_trials(opened):
    result = bracket(2, 5000, idle=16)
    with opened(result) as page:
        check_table(page, result, paged=True)
        assert page.locator("#parallel .axis").count() == 24 and len(cells(page, "#shares")) == 20
        assert figures(page.inner_text("#facts"))[1] == float(f"{volume(result, result.trials):.5g}")
        assert page.evaluate("document.documentElement.scrollWidth") == 1280


def test_without_plotly_the_error_says_how_to_get_it(result, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[report\]'"):
        mf.plotting.save_page(result, tmp_path / "page.html")


def test_a_page_replaces_no_other_kind_of_file(result, tmp_path):
    with pytest.raises(ValueError, match=r"must end in \.html"):
        mf.plotting.save_page(result, tmp_path / "study.db")
