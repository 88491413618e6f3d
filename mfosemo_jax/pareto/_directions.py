"""An evosax algorithm that keeps the best design along each of a set of reference directions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from evosax.algorithms.population_based import base
from flax import struct
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from mfosemo_jax import _meshes
from mfosemo_jax._arrays import clip, take, where
from mfosemo_jax.pareto import _archive, _variation
from mfosemo_jax.pareto._algorithm import BoundedAlgorithm
from mfosemo_jax.pareto._archive import Archive, Region


@struct.dataclass
class State(base.State):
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
class Params(base.Params):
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
    """A multi-objective search that needs no sorting, driven through evosax's `init`, `ask` and `tell`.

    It takes the arguments of `NSGA2`. Fitness has a row per member and a column per objective, all minimised. Fitness
    of shape [members, functions, objectives] solves several functions at once, from shared evaluations.
    """

    @property
    def _default_params(self) -> Params:
        return Params(lower=jnp.asarray(self._lower), upper=jnp.asarray(self._upper))

    def empty(self, objectives: int, params: Params, functions: int = 1, start: PyTree | None = None) -> State:
        """A state before any evaluation. Its first `ask` returns `start`, if given, and then uniform designs."""
        dtype, weights = self._dtype, params.directions
        if weights is None:
            table = _archive.directions(objectives, self.population_size)
            weights = jnp.broadcast_to(jnp.asarray(table, dtype)[None], (functions, *table.shape))
        if jnp.shape(weights)[::2] != (functions, objectives):
            raise ValueError(f"directions must have shape ({functions}, n, {objectives}), not {jnp.shape(weights)}.")
        archive = _archive.empty(jnp.asarray(weights, dtype), self.num_dims, dtype)
        return State(
            **self._members(archive),
            generation_counter=jnp.zeros((), jnp.int32),
            region=Region(*[jnp.ones(objectives, dtype)] * len(Region._fields)),
            directions=jnp.asarray(weights, dtype),
            start=jnp.zeros((0, self.num_dims), dtype) if start is None else self._designs(start),
        )

    @functools.partial(jax.jit, static_argnames="self")
    def init(
        self, key: PRNGKeyArray, population: PyTree, fitness: Array, params: Params, violation: Array | None = None
    ) -> State:
        """Start from an evaluated population. The arguments are as for `tell`."""
        self._checked(population, fitness, violation, (2, 3))
        state = self.empty(fitness.shape[-1], params, fitness.shape[1] if fitness.ndim == 3 else 1)
        return self.tell(key, population, fitness, state, params, violation)[0]

    @functools.partial(jax.jit, static_argnames="self")
    def tell(
        self,
        key: PRNGKeyArray,
        population: PyTree,
        fitness: Array,
        state: State,
        params: Params,
        violation: Array | None = None,
    ) -> tuple[State, Any]:
        """Keep the best member in each direction; return the state and the metrics.

        `violation` has a number, or a row of numbers, per member and function, and is feasible where none is above 0.
        """
        designs = self._checked(population, fitness, violation, (2, 3))
        loss = fitness.reshape(len(designs), -1, fitness.shape[-1]).astype(self._dtype)
        if loss.shape[1:] != state.archive.loss.shape[:2]:
            raise ValueError(f"fitness must have the functions and objectives that it had before: {fitness.shape}.")
        total = jnp.zeros_like(loss) if violation is None else jnp.maximum(jnp.asarray(violation, self._dtype), 0)
        new = _archive.shared(designs, loss, total.reshape(*loss.shape[:2], -1).sum(axis=2))
        found = _archive.locate(state.archive, new, params.reference, params.least_extent)
        following = state.generation_counter.astype(self._dtype) < jnp.maximum(params.settle, 1)
        region = jax.tree.map(functools.partial(jnp.where, following), found, state.region)
        wider = region._replace(corner=region.corner + params.overlap * region.extent)
        state = state.replace(
            **self._members(_archive.update(state.archive, new, state.directions, wider)), region=region
        )
        metrics = self.metrics_fn(key, designs, fitness, state, params)
        return state.replace(generation_counter=state.generation_counter + 1), metrics

    def get_best_solution(self, state: State) -> PyTree:
        """Return the first function's best member in each objective, stacked along a first axis."""
        return jax.vmap(self._unravel_solution)(state.best_solution)

    def _members(self, archive: Archive) -> dict[str, Any]:
        return {
            "archive": archive,
            "population": _archive.rows(archive.x),
            "fitness": _archive.rows(archive.loss),
            "best_solution": archive.x[0].T[: archive.loss.shape[1]],
            "best_fitness": jnp.diagonal(archive.loss[0]),
        }

    def _ask(self, key: PRNGKeyArray, state: State, params: Params) -> tuple[Array, State]:
        lower, width = params.lower[None], (params.upper - params.lower)[None]
        start, parents = ((x - lower) / where(width > 0, width, 1) for x in (state.start, state.population))
        draws = _variation.draws(key, size := self.population_size, self.num_dims, parents.dtype)
        turn = (draws[0, 0] * len(parents)).astype(jnp.int32) + jnp.arange(size, dtype=jnp.int32)
        own, mates = take(parents, jnp.stack([turn % len(parents), (draws[:, 1] * len(parents)).astype(jnp.int32)]))
        # A real branch, which also keeps XLA from breeding the points anew inside each sum that they enter.
        points = _meshes.cond(
            state.generation_counter == 0,
            lambda: jnp.concatenate([clip(start, 0, 1), _variation.strangers(draws)])[:size],
            lambda: _variation.offspring(own, mates, draws, 0.6, params.finest_step),
        )
        return jnp.minimum(lower + width * points, params.upper[None]), state
