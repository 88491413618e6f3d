"""Headless Chromium, with no network. $CHROMIUM names a browser that is not on the PATH."""

import contextlib
import os
import shutil

import pytest

import mfosemo_jax as mf

BROWSERS = [os.environ.get("CHROMIUM", ""), "chromium", "chromium-browser", "google-chrome"]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """Opens a result's page, and on leaving it insists that it logged no error and asked for nothing else."""
    playwright = pytest.importorskip("playwright.sync_api")
    if (program := next(filter(None, map(shutil.which, BROWSERS)), None)) is None:
        pytest.skip("there is no Chromium on the PATH or in $CHROMIUM")
    browsers = {}

    @contextlib.contextmanager
    def opened(result, webgl=False, **device):
        if webgl not in browsers:
            flags = ["--enable-unsafe-swiftshader"] if webgl else ["--disable-gpu", "--disable-3d-apis"]
            browsers[webgl] = driver.chromium.launch(executable_path=program, args=[*QUIET, *flags])
        path = mf.plotting.save_page(result, tmp_path_factory.mktemp("page") / "report.html")
        device.setdefault("viewport", {"width": 1280, "height": 900})
        page, trouble = browsers[webgl].new_page(offline=True, **device), []
        page.set_default_timeout(120_000)
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: (trouble.append(dialog), dialog.dismiss()))
        page.on("request", lambda request: request.url.startswith((path.as_uri(), "blob:")) or trouble.append(request))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        yield page
        page.close()
        assert trouble == []

    with playwright.sync_playwright() as driver:
        yield opened
        for browser in browsers.values():
            browser.close()
