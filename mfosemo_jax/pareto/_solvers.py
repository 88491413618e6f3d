"""Solvers: the parts of a `Method` that turn sampled functions into sampled Pareto fronts, by driving an algorithm."""

import contextlib
import functools
import importlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mfosemo_jax import _checks, _meshes
from mfosemo_jax._arrays import clip, where
from mfosemo_jax._part import check, part
from mfosemo_jax.pareto import _archive
from mfosemo_jax.pareto._archive import Archive, Region

# In standardised units. It keeps an objective that is constant, or has no trade-off, from taking all the attention.
LEAST_EXTENT = 0.02
# A thorough search looks this share of the extent past the reference, since a model may misplace the front's ends.
OVERLAP = 0.05
_THOROUGH_POPULATION, _THOROUGH_ROUNDS, _THOROUGH_FACTOR = 512, 48, 5
# Strategies start from a survey of so many points. Further directions are served by the points on their way.
_SURVEYED, _MOST_DIRECTIONS = 128, 128


class Solution(NamedTuple):
    """Each function's best point for each objective and then each direction, and the region that the fronts fill."""

    archive: Archive
    region: Region


class Task(NamedTuple):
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


@functools.lru_cache(maxsize=16)
def algorithm_of(name: str, population: int, inputs: int, dtype: Any) -> Any:
    """One of this package's algorithms, by name, since evosax is slow to import. Equal ones share their traces.

    It outlives the trace that it is made in, as do the arrays that evosax makes on import, so none may be a tracer
    or lie on a mesh.
    """
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())), jax.ensure_compile_time_eval(), _lenient():
        kind = getattr(importlib.import_module("mfosemo_jax.pareto"), name)
        return kind(population, np.zeros(inputs, dtype))


@contextlib.contextmanager
def _lenient() -> Iterator[None]:
    """evosax relies on NumPy's promotion rules, which the user may have switched off."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def evolve(
    algorithm: Any, state: Any, params: Any, evaluate: Callable[..., Any], key: Array, rounds: int, ahead: bool = False
) -> Any:
    """Drive an evosax algorithm for some rounds. `evaluate` gives the members as evaluated, fitness and violation.

    With `ahead`, children wait in the carry for their turn. Otherwise XLA may fuse their breeding into the function
    and repeat it for each term there, which makes a kernel sum after NSGA-II seven times slower.
    """

    def advance(carry: tuple[Any, Any], number: Array) -> tuple[tuple[Any, Any], None]:
        own = jax.random.fold_in(key, number)
        children, state = carry if ahead else algorithm.ask(own, carry[1], params)
        x, fitness, violation = evaluate(children)
        state, _ = algorithm.tell(key, x, fitness, state, params, violation)  # which draws nothing
        return algorithm.ask(own, state, params) if ahead else (None, state), None

    first = algorithm.ask(jax.random.fold_in(key, rounds), state, params) if ahead else (None, state)
    return _meshes.scan(advance, first, jnp.arange(rounds, dtype=jnp.int32))[0][1]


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
        algorithm = algorithm_of("ReferenceDirections", population, inputs, task.start.dtype)
        params = algorithm.default_params.replace(
            directions=task.directions, reference=task.reference, least_extent=LEAST_EXTENT, **settings
        )
        state = algorithm.empty(objectives, params, functions, task.start)
        state = evolve(algorithm, state, params, task.evaluate, key, rounds + int(math.log2(max(1, inputs / 3))))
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
        algorithm = algorithm_of("NSGA2", population, task.start.shape[1], task.start.dtype)

        def solve(index: Array, key: Array) -> tuple[Array, Array, Array]:
            params = algorithm.default_params
            state = algorithm.empty(objectives, params)
            state = evolve(algorithm, state, params, lambda x: task.evaluate(x, index), key, rounds, True)
            return state.population, state.fitness, state.violation

        return task.select(*jax.vmap(solve)(jnp.arange(functions), jax.random.split(key, functions)))


@part()
class StrategySolver:
    """Any strategy of evosax, once for each function and direction, under `vmap`.

    Each starts from the best known point in its direction, and maximises the length of the ray along it. An infeasible
    point ranks behind every feasible one, by its violation. A point outside the cube is evaluated at its edge.

    Attributes:
        strategy: A class of `evosax.algorithms`, or a function of `population_size` and `solution` that makes one, such
            as a `functools.partial` with more settings. By default `CMA_ES`.
        population: The members of each strategy.
        generations: How often each is asked and told.
        spread: The share of each input's range that is one unit to the strategy, and so its usual first deviation.
    """

    strategy: Callable[..., Any] | None = None
    population: int = 8
    generations: int = 12
    spread: float = 0.1

    def __post_init__(self) -> None:
        if self.strategy is not None and not callable(self.strategy):
            raise TypeError(f"strategy must be a class such as evosax.algorithms.CMA_ES, not {self.strategy!r:.80}.")
        _checks.integer("population", self.population, 2)
        _checks.integer("generations", self.generations, 1)
        check(self, lambda spread: spread > 0, "must be above 0", "spread")

    def __call__(self, task: Task, key: PRNGKeyArray) -> Solution:
        (functions, _, objectives), inputs, dtype = task.directions.shape, task.start.shape[1], task.start.dtype
        survey_key, own_key = jax.random.split(key)
        surveyed = jnp.concatenate([task.start, jax.random.uniform(survey_key, (_SURVEYED, inputs), dtype)])
        archive, region = improved(task, unsolved(task), _archive.shared(*task.evaluate(surveyed)))
        followed = task.directions[:, :_MOST_DIRECTIONS]
        centres = jnp.matrix_transpose(archive.x)[:, : objectives + followed.shape[1], None]

        def evaluate(steps: Float[Array, "functions strategies population d"]) -> tuple[Array, Archive]:
            wanted = centres + self.spread * steps
            points = clip(jnp.nan_to_num(wanted), 0, 1)
            found = jax.vmap(lambda own, index: _of_one(task, own, index))(points, jnp.arange(functions))
            merits = _archive.merits(found.loss, followed, region).reshape(functions, -1, *steps.shape[1:3])
            merit = jnp.einsum("fssp->fsp", merits) - jnp.sum((wanted - points) ** 2, axis=3)
            violation = found.violation.reshape(merit.shape)
            return where(violation > 0, 1 + jnp.log1p(violation), -merit / (1 + jnp.abs(merit))), found

        generations = self.generations * (_THOROUGH_FACTOR if task.thorough else 1)
        seen = Strategies(self, inputs, dtype).run(centres.shape[:2], evaluate, own_key, generations)
        archive = _meshes.scan(
            lambda kept, new: (_archive.update(kept, new, task.directions, region), None), archive, seen
        )[0]
        return improved(task, unsolved(task), archive)


def _of_one(task: Task, points: Array, index: Array) -> Archive:
    x, loss, violation = task.evaluate(points.reshape(-1, points.shape[-1]), index)
    return jax.tree.map(lambda table: table[0], _archive.shared(x, loss[:, None], violation[:, None]))


class Strategies:
    """Copies of an evosax algorithm on a grid of two axes. They search in steps from their centres."""

    @_lenient()
    def __init__(self, settings: StrategySolver, inputs: int, dtype: Any) -> None:
        with jax.ensure_compile_time_eval():  # evosax makes arrays on import, and they outlive this trace
            from evosax import algorithms
            from evosax.algorithms.population_based.base import PopulationBasedAlgorithm

            make = settings.strategy or algorithms.CMA_ES
            self._algorithm = make(population_size=settings.population, solution=jnp.zeros(inputs, dtype))
            self._params = self._algorithm.default_params
        self._breeds = isinstance(self._algorithm, PopulationBasedAlgorithm)
        self._shape, self._dtype = (settings.population, inputs), dtype

    @_lenient()
    def _each(self, method: str, *arguments: Any) -> Any:
        return jax.vmap(jax.vmap(functools.partial(getattr(self._algorithm, method), params=self._params)))(*arguments)

    def run(self, copies: tuple[int, ...], evaluate: Callable[[Array], Any], key: Array, generations: int) -> Any:
        """`evaluate` gives the fitness of some steps, and what to keep, which comes back stacked by generation.

        A distribution starts at the centre, and a population around it.
        """

        def advance(states: Any, key: Array) -> tuple[Any, Any]:
            asking, telling = jax.random.split(key, (2, *copies))
            steps, asked = self._each("ask", asking, states)
            fitness, kept = evaluate(steps := steps.astype(self._dtype))
            told = self._each("tell", telling, steps, fitness, asked)[0]
            return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), states, told), kept

        own, drawing, later = jax.random.split(key, 3)
        steps = jax.random.normal(drawing, (*copies, *self._shape), self._dtype).at[:, :, 0].set(0)
        start = (steps, evaluate(steps)[0]) if self._breeds else (steps[:, :, 0],)
        states = self._each("init", jax.random.split(own, copies), *start)
        return _meshes.scan(advance, states, jax.random.split(later, generations))[1]
