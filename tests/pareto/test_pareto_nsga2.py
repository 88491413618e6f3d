import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from evosax.algorithms.population_based.base import PopulationBasedAlgorithm
from pymoo.algorithms.moo.nsga2 import NSGA2 as PymooNSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from mfosemo_jax import pareto

KEY = jax.random.key(0)


def zdt1(x):
    g = 1 + 9 * x[1:].mean()
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def zdt3(x):
    return zdt1(x).at[1].add(-x[0] * jnp.sin(10 * jnp.pi * x[0]))


def dtlz2(x):
    cos, sin = jnp.cos(x[:2] * jnp.pi / 2), jnp.sin(x[:2] * jnp.pi / 2)
    return (1 + jnp.sum((x[2:] - 0.5) ** 2)) * jnp.stack([cos[0] * cos[1], cos[0] * sin[1], sin[0]])


def bowls(x):
    """The Pareto set is the diagonal from 0 to 1."""
    return jnp.stack([jnp.sum(x**2), jnp.sum((x - 1) ** 2)])


def median_hypervolumes(function, size=100, generations=45, inputs=6):
    """Return ours and pymoo's, over five seeds at equal evaluations, both scored by pymoo's own problem.

    The population is the default of both. With smaller ones, either often loses a segment of ZDT3's front.
    """
    problem = get_problem(function.__name__, n_var=inputs)
    reference = np.full(problem.n_obj, 1.1)

    def run(key):
        return pareto.nsga2(function, key, problem.xl, problem.xu, population_size=size, generations=generations)

    fronts = jax.jit(jax.vmap(run))(jax.random.split(KEY, 5))
    ours = [problem.evaluate(np.asarray(x, float)[np.asarray(v)]) for x, v in zip(fronts.x, fronts.valid, strict=True)]
    budget = ("n_eval", size * (generations + 1))
    theirs = [minimize(problem, PymooNSGA2(pop_size=size), budget, seed=seed).F for seed in range(5)]
    return [np.median([pareto.hypervolume(y, reference) for y in runs]) for runs in (ours, theirs)]


@pytest.mark.parametrize("function", [zdt1, zdt3, dtlz2])
def test_hypervolume_is_within_two_percent_of_pymoo(function):
    ours, theirs = median_hypervolumes(function)
    assert ours == pytest.approx(theirs, rel=0.02)


def test_constraints_failures_and_repeatability(dtype):
    def function(x):
        return jnp.where(x[1] < -1, jnp.nan, bowls(x))

    @jax.jit
    @jax.vmap
    def run(key, floor):
        lower, upper = jnp.full(2, -2, dtype), jnp.full(2, 2, dtype)
        return pareto.nsga2(
            function, key, lower, upper, population_size=31, generations=40, violation=lambda x: floor - x
        )

    keys = jnp.stack([KEY, KEY, jax.random.key(1), KEY])
    x, y, valid = jax.device_get(run(keys, np.array([0.5, 0.5, 0.5, 3], dtype)))
    assert x.dtype == y.dtype == dtype
    assert (np.abs(x) <= 2).all()
    np.testing.assert_allclose(y, np.stack([(x**2).sum(-1), ((x - 1) ** 2).sum(-1)], -1), rtol=1e-5)
    np.testing.assert_array_equal(x[0], x[1])
    assert (x[0] != x[2]).any()
    assert (x[0][valid[0]] >= 0.5).all()
    diagonal = np.linspace(0.5, 1, 500)
    best = pareto.hypervolume(2 * np.stack([diagonal**2, (1 - diagonal) ** 2], -1), [3, 1])
    assert pareto.hypervolume(y[0][valid[0]], [3, 1]) > 0.98 * best
    # Nothing in the box reaches 3, so nothing is valid and the nearest corner leads.
    assert not valid[3].any()
    np.testing.assert_allclose(x[3, 0], 2, atol=0.01)


def test_one_objective_in_a_long_run():
    x, y, valid = pareto.nsga2(lambda x: (x[0] - 3) ** 2, KEY, [0], [10], population_size=12, generations=4000)
    assert y.shape == (12, 1)
    assert valid.tolist() == [True] + [False] * 11
    assert x[0, 0] == pytest.approx(3, abs=1e-3)


def test_initial_designs_start_the_population_with_ten_objectives():
    initial = np.array([[0.25, 0.5], [7, 0.125], [np.nan, 0.75]])
    centres = jnp.linspace(0.4, 0.6, 10)
    front = pareto.nsga2(
        lambda x: (x[0] - centres) ** 2 + x[1], KEY, [0, 0], [1, 1], population_size=20, generations=0, initial=initial
    )
    x, y, valid = jax.device_get(front)
    assert {(0.25, 0.5), (1, 0.125)} <= set(map(tuple, x.tolist()))
    assert 0.75 in x[:, 1]
    assert len(np.unique(x, axis=0)) == 20
    assert ((x >= 0) & (x <= 1)).all()
    np.testing.assert_array_equal(valid, moocore.is_nondominated(y))


def test_evosax_interface_with_a_pytree():
    algorithm = pareto.NSGA2(16, {"a": jnp.zeros(()), "b": jnp.zeros(1)}, lower={"a": -1, "b": [-2]}, upper=2)
    assert isinstance(algorithm, PopulationBasedAlgorithm)
    params = algorithm.default_params
    evaluate = jax.jit(jax.vmap(lambda design: bowls(jnp.append(design["b"], design["a"]))))
    start = {"a": np.linspace(-1, 2, 16), "b": np.linspace(2, -2, 16)[:, None]}
    state = algorithm.init(KEY, start, evaluate(start), params, 0.5 - start["a"])
    for key in jax.random.split(KEY, 60):
        children, state = algorithm.ask(key, state, params)
        state, metrics = algorithm.tell(key, children, evaluate(children), state, params, 0.5 - children["a"])
    population = algorithm.get_population(state)
    assert state.generation_counter == 60
    assert (np.asarray(population["a"]) >= 0.5).all()
    np.testing.assert_allclose(evaluate(population), state.fitness, rtol=1e-6)
    np.testing.assert_allclose(metrics["best_fitness"], [0.25, 0], atol=0.05)
    np.testing.assert_allclose(np.diag(evaluate(algorithm.get_best_solution(state))), state.best_fitness, rtol=1e-6)

    with pytest.raises(ValueError, match=r"fitness must have shape \(16, objectives\)"):
        algorithm.tell(KEY, children, np.zeros(16), state, params)
    with pytest.raises(ValueError, match="2 objectives as before"):
        algorithm.tell(KEY, children, np.zeros((16, 3)), state, params)
    with pytest.raises(ValueError, match="violation must have shape"):
        algorithm.tell(KEY, children, np.zeros((16, 2)), state, params, np.zeros(3))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lower": [2, 0]}, "lower must not exceed upper"),
        ({"upper": [1, np.inf]}, "must be finite"),
        ({"upper": [1]}, "vectors of one length"),
        ({"population_size": 1}, "population_size must be at least 2"),
        ({"population_size": 10**6}, "Too many members"),
        ({"generations": -1}, "generations must be at least 0"),
        ({"initial": np.zeros((3, 5))}, "initial must have"),
        ({"function": lambda x: jnp.outer(x, x)}, "must return a vector"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        pareto.nsga2(**{"function": bowls, "key": KEY, "lower": [0, 0], "upper": [1, 1], **changes})
