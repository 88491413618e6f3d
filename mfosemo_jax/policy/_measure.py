"""Spending for a front of measured designs: cheap fidelities find it, and the top ones are spent on it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax import _checks
from mfosemo_jax.acquisition import Belief, variance
from mfosemo_jax.acquisition._variance import target_weights
from mfosemo_jax.policy._decision import Decision, Situation


def uncertainty(belief: Belief) -> Float[Array, " outputs"]:
    """Each output's deviation along the sampled Pareto sets, as a share of the front's extent, given `belief` there."""
    return jnp.sqrt(jnp.mean(target_weights(belief.fronts) * belief.top_std**2, axis=1))


def _catching_up(situation: Situation) -> Bool[Array, ""]:
    """Whether to measure a remote design, in place of an initial design that was bought from sources that failed.

    That is due after 4, 8, 16, … measured designs, if no source is believed to explain half of an output's variance,
    and if the budget leaves room to use what is found.
    """
    explained = situation.correlation**2 * jnp.minimum(situation.evidence, 1)
    is_cheap, count = np.arange(situation.costs.shape[1])[None] < situation.top[:, None], situation.measured
    due = (count > 2) & (count & (count - 1) == 0) & (situation.remaining >= situation.full_cost * count / 2)
    return due & ~jnp.any(is_cheap & (explained >= 0.5)) & jnp.logical_not(situation.unfinished)


@dataclasses.dataclass(frozen=True)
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
    pairs: int = 4
    patience: int = 10
    least_lesson: float = 0.01
    spacing: float = 2e-3
    least_gain: float = 1e-5
    hedge: float = 0.3
    proof: float = 10.0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if _checks.number(field.name, getattr(self, field.name)) < 0:
                raise ValueError(f"{field.name} must not be negative: {getattr(self, field.name)}.")

    def earning(self, correlation: ArrayLike, price_share: ArrayLike) -> Bool[Array, "..."]:
        """Whether a cheap fidelity is worth using, by its correlation with the top one and its share of that price."""
        return correlation**2 >= self.advantage * price_share  # type: ignore[operator, return-value]

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        decision = decision.replace(aim="measured", spacing=self.spacing, least_gain=self.least_gain)
        if not situation.top.any():
            return decision.replace(measure=True)
        decision = decision.replace(hedge=self.hedge)
        levels, is_top, full = np.arange(situation.costs.shape[1])[None], situation.is_top, situation.full_cost
        top_price = jnp.sum(situation.prices * is_top, axis=1, keepdims=True)
        earning = self.earning(situation.correlation, situation.prices / top_price) & (levels < situation.top[:, None])
        trust = jnp.max(jnp.where(earning, situation.correlation**4 * jnp.minimum(situation.evidence, 1), 0))
        unproven = ~jnp.any(earning & (situation.evidence >= self.proof))
        if situation.coupled:
            earning = jnp.broadcast_to(earning.any(axis=0, keepdims=True), earning.shape)
        # An output without a useful source rides along at its cheapest, unless it can be skipped.
        cheap = earning if situation.decoupled else earning | ((levels == 0) & ~earning.any(axis=1, keepdims=True))
        cheap &= decision.allowed

        costs = jnp.asarray(situation.costs, situation.budget.dtype)[np.arange(len(cheap))[None], situation.fidelity]
        below = situation.fidelity < situation.top[None]
        if situation.decoupled:
            costs, below = costs * situation.bought, below & situation.bought
        paid, partial = costs.sum(axis=1) * situation.asked / full, below.any(axis=1)
        spent, left = jnp.sum(paid * partial), situation.remaining / full
        allowance = jnp.minimum(
            self.share * jnp.minimum(situation.budget / full, paid.sum() + self.lead),
            self.credit * jnp.maximum(situation.measured, 2) ** 2 * trust,
        )
        better, lesson = self._compare(situation, cheap, left)
        position = jnp.arange(len(paid))
        in_a_row = jnp.sum(situation.asked & (position > jnp.max(jnp.where(partial | (paid == 0), -1, position))))
        instructive = earning.any() & ((in_a_row < self.patience) | (lesson >= self.least_lesson))

        # What is left over after the whole full evaluations is free, and best spent just before the last of them.
        cost, whole = situation.cheapest(cheap) / full, jnp.floor(left)
        paying = better & (spent + cost <= allowance) & (left >= 1 + cost)
        free = (whole <= 2) & (left - whole >= cost)
        measurements = situation.bought.mean(axis=1) if situation.decoupled else situation.bought.any(axis=1)
        unpaired = situation.unpaired & (jnp.cumsum(measurements * ~partial) <= self.pairs * (1 + unproven))
        available = cheap.any() if situation.decoupled else cheap.any(axis=1).all()
        pairing = unpaired.any() & earning.any() & (left >= 1 + cost) & available
        paying |= pairing
        learn = pairing | (instructive & (paying | free))
        if situation.decoupled:
            learn, pairing = (flag & jnp.logical_not(situation.unfinished) for flag in (learn, pairing))
        return decision.replace(
            measure=~learn,
            explore=decision.explore | (~learn & _catching_up(situation)),
            retry=jnp.where(pairing, jnp.argmax(unpaired), -1).astype(jnp.int32),
            allowed=jnp.where(learn, cheap, is_top),
            limit=jnp.minimum(decision.limit, full * jnp.where(learn, left - jnp.where(paying, 1, whole), jnp.inf)),
        )

    def _compare(self, situation: Situation, cheap: Array, left: Array) -> tuple[Bool[Array, ""], Float[Array, ""]]:
        """Whether the best cheap query beats a measurement, and the share of the uncertainty that it removes."""
        belief, prices = situation.belief(), situation.prices
        spread = uncertainty(belief)
        removed = variance(belief)
        # For each level, the query that takes every output to its highest cheap level up to that one.
        levels, outputs = np.arange(cheap.shape[1]), np.arange(len(cheap))[:, None]
        highest = jnp.max(
            jnp.where(cheap[:, None] & (levels[None] <= levels[:, None])[None], levels[None, None], 0), axis=2
        )
        vectors = jnp.maximum(highest, jnp.argmax(cheap, axis=1)[:, None])
        lessons = removed[outputs, vectors].sum(axis=0).max(axis=1)
        learning = self.worth * jnp.max(lessons / prices[outputs, vectors].sum(axis=0))
        if situation.decoupled:
            lessons = cheap * removed.max(axis=2)
            learning = self.worth * jnp.max(lessons / prices)

        final = situation.measured + jnp.where(jnp.isfinite(left), left, situation.measured + self.lead)
        power = 1 / max(belief.objectives - 1, 1)
        measuring = power * final ** (-1 - power) + self.worth * removed[situation.is_top].sum(axis=0).mean()
        return learning > measuring / prices[situation.is_top].sum(), lessons.max() / jnp.sum(spread**2)
