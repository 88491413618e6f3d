"""Algorithms with evosax's interface that breed new points near good ones.

They use no gradients, so rounded and constrained spaces work alike.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms.population_based import base
from flax import struct
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from mfosemo_jax import _checks, _limits, _meshes
from mfosemo_jax._arrays import clip, take, where
from mfosemo_jax.pareto import _archive
from mfosemo_jax.pareto._archive import Archive, Region

# Survival compares all pairs of parents and children, once per objective.
_LARGEST_POPULATION = 4096
_ELITES = 8
_SHARED_DRAWS = 4  # of which the first two choose the parents


def _metrics(key: PRNGKeyArray, population: Array, fitness: Array, state: Any, params: Any) -> dict[str, Array]:
    """The second result of `tell`."""
    return {
        "generation_counter": state.generation_counter,
        "best_fitness": state.best_fitness,
        "best_solution": state.best_solution,
        "front_size": state.valid.sum(),
    }


def check_bounds(lower: Any, upper: Any) -> None:
    """Refuse infinite or reversed bounds. Traced ones have no values to check."""
    if _checks.is_traced([lower, upper]):
        return
    low, high = np.asarray(lower, float), np.asarray(upper, float)
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        raise ValueError(f"lower and upper must be finite, not {low} and {high}.")
    if (low > high).any():
        raise ValueError(f"lower must not exceed upper, but they are {low} and {high}.")


class BoundedAlgorithm(base.PopulationBasedAlgorithm):
    """A population within bounds, with several objectives.

    evosax's own `init` and `tell` assume one fitness per member, and corrupt `best_solution` when given a matrix.
    """

    _fitness_ranks: tuple[int, ...] = (2,)

    def __init__(
        self,
        population_size: int,
        solution: PyTree,
        lower: PyTree = 0.0,
        upper: PyTree = 1.0,
        metrics_fn: Callable[..., Any] = _metrics,
    ) -> None:
        population_size = _checks.integer("population_size", population_size, 2)
        _limits.check("members (population_size)", population_size, _LARGEST_POPULATION)
        super().__init__(population_size, solution, metrics_fn=metrics_fn)
        self._dtype = self.solution_flat.dtype
        if self.num_dims == 0 or not jnp.issubdtype(self._dtype, jnp.floating):
            raise ValueError(f"solution must hold floating-point numbers, not {solution!r}.")
        self._lower, self._upper = self._flat_bound("lower", lower), self._flat_bound("upper", upper)
        check_bounds(self._lower, self._upper)

    @functools.partial(jax.jit, static_argnames="self")
    def tell(
        self,
        key: PRNGKeyArray,
        population: PyTree,
        fitness: Array,
        state: Any,
        params: Any,
        violation: Array | None = None,
    ) -> tuple[Any, Any]:
        """Keep the best of the old and the new members; return the state and the metrics.

        `violation` has a number, or a row of numbers, per member (and function), and is feasible where none is above 0.
        Feasible members beat all others, among which the smaller sum of positive violations wins.
        """
        designs = self._checked(population, fitness, violation)
        if fitness.shape[-1] != (objectives := state.fitness.shape[1]):
            raise ValueError(f"fitness must have {objectives} objectives as before, not {fitness.shape[-1]}.")
        state = self._tell(key, designs, fitness, state, params, violation)
        metrics = self.metrics_fn(key, designs, fitness, state, params)
        return state.replace(generation_counter=state.generation_counter + 1), metrics

    def get_best_solution(self, state: Any) -> PyTree:
        """Return the best member in each objective (of the first function), stacked along a first axis."""
        return jax.vmap(self._unravel_solution)(state.best_solution)

    def _flat_bound(self, name: str, bound: PyTree) -> np.ndarray:
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(bound)])
        if flat.size not in (1, self.num_dims):
            raise ValueError(f"{name} must hold 1 number, or {self.num_dims} as solution does, not {flat.size}.")
        return np.broadcast_to(flat.astype(self._dtype), self.num_dims)

    def _designs(self, population: PyTree) -> Array:
        designs = jax.vmap(self._ravel_solution)(population)
        if designs.shape[1] != self.num_dims:
            raise ValueError(f"Members must have {self.num_dims} variables as solution does, not {designs.shape[1]}.")
        return designs.astype(self._dtype)

    def _checked(self, population: PyTree, fitness: Array, violation: Array | None) -> Array:
        designs = self._designs(population)
        count = len(designs)
        if jnp.ndim(fitness) not in self._fitness_ranks or len(fitness) != count or fitness.size == 0:
            raise ValueError(f"fitness must have shape ({count}, objectives), not {jnp.shape(fitness)}.")
        if violation is not None and jnp.shape(violation)[:1] != (count,):
            raise ValueError(f"violation must have shape ({count},) or ({count}, m), not {jnp.shape(violation)}.")
        return designs


def _draws(key: PRNGKeyArray, size: int, inputs: int, dtype: DTypeLike) -> Float[Array, "size draws"]:
    """The uniform numbers of a generation. They are drawn flat: a short last axis is slow to compile and to run."""
    return jax.random.uniform(key, (size * (_SHARED_DRAWS + 2 * inputs),), dtype).reshape(size, -1)


def _strangers(draws: Float[Array, "c draws"]) -> Float[Array, "c d"]:
    """Points from all over the cube, some of them on its faces."""
    return clip(1.1 * jnp.split(draws[:, _SHARED_DRAWS:], 2, axis=1)[0] - 0.05, 0, 1)


def _offspring(
    parents: Array, mates: Array, draws: Array, largest: ArrayLike, finest: ArrayLike
) -> Float[Array, "c d"]:
    """Change a few inputs by steps of every size or take them to a bound, and now and then lean towards a mate."""
    kind, size, step, changed = jnp.split(draws[:, 2:], [1, 2, 2 + parents.shape[1]], axis=1)
    step = 0.6 * jnp.log((step + 1e-6) / (1 - step + 1e-6)) * largest * (finest / largest) ** (0.8 * size**1.5)
    leaning = (mates - parents) * jnp.maximum(4 * kind - 3.2, 0) * jnp.minimum(largest / 0.6, 1)
    children = parents + where(changed < max(0.3, 1.2 / parents.shape[1]), step, 0) + leaning
    return clip(where(changed > 0.92, jnp.sign(step), children), 0, 1)


@struct.dataclass
class ElitistState(base.State):
    """`population` holds the best members so far, best first. They lean towards the `mates`, which breed first."""

    start: Float[Array, "m d"]
    mates: Float[Array, "k d"]


@struct.dataclass
class ElitistParams(base.Params):
    """The steps of the first generation reach from `finest_step` to `largest_step`, which then shrinks by `decay`."""

    largest_step: float = 0.6
    finest_step: float = 0.01
    decay: float = 0.55


class Elitist(base.PopulationBasedAlgorithm):
    """Minimises one function over the unit cube, through evosax's `ask` and `tell`. Begin with `empty`.

    It suits a cheap function with many peaks: the few best members breed, by steps of every size.
    """

    @property
    def _default_params(self) -> ElitistParams:
        return ElitistParams()

    def empty(self, start: Float[Array, "m d"], mates: Float[Array, "k d"]) -> ElitistState:
        """A state before any evaluation. Its first `ask` returns `start`, offspring of `mates`, and strangers."""
        nobody, worst = jnp.zeros((_ELITES, self.num_dims), start.dtype), jnp.full(_ELITES, jnp.inf, start.dtype)
        return ElitistState(nobody[0], worst[0], jnp.int32(0), nobody, worst, start[: self.population_size // 2], mates)

    def _ask(self, key: PRNGKeyArray, state: ElitistState, params: ElitistParams) -> tuple[Array, ElitistState]:
        size, first, dtype = self.population_size, state.generation_counter == 0, state.population.dtype
        draws = _draws(key, size, self.num_dims, dtype)
        one, mates = take(state.mates, (draws[:, :2].T * len(state.mates)).astype(jnp.int32))
        parents = where(first, one, take(state.population, (draws[:, 0] ** 2 * _ELITES).astype(jnp.int32)))
        shrunk = jnp.asarray(params.decay, dtype) ** state.generation_counter.astype(dtype)
        children = _offspring(parents, mates, draws, params.largest_step * shrunk, params.finest_step)
        children = where(first & (draws[:, 2:3] < 0.3), _strangers(draws), children)
        return where(first, jnp.concatenate([state.start, children[len(state.start) :]]), children), state

    def _tell(
        self, key: PRNGKeyArray, population: Array, fitness: Array, state: ElitistState, params: ElitistParams
    ) -> ElitistState:
        merit, best = jax.lax.top_k(-jnp.concatenate([state.fitness, fitness]), _ELITES)
        return state.replace(population=take(jnp.concatenate([state.population, population]), best), fitness=-merit)


@struct.dataclass
class DirectionsState(base.State):
    """`population` and `fitness` list each objective's best member, then each direction's. Members may repeat."""

    archive: Archive
    region: Region
    directions: Float[Array, "functions w objectives"]
    start: Float[Array, "m d"]

    @property
    def valid(self) -> Bool[Array, " members"]:
        """The members that are feasible and not dominated."""
        return (_archive.on_front(self.archive) & (self.archive.violation == 0)).T.ravel()


@struct.dataclass
class DirectionsParams(base.Params):
    """Flat bounds, and the settings of the search.

    Attributes:
        directions: Positive unit vectors [functions, directions, objectives]. By default, `population_size` even ones.
        reference: The worst value of interest in each objective. By default it is inferred from the front.
        finest_step: The shortest mutation, as a share of a variable's range.
        least_extent: The least range of an objective, so that a constant one does not take all the attention.
        overlap: How far the directions start beyond the reference, as a share of the front's extent.
        settle: The generation from which the directions stop following the front, so that their members converge.
    """

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    directions: Float[Array, "functions w objectives"] | None = None
    reference: Float[Array, " objectives"] | None = None
    finest_step: float = 1e-3
    least_extent: float = 1e-9
    overlap: float = 0.0
    settle: float = float("inf")


class ReferenceDirections(BoundedAlgorithm):
    """Keeps the best design along each of some directions, unsorted, through evosax's `init`, `ask` and `tell`.

    It takes the arguments of `NSGA2`. Fitness has a row per member and a column per objective, all minimised. Fitness
    of shape [members, functions, objectives] solves several functions at once, from shared evaluations.
    """

    _fitness_ranks = (2, 3)

    @property
    def _default_params(self) -> DirectionsParams:
        return DirectionsParams(lower=jnp.asarray(self._lower), upper=jnp.asarray(self._upper))

    def empty(
        self, objectives: int, params: DirectionsParams, functions: int = 1, start: PyTree | None = None
    ) -> DirectionsState:
        """A state before any evaluation. Its first `ask` returns `start`, if given, and then uniform designs."""
        dtype, weights = self._dtype, params.directions
        if weights is None:
            table = _archive.directions(objectives, self.population_size)
            weights = jnp.broadcast_to(jnp.asarray(table, dtype)[None], (functions, *table.shape))
        if jnp.shape(weights)[::2] != (functions, objectives):
            raise ValueError(f"directions must have shape ({functions}, n, {objectives}), not {jnp.shape(weights)}.")
        archive = _archive.empty(jnp.asarray(weights, dtype), self.num_dims, dtype)
        return DirectionsState(
            **self._members(archive),
            generation_counter=jnp.zeros((), jnp.int32),
            region=Region(*[jnp.ones(objectives, dtype)] * len(Region._fields)),
            directions=jnp.asarray(weights, dtype),
            start=jnp.zeros((0, self.num_dims), dtype) if start is None else self._designs(start),
        )

    @functools.partial(jax.jit, static_argnames="self")
    def init(
        self,
        key: PRNGKeyArray,
        population: PyTree,
        fitness: Array,
        params: DirectionsParams,
        violation: Array | None = None,
    ) -> DirectionsState:
        """Start from an evaluated population. The arguments are as for `tell`."""
        self._checked(population, fitness, violation)
        state = self.empty(fitness.shape[-1], params, fitness.shape[1] if fitness.ndim == 3 else 1)
        return self.tell(key, population, fitness, state, params, violation)[0]

    def _members(self, archive: Archive) -> dict[str, Any]:
        return {
            "archive": archive,
            "population": _archive.rows(archive.x),
            "fitness": _archive.rows(archive.loss),
            "best_solution": archive.x[0].T[: archive.loss.shape[1]],
            "best_fitness": jnp.diagonal(archive.loss[0]),
        }

    def _ask(
        self, key: PRNGKeyArray, state: DirectionsState, params: DirectionsParams
    ) -> tuple[Array, DirectionsState]:
        lower, width = params.lower[None], (params.upper - params.lower)[None]
        start, parents = ((x - lower) / where(width > 0, width, 1) for x in (state.start, state.population))
        draws = _draws(key, size := self.population_size, self.num_dims, parents.dtype)
        turn = (draws[0, 0] * len(parents)).astype(jnp.int32) + jnp.arange(size, dtype=jnp.int32)
        own, mates = take(parents, jnp.stack([turn % len(parents), (draws[:, 1] * len(parents)).astype(jnp.int32)]))
        # A real branch, which also keeps XLA from breeding the points anew inside each sum that they enter.
        points = _meshes.cond(
            state.generation_counter == 0,
            lambda: jnp.concatenate([clip(start, 0, 1), _strangers(draws)])[:size],
            lambda: _offspring(own, mates, draws, 0.6, params.finest_step),
        )
        return jnp.minimum(lower + width * points, params.upper[None]), state

    def _tell(
        self,
        key: PRNGKeyArray,
        population: Array,
        fitness: Array,
        state: DirectionsState,
        params: DirectionsParams,
        violation: Any,
    ) -> DirectionsState:
        loss = fitness.reshape(len(population), -1, fitness.shape[-1]).astype(self._dtype)
        if loss.shape[1] != (functions := len(state.archive.loss)):
            raise ValueError(f"fitness must have {functions} functions as before, not {loss.shape[1]}.")
        total = jnp.zeros_like(loss) if violation is None else jnp.maximum(jnp.asarray(violation, self._dtype), 0)
        new = _archive.shared(population, loss, total.reshape(*loss.shape[:2], -1).sum(axis=2))
        found = _archive.locate(state.archive, new, params.reference, params.least_extent)
        following = state.generation_counter.astype(self._dtype) < jnp.maximum(params.settle, 1)
        region = jax.tree.map(functools.partial(jnp.where, following), found, state.region)
        wider = region._replace(corner=region.corner + params.overlap * region.extent)
        archive = _archive.update(state.archive, new, state.directions, wider)
        return state.replace(**self._members(archive), region=region)
