"""One contract for every solver, and the reference-direction algorithm on a user's own function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evosax import algorithms
from evosax.algorithms.population_based.base import PopulationBasedAlgorithm

from mfosemo_jax import pareto

KEY = jax.random.key(0)
ANGLES = np.array([0.25, 0.8, 1.3])
DIRECTIONS = np.tile(np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]), (2, 1, 1))


def evaluate(points, index=None):
    """Function i has the front y₁ = 1 − y₀, at x₁ = 0.3 + 0.4 i. Function 1 is infeasible where x₀ < 0.1."""
    gap = (points[:, 1:] - jnp.array([[0.3, 0.7]])) ** 2
    loss = jnp.stack([points[:, :1] + 3 * gap, 1 - points[:, :1] + 3 * gap], axis=2)
    violation = jnp.maximum(jnp.array([[0, 0.1]]) - points[:, :1], 0)
    return (points, loss, violation) if index is None else (points, loss[:, index], violation[:, index])


def random_search(task, key):
    points, loss, violation = task.evaluate(jax.random.uniform(key, (8000, 2), task.start.dtype))
    return task.select(jnp.stack([points] * 2), jnp.moveaxis(loss, 0, 1), violation.T)


@pytest.mark.parametrize(
    "solver",
    [pareto.DirectionSolver(rounds=10), pareto.NSGA2Solver(), pareto.StrategySolver(generations=40), random_search],
    ids=["directions", "nsga2", "strategy", "function"],
)
def test_a_solver_finds_each_functions_ends_and_its_point_in_each_direction(solver, dtype):
    check_contract(solver, dtype)


@pytest.mark.parametrize("name", ["Sep_CMA_ES", "SNES", "xNES", "DifferentialEvolution", "PSO"])
def test_a_stock_strategy_keeps_that_contract_and_improves_on_its_start(name):
    archive = check_contract(pareto.StrategySolver(getattr(algorithms, name), 16, 40), "float32")
    assert np.median(archive.loss.sum(axis=1)) < 1.001


def check_contract(solver, dtype):
    task = pareto.Task(evaluate, jnp.full((4, 2), 0.5), jnp.asarray(DIRECTIONS), jnp.ones(2))
    archive, region = jax.device_get(jax.jit(lambda key: solver(task, key))(KEY))
    assert archive.x.dtype == dtype and not archive.violation.any()
    np.testing.assert_allclose(archive.loss.sum(axis=1), 1, atol=0.03)
    np.testing.assert_allclose(archive.x[:, 0, :2], [[0, 1], [0.1, 1]], atol=0.03)
    rays = DIRECTIONS[0] * region.extent
    np.testing.assert_allclose(archive.x[:, 0, 2:], np.tile(rays[:, 1] / rays.sum(axis=1), (2, 1)), atol=0.04)
    return archive


@pytest.mark.parametrize(("reference", "corner"), [(None, 1.1), ([0.7, 0.7], 0.7), ([0.2, 0.2], 1.1), ([50, 50], 2)])
def test_the_region_ends_at_a_reference_that_is_reached_and_near(reference, corner):
    x = jnp.column_stack([jnp.linspace(0, 1, 21), jnp.full(21, 0.3)])
    task = pareto.Task(evaluate, x, jnp.asarray(DIRECTIONS[:1]), reference and jnp.array(reference, float))
    _, loss, violation = evaluate(x, 0)
    np.testing.assert_allclose(jax.jit(task.select)(x[None], loss[None], violation[None]).region.corner, corner, 1e-5)


@pytest.mark.parametrize("kind", [pareto.ReferenceDirections, pareto.NSGA2])
def test_both_algorithms_solve_a_users_function_through_ask_and_tell(kind):
    def function(x):  # its Pareto set is a = b, from 10 to 14, of which the constraint leaves 11 to 14
        loss = jnp.stack([(x["a"] - 10) ** 2 + (x["b"] - 10) ** 2, (x["a"] - 14) ** 2 + (x["b"] - 14) ** 2], axis=1)
        return jnp.where(x["b"][:, None] > 18, jnp.nan, loss), 22 - x["a"] - x["b"]

    algorithm = kind(64, {"a": 0.0, "b": 0.0}, lower=5.0, upper=20.0)
    params, start = algorithm.default_params, {"a": jnp.linspace(5, 20, 64), "b": jnp.linspace(20, 5, 64)}
    state = algorithm.init(KEY, start, function(start)[0], params, function(start)[1])
    for key in jax.random.split(KEY, 40):
        population, state = algorithm.ask(key, state, params)
        fitness, violation = function(population)
        state, metrics = algorithm.tell(key, population, fitness, state, params, violation)
    front = jax.tree.map(lambda leaf: np.asarray(leaf)[np.asarray(state.valid)], algorithm.get_population(state))
    assert isinstance(algorithm, PopulationBasedAlgorithm) and metrics["front_size"] == len(front["a"]) > 40
    assert np.median(np.abs(front["a"] - front["b"])) < 0.25 and np.all(front["a"] + front["b"] >= 22 - 1e-4)
    np.testing.assert_allclose(algorithm.get_best_solution(state)["a"], [11, 14], atol=0.3)
