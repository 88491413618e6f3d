"""Buying one output at a time, where a query may skip the others.

A design is measured starting from the output that is most in doubt. If its value disappoints, the others are never
paid for.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpy.typing import NDArray

from mfosemo_jax._arrays import either, where
from mfosemo_jax._core.buying import Allowed, Chosen, Independent, Offer, Table, silenced
from mfosemo_jax._core.facts import Facts
from mfosemo_jax._problem import SKIP
from mfosemo_jax.acquisition._belief import boundary_weight
from mfosemo_jax.acquisition._maximize import Scored
from mfosemo_jax.models._outliers import NEARBY
from mfosemo_jax.policy import Decision

_MOST_BEGUN = 128


def _some_rows(marked: Bool[Array, " n"], *, latest: bool) -> Int[Array, " m"]:
    """The first or the latest of the marked rows, followed by others if they are too few."""
    place = jnp.arange(len(marked), dtype=jnp.float32)
    return jax.lax.top_k(where(marked, place if latest else -place, -jnp.inf), min(len(marked), _MOST_BEGUN))[1]


class Decoupled(Independent):
    """A query buys any of the outputs, and has `SKIP` for the others."""

    @property
    def size(self) -> int:
        return math.prod(top + 2 for top in self.tops) - 1

    def _listed(self) -> NDArray[np.int32]:
        return np.indices(tuple(self.top + 2), np.int32).reshape(len(self.tops), -1).T[1:] + np.int32(SKIP)

    def cheapest(self, allowed: Allowed | NDArray[np.bool_]) -> Float[Array, ""]:
        return self._cheapest_each(allowed).min()

    def least_to_go_on(self, allowed: Allowed, measuring_afar: ArrayLike) -> Float[Array, ""]:
        """A part of a measurement that cannot be finished is worth nothing."""
        return where(measuring_afar, self.full_cost, self.cheapest(allowed))

    def lowest(self, allowed: Allowed, limit: Array) -> Int[Array, " outputs"]:
        return self.any_of(allowed[:, :, None], allowed, limit)[1][0]

    def any_of(self, wanted: Bool[Array, "outputs levels c"], allowed: Allowed, limit: Array) -> Chosen:
        """Each output at its lowest wanted level, as far as `limit` pays for them in turn, and how many that are."""
        wanted &= allowed[:, :, None]
        costs = jnp.min(where(wanted, self.costs[:, :, None], jnp.inf), axis=1)
        offered = (costs <= limit) & wanted.any(axis=1)
        bought = offered & (jnp.cumsum(where(offered, costs, 0), axis=0) <= limit)
        return bought.sum(axis=0, dtype=limit.dtype), where(
            bought, jnp.argmax(wanted, axis=1).astype(jnp.int32), SKIP
        ).T

    def best(self, gain: Table, allowed: Allowed, limit: Array, prices: Table) -> Chosen:
        """A ratio of sums never exceeds the largest ratio of its terms, so the best vector buys one output alone."""
        allowed = allowed & self.exists & (jnp.asarray(self.costs, gain.dtype) <= limit)
        ratios = where(allowed[:, :, None], gain / prices, 0).reshape(-1, gain.shape[2])
        output, level = jnp.divmod(jnp.argmax(ratios, axis=0).astype(jnp.int32), self.levels)
        return ratios.max(axis=0), self._alone(output, level[:, None])

    def choose(self, offer: Offer, facts: Facts, decision: Decision) -> Chosen:
        learning = super().choose(offer, facts, decision)
        return (
            learning
            if decision.measure is False
            else either(decision.measure, self._measuring(offer, facts, decision), learning)
        )

    def _alone(self, output: Int[Array, " c"], level: ArrayLike) -> Int[Array, "c outputs"]:
        return where(output[:, None] == np.arange(len(self.tops), dtype=output.dtype)[None], level, SKIP)

    def _measuring(self, offer: Offer, facts: Facts, decision: Decision) -> Chosen:
        """What measuring each design adds per price of the outputs that it lacks, and the most uncertain for its cost.

        The offer's gain is each output's equal share of the design's worth, or 0 where its value cannot be bought.
        """
        known, belief = facts.has_near(facts.top_held, offer.points), offer.belief
        share = self.at_top(where(decision.allowed[:, :, None], offer.gain, 0))
        missing = ~known | (known.all(axis=0, keepdims=True) & (share > 0))  # noise makes a value worth buying again
        costs = jnp.asarray(self.costs[:, -1], share.dtype)
        possible = missing.any(axis=0) & (costs @ missing.astype(share.dtype) <= decision.limit)
        worth = len(share) * jnp.min(where(missing, share, jnp.inf), axis=0)
        price = jnp.sum(where(missing, self.at_top(offer.prices), 0), axis=0)
        spread = belief.top_std[: belief.objectives] / belief.fronts.extent[:, None]
        doubt = jnp.nan_to_num(jnp.concatenate([spread**2, boundary_weight(belief.margin)])) / costs[:, None]
        first = jnp.argmax(where(missing, doubt, -1), axis=0)
        return where(possible, worth / price, 0), self._alone(first, self.top[None])

    def scheduled(self, number: NDArray[np.int32], levels: NDArray[np.int32]) -> tuple[NDArray[Any], NDArray[Any]]:
        """No value is bought twice."""
        same = (number[:, None] == number[None])[:, :, None] & (levels[:, None] == levels[None])
        repeated = (same & np.tri(len(number), k=-1, dtype=bool)[:, :, None]).any(axis=1)
        return number[~repeated.all(axis=1)], np.where(repeated, np.int32(SKIP), levels)[~repeated.all(axis=1)]

    def still_wanted(self, scheduled: Any, lacking: Any) -> Any:
        return lacking

    def described(self, facts: Facts) -> dict[str, Any]:
        """A measurement may take several rows."""
        last = jnp.argmax(where(facts.asked, jnp.arange(len(facts.asked)), -1))
        measures = facts.top_held.any(axis=0) & ~facts.cheap & facts.in_space
        first = _some_rows(measures, latest=False)
        points = facts.point[first]
        unpaired = facts.has_near(facts.top_held, points).all(axis=0) & ~facts.has_near(facts.cheap, points, NEARBY)
        finished = facts.has_near(facts.top_held, facts.point[last, None]).all()
        return {
            "coupled": False,
            "decoupled": True,
            "unpaired": jnp.zeros_like(measures).at[first].set(measures[first] & unpaired),
            "unfinished": facts.asked[last] & measures[last] & ~finished,
        }

    def with_begun(self, found: Scored, score: Callable[..., Scored], facts: Facts) -> Scored:
        """No search hits a design exactly, so the latest rows with some top values but not all are scored too."""
        partial = facts.top_held.any(axis=0) & ~facts.top_held.all(axis=0) & facts.in_space
        rows = _some_rows(partial, latest=True)
        both = jax.tree.map(lambda *each: jnp.concatenate(each), found, score(facts.point[rows], partial[rows]))
        return jax.tree.map(lambda leaf: leaf[jnp.argmax(both[1]), None], both)

    def witnesses(self, facts: Facts) -> tuple[Bool[Array, " n"], Bool[Array, "outputs n"]]:
        """A row speaks only for the outputs that it bought."""
        telling = facts.bought & facts.failed.any(axis=1, keepdims=True) & ~silenced(facts)
        return telling.any(axis=0), facts.top_usable
