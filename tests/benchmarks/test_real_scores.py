"""The scores of the real suite, and the report that is made of them."""

import itertools
from pathlib import Path

import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import mfosemo_jax as mf
from benchmarks.real import report, scores, subsets, suite, targets
from benchmarks.real.__main__ import main
from benchmarks.real.results import Results, key
from benchmarks.regret import store
from benchmarks.regret.trajectory import Trajectory

ROOT = Path(__file__).parents[2]


def on_a_line(count, maximize=False):
    """Designs (i, count - 1 - i), of which each alone covers one unit square."""
    sign, rows = -1 if maximize else 1, np.column_stack([np.arange(count), np.arange(count)[::-1]]).astype(float)
    objectives = [mf.Objective("a", [1, 10], maximize=maximize), mf.Objective("b", [2, 4], maximize=maximize)]
    return mf.Problem(mf.Candidates(rows), objectives, lambda x, _: sign * jnp.asarray(x), [sign * count] * 2)


@pytest.mark.parametrize("objectives", [2, 3, 4])
@pytest.mark.parametrize("held", [0, 6])
def test_gains_are_differences_of_hypervolumes(objectives, held):
    points = np.random.default_rng(objectives).random((40, objectives)).round(1) * 1.2  # ties, and points outside
    chosen, reference = points[:held], np.ones(objectives)
    before = moocore.hypervolume(chosen, ref=reference) if held else 0
    expected = [moocore.hypervolume(np.vstack([chosen, point]), ref=reference) - before for point in points]
    np.testing.assert_allclose(subsets.gains(points, chosen, reference), expected, atol=1e-12)


def test_swaps_find_the_best_pair_where_the_greedy_choice_does_not():
    points, reference = on_a_line(8).space.rows, np.array([8.0, 8.0])

    def volume(rows):
        return moocore.hypervolume(points[list(rows)], ref=reference)

    best = max(map(volume, itertools.combinations(range(8), 2)))
    assert volume(subsets.greedy(points, reference, 2)) < volume(subsets.well_chosen(points, reference, 2)) == best


def test_picks_beyond_the_reference_are_the_nearest_to_it():
    points = np.array([[9.0, 2.0], [0.5, 0.5], [2.0, 9.0], [3.0, 3.0]])
    assert subsets.greedy(points, np.ones(2), 2).tolist() == [1, 3]


@pytest.mark.parametrize("maximize", [False, True])
def test_ten_picks_are_chosen_by_prediction_and_scored_by_truth(maximize):
    problem, sign = on_a_line(11, maximize), -1 if maximize else 1
    y, mean = sign * problem.space.rows, problem.space.rows.copy()
    mean[4:6] = [[4, 6.9], [5, 5]]  # the fifth looks worst, and is left out
    assert scores.of_recommended(problem, sign * mean, y, 66) == pytest.approx({"picks": 1 / 66, "front": 0})
    y[0] = np.nan
    assert scores.of_recommended(problem, sign * mean, y, 66) == pytest.approx({"picks": 2 / 66, "front": 1 / 66})
    assert scores.of_recommended(problem, mean[:0], y[:0], 66) == {"picks": 1, "front": 1}


def test_the_measured_score_counts_whole_designs_and_each_outputs_spend():
    problem = on_a_line(3)
    data = Trajectory.buy(problem, problem.space.rows[[1, 0, 1]], np.array([[1, 0], [0, 0], [0, 1]]))
    expected = {"measured": 2 / 6, "designs": 1, "cheap": 1.2 / 3.2, "evaluations": 3, "spent": 1.6}
    assert scores.of_measured(problem, data, 6) == pytest.approx(expected)


def test_floors_are_what_so_many_true_points_miss():
    truth = scores.truth(on_a_line(12))
    assert truth["hypervolume"] == 78
    assert [truth["floors"][count] for count in ("10", "12")] == pytest.approx([2 / 78, 0], abs=1e-6)


def test_coverage_forgives_rounding_alone():
    y = np.array([1.1, 1.1, 3.0, 5.0])
    assert scores.coverage(np.float32([1.1, 1.10001, 2, 2]), np.float32([1.1, 2, 4, 4]), y) == 0.5


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_run_is_stored_and_not_repeated(tmp_path, capsys):
    arguments = ["run", "--methods", "sobol", "--problems", "cantilever", "--seeds", "1", "--measured-only"]
    pytest.importorskip("botorch")
    assert main([*arguments, "--results", str(tmp_path)]) == 0
    assert "seed 0" in capsys.readouterr().err
    assert main([*arguments, "--results", str(tmp_path)]) == 0
    assert "seed 0" not in capsys.readouterr().err
    (again,), published = (results.runs("cantilever", "sobol", 20) for results in (Results(tmp_path), Results()))
    assert (again["measured"], again["designs"]) == (published[0]["measured"], 20)


@pytest.fixture
def made_up(tmp_path):
    """Every problem has the same scores, but that the battery's measured designs miss four times as much."""
    medians = {"default": (0.02, 0.035), "released": (0.5, 0.105), "predicted": (0.5, 0.04)}
    medians |= {"qlognehvi": (0.08, 0.5), "optuna": (0.05, 0.5)}
    for problem, (method, (measured, picks)) in itertools.product(suite.SOUND, medians.items()):
        measured *= 4 if (problem, method) == ("battery", "default") else 1
        for seed, factor in enumerate([0.5, 1, 1.9]):
            record = {"measured": factor * measured, "picks": factor * picks, "coverage": 0.99}
            store.put(store.runs_path(tmp_path, problem, method), key(20, seed), record)
        store.put(tmp_path / "truth.json", problem, {"floors": {"10": 0.01}})
    return Results(tmp_path)


def test_the_targets_of_made_up_scores(made_up):
    bounded = [target for target in targets.targets(made_up) if target.most < np.inf and "bad" not in target.title]
    expected = [0.4 * 4 ** (1 / 11), 1.6, 0.03 / 0.1, 0.035 / 0.131, 0.035 / 0.07, 0.99]
    assert [target.figure for target in bounded] == pytest.approx(expected)
    table = report.blocks(made_up)["targets"]
    assert "| 0.45 | at most 0.5 | yes |" in table
    assert "| 1.6 (battery) | at most 1.1 | **no** |" in table
    assert "| 0.99 | 0.8 to 0.97 | **no** |" in table
    assert "geometric mean | not run | none |" in table


def test_rewriting_changes_the_marked_blocks_alone():
    page = f"Before\n{report.marked('a', 'old')}\nBetween\n<!-- real:b --><!-- /real -->"
    expected = f"Before\n{report.marked('a', 'new')}\nBetween\n{report.marked('b', 'other')}"
    assert report.rewritten(page, {"a": "new", "b": "other"}) == expected
    with pytest.raises(ValueError, match="no tables named"):
        report.rewritten(page, {"a": "new"})
    with pytest.raises(ValueError, match="must end"):
        report.rewritten("<!-- real:a -->\nText\n" + page, {"a": "new", "b": "other"})


@pytest.mark.parametrize("name", ["docs/benchmarks.md", "README.md"])
def test_a_page_agrees_with_the_stored_results(name):
    page = (ROOT / name).read_text()
    if "<!-- real:" not in page:
        pytest.skip("the page shows none of these tables")
    assert page == report.rewritten(page, report.blocks(Results())), "python -m benchmarks.real report --write PAGE"
