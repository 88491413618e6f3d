"""A solver made of evosax's own strategies, which have one objective: one of them follows each direction."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mfosemo_jax import _checks, _meshes
from mfosemo_jax._arrays import clip, where
from mfosemo_jax._part import check, part
from mfosemo_jax.pareto import _archive, _solvers
from mfosemo_jax.pareto._archive import Archive
from mfosemo_jax.pareto._evolution import lenient
from mfosemo_jax.pareto._solvers import Solution, Task

_SURVEYED = 128
# Further directions are served by the points that the strategies visit on their way.
_MOST_DIRECTIONS = 128
_THOROUGH = 5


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
        archive, region = _solvers.improved(task, _solvers.unsolved(task), _archive.shared(*task.evaluate(surveyed)))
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

        generations = self.generations * (_THOROUGH if task.thorough else 1)
        seen = Strategies(self, inputs, dtype).run(centres.shape[:2], evaluate, own_key, generations)
        archive = _meshes.scan(
            lambda kept, new: (_archive.update(kept, new, task.directions, region), None), archive, seen
        )[0]
        return _solvers.improved(task, _solvers.unsolved(task), archive)


def _of_one(task: Task, points: Array, index: Array) -> Archive:
    x, loss, violation = task.evaluate(points.reshape(-1, points.shape[-1]), index)
    return jax.tree.map(lambda table: table[0], _archive.shared(x, loss[:, None], violation[:, None]))


class Strategies:
    """Copies of an evosax algorithm on a grid of two axes. They search in steps from their centres."""

    @lenient()
    def __init__(self, settings: StrategySolver, inputs: int, dtype: Any) -> None:
        with jax.ensure_compile_time_eval():  # evosax makes arrays on import, and they outlive this trace
            from evosax import algorithms
            from evosax.algorithms.population_based.base import PopulationBasedAlgorithm

            make = settings.strategy or algorithms.CMA_ES
            self._algorithm = make(population_size=settings.population, solution=jnp.zeros(inputs, dtype))
            self._params = self._algorithm.default_params
        self._breeds = isinstance(self._algorithm, PopulationBasedAlgorithm)
        self._shape, self._dtype = (settings.population, inputs), dtype

    @lenient()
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
