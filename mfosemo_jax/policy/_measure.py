"""Spending for a front of measured designs: cheap fidelities find it, and the top ones are spent on it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax._arrays import first, reduced, running_count, where
from mfosemo_jax._part import check, part, tally
from mfosemo_jax.acquisition import Belief, variance
from mfosemo_jax.acquisition._variance import target_weights
from mfosemo_jax.policy._decision import Decision, Situation


def uncertainty(belief: Belief) -> Float[Array, " outputs"]:
    """Each output's deviation along the sampled Pareto sets, as a share of the front's extent, given `belief` there."""
    return jnp.sqrt(jnp.mean(target_weights(belief.fronts) * belief.top_std**2, axis=1))


class _Spend(NamedTuple):
    """What the run's own queries have cost, in full evaluations.

    Attributes:
        cheap: The part that went on queries with a value below the top.
        in_a_row: How many such queries there have been since the last measurement.
        measurements: How many measurements there were up to each row, old data included.
    """

    total: Float[Array, ""]
    cheap: Float[Array, ""]
    in_a_row: Float[Array, ""]
    measurements: Float[Array, " n"]


def _spend(situation: Situation) -> _Spend:
    dtype, bought, (outputs, levels) = situation.prices.dtype, situation.bought, situation.costs.shape
    values = (situation.fidelity[:, :, None] == np.arange(levels, dtype=np.int32)[None, None]) & bought[:, :, None]
    partial = jnp.any(values & ~situation.is_top[None], axis=(1, 2))
    paid = jnp.tensordot(values.astype(dtype), jnp.asarray(situation.costs / situation.full_cost, dtype))
    paid = paid if situation.saved is None else paid - situation.saved / situation.full_cost
    paid, place = where(situation.asked, paid, 0), jnp.arange(len(paid), dtype=dtype)
    total, cheap, last = reduced(
        0, sums=[paid, where(partial, paid, 0)], maxima=[where(partial | (paid == 0), -1, place)]
    )
    measurements = running_count(bought.T & ~partial[None]).sum(axis=0).astype(dtype) / outputs
    return _Spend(total, cheap, jnp.sum(situation.asked & (place > last), dtype=dtype), measurements)


def _catching_up(situation: Situation, belief: Array) -> Bool[Array, ""]:
    """Whether to measure a remote design, in place of an initial design that was bought from sources that failed.

    That is due after 4, 8, 16, … measured designs, if no source is believed to explain half of an output's variance,
    and if the budget leaves room to use what is found.
    """
    explained = situation.correlation**2 * belief
    is_cheap, count = np.arange(situation.costs.shape[1])[None] < situation.top[:, None], situation.measured
    due = (
        (count > 2)
        & (count & (count - 1) == 0)
        & (situation.remaining >= situation.full_cost * count.astype(explained.dtype) / 2)
    )
    return due & ~jnp.any(is_cheap & (explained >= 0.5)) & jnp.logical_not(situation.unfinished)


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
        credit: What the cheap queries may take, in full evaluations, is this times the square of the number of
            measured designs, times the fourth power of the correlation, times the pairs' `Situation.evidence` if that
            is below 1. So a source must keep agreeing with the truth.
        pairs: The first so many measured designs get a cheap value too. Without such pairs, a model can mistake a
            source that is rough and useless for one that is rough and right.
        patience: After this many cheap queries in a row, a further one must remove `least_lesson` of the uncertainty.
        least_lesson: See `patience`. It ends the use of a nearly free source once that has told what it knows.
        spacing: No value is bought within this share of each input's range of a known one.
        least_gain: If no design is expected to add this share of the measured hypervolume, a remote one is measured.
        hedge: A cheap source may be right everywhere but on the front, and so keep the search from it. So a design is
            worth at least this share of the gain that a model of the top fidelity alone predicts.
        proof: Twice as many designs are paired, as long as no source in use has this much `Situation.evidence`.
    """

    worth: float = 2.0
    share: float = 0.5
    lead: float = 6.0
    advantage: float = 2.0
    credit: float = 0.35
    pairs: int = tally(4)
    patience: int = tally(10)
    least_lesson: float = 0.01
    spacing: float = 2e-3
    least_gain: float = 1e-5
    hedge: float = 0.3
    proof: float = 10.0

    def __post_init__(self) -> None:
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
        is_top, full, prices = situation.is_top, situation.full_cost, situation.prices
        levels, believed = np.arange(is_top.shape[1])[None], jnp.minimum(situation.evidence, 1)
        top_price = jnp.sum(where(is_top, prices, 0), axis=1, keepdims=True)
        earning = self.earning(situation.correlation, prices / top_price) & (levels < situation.top[:, None])
        trust = jnp.max(where(earning, situation.correlation**4 * believed, 0))
        proven = jnp.any(earning & (situation.evidence >= self.proof))
        if situation.coupled:
            earning = jnp.broadcast_to(earning.any(axis=0, keepdims=True), earning.shape)
        # An output without a useful source rides along at its cheapest, unless it can be skipped.
        cheap = earning if situation.decoupled else earning | ((levels == 0) & ~earning.any(axis=1, keepdims=True))
        cheap &= decision.allowed

        spend, left, measured = _spend(situation), situation.remaining / full, situation.measured.astype(prices.dtype)
        allowance = jnp.minimum(
            self.share * jnp.minimum(situation.budget / full, spend.total + self.lead),
            self.credit * jnp.maximum(measured, 2) ** 2 * trust,
        )
        final = measured + where(jnp.isfinite(left), left, measured + self.lead)
        better, lesson = self._compare(situation, cheap, final)
        instructive = earning.any() & ((spend.in_a_row < self.patience) | (lesson >= self.least_lesson))

        # What is left over after the whole full evaluations is free, and best spent just before the last of them.
        cost, whole = situation.cheapest(cheap) / full, where(jnp.isfinite(left), jnp.floor(left), 3)
        paying, free = (
            better & (spend.cheap + cost <= allowance) & (left >= 1 + cost),
            (whole <= 2) & (left - whole >= cost),
        )
        unpaired = situation.unpaired & (spend.measurements <= where(proven, 1.0, 2.0) * self.pairs)
        pairing = unpaired.any() & earning.any() & (left >= 1 + cost) & (cost < jnp.inf)
        pairing, learn = (
            flag & jnp.logical_not(situation.unfinished)
            for flag in (pairing, pairing | (instructive & (paying | free)))
        )
        return decision.replace(
            measure=~learn,
            explore=decision.explore | (~learn & _catching_up(situation, believed)),
            retry=where(pairing, first(unpaired), -1),
            allowed=where(learn, cheap, is_top),
            limit=jnp.minimum(decision.limit, full * where(learn, left - where(paying | pairing, 1, whole), jnp.inf)),
            hedge=self.hedge,
        )

    def _compare(self, situation: Situation, cheap: Array, final: Array) -> tuple[Bool[Array, ""], Float[Array, ""]]:
        """Whether the best cheap query beats a measurement, and the share of the uncertainty that it removes.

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
        better = self.worth * jnp.max(lessons / price) > measuring / jnp.sum(at_top * prices)
        return better, lessons.max() / jnp.sum(uncertainty(belief) ** 2)
