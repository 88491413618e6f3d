"""The tables of the paper's claims, on made-up runs and on the stored ones."""

from pathlib import Path

import pytest

from benchmarks.regret import claims, runner, store, suite
from benchmarks.regret.results import Results

PAGE = Path(__file__).parents[2] / "docs" / "paper.md"


def put(folder, method, converges, seeds=5, spent=30, **more):
    """Runs on ZDT3 whose regret falls from 50% to 1% at the cost `converges`."""
    store.put(folder / "truth.json", "zdt3", {"floor": 0})
    mean = [0.01 if cost >= converges else 0.5 for cost in suite.CHECKPOINTS]
    record = {"budget": 30, "cost": suite.CHECKPOINTS, "mean": mean, "evaluations": [64], "spent": spent, **more}
    for seed in range(seeds):
        store.put(store.runs_path(folder, "zdt3", method), str(seed), record)


def row(folder, block, start):
    lines = claims.blocks(Results(folder))[block].splitlines()
    return next(line for line in lines if line.startswith(f"| {start} |"))[2:-2].split(" | ")[1:]


@pytest.mark.parametrize(
    ("tg", "ended", "baseline", "expected"),
    [
        (4, None, 16, ["16 (sur)", "4", "2", "75%"]),
        (3, None, 99, ["> 30", "3", "2", "> 90%"]),
        (20, None, 16, ["16 (sur)", "20", "2", "none"]),
        (99, None, 16, ["16 (sur)", "> 30", "2", "none"]),
        (99, None, 99, ["> 30", "> 30", "2", "unknown"]),
        (99, 9.5, 16, ["16 (sur)", "> 8 \\*", "2", "unknown"]),
        (99, 9.5, 6, ["6 (sur)", "> 8 \\*", "2", "none"]),
    ],
)
def test_the_cost_reduction_claims_no_more_than_the_runs_show(tmp_path, tg, ended, baseline, expected):
    put(tmp_path, "paper-tg-10", tg, **({"spent": ended, "stopped_at": 64} if ended else {}))
    put(tmp_path, "paper-ni-10", 2)
    put(tmp_path, "sur", baseline)
    put(tmp_path, "parego", 99)
    put(tmp_path, "pesmo", 2, seeds=1)  # too few to count
    assert row(tmp_path, "reduction", "zdt3") == expected


def test_a_cell_is_marked_if_its_runs_ended_sooner_or_are_an_earlier_releases(tmp_path):
    put(tmp_path, "paper-tg-10", 10, release="0.1.0")
    put(tmp_path, "paper-ni-10", 2, spent=9.5, stopped_at=64)
    assert row(tmp_path, "cost-8", "paper-tg-10")[2] == "50% (50%; 5) †"
    assert row(tmp_path, "cost-8", "paper-ni-10")[2] == "1% (1%; 5)"
    assert row(tmp_path, "cost-30", "paper-ni-10")[2] == "1% (1%; 5) \\*"


def test_a_run_is_repeated_if_it_ended_sooner_or_is_an_earlier_releases(tmp_path):
    put(tmp_path, "paper-tg-10", 10, release="0.1.0")
    put(tmp_path, "paper-ni-10", 2, spent=9.5, stopped_at=64)
    jobs = [("paper-tg-10", 64), ("paper-ni-10", 64), ("paper-ni-10", 128)]
    stored = [runner.is_stored(suite.Job(method, "zdt3", 0, 30, most), tmp_path) for method, most in jobs]
    assert stored == [False, True, False]


@pytest.mark.parametrize("page", ["<!-- claims:other --><!-- /claims -->", "<!-- claims:runs --> Text"])
def test_a_page_with_a_broken_block_is_refused(tmp_path, page):
    with pytest.raises(ValueError, match="Each block"):
        claims.rewritten(page, Results(tmp_path))


def test_the_page_agrees_with_the_stored_results():
    page, results = PAGE.read_text("utf-8"), Results(store.RESULTS)
    assert all(table in page for table in claims.blocks(results).values()), "report --write docs/paper.md"
    assert claims.rewritten(page, results) == page
