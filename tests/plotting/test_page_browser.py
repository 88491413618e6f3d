"""Using the page with a mouse and a keyboard."""

import itertools

import numpy as np
import pytest
from known_model import bracket
from page_reading import DIAMONDS, DOTS, boxes, card, cells, centres, every_row, figures, in_sight, inside

ODD = "<i>&lt;</script><img src=x onerror=alert(1)>$title"
MASS, DEFLECTION, YIELD, MATERIAL, RATE = 1, 2, 4, 8, 9  # columns of the table


@pytest.fixture(scope="module")
def result():
    return bracket(2, 100, ODD)


@pytest.fixture(scope="module")
def shared(opened, result):
    with opened(result) as page:
        yield page


@pytest.fixture
def page(shared):
    yield shared
    if shared.evaluate("view.limits.size"):
        shared.click("#clear")


@pytest.fixture(scope="module")
def four(opened):
    with opened(bracket(4, 40)) as page:
        yield page


def tick(page, kind):
    page.locator("#kinds label", has_text=kind).click()


def resize(page, width):
    page.set_viewport_size({"width": width, "height": 900})
    page.wait_for_function("byId('progress').layout.width == byId('progress').clientWidth")


def all_in_the_chart(page):
    frame, marks = boxes(page, "#front .nsewdrag")[0], boxes(page, f"#front {DIAMONDS}, #front {DOTS}")
    counts = sum(figures(text)[-1] for text in page.locator("#kinds label", has_text="front").all_text_contents())
    spread = np.ptp([[box["x"], box["y"]] for box in marks], axis=0) if marks else 0
    return len(marks) == counts and all(inside(box, frame) for box in marks) and np.all(spread > 250)


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=2)
    page.mouse.up()


def test_each_measured_diamond_shows_its_own_design(page, result):
    page.evaluate("byId('explorer').scrollIntoView()")
    diamonds, dots, front = (
        sorted(centres(page, f"#front {DIAMONDS}")),
        centres(page, f"#front {DOTS}"),
        result.measured,
    )
    assert len(diamonds) == len(front.mean) > 5
    covered = 0
    for row, (x, y) in enumerate(diamonds):
        # Point at the predicted design that the diamond hides, if there is one.
        dot = min(dots, key=lambda dot: np.hypot(dot[0] - x, dot[1] - y))
        hidden = np.hypot(dot[0] - x, dot[1] - y) < 4 and sum(np.hypot(*np.subtract(diamonds, dot).T) < 9) == 1
        covered += hidden
        page.mouse.move(*(dot if hidden else (x, y)))
        pointed = card(page, "#tooltip")
        page.mouse.click(*(dot if hidden else (x, y)))
        assert pointed == card(page) and "Measured in trial" in page.inner_text("#chosen")
        for name, column in front.x.items():
            assert (
                pointed[name] == column[row]
                if name == "material"
                else float(pointed[name]) == float(f"{column[row]:.5g}")
            )
        assert centres(page, "#front .scatterlayer .trace:last-child .point") == [pytest.approx((x, y), abs=1)]
        assert cells(page, "#designs")[row][MASS] == page.inner_text("#designs [aria-current] td:nth-child(2)")
    page.mouse.move(*max(dots, key=lambda dot: np.hypot(*np.subtract(diamonds, dot).T).min()))
    assert covered > 2 and "Not measured" in page.inner_text("#tooltip")


def test_reset_axes_shows_the_fronts_after_a_change_of_scale_or_pair(page, four):
    changes = [
        (page, lambda: page.get_by_label("deflection on a log scale").click()),
        (page, lambda: page.get_by_label("deflection on a log scale").click()),
        (four, lambda: four.get_by_label("Up").select_option("price")),
    ]
    for shown, change in changes:
        change()
        shown.evaluate("byId('explorer').scrollIntoView()")
        ((x, y),) = centres(shown, "#front .nsewdrag")
        drag(shown, (x - 60, y - 60), (x + 60, y + 60))
        assert not all_in_the_chart(shown)
        shown.get_by_role("button", name="Reset axes").click()
        assert all_in_the_chart(shown)
    before = four.evaluate("byId('front').layout.xaxis.range")
    drag(four, (x - 60, y - 60), (x + 60, y + 60))
    four.wait_for_timeout(400)  # or the drag's own press would count as the first click
    four.mouse.dblclick(x, y)
    four.wait_for_function("([low, high]) => byId('front').layout.xaxis.range[1] == high", arg=before)


def test_a_dragged_limit_is_read_back_and_outlasts_the_ticks(page):
    def rows():
        """Without the yields, which follow the limit."""
        return [row[:YIELD] + row[YIELD + 1 :] for row in every_row(page)]

    before = rows()
    page.locator("#parallel").scroll_into_view_if_needed()
    axis = "#parallel .axis:nth-of-type(2)"
    labels = page.locator(f"{axis} .tick").all_text_contents()
    heights = dict(zip(labels, (y for _, y in centres(page, f"{axis} .tick")), strict=True))
    ((x, _),) = centres(page, f"{axis} .grip")
    drag(page, (x, heights["10"]), (x, heights["5"]))
    fields = [page.get_by_label(f"deflection at {side}") for side in ("least", "most")]
    low, high = (float(field.input_value()) for field in fields)
    assert (low, high) == pytest.approx((5, 10), abs=0.15)
    within = [row for row in before if low <= float(row[DEFLECTION]) <= high]
    assert rows() == within and 0 < len(within) < len(before)
    assert len(boxes(page, f"#front {DOTS}")) == sum(row[-1] == "Predicted front" for row in within) > 0
    tick(page, "Predicted front")
    assert rows() == [row for row in within if row[-1] != "Predicted front"]
    assert boxes(page, f"#front {DOTS}") == [] and float(fields[1].input_value()) == high
    assert page.locator(f"{axis} .limit").count() == 1
    tick(page, "Predicted front")
    page.locator(f"{axis} .grip").click()
    assert rows() == before and fields[1].input_value() == ""


def test_limits_are_typed_in_the_quantitys_own_units(page):
    before = every_row(page)
    assert page.locator("#parallel .axis:last-of-type .tick").all_text_contents() == [
        "0.0001",
        "0.001",
        "0.01",
        "0.1",
        "1",
    ]
    page.get_by_label("rate at least").focus()
    page.keyboard.type("0.002")
    page.keyboard.press("Tab")
    page.keyboard.type("0.3\n")
    page.get_by_label("Yield (%) at least").focus()
    page.keyboard.type("90\n")
    page.get_by_label("alu", exact=True).press("Space")
    wanted = [row for row in before if 0.002 <= float(row[RATE]) <= 0.3 and row[MATERIAL] != "alu"]
    assert every_row(page) == [row for row in wanted if row[YIELD] != "–" and float(row[YIELD]) >= 90] != []
    band, heights = (
        boxes(page, "#parallel .axis:last-of-type .limit")[0],
        centres(page, "#parallel .axis:last-of-type .tick"),
    )
    assert band["height"] == pytest.approx(np.log10(0.3 / 0.002) * (heights[0][1] - heights[1][1]), abs=1)
    page.get_by_role("button", name="Clear the limits").press("Enter")
    assert every_row(page) == before and page.get_by_label("rate at most").input_value() == ""


def test_a_clicked_row_is_marked_and_its_card_says_what_it_is(page, result):
    tick(page, "Cheap evaluation")
    every_row(page)
    for kind in ("Measured, infeasible", "Cheap evaluation"):
        row = page.locator("#designs tbody tr", has_text=kind).last
        row.click()
        trial, text = result.trials[int(figures(row.inner_text())[0])], page.inner_text("#chosen")
        assert page.locator("#designs [aria-current=true]").all_text_contents() == [row.text_content()]
        assert (
            in_sight(page, "#chosen") and in_sight(page, "#designs [aria-current] td") and f"trial {trial.id} " in text
        )
        assert (f"stress is {trial.y[2]:.6g}, but must be at most 250." in text) == ("infeasible" in kind)
        assert ("Measured" in text) == ("infeasible" in kind)
    tick(page, "Cheap evaluation")


def test_the_keyboard_chooses_rows_and_keeps_its_place_in_menus(page, four):
    rows = cells(page, "#designs")
    page.locator("#designs th button").last.focus()
    page.keyboard.press("Tab")
    for key, row in (("Home", 0), ("ArrowDown", 1), ("ArrowDown", 2), ("ArrowUp", 1), ("End", len(rows) - 1)):
        page.keyboard.press(key)
        assert card(page)[f"{ODD}mass"] == rows[row][MASS] and in_sight(page, "#designs :focus")
    page.locator("#designs tbody button").nth(3).press("Enter")
    assert card(page)[f"{ODD}mass"] == rows[3][MASS]
    four.get_by_label("Across").focus()
    for name in ("deflection", "price", "drag"):
        four.keyboard.press("ArrowDown")
        assert four.text_content("#front .xtitle") == f"{name} (minimise)" != four.text_content("#front .ytitle")


def test_the_table_sorts_by_number_both_ways_with_the_measured_rows_first(page):
    for descending in (False, True):
        page.locator("#designs th button").nth(DEFLECTION).click()
        rows = cells(page, "#designs")
        for group in (rows[:24], rows[24:]):  # all that was measured comes before the first prediction
            column = [float(row[DEFLECTION]) for row in group]
            assert column == sorted(column, reverse=descending) and column[0] != column[-1]
        assert [row[-1].startswith("Measured") for row in rows] == [True] * 24 + [False] * (len(rows) - 24)


def test_names_and_messages_stay_text(page):
    assert page.title() == page.inner_text("h1") == f"{ODD}bracket"
    assert page.locator("img, i, svg tspan[style*='italic']").count() == 0
    assert cells(page, "#failures")[0][-1].startswith(f"No licence{ODD}.")
    assert cells(page, "#sources")[0][:2] == [f"{ODD}mass", f"{ODD}coarse"]
    for labels in ("#front .xtitle", "#parallel .title", "#parallel .tick", "#effects .xtick", "#trust-answer p"):
        start = ODD[: 3 if labels == "#parallel .title" else 6]  # these also keep what tells them apart
        assert any(text.startswith(start) for text in page.locator(labels).all_text_contents()), labels


def overlaps(page, selector):
    pairs = itertools.combinations(boxes(page, selector), 2)
    ends = (("left", "right"), ("top", "bottom"))
    return [(a, b) for a, b in pairs if all(min(a[high], b[high]) - max(a[low], b[low]) > 1 for low, high in ends)]


def test_nothing_overlaps_or_is_lost_on_a_desktop_or_a_phone(page, four):
    titles = "[class^=g-][class$=title] text, figcaption, #parallel .title, legend, .controls > *, .modebar, .legend"
    for shown, width in itertools.product((page, four), (1280, 400)):
        resize(shown, width)
        shown.locator("#front").hover()  # a toolbar would show now
        assert overlaps(shown, titles) == [] and shown.evaluate("document.documentElement.scrollWidth") == width
    page.locator("#designs tbody tr").nth(2).locator("td").last.click()
    assert page.evaluate("byId('designs').scrollLeft") > 0 and in_sight(page, "#designs [aria-current] td")
    assert in_sight(page, "#chosen") and card(page)[f"{ODD}mass"] == cells(page, "#designs")[2][MASS]
    resize(page, 1280), resize(four, 1280)


def test_every_chart_and_table_fits_on_a4(four):
    parts = "'.main-svg, #parallel, table'"
    measure = f"Math.max(...[...document.querySelectorAll({parts})].map((part) => part.getBoundingClientRect().right))"
    width = f"{measure} - document.body.getBoundingClientRect().left"
    four.evaluate(f"addEventListener('beforeprint', () => (window.printed = {width}))")
    assert four.pdf(format="A4").startswith(b"%PDF")
    assert 600 < four.evaluate("printed") <= (210 - 2 * 12) / 25.4 * 96
    assert four.evaluate(measure) > 1200


def test_the_front_is_saved_as_a_picture(page):
    with page.expect_download() as download:
        page.get_by_role("button", name="Save as a picture").click()
    assert download.value.path().read_bytes().startswith(b"\x89PNG")
