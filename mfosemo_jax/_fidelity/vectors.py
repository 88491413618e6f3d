"""Fidelity vectors, and the one with the most gain per unit cost."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped
from numpy.typing import NDArray

from mfosemo_jax import _limits
from mfosemo_jax._problem import SKIP, Problem, output_costs
from mfosemo_jax._problem.levels import top_levels

# Up to this many vectors are scored at once. Past it, Dinkelbach's iteration finds the best without listing them.
_AT_ONCE = 256
_MOST_ITERATIONS = 64
# Under a cost limit that binds, the choice is a knapsack problem. Up to this many vectors it is solved by listing them.
_MOST_SEARCHED = 2**16

_Table = Float[Array, "outputs levels #c"]
_Best = tuple[Float[Array, " c"], Int[Array, "c outputs"]]


def _total(table: _Table, vectors: Int[Array | NDArray, "v outputs"]) -> Float[Array, "v #c"]:
    return functools.reduce(jnp.add, (table[output][levels] for output, levels in enumerate(vectors.T)))


class Fidelities:
    """What can be bought at a design. Tables are [outputs, levels], padded where an output has fewer levels."""

    def __init__(self, problem: Problem) -> None:
        self.coupled, self.decoupled = problem.coupled, problem.decoupled
        self.top = np.array(top_levels(problem), np.int32)
        self.levels = int(self.top.max()) + 1
        self.exists = np.arange(self.levels)[None] <= self.top[:, None]
        self.is_top = np.arange(self.levels)[None] == self.top[:, None]
        self.costs = np.array([costs + costs[-1:] * (self.levels - len(costs)) for costs in output_costs(problem)])
        choices = (self.top + 1 + self.decoupled).tolist()  # SKIP is one more, but not for all outputs at once
        self.size = self.levels if self.coupled else math.prod(choices) - self.decoupled
        self.least_cost = self.costs[:, 0].min() if self.decoupled else self.costs[:, 0].sum()

    @functools.cached_property
    def vectors(self) -> NDArray[np.int32]:
        """Every fidelity vector, the last output counting fastest."""
        _limits.check("fidelity vectors to list", self.size, _limits.LISTED_VECTORS)
        if self.coupled:
            listed = np.repeat(np.arange(self.levels, dtype=np.int32)[:, None], len(self.top), axis=1)
        else:
            listed = np.indices(tuple(self.top + 1 + self.decoupled), np.int32).reshape(len(self.top), -1).T
            listed = listed[1:] + np.int32(SKIP) if self.decoupled else listed
        listed.flags.writeable = False
        return listed

    def at_top(self, table: Shaped[Any, "outputs levels *rest"]) -> Shaped[Any, "outputs *rest"]:
        """Each output's entry at its top fidelity."""
        if np.all(self.top == self.levels - 1):
            return table[:, -1]
        return table[np.arange(len(self.top)), self.top]

    def cost(self, fidelity: Int[Array, "*batch outputs"], dtype: np.dtype) -> Float[Array, "*batch"]:
        """The declared cost of fidelity vectors."""
        chosen = jax.nn.one_hot(fidelity, self.levels, dtype=dtype)
        return jnp.sum(chosen * jnp.broadcast_to(self.costs.astype(dtype), chosen.shape), axis=(-2, -1))

    def declared(self, fidelity: Int[NDArray, "*batch outputs"]) -> Float[NDArray, "*batch"]:
        """`cost` on the host, in float64."""
        return np.sum(self.costs[np.arange(len(self.top)), fidelity] * (fidelity != SKIP), axis=-1)

    def cheapest(self, allowed: Bool[Array, "outputs levels"], dtype: np.dtype) -> Float[Array, ""]:
        """The least that a vector of allowed fidelities costs; infinity if there is none."""
        allowed = jnp.broadcast_to(allowed.all(axis=0, keepdims=True), allowed.shape) if self.coupled else allowed
        each = jnp.min(jnp.where(allowed & self.exists, self.costs.astype(dtype), jnp.inf), axis=1)
        return each.min() if self.decoupled else each.sum()

    def ratios(self, gain: _Table, prices: _Table) -> Float[Array, "vectors c"]:
        """Gain per unit cost of every vector: the paper's α."""
        if self.decoupled:  # SKIP indexes the last column
            gain, prices = (jnp.pad(table, [(0, 0), (0, 1), (0, 0)]) for table in (gain, prices))
        return _total(gain, self.vectors) / _total(prices, self.vectors)

    def best(
        self, gain: _Table, allowed: Bool[Array, "outputs levels"], limit: Array, prices: _Table | None = None
    ) -> _Best:
        """Each design's best gain per price and its vector, or a ratio of 0 if it has none.

        Only vectors of `allowed` levels count, whose declared cost is at most `limit`.
        """
        prices = jnp.asarray(self.costs[:, :, None], gain.dtype) if prices is None else prices
        if self.decoupled:
            return self._best_alone(gain, prices, allowed & self.exists & (self.costs.astype(gain.dtype) <= limit))
        if self.size <= _AT_ONCE:
            return self._among(self.vectors, gain, prices, allowed, limit)
        found, limited = self._dinkelbach(gain, prices, allowed & self.exists, limit)
        if self.size > _MOST_SEARCHED:
            return found
        chunks = jnp.asarray(np.resize(self.vectors, (math.ceil(self.size / _AT_ONCE), _AT_ONCE, len(self.top))))

        def search(number: Array, best: _Best) -> _Best:
            ratio, vector = self._among(chunks[number], gain, prices, allowed, limit)
            return jnp.maximum(ratio, best[0]), jnp.where((ratio > best[0])[:, None], vector, best[1])

        return jax.lax.fori_loop(0, limited * len(chunks), search, found)

    def bundle(self, wanted: Bool[Array, "outputs levels c"], limit: Array) -> _Best:
        """Each output at its lowest wanted level, as far as `limit` pays for them in turn, and how many that are."""
        level = jnp.argmax(wanted, axis=1).astype(jnp.int32)
        costs = jnp.min(jnp.where(wanted, self.costs.astype(limit.dtype)[:, :, None], jnp.inf), axis=1)
        offered = (costs <= limit) & wanted.any(axis=1)
        bought = offered & (jnp.cumsum(jnp.where(offered, costs, 0), axis=0) <= limit)
        return bought.sum(axis=0).astype(limit.dtype), jnp.where(bought, level, SKIP).T

    def _best_alone(self, gain: Array, prices: Array, allowed: Array) -> _Best:
        """A ratio of sums never exceeds the largest ratio of its terms, so the best vector buys one output alone."""
        ratios = jnp.where(allowed[:, :, None], gain / prices, 0).reshape(-1, gain.shape[2])
        output, level = jnp.divmod(jnp.argmax(ratios, axis=0).astype(jnp.int32), self.levels)
        return ratios.max(axis=0), jnp.where(output[:, None] == np.arange(len(self.top))[None], level[:, None], SKIP)

    def _among(self, vectors: Array | NDArray, gain: Array, prices: Array, allowed: Array, limit: Array) -> _Best:
        declared = jnp.where(allowed, self.costs.astype(gain.dtype), jnp.nan)[:, :, None]
        ratios = jnp.where(_total(declared, vectors) <= limit, _total(gain, vectors) / _total(prices, vectors), 0)
        return ratios.max(axis=0), jnp.asarray(vectors)[jnp.argmax(ratios, axis=0)]

    def _dinkelbach(self, gain: Array, prices: Array, allowed: Array, limit: Array) -> tuple[_Best, Bool[Array, ""]]:
        """The best ratio λ is the root of max (gain − λ price), and that maximum separates over outputs.

        The answer is exact while it fits `limit`. Otherwise λ is raised until a vector does, and the flag is set.
        """
        costs = jnp.asarray(self.costs, gain.dtype)
        extra = costs - costs[np.arange(len(costs)), jnp.argmax(allowed, axis=1)][:, None]
        allowed &= self.cheapest(allowed, gain.dtype) + extra <= limit

        def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            trips, _, limited, rate, best, best_vector = carry
            profit = jnp.where(allowed[:, :, None], gain - rate[None, None] * prices, -jnp.inf)
            vector = jnp.argmax(profit, axis=1).astype(jnp.int32)
            gained, paid = (
                jnp.take_along_axis(jnp.broadcast_to(table, gain.shape), vector[:, None], axis=1).sum(axis=(0, 1))
                for table in (gain, prices)
            )
            ratio, fits = gained / paid, self.cost(vector.T, gain.dtype) <= limit
            better, stuck = (ratio > best) & fits, (ratio <= rate) & ~fits
            following = jnp.where(stuck, 1.3 * rate, jnp.maximum(ratio, rate))
            best, best_vector = jnp.where(better, ratio, best), jnp.where(better[:, None], vector.T, best_vector)
            return trips + 1, jnp.any(following > rate), limited | stuck.any(), following, best, best_vector

        zero, vector = jnp.zeros_like(gain[0, 0]), jnp.zeros((gain.shape[2], len(costs)), jnp.int32)
        first: tuple[Array, ...] = (jnp.int32(0), jnp.bool_(True), jnp.bool_(False), zero, zero, vector)
        last = jax.lax.while_loop(lambda carry: carry[1] & (carry[0] < _MOST_ITERATIONS), improve, first)
        return (jnp.where(allowed.any(axis=1).all(), last[4], 0), last[5]), last[2]
