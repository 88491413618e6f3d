"""The merit of queries: their gain over their cost, less repeats and the risk of failure."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax._arrays import reduced, take, where
from mfosemo_jax._optimizer import resuming
from mfosemo_jax._optimizer.facts import Facts, Points
from mfosemo_jax._optimizer.update import Fitted
from mfosemo_jax._problem import SKIP
from mfosemo_jax.acquisition._belief import Acquisition, Belief, Context, Fronts, Samples
from mfosemo_jax.policy import Weights

Levels = Int[Array, "c outputs"]
# A query's merit is the logarithm of its gain per cost. One without any gain lies in a tier below all such merits, by
# its remoteness. One that cannot be made lies further down, by the cause.
NO_GAIN, UNAFFORDABLE, REPEATED, INADMISSIBLE = -200.0, -300.0, -400.0, -500.0
_CAUTION = 4  # a gain is multiplied by the chance of success to this power: a failure tells less than it promises
_MOST_VECTORS = 4096  # of a gain by output and fidelity, every vector is scored up to so many


class Outlook(NamedTuple):
    """What the acquisition function reads, worked out once for a query."""

    acquisition: Acquisition
    fitted: Fitted
    bounds: Float[Array, "2 outputs"]
    fronts: Fronts
    key: Array
    samples: Callable[[], Samples]

    def told(
        self, facts: Facts, points: Points, level: Levels, measuring: Array, cost: Array
    ) -> tuple[Belief, Context]:
        """The acquisition function's arguments."""
        spec, model, xs = facts.spec, self.fitted.model, facts.spec.domain.features(points)
        data = model.posteriors.data
        belief = Belief(spec.objectives, self.bounds, model, xs, level.T, ~spec.scheme.at_top(spec.noisy), self.samples)
        return belief, Context(
            x=xs,
            fidelity=level.T,
            measuring=measuring,
            cost=cost,
            remaining=facts.state.remaining,
            posterior=model,
            data=data.replace(x=data.x[0]),
            fronts=self.fronts,
            _pool=lambda: spec.domain.features(facts.state.warm.pool),
            _key=self.key,
            _samples=self.samples,
        )

    def gain(self, belief: Belief, context: Context, shape: tuple[int, int]) -> Array:
        """[designs], or [outputs, levels, designs] for this `shape`. A function may leave out the context."""
        alone, count = len(inspect.signature(self.acquisition).parameters) == 1, len(context.x)
        gain = jnp.asarray(self.acquisition(belief) if alone else self.acquisition(belief, context), context.x.dtype)
        try:
            chex.assert_shape(gain, (count,) if gain.ndim == 1 else ({1, shape[0]}, shape[1], count))
        except AssertionError:
            raise ValueError(
                f"The acquisition must return shape [designs] = ({count},), or [outputs, fidelities, designs] = "
                f"{(*shape, count)}, in which the first axis may be 1 for a joint gain. It returned {gain.shape}."
            ) from None
        return gain if gain.ndim == 1 else jnp.broadcast_to(gain, (*shape, count)) * (len(gain) / shape[0])


class Scored(NamedTuple):
    """Some queries.

    Attributes:
        gain: The gain per cost, before any weight, repeat or risk.
        told: The acquisition function's values were numbers, not negative, and not all alike.
    """

    point: Points
    level: Levels
    full: Bool[Array, " c"]
    merit: Float[Array, " c"]
    gain: Float[Array, " c"]
    told: Bool[Array, " c"]


@dataclasses.dataclass(frozen=True)
class Scorer:
    """Without an `outlook` nothing has any gain, and until the model is `informed` nothing counts as having any."""

    facts: Facts
    weights: Weights
    outlook: Outlook | None
    informed: ArrayLike

    def _terms(self, points: Points, level: Levels, held: Array | None) -> tuple[Array, Array, Array]:
        """Whether each query completes a design, its declared cost, and its expected one in full evaluations."""
        spec, state, scheme = self.facts.spec, self.facts.state, self.facts.spec.scheme
        full = jnp.all((level == scheme.top) if held is None else (level == scheme.top) | held, axis=1)
        whole = cost = scheme.cost(level)
        if any(spec.resumable):
            cost = jnp.maximum(
                whole - resuming.saving(spec, state.rows, resuming.continued(spec, state, points, level)), 0
            )
        prices = scheme.costs * jnp.exp(state.prices.levels)
        expected = scheme.look_up(prices, level).sum(axis=1) / scheme.at_top(prices).sum() * cost / whole
        return full, cost, expected

    def __call__(
        self, points: Points, admitted: Array, level: Levels, *, free: bool = True
    ) -> tuple[Scored, Array, Any]:
        """The queries scored, the chance that a full evaluation of each succeeds, and its predicted mean.

        If they are `free`, a query for which there is no room becomes a full one, and any takes its best vector.
        """
        facts, weights, scheme = self.facts, self.weights, self.facts.spec.scheme
        spent, success = facts.spent(points), facts.success(points)
        held = facts.held(points, facts.state.rows.bought & ~facts.failed) if scheme.kind == "decoupled" else None
        factor = jnp.exp((facts.spec.domain.features(points) - 0.5) @ facts.state.prices.slopes)
        if free:
            level = where(self._terms(points, level, held)[2][:, None] <= weights.room, level, scheme.top)
            if held is not None:  # what a design has already is not paid for again
                level = where(held & ~held.all(axis=1, keepdims=True), SKIP, level)
                level = where(jnp.all(level == SKIP, axis=1, keepdims=True) & ~held, scheme.top, level)

        gain, mean, (full, _, price) = jnp.zeros_like(factor), None, (terms := self._terms(points, level, held))
        if self.outlook is not None:
            told = self.outlook.told(facts, points, level, full & weights.measuring, price * factor * scheme.full_cost)
            gain = self.outlook.gain(*told, scheme.exists.shape)
            mean = told[0].forecast.mean if gain.ndim == 1 else told[0].top_mean
        signed = where(jnp.isfinite(gain), gain, -1)
        least, most = reduced(-1, minima=[where(signed < 0, jnp.inf, signed)], maxima=[signed])
        apart = jnp.any(least < (1 - 1e-6) * most) | (most.max() == 0) | (not free)
        usable, remoteness = where(apart & self.informed, jnp.maximum(signed, 0), 0), facts.remoteness(points)

        def scored(level: Levels, full: Array, cost: Array, price: Array) -> Scored:
            own = usable if usable.ndim == 1 else scheme.look_up(jnp.moveaxis(usable, 2, 0), level).sum(axis=1)
            known = scheme.look_up(spent.astype(own.dtype), level)
            chance = where(full, success[1], success[0])
            worth = (
                own
                * chance**_CAUTION
                * where(full, weights.urgency, 1)
                / jnp.maximum(price * factor, weights.least_cost)
            )
            idle = NO_GAIN + remoteness * (0.05 + chance) * where(full, 1.0, 10.0)
            merit = where(worth > 0, jnp.log(jnp.maximum(worth, 1e-37)), idle)
            paid = (cost <= facts.state.remaining) & (full | ((price <= weights.room) & scheme.in_use(level)))
            repeated = (known > 0).all(axis=1) if held is None else (known > 0).any(axis=1)
            merit = where(admitted, where(repeated, REPEATED, where(paid, merit, UNAFFORDABLE)), INADMISSIBLE)
            ratio = own / (price * factor * scheme.full_cost + 1e-30) + _poison(gain)
            return Scored(points, level, full, merit, ratio, jnp.broadcast_to(apart, full.shape))

        if not free or gain.ndim == 1 or scheme.size > _MOST_VECTORS:
            return scored(level, *terms), success[1], mean
        levels = np.repeat(scheme.vectors[:, None], len(points), axis=1)
        every = jax.vmap(lambda level: scored(level, *self._terms(points, level, held)))(levels)
        best = jnp.argmax(every.merit, axis=0)
        return jax.tree.map(lambda leaf: jax.vmap(take, (1, 0))(leaf, best), every), success[1], mean


def _poison(gain: Array) -> ArrayLike:
    """A gain of NaN counts as none. Under `jax.debug_nans` it must reach the state, for JAX to find its line."""
    return jnp.sum(where(jnp.isnan(gain), gain, 0)) if jax.config.jax_debug_nans else 0  # type: ignore[attr-defined]
