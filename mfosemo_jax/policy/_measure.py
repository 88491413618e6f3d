"""Spending for a front of measured designs: cheap fidelities find it, and the top ones are spent on it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax._arrays import first, reduced, where
from mfosemo_jax._part import check, part, retired, warn_of_retired
from mfosemo_jax._problem.rough import outdone
from mfosemo_jax.acquisition import Belief, variance
from mfosemo_jax.acquisition._variance import target_weights
from mfosemo_jax.policy._decision import Decision, Situation


def uncertainty(belief: Belief) -> Float[Array, " outputs"]:
    """Each output's deviation along the sampled Pareto sets, as a share of the front's extent, given `belief` there."""
    return jnp.sqrt(jnp.mean(target_weights(belief.fronts) * belief.top_std**2, axis=1))


def _spent(situation: Situation, least_price: float) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """In full evaluations, what the run's own queries count for: all of them, and those with a value below the top."""
    dtype, levels = situation.prices.dtype, np.arange(situation.costs.shape[1], dtype=np.int32)
    values = (situation.fidelity[:, :, None] == levels[None, None]) & situation.bought[:, :, None]
    paid = jnp.tensordot(values.astype(dtype), jnp.asarray(situation.costs / situation.full_cost, dtype))
    paid = paid if situation.saved is None else paid - situation.saved / situation.full_cost
    paid = where(situation.asked, jnp.maximum(paid, least_price), 0)
    total, cheap = reduced(0, sums=[paid, where(jnp.any(values & ~situation.is_top[None], axis=(1, 2)), paid, 0)])
    return total, cheap


@part()
class Measure:
    """Measure designs in full, and buy cheap values instead while they are worth more for their cost.

    Both are valued as shares of the hypervolume. A query is worth the uncertainty that it removes along the front. A
    measurement also narrows the gaps between the K designs that the run will end with, which leave out about
    K^(−1/(objectives − 1)) of the front. So as the budget runs out, measurements win.

    Attributes:
        worth: The share of hypervolume gained by removing an uncertainty as large as the front's extent.
        share: The largest share of the spend that goes on cheap queries.
        lead: By how many full evaluations the cheap queries may run ahead of that share.
        advantage: A cheap fidelity is used only if its squared correlation with the top one is this many times its
            share of the top's price.
        credit: The cheap queries may take, in full evaluations, this times the fourth power of the correlation, times
            the square of one more than the number of measured designs. So a source must keep agreeing with the truth.
        spacing: No value is bought within this share of each input's range of a known one.
        least_gain: If no design is expected to add this share of the measured hypervolume, a remote one is measured.
        hedge: A cheap source may be right everywhere but on the front, and so keep the search from it. So a design is
            worth at least this share of the gain that a model of the top fidelity alone predicts.
        least_price: A query counts as costing at least this share of a full evaluation. Each value slows the model,
            so a nearly free source is not bought without end.
        pairs, patience, least_lesson, proof: These have no effect.
    """

    worth: float = 2.0
    share: float = 0.5
    lead: float = 6.0
    advantage: float = 2.0
    credit: float = 0.35
    pairs: int = retired(4)
    patience: int = retired(10)
    least_lesson: float = retired(0.01)
    spacing: float = 2e-3
    least_gain: float = 1e-5
    hedge: float = 0.3
    proof: float = retired(10.0)
    least_price: float = 0.05

    def __post_init__(self) -> None:
        warn_of_retired(self)
        check(
            self,
            lambda value: value >= 0,
            "must not be negative",
            *(field.name for field in dataclasses.fields(Measure)),
        )

    def earning(self, correlation: ArrayLike, price_share: ArrayLike) -> Bool[Array, "..."]:
        """Whether a cheap fidelity is worth using, by its correlation with the top one and its share of that price."""
        return correlation**2 >= self.advantage * price_share  # type: ignore[operator, return-value]

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        decision = decision.replace(aim="measured", spacing=self.spacing, least_gain=self.least_gain)
        if not situation.top.any():
            return decision.replace(measure=True)
        full, (cheap, trust) = situation.full_cost, self._sources(situation)
        cheap &= decision.allowed
        (total, spent), left = _spent(situation, self.least_price), situation.remaining / full
        measured = situation.measured.astype(left.dtype)
        allowance = jnp.minimum(
            self.share * jnp.minimum(situation.budget / full, total + self.lead),
            self.credit * (measured + 1) ** 2 * trust,
        )
        cost, final = situation.cheapest(cheap) / full, measured + where(jnp.isfinite(left), left, measured + self.lead)
        paying = self._compare(situation, cheap, final) & (spent + cost <= allowance) & (left >= 1 + cost)
        # What is left over after the whole full evaluations is free, and best spent just before the last of them.
        whole = where(jnp.isfinite(left), jnp.floor(left), 3)
        free = (whole <= 2) & (left - whole >= cost) & (spent < allowance + 1)
        learn = (trust > 0) & (paying | free) & jnp.logical_not(situation.unfinished)
        return decision.replace(
            measure=~learn,
            allowed=where(learn, cheap, situation.is_top),
            limit=jnp.minimum(decision.limit, full * where(learn, left - where(paying, 1, whole), jnp.inf)),
            hedge=self.hedge,
        )

    def _sources(self, situation: Situation) -> tuple[Bool[Array, "outputs levels"], Float[Array, ""]]:
        """The levels that a cheap query may use, and the trust in the best of them."""
        prices, levels = situation.prices, np.arange(situation.costs.shape[1])[None]
        shares = prices / jnp.sum(where(situation.is_top, prices, 0), axis=1, keepdims=True)
        earning = self.earning(situation.correlation, shares) & (levels < situation.top[:, None])
        earning &= ~outdone(situation.costs)
        trust = jnp.max(where(earning, situation.correlation**4, 0))
        if situation.coupled:
            earning = jnp.broadcast_to(earning.any(axis=0, keepdims=True), earning.shape)
        # An output without a useful source rides along at its cheapest, unless it can be skipped.
        return earning | ((levels == 0) & ~earning.any(axis=1, keepdims=True) & (not situation.decoupled)), trust

    def _compare(self, situation: Situation, cheap: Array, final: Array) -> Bool[Array, ""]:
        """Whether the best cheap query beats a measurement.

        The run is expected to end with `final` measured designs.
        """
        belief, prices, levels = situation.belief(), situation.prices, np.arange(cheap.shape[1], dtype=np.int32)
        removed = variance(belief)
        if situation.decoupled:
            lessons, price = where(cheap, removed.max(axis=2), 0), prices
        else:
            # For each level, the query that takes every output to its highest cheap level up to that one.
            highest = jnp.max(
                where(cheap[None] & (levels[None] <= levels[:, None])[:, None], levels[None, None], 0), axis=2
            )
            queries = jax.nn.one_hot(jnp.maximum(highest, first(cheap, 1)[None]), len(levels), dtype=prices.dtype)
            lessons, price = jnp.tensordot(queries, removed).max(axis=1), jnp.tensordot(queries, prices)
        at_top, power = situation.is_top.astype(prices.dtype), 1 / max(belief.objectives - 1, 1)
        measuring = power * final ** (-1 - power) + self.worth * jnp.tensordot(at_top, removed).mean()
        full = jnp.sum(at_top * prices)
        return self.worth * jnp.max(lessons / jnp.maximum(price, self.least_price * full)) > measuring / full
