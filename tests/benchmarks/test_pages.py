"""The tables in the docs are those of the stored results."""

import pytest

from benchmarks.fidelities import __main__ as fidelities
from benchmarks.regret import store
from benchmarks.speed import blocks, growth, report, sweeps

TABLES = {
    fidelities.PAGE: lambda: fidelities.tables(fidelities.RESULTS),
    report.PAGE: lambda: {"speed": report.markdown(blocks.RESULTS)},
    growth.PAGE: lambda: growth.tables(store.read(blocks.RESULTS / "growth.json")),
    sweeps.PAGE: lambda: sweeps.tables(store.read(blocks.RESULTS / "sweeps.json")),
}


@pytest.mark.parametrize("page", TABLES)
def test_a_page_shows_the_stored_results(page):
    assert (blocks.DOCS / page).read_text() == blocks.filled(page, TABLES[page]())
