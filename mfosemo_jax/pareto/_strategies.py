"""A solver made of evosax's own strategies, which have one objective: one of them follows each direction."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mfosemo_jax import _checks
from mfosemo_jax._arrays import clip, where
from mfosemo_jax._part import check, part
from mfosemo_jax.pareto import _archive, _solvers
from mfosemo_jax.pareto._archive import Archive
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

    def points_at_once(self, functions: int) -> int:
        """About how many points are evaluated together, from which `sweep` estimates its memory."""
        return self.population * functions * 8

    def __call__(self, task: Task, key: PRNGKeyArray) -> Solution:
        (functions, _, objectives), inputs, dtype = task.directions.shape, task.start.shape[1], task.start.dtype
        survey_key, first_key, later_key = jax.random.split(key, 3)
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

        strategy = _Strategy(self.strategy, self.population, np.zeros(inputs, dtype))

        def advance(carry: tuple[Any, Archive], key: Array) -> tuple[tuple[Any, Archive], None]:
            asking, telling = jax.random.split(key, (2, *centres.shape[:2]))
            steps, states = strategy.ask(asking, carry[0])
            fitness, found = evaluate(steps)
            states = strategy.tell(telling, steps, fitness, states)
            return (_like(carry[0], states), _archive.update(carry[1], found, task.directions, region)), None

        states = strategy.init(first_key, centres.shape[:2], lambda steps: evaluate(steps)[0])
        keys = jax.random.split(later_key, self.generations * (_THOROUGH if task.thorough else 1))
        archive = jax.lax.scan(advance, (states, archive), keys)[0][1]
        return _solvers.improved(task, _solvers.unsolved(task), archive)


def _of_one(task: Task, points: Array, index: Array) -> Archive:
    x, loss, violation = task.evaluate(points.reshape(-1, points.shape[-1]), index)
    return jax.tree.map(lambda table: table[0], _archive.shared(x, loss[:, None], violation[:, None]))


def _like(old: Any, new: Any) -> Any:
    return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), old, new)


@contextlib.contextmanager
def _lenient() -> Iterator[None]:
    """evosax relies on NumPy's promotion rules, which the user may have switched off."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


class _Strategy:
    """Copies of an evosax algorithm, one for each function and direction. They search in steps from their centres."""

    @_lenient()
    def __init__(self, make: Callable[..., Any] | None, population: int, solution: Any) -> None:
        with jax.ensure_compile_time_eval():  # evosax makes arrays on import, and they outlive this trace
            from evosax import algorithms
            from evosax.algorithms.population_based.base import PopulationBasedAlgorithm

            self._algorithm = (make or algorithms.CMA_ES)(population_size=population, solution=jnp.asarray(solution))
            self._params = self._algorithm.default_params
        self._breeds, self._shape = isinstance(self._algorithm, PopulationBasedAlgorithm), (population, len(solution))
        self._dtype = solution.dtype

    @_lenient()
    def _each(self, method: str, *arguments: Any) -> Any:
        return jax.vmap(jax.vmap(functools.partial(getattr(self._algorithm, method), params=self._params)))(*arguments)

    def init(self, key: Array, copies: tuple[int, ...], fitness: Callable[[Array], Array]) -> Any:
        """A distribution starts at the centre, and a population around it."""
        own, drawing = jax.random.split(key)
        steps = jax.random.normal(drawing, (*copies, *self._shape), self._dtype).at[:, :, 0].set(0)
        start = (steps, fitness(steps)) if self._breeds else (steps[:, :, 0],)
        return self._each("init", jax.random.split(own, copies), *start)

    def ask(self, keys: Array, states: Any) -> tuple[Array, Any]:
        steps, states = self._each("ask", keys, states)
        return steps.astype(self._dtype), states

    def tell(self, keys: Array, steps: Array, fitness: Array, states: Any) -> Any:
        return self._each("tell", keys, steps, fitness, states)[0]
