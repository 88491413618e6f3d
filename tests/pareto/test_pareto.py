import subprocess
import sys
from pathlib import Path

import jax
import moocore
import numpy as np
import pytest
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

from mfosemo_jax import pareto


@pytest.mark.parametrize("objectives", [1, 2, 10])
def test_ranks_and_mask_match_pymoo_with_ties_and_repeats(objectives):
    tables = np.random.default_rng(0).integers(-3, 3, (4, 40, objectives)).astype(float)
    ranks, masks = jax.jit(jax.vmap(lambda y: (pareto.ranks(y), pareto.non_dominated(y))))(tables)
    for y, rank, mask in zip(tables, ranks, masks, strict=True):
        _, expected = NonDominatedSorting().do(y, return_rank=True)
        np.testing.assert_array_equal(rank, expected)
        np.testing.assert_array_equal(mask, expected == 0)


def test_nan_and_invalid_rows_dominate_nothing():
    y = np.array([[np.nan, -9], [0, 0], [1, 1], [-1, np.inf], [np.nan, np.nan]])
    assert pareto.ranks(y).tolist() == [2, 0, 1, 0, 2]
    assert pareto.non_dominated(y).tolist() == [False, True, False, True, False]
    assert pareto.non_dominated(y, np.arange(5) != 1).tolist() == [False, False, True, True, False]


def test_a_large_table_is_compared_in_blocks():
    y = np.random.default_rng(0).random((5000, 3), np.float32)
    np.testing.assert_array_equal(pareto.non_dominated(y), moocore.is_nondominated(y))


def test_crowding_matches_pymoo_within_each_front(dtype):
    y = (np.random.default_rng(1).normal(size=(60, 3)) * [1e-6, 1, 1e6]).astype(dtype)
    fronts, ranks = NonDominatedSorting().do(y.astype(float), return_rank=True)
    found = pareto.crowding(y, ranks)
    assert found.dtype == dtype
    for front in fronts:
        # pymoo takes the mean over objectives, where Deb takes the sum.
        expected = 3 * calc_crowding_distance(y[front].astype(float)) if len(front) > 2 else np.inf
        np.testing.assert_allclose(np.asarray(found)[front], expected, rtol=1e-5)


def test_crowding_skips_failed_rows_and_flat_objectives():
    y = np.array([[0, 5], [1, 5], [np.nan, 5], [1, 5], [np.inf, 5], [4, 5]])
    assert pareto.crowding(y, np.zeros(6, int)).tolist() == [np.inf, 0.25, 0, 0.75, 0, np.inf]


def test_hypervolume_of_known_shapes():
    y = np.array([[1, 3], [2, 1], [3, 3], [0, 9], [np.nan, 0], [-np.inf, 0]])
    assert pareto.hypervolume(y, [4, 4]) == 7
    assert pareto.hypervolume(-y, [-4, -4], maximize=True) == 7
    assert pareto.hypervolume(y * [1, -1], [4, -4], maximize=[False, True]) == 7
    assert pareto.hypervolume([[3], [1]], [5]) == 4
    assert pareto.hypervolume([[0, 0, 1], [1, 1, 0]], [2, 2, 2]) == 5
    for nothing in ([], np.empty((0, 2)), y[3:]):
        assert pareto.hypervolume(nothing, [4, 4]) == 0


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("hypervolume", ([[1, 2]], [3]), r"shape \(points, 1\)"),
        ("hypervolume", ([1, 2], [3, 3]), r"shape \(points, 2\)"),
        ("hypervolume", ([[1, 2], [1]], [3, 3]), "table of numbers"),
        ("hypervolume", ([[1, 2]], [3, np.inf]), r"reference\[1\] must be finite"),
        ("hypervolume", ([[1, 2]], [3, 3], [True]), "maximize"),
        ("hypervolume", ([[1, 2]], [3, 3], "max"), "maximize"),
        ("ranks", (np.ones(3),), "points, objectives"),
        ("non_dominated", (np.ones((3, 2)), [True]), "valid must have one entry per row"),
        ("crowding", (np.ones((3, 2)), [0]), "ranks must have one entry per row"),
    ],
)
def test_bad_input_is_named(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(pareto, name)(*arguments)


def test_heavy_libraries_load_only_when_needed():
    code = """
import sys
from mfosemo_jax import pareto
pareto.hypervolume([[0, 0]], [1, 1])
assert "jax" not in sys.modules
pareto.ranks
assert "evosax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
