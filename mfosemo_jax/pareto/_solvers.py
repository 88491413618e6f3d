"""Solvers: the parts of a `Method` that turn sampled functions into sampled Pareto fronts."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mfosemo_jax import _checks
from mfosemo_jax._part import part
from mfosemo_jax.pareto import _archive, _variation
from mfosemo_jax.pareto._archive import Archive, Region
from mfosemo_jax.pareto._evolution import algorithm_of, evolve

# In standardised units. It keeps an objective that is constant, or has no trade-off, from taking all the attention.
LEAST_EXTENT = 0.02
# A thorough search looks this share of the extent past the reference, since a model may misplace the front's ends.
OVERLAP = 0.05
_THOROUGH_POPULATION, _THOROUGH_ROUNDS = 512, 48


class Solution(NamedTuple):
    """Each function's best point for each objective and then each direction, and the region that the fronts fill."""

    archive: Archive
    region: Region


@dataclasses.dataclass(frozen=True)
class Task:
    """Several functions to minimise over the unit cube, each with the same standardised objectives.

    Attributes:
        evaluate: `evaluate(points)` returns the points rounded to designs [c, d], their losses [c, functions,
            objectives], and their violations [c, functions], of which 0 is feasible. `evaluate(points, index)` does so
            for one function alone, and leaves out that axis.
        start: Good points from the last step.
        directions: Each function's front is wanted along these, from the reference.
        reference: The worst losses of interest, if the user gave them.
        thorough: The front is for a user to read, and is worth many times the work of one that guides a step.
    """

    evaluate: Callable[..., tuple[Array, Array, Array]]
    start: Float[Array, "m d"]
    directions: Float[Array, "functions w objectives"]
    reference: Float[Array, " objectives"] | None = None
    thorough: bool = False

    def select(
        self, x: Float[Array, "functions c d"], loss: Float[Array, "functions c objectives"], violation: Array
    ) -> Solution:
        """The solution, from any points that a solver has evaluated for each function."""
        return improved(self, unsolved(self), Archive(jnp.matrix_transpose(x), jnp.matrix_transpose(loss), violation))


def unsolved(task: Task) -> Solution:
    """A solution that any point improves."""
    ones = jnp.ones_like(task.directions[0, 0])
    return Solution(_archive.empty(task.directions, task.start.shape[1], ones.dtype), Region(ones, ones, ones, ones))


def improved(task: Task, solution: Solution, new: Archive) -> Solution:
    """The solution once `new` points are known too."""
    region = _archive.locate(solution.archive, new, task.reference, LEAST_EXTENT)
    return Solution(_archive.update(solution.archive, new, task.directions, region), region)


class Solver(Protocol):
    """Finds the Pareto fronts of a task's functions."""

    def __call__(self, task: Task, key: PRNGKeyArray) -> Solution:
        """Solve the task. End with `task.select`."""


@part()
class DirectionSolver:
    """`ReferenceDirections` on all the functions at once, starting from the last step's fronts.

    Attributes:
        population: The points evaluated in each round, for all functions together.
        rounds: The rounds in up to five inputs. Each doubling of the inputs adds one.
        finest_step: The shortest mutation, as a share of an input's range.
    """

    population: int = 128
    rounds: int = 3
    finest_step: float = 0.02

    def __post_init__(self) -> None:
        _checks.integer("population", self.population, 2)
        _checks.integer("rounds", self.rounds, 1)

    def __call__(self, task: Task, key: PRNGKeyArray) -> Solution:
        (functions, _, objectives), inputs = task.directions.shape, task.start.shape[1]
        population, rounds, settings = self.population, self.rounds, {"finest_step": self.finest_step}
        if task.thorough:  # directions that kept shifting would never be refined
            population, rounds = max(population, _THOROUGH_POPULATION), max(rounds, _THOROUGH_ROUNDS)
            settings = {"finest_step": self.finest_step / 20, "overlap": OVERLAP, "settle": rounds // 3}
        algorithm = algorithm_of("_directions", "ReferenceDirections", population, inputs, task.start.dtype)
        params = algorithm.default_params.replace(
            directions=task.directions, reference=task.reference, least_extent=LEAST_EXTENT, **settings
        )
        state = algorithm.empty(objectives, params, functions, task.start)
        state = evolve(algorithm, state, params, task.evaluate, key, _variation.rounds_for(rounds, inputs))
        return Solution(state.archive, state.region)


@part()
class NSGA2Solver:
    """`NSGA2` on each function by itself, from a random start, as in the paper.

    Attributes:
        population: The members of each function's population.
        generations: The generations after the first.
    """

    population: int = 50
    generations: int = 30

    def __post_init__(self) -> None:
        _checks.integer("population", self.population, 2)
        _checks.integer("generations", self.generations, 0)

    def __call__(self, task: Task, key: PRNGKeyArray) -> Solution:
        (functions, _, objectives), population, rounds = task.directions.shape, self.population, self.generations + 1
        if task.thorough:
            population, rounds = max(population, _THOROUGH_POPULATION), max(rounds, _THOROUGH_ROUNDS)
        algorithm = algorithm_of("_nsga2", "NSGA2", population, task.start.shape[1], task.start.dtype)

        def solve(index: Array, key: Array) -> tuple[Array, Array, Array]:
            params = algorithm.default_params
            state = algorithm.empty(objectives, params)
            state = evolve(algorithm, state, params, lambda x: task.evaluate(x, index), key, rounds, True)
            return state.population, state.fitness, state.violation

        return task.select(*jax.vmap(solve)(jnp.arange(functions), jax.random.split(key, functions)))
