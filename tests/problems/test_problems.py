"""The built-in problems against independent oracles."""

import math
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymoo.problems import get_problem

from mfosemo_jax import problems

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # mf2 imports pkg_resources
    import mf2

CLOSED_FORM = [name for name in problems.names() if name != "rocket"]


def designs(problem, count=64):
    return np.random.default_rng(0).random((count, len(problem.space.names)))


def values(problem, x, fidelity=None):
    fidelity = np.broadcast_to(problem.top_fidelity if fidelity is None else fidelity, len(problem.outputs))
    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(problem.evaluate, (0, None)))(x, fidelity))


@pytest.mark.parametrize("name", CLOSED_FORM)
def test_float32_matches_float64_at_every_fidelity_and_on_the_faces(name):
    problem = problems.get(name)
    x = np.concatenate([designs(problem), designs(problem).round()]).astype(np.float32)
    fidelity = np.random.default_rng(1).integers(np.add(problem.top_fidelity, 1), size=(len(x), len(problem.outputs)))
    single = jax.jit(jax.vmap(problem.evaluate))(x, fidelity)
    with jax.enable_x64(True):
        double = jax.jit(jax.vmap(problem.evaluate))(x.astype(float), fidelity)
        assert jax.eval_shape(problem.evaluate, x[0], fidelity[0]).dtype == jnp.float32
    assert (single.dtype, double.dtype, single.shape) == (jnp.float32, jnp.float64, fidelity.shape)
    assert np.isfinite(single[64:]).all()
    np.testing.assert_allclose(single, double, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", problems.names())
def test_problems_are_named_equal_and_can_be_sent_to_a_worker(name):
    problem = problems.get(name)
    assert problem.name == name and len(problem.reference) == len(problem.objectives)
    assert problem == problems.get(name) == pickle.loads(pickle.dumps(problem))


def test_branin_has_its_three_known_minima():
    minima = (np.array([[-math.pi, 12.275], [math.pi, 2.275], [3 * math.pi, 2.475]]) + np.array([5, 0])) / 15
    np.testing.assert_allclose(values(problems.branin_currin(), minima)[:, 0], 0.397887, atol=1e-6)


def test_branin_currin_matches_mf2_and_the_cheap_formula():
    problem = problems.branin_currin()
    x = designs(problem)
    a, b = 15 * x[:, 0] - 5, 15 * x[:, 1]
    top, cheap = values(problem, x), values(problem, x, 0)
    np.testing.assert_allclose(top[:, 0], mf2.branin.high(np.column_stack([a, b])) + 22.5 * b)  # mf2 tilts it
    np.testing.assert_allclose(top[:, 1], mf2.currin.high(x))
    np.testing.assert_allclose(cheap[:, 1], mf2.currin.low(x), rtol=1e-7)
    expected = (b - 0.11918451 * a**2 + 1.49154943 * a - 6) ** 2 + 9.10211264 * np.cos(a) + 10
    np.testing.assert_allclose(cheap[:, 0], expected, rtol=1e-6)
    np.testing.assert_array_equal(values(problem, x, [0, 1]), np.column_stack([cheap[:, 0], top[:, 1]]))


def test_the_useless_source_has_a_like_range_and_little_correlation():
    problem = problems.branin_currin_useless()
    x = designs(problem, 4096)
    top, cheap = values(problem, x), values(problem, x, 0)
    np.testing.assert_allclose(top, values(problems.branin_currin(), x))
    np.testing.assert_allclose(np.ptp(cheap, axis=0), np.ptp(top, axis=0), rtol=0.1)
    assert np.abs(np.diag(np.corrcoef(top.T, cheap.T), 2)).max() < 0.25


def test_the_disk_is_the_usual_one_and_its_cheap_source_is_off_centre():
    problem = problems.branin_currin_constrained()
    x = designs(problem)
    a, b = 15 * x[:, 0] - 5, 15 * x[:, 1]
    np.testing.assert_allclose(values(problem, x)[:, :2], values(problems.branin_currin(), x))
    np.testing.assert_allclose(values(problem, x)[:, 2], (a - 2.5) ** 2 + (b - 7.5) ** 2)
    np.testing.assert_allclose(values(problem, x, [1, 1, 0])[:, 2], (a - 3.25) ** 2 + (b - 8.25) ** 2)
    assert problem.constraints[0].upper == 50


def test_a_fifth_of_the_box_fails_and_takes_part_of_the_pareto_set():
    centres = (np.arange(100) + 0.5) / 100
    x = np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)
    whole, broken = values(problems.branin_currin(), x), values(problems.branin_currin_failing(), x)
    failed = np.isnan(broken).all(axis=1)
    assert failed.sum() == len(x) // 5
    np.testing.assert_allclose(broken[~failed], whole[~failed])
    order = np.argsort(whole[:, 0])
    front = order[whole[order, 1] <= np.minimum.accumulate(whole[order, 1])]
    assert 0.1 < failed[front].mean() < 0.9


def test_shekel_has_its_published_maxima():
    at_peak = [values(problems.shekel_park_park(), np.full((1, 4), 0.4), [level, 1, 1])[0, 0] for level in range(3)]
    np.testing.assert_allclose(at_peak, [10.1532, 10.4029, 10.5364], atol=2e-4)


@pytest.mark.parametrize(("level", "source"), [(0, "low"), (1, "high")])
def test_parks_match_mf2(level, source):
    x = designs(problems.shekel_park_park())
    expected = np.column_stack([getattr(oracle, source)(x) for oracle in (mf2.park91a, mf2.park91b)])
    np.testing.assert_allclose(values(problems.shekel_park_park(), x, [2, level, level])[:, 1:], expected)


@pytest.mark.parametrize(
    ("problem", "oracle"),
    [
        (problems.zdt3(), get_problem("zdt3", n_var=6)),
        (problems.dtlz1(), get_problem("dtlz1", n_var=5, n_obj=6)),
        (problems.dtlz2(), get_problem("dtlz2", n_var=6, n_obj=3)),
        (problems.get("dtlz2-6"), get_problem("dtlz2", n_var=9, n_obj=6)),
        (problems.dtlz2(objectives=2, inputs=20, fidelities=1), get_problem("dtlz2", n_var=20, n_obj=2)),
    ],
    ids=["zdt3", "dtlz1", "dtlz2", "dtlz2-6", "dtlz2-wide"],
)
def test_top_fidelity_matches_pymoo(problem, oracle):
    x = designs(problem)
    np.testing.assert_allclose(values(problem, x), oracle.evaluate(x), atol=1e-12)


def test_the_resolution_error_shrinks_with_fidelity_for_each_objective_alone():
    x = designs(problems.dtlz1())
    error = values(problems.dtlz1(), x, [0, 1, 2, 2, 2, 2]) - values(problems.dtlz1(), x)
    np.testing.assert_allclose(error[:, 0], 0.05 * np.sin(10 * np.pi * x).mean(axis=1), atol=1e-12)
    np.testing.assert_allclose(error[:, 1], -0.025 * np.cos(5 * np.pi * x + np.pi / 4).mean(axis=1), atol=1e-12)
    assert not error[:, 2:].any()


def test_costs():
    def costs(problem):
        return [objective.costs for objective in problem.objectives]

    assert costs(problems.shekel_park_park()) == [(0.1, 1, 10), (1, 10), (1, 10)]
    assert costs(problems.dtlz1()) == [(0.1, 1, 10)] * 6
    assert costs(problems.zdt3()) == costs(problems.branin_currin()) == [(1, 10)] * 2
    assert costs(problems.dtlz2(4, fidelities=1)) == [(10,)] * 4


def test_evaluate_takes_plain_lists():
    assert problems.zdt3().evaluate([0] * 6, (1, 1)).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.get("branin"), "Unknown problem 'branin'.*'branin-currin'"),
        (lambda: problems.dtlz2(objectives=1), "objectives must be at least 2"),
        (lambda: problems.dtlz2(objectives=5, inputs=3), "inputs must be at least 4"),
        (lambda: problems.dtlz2(fidelities=10**9), "Too many fidelities"),
        (lambda: problems.branin_currin().evaluate([0.5], [1, 1]), r"x must be one design of shape \(2,\)"),
        (lambda: problems.branin_currin().evaluate([0.5, 0.5], [1]), r"fidelity must have shape \(2,\)"),
    ],
)
def test_misuse_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
