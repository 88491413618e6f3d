"""The page in headless Chromium, with no network. $CHROMIUM names a browser that is not on the PATH."""

import contextlib
import os
import shutil

import pytest
from known_model import known_model

import mfosemo_jax as mf

playwright = pytest.importorskip("playwright.sync_api")

BROWSERS = [os.environ.get("CHROMIUM", ""), "chromium", "chromium-browser", "google-chrome"]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
ODD = "<i>&lt;</script><img src=x onerror=alert(1)>$title"


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """Opens a result's page, and on leaving it insists that it logged no error and asked for nothing else."""
    if (program := next(filter(None, map(shutil.which, BROWSERS)), None)) is None:
        pytest.skip("there is no Chromium on the PATH or in $CHROMIUM")

    @contextlib.contextmanager
    def opened(result):
        path = mf.plotting.save_page(result, tmp_path_factory.mktemp("page") / "report.html")
        page, trouble = browser.new_page(offline=True, viewport={"width": 1280, "height": 900}), []
        page.set_default_timeout(120_000)
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: (trouble.append(dialog), dialog.dismiss()))
        page.on("request", lambda request: request.url != path.as_uri() and trouble.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        yield page
        page.close()
        assert trouble == []

    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=[*QUIET, "--enable-unsafe-swiftshader"])
        yield opened
        browser.close()


@pytest.fixture(scope="module")
def result():
    return known_model(2, 60, ODD)


@pytest.fixture(scope="module")
def page(opened, result):
    with opened(result) as page:
        yield page


def cells(page, table):
    script = "rows => rows.map(row => [...row.children].map(cell => cell.textContent))"
    return page.eval_on_selector_all(f"{table} tbody tr", script)


def centre(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_pointing_shows_the_inputs_of_that_design(page, result):
    # The last of the measured front has the greatest mass, so its diamond is the rightmost.
    diamonds = page.locator("#front .scatterlayer .point[style*='rgb(213, 94, 0)']")
    assert diamonds.count() == len(result.measured.mean)
    page.locator("#front").scroll_into_view_if_needed()
    page.mouse.move(*max(map(centre, diamonds.all())))
    page.wait_for_selector("#tooltip tr")
    shown = dict(cells(page, "#tooltip"))
    for name, column in result.measured.x.items():
        assert shown[name] == column[-1] if name == "material" else float(shown[name]) == float(f"{column[-1]:.5g}")
    assert "Measured front" in page.inner_text("#tooltip")


def test_brushing_filters_the_table_and_the_front(page):
    before = cells(page, "#designs")
    page.locator("#parallel").scroll_into_view_if_needed()
    deflection = page.locator("#parallel .y-axis").nth(1)
    ticks = {tick.text_content(): centre(tick.locator("line"))[1] for tick in deflection.locator(".tick").all()}
    top, bottom = (ticks["10"] + (10 - value) * (ticks["10"] - ticks["12"]) / 2 for value in (9.3, 4.7))
    across, _ = centre(deflection.locator(".axis-brush .background"))
    page.mouse.move(across, top)
    page.mouse.down()
    page.mouse.move(across, bottom, steps=3)
    page.mouse.up()
    page.wait_for_function("count => document.querySelectorAll('#designs tbody tr').length < count", arg=len(before))
    after = cells(page, "#designs")
    assert [row for row in before if 4.9 < float(row[3]) < 9.1 and row not in after] == []
    assert after and all(4.5 < float(row[3]) < 9.5 for row in after)
    predicted = sum(row[0] == "Predicted front" for row in after)
    page.wait_for_selector(f"#front .legendtext:has-text('Predicted front ({predicted})')")
    page.click("#clear")
    page.wait_for_function("count => document.querySelectorAll('#designs tbody tr').length == count", arg=len(before))


def test_the_table_sorts_by_number_both_ways(page):
    for descending in (False, True):
        page.locator("#designs th button").nth(3).click()
        column = [float(row[3]) for row in cells(page, "#designs")]
        assert column == sorted(column, reverse=descending) and column[0] != column[-1]


def test_names_and_messages_stay_text(page):
    assert page.title() == page.inner_text("h1") == f"{ODD}bracket"
    assert page.locator("img, i, svg tspan[style*='italic']").count() == 0
    assert cells(page, "#failures")[0][-1].startswith(f"No licence{ODD}.")
    assert cells(page, "#sources")[0][:2] == [f"{ODD}mass", f"{ODD}coarse"]
    for labels in ("#front .xtitle", "#parallel .axis-title", "#parallel .tick", "#effects .infolayer text"):
        assert any(text.startswith(ODD[:10]) for text in page.locator(labels).all_text_contents()), labels


@pytest.mark.parametrize(("count", "charts", "expected"), [(3, "#scene", 1), (6, ".subplot", 15)])
def test_more_objectives_get_an_overview(opened, count, charts, expected):
    with opened(known_model(count, 8)) as page:
        assert page.locator(f"#overview {charts}").count() == expected
