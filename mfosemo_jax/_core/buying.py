"""Ways of buying: which fidelity vectors there are, what they cost, and which has the most gain per price."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped
from numpy.typing import NDArray

from mfosemo_jax import _limits
from mfosemo_jax._arrays import first, take, where
from mfosemo_jax._core.facts import Facts
from mfosemo_jax._problem import SKIP
from mfosemo_jax.acquisition import Belief
from mfosemo_jax.acquisition._maximize import Scored
from mfosemo_jax.policy import Decision

# Up to this many vectors are scored at once. Past it, Dinkelbach's iteration finds the best without listing them.
_AT_ONCE = 256
_MOST_ITERATIONS = 64
# Under a cost limit that binds, the choice is a knapsack problem. Up to this many vectors it is solved by listing them.
_MOST_SEARCHED = 2**16

Table = Float[Array, "outputs levels #c"]
Allowed = Bool[Array, "outputs levels"]
# Each design's gain per price, or 0 if nothing can be bought there, and its vector.
Chosen = tuple[Float[Array, " c"], Int[Array, "c outputs"]]


class Offer(NamedTuple):
    """A batch of designs, with the gain and the price of each output and level there."""

    points: Float[Array, "c d"]
    gain: Table
    prices: Table
    belief: Belief


class Independent(struct.PyTreeNode):
    """A query buys every output, each at a level of its own. The other ways of buying say only where they differ.

    Tables are [outputs, levels], padded with the top level's entry where an output has fewer levels.
    """

    tops: tuple[int, ...] = struct.field(pytree_node=False)
    costs: Float[Any, "outputs levels"]

    @property
    def top(self) -> NDArray[np.int32]:
        return np.array(self.tops, np.int32)

    @property
    def levels(self) -> int:
        return max(self.tops) + 1

    @property
    def exists(self) -> NDArray[np.bool_]:
        return np.arange(self.levels)[None] <= self.top[:, None]

    @property
    def full_cost(self) -> Float[Any, ""]:
        return self.costs[:, -1].sum()

    @property
    def size(self) -> int:
        """The number of fidelity vectors."""
        return math.prod(top + 1 for top in self.tops)

    @property
    def vectors(self) -> NDArray[np.int32]:
        """Every fidelity vector, the last output counting fastest."""
        _limits.check("fidelity vectors to list", self.size, _limits.LISTED_VECTORS)
        return self._listed()

    def _listed(self) -> NDArray[np.int32]:
        return np.indices(tuple(self.top + 1), np.int32).reshape(len(self.tops), -1).T

    def at_top(self, table: Shaped[Any, "outputs levels *rest"]) -> Shaped[Any, "outputs *rest"]:
        """Each output's entry at its top fidelity."""
        return table[:, -1] if len(set(self.tops)) == 1 else table[np.arange(len(self.tops)), self.top]

    def cost(self, fidelity: Int[Array, "*batch outputs"]) -> Float[Array, "*batch"]:
        """The declared cost of fidelity vectors."""
        costs = jnp.asarray(self.costs, float)
        return jnp.tensordot(jax.nn.one_hot(fidelity, self.levels, dtype=costs.dtype), costs)

    def declared(self, fidelity: Int[NDArray, "*batch outputs"]) -> Float[NDArray, "*batch"]:
        """`cost` on the host, in float64."""
        return np.sum(self.costs[np.arange(len(self.tops)), fidelity] * (fidelity != SKIP), axis=-1)

    def _cheapest_each(self, allowed: Allowed | NDArray[np.bool_]) -> Float[Array, " outputs"]:
        return jnp.min(where(allowed & self.exists, self.costs, jnp.inf), axis=1)

    def cheapest(self, allowed: Allowed | NDArray[np.bool_]) -> Float[Array, ""]:
        """The least that a vector of allowed fidelities costs; infinity if there is none."""
        return self._cheapest_each(allowed).sum()

    def least_to_go_on(self, allowed: Allowed, measuring_afar: ArrayLike) -> Float[Array, ""]:
        """The budget without which a run ends. It may be about to measure a remote design."""
        return self.cheapest(allowed)

    def lowest(self, allowed: Allowed, limit: Array) -> Int[Array, " outputs"]:
        """The vector of the lowest allowed levels."""
        return first(allowed, 1)

    def ratios(self, gain: Table, prices: Table) -> Float[Array, "vectors c"]:
        """Gain per unit cost of every vector: the paper's α."""
        return self._total(gain, self.vectors) / self._total(prices, self.vectors)

    def choose(self, offer: Offer, facts: Facts, decision: Decision) -> Chosen:
        """What to buy at each design, to carry out a decision."""
        return self.best(offer.gain, decision.allowed, decision.limit, offer.prices)

    def any_of(self, wanted: Bool[Array, "outputs levels c"], allowed: Allowed, limit: Array) -> Chosen:
        """At each design, a vector that buys some wanted values, and a merit that is 0 if there is none."""
        return self.best(wanted.astype(limit.dtype), allowed, limit, jnp.asarray(self.costs, limit.dtype)[:, :, None])

    def best(self, gain: Table, allowed: Allowed, limit: Array, prices: Table) -> Chosen:
        """Each design's best gain per price, among vectors of `allowed` levels declared to cost at most `limit`."""
        if self.size <= _AT_ONCE:
            return self._among(self.vectors, gain, prices, allowed, limit)
        found, limited = self._dinkelbach(gain, prices, allowed & self.exists, limit)
        if self.size > _MOST_SEARCHED:
            return found
        chunks = jnp.asarray(np.resize(self.vectors, (math.ceil(self.size / _AT_ONCE), _AT_ONCE, len(self.tops))))

        def search(number: Array, best: Chosen) -> Chosen:
            ratio, vector = self._among(chunks[number], gain, prices, allowed, limit)
            return jnp.maximum(ratio, best[0]), where((ratio > best[0])[:, None], vector, best[1])

        return jax.lax.fori_loop(0, where(limited, len(chunks), 0), search, found)

    def scheduled(self, number: NDArray[np.int32], levels: NDArray[np.int32]) -> tuple[NDArray[Any], NDArray[Any]]:
        """An initial design's queries, as they are bought."""
        return number, levels

    def still_wanted(self, scheduled: Any, lacking: Any) -> Any:
        """What a query of the initial design buys, of which only some values may be `lacking`."""
        return scheduled

    def described(self, facts: Facts) -> dict[str, Any]:
        """The fields of a `Situation` that depend on the way of buying."""
        return {"coupled": False, "unpaired": facts.unpaired()}

    def with_begun(self, found: Scored, score: Callable[..., Scored], facts: Facts) -> Scored:
        """The best of a search, and of the designs whose measurement is under way. Here there are none."""
        return found

    def witnesses(self, facts: Facts) -> tuple[Bool[Array, " n"], Bool[Array, "outputs n"]]:
        """The rows whose success speaks for a full evaluation, and the top values that clear a design of a failure."""
        silent = silenced(facts) & facts.failed.any(axis=1, keepdims=True)
        return ~silent.any(axis=0), facts.top_usable & facts.top_usable.all(axis=0, keepdims=True)

    def _total(self, table: Table, vectors: Any) -> Float[Array, "v #c"]:
        """A table's sum over the outputs for each vector. `SKIP` adds nothing."""
        chosen = (vectors[:, :, None] == np.arange(self.levels, dtype=np.int32)[None, None]).astype(table.dtype)
        return jnp.tensordot(chosen, table)

    def _among(self, vectors: Any, gain: Array, prices: Array, allowed: Array, limit: Array) -> Chosen:
        terms = jnp.stack([jnp.asarray(self.costs, gain.dtype), (~allowed).astype(gain.dtype)], axis=2)
        declared, barred = self._total(terms, vectors).T[:, :, None]
        ratios = where(
            (declared <= limit) & (barred == 0), self._total(gain, vectors) / self._total(prices, vectors), 0
        )
        return ratios.max(axis=0), take(vectors, jnp.argmax(ratios, axis=0))

    def _dinkelbach(self, gain: Array, prices: Array, allowed: Array, limit: Array) -> tuple[Chosen, Bool[Array, ""]]:
        """The best ratio λ is the root of max (gain − λ price), and that maximum separates over outputs.

        The answer is exact while it fits `limit`. Otherwise λ is raised until a vector does, and the flag is set.
        """
        costs = jnp.asarray(self.costs, gain.dtype)
        extra = costs - costs[np.arange(len(costs)), jnp.argmax(allowed, axis=1)][:, None]
        allowed &= self.cheapest(allowed) + extra <= limit

        def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            trips, _, limited, rate, best, best_vector = carry
            profit = where(allowed[:, :, None], gain - rate[None, None] * prices, -jnp.inf)
            vector = jnp.argmax(profit, axis=1).astype(jnp.int32)
            gained, paid = (
                jnp.take_along_axis(jnp.broadcast_to(table, gain.shape), vector[:, None], axis=1).sum(axis=(0, 1))
                for table in (gain, prices)
            )
            ratio, fits = gained / paid, self.cost(vector.T) <= limit
            better, stuck = (ratio > best) & fits, (ratio <= rate) & ~fits
            following = where(stuck, 1.3 * rate, jnp.maximum(ratio, rate))
            best, best_vector = where(better, ratio, best), where(better[:, None], vector.T, best_vector)
            return trips + 1, jnp.any(following > rate), limited | stuck.any(), following, best, best_vector

        zero, vector = jnp.zeros_like(gain[0, 0]), jnp.zeros((gain.shape[2], len(costs)), jnp.int32)
        start: tuple[Array, ...] = (jnp.int32(0), jnp.bool_(True), jnp.bool_(False), zero, zero, vector)
        last = jax.lax.while_loop(lambda carry: carry[1] & (carry[0] < _MOST_ITERATIONS), improve, start)
        return (where(allowed.any(axis=1).all(), last[4], 0), last[5]), last[2]


class Coupled(Independent):
    """One simulator gives every output, at one level."""

    @property
    def size(self) -> int:
        return self.levels

    def _listed(self) -> NDArray[np.int32]:
        return np.repeat(np.arange(self.levels, dtype=np.int32)[:, None], len(self.tops), axis=1)

    def cheapest(self, allowed: Allowed | NDArray[np.bool_]) -> Float[Array, ""]:
        return super().cheapest(allowed & allowed.all(axis=0, keepdims=True))

    def described(self, facts: Facts) -> dict[str, Any]:
        return super().described(facts) | {"coupled": True}


def silenced(facts: Facts) -> Bool[Array, "outputs n"]:
    """Where the top fidelity alone fails, the values below it say nothing about failure."""
    below = facts.level != facts.top[:, None]
    return below & ~jnp.any(facts.failed & below)
