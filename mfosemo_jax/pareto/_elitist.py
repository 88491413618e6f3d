"""An evosax algorithm for a cheap function with many peaks: the few best members breed, by steps of every size."""

import jax
import jax.numpy as jnp
from evosax.algorithms.population_based import base
from flax import struct
from jaxtyping import Array, Float, PRNGKeyArray

from mfosemo_jax._arrays import take, where
from mfosemo_jax.pareto import _variation

_ELITES = 8


@struct.dataclass
class State(base.State):
    """`population` holds the best members so far, best first. They lean towards the `mates`, which breed first."""

    start: Float[Array, "m d"]
    mates: Float[Array, "k d"]


@struct.dataclass
class Params(base.Params):
    """The steps of the first generation reach from `finest_step` to `largest_step`, which then shrinks by `decay`."""

    largest_step: float = 0.6
    finest_step: float = 0.01
    decay: float = 0.55


class Elitist(base.PopulationBasedAlgorithm):
    """Minimises one function over the unit cube, through evosax's `ask` and `tell`. Begin with `empty`."""

    @property
    def _default_params(self) -> Params:
        return Params()

    def empty(self, start: Float[Array, "m d"], mates: Float[Array, "k d"]) -> State:
        """A state before any evaluation. Its first `ask` returns `start`, offspring of `mates`, and strangers."""
        nobody, worst = jnp.zeros((_ELITES, self.num_dims), start.dtype), jnp.full(_ELITES, jnp.inf, start.dtype)
        return State(nobody[0], worst[0], jnp.int32(0), nobody, worst, start[: self.population_size // 2], mates)

    def _ask(self, key: PRNGKeyArray, state: State, params: Params) -> tuple[Array, State]:
        size, first, dtype = self.population_size, state.generation_counter == 0, state.population.dtype
        draws = _variation.draws(key, size, self.num_dims, dtype)
        one, mates = take(state.mates, (draws[:, :2].T * len(state.mates)).astype(jnp.int32))
        parents = where(first, one, take(state.population, (draws[:, 0] ** 2 * _ELITES).astype(jnp.int32)))
        shrunk = jnp.asarray(params.decay, dtype) ** state.generation_counter.astype(dtype)
        children = _variation.offspring(parents, mates, draws, params.largest_step * shrunk, params.finest_step)
        children = where(first & (draws[:, 2:3] < 0.3), _variation.strangers(draws), children)
        return where(first, jnp.concatenate([state.start, children[len(state.start) :]]), children), state

    def _tell(self, key: PRNGKeyArray, population: Array, fitness: Array, state: State, params: Params) -> State:
        merit, best = jax.lax.top_k(-jnp.concatenate([state.fitness, fitness]), _ELITES)
        return state.replace(population=take(jnp.concatenate([state.population, population]), best), fitness=-merit)
