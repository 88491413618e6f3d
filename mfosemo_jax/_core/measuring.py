"""The designs that are measured at the top fidelity, and what measuring another would add to them."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax import _checks
from mfosemo_jax._arrays import take, where
from mfosemo_jax._core.facts import Facts
from mfosemo_jax._core.surrogate import Surrogate
from mfosemo_jax.acquisition import Belief, _improvement
from mfosemo_jax.pareto._archive import Region

# The far tail of a warped prediction counts as at most this many times the front's extent.
_MOST_HOPED = 2.0

Points = Float[Array, "c d"]


@dataclasses.dataclass(frozen=True)
class Holding:
    """The hypervolume that the measured designs hold along each direction, in a box from `worst` to `best`.

    Attributes:
        volumes: By the model's estimates of pending and noisy values, and if there is a `hedge`, by `unaided` ones.
        holders: The point that holds each direction.
        outside: No design is within the user's reference, which makes them all worthless.
        hedge: A design is worth at least this share of what it adds if it is just as `unaided` predicts.
        unaided: A function from points to the top fidelity's mean by its own values alone.
    """

    surrogate: Surrogate
    worst: Float[Array, " objectives"]
    best: Float[Array, " objectives"]
    volumes: Float[Array, "models directions"]
    holders: Float[Array, "directions d"]
    outside: Bool[Array, ""]
    hedge: ArrayLike
    unaided: Callable[[Points], Float[Array, "outputs c"]] | None

    @property
    def total(self) -> Float[Array, ""]:
        """The hypervolume, as a share of the box."""
        return self.volumes[0].sum()

    def midpoints(self, turn: Int[Array, ""], count: int) -> Float[Array, "count d"]:
        """Points halfway between designs of the front, where one that fills a gap may lie: others each `turn`."""
        index = np.arange(count, dtype=np.int32)
        pairs = np.stack([index, index * index + count]) + turn * np.array([[count + 1], [3 * count + 5]], np.int32)
        return take(self.holders, jax.lax.rem(pairs, jnp.int32(len(self.holders)))).mean(axis=0)

    def improvement(self, points: Points, belief: Belief) -> Float[Array, " c"]:
        """What measuring each design should add. While all are `outside`, reaching the reference adds the box."""
        mean, std = belief.top_mean[: belief.objectives], belief.top_std[: belief.objectives]
        normal, weights = (table.astype(mean.dtype) for table in _improvement.normal_draws(len(mean)))
        draws, held = mean[:, None] + std[:, None] * normal.T[:, :, None], jnp.repeat(self.volumes[:1], len(normal), 0)
        if self.unaided is not None:  # its prediction is valued as one more draw
            draws = jnp.concatenate([draws, self.unaided(points)[: len(mean), None]], axis=1)
            held = jnp.concatenate([held, self.volumes[1:]])
        hoped = jnp.minimum(_shares(self.surrogate.unwarp(draws), self.worst, self.best), _MOST_HOPED)
        added = jnp.sum(jnp.maximum(_improvement.ray_volumes(hoped) - held[:, None], 0), axis=2)
        gain = jnp.maximum(weights @ added[: len(normal)], self.hedge * added[-1])
        if (reference := self.surrogate.reference) is not None:
            reaching = jnp.prod(0.5 * jax.lax.erfc((mean + reference[:, None]) / std * -(0.5**0.5)), axis=0)
            gain += where(self.outside, reaching, 0)
        if not len(belief.margin):
            return gain + 1e-20
        log_feasibility = belief.log_feasibility  # where the product underflows, the likeliest to be feasible leads
        return gain * jnp.exp(log_feasibility) + 1e-20 / (1 - log_feasibility)


def _shares(values: Float[Array, "objectives a b"], worst: Array, best: Array) -> Array:
    """How far values lie from the worst corner of the box, as shares of it. All are in the user's units."""
    return (values - worst[:, None, None]) / where(best > worst, best - worst, 1)[:, None, None]


@dataclasses.dataclass(frozen=True)
class Measurements:
    """The rows as designs that are measured at the top fidelity.

    Attributes:
        complete: The rows whose design has every output at the top fidelity, or will have.
        known: Where the design has a value that is neither pending nor noisy.
        values: The mean of those.
        estimates: The top fidelity's posterior mean at the rows, which stands in for the others.
    """

    facts: Facts
    surrogate: Surrogate
    complete: Bool[Array, " n"]
    known: Bool[Array, "outputs n"]
    values: Float[Array, "outputs n"]
    estimates: Float[Array, "outputs n"]

    def holding(self, region: Region, hedge: ArrayLike = 0.0) -> Holding:
        """What they hold within the `region` of the sampled fronts."""
        surrogate, count, point = self.surrogate, len(region.corner), self.facts.point
        unaided = surrogate.mean_without_cheap_values() if _checks.is_traced(hedge) or hedge else None
        estimates = jnp.stack([self.estimates, *([unaided(point)] if unaided else [])], axis=1)
        values = where(self.known[:, None], self.values[:, None], estimates)
        valid = (self.complete & self.facts.in_space)[None] & jnp.all(surrogate.slack(values) >= 0, axis=0)
        corners = jnp.stack([-region.corner, region.extent - region.corner], axis=1)
        plain = surrogate.unwarp(jnp.concatenate([corners, values[:count].reshape(count, -1)], axis=1))
        shares = _shares(plain[:, 2:].reshape(count, *valid.shape), plain[:, 0], plain[:, 1])
        volumes = _improvement.ray_volumes(where(valid[None], shares, 0))
        inside = valid[0] & jnp.all(values[:count, 0] > surrogate.bounds[0, :count, None], axis=0)
        holders = take(point, volumes[0].argmax(axis=0))
        return Holding(surrogate, plain[:, 0], plain[:, 1], volumes.max(axis=1), holders, ~inside.any(), hedge, unaided)


def measurements(facts: Facts, surrogate: Surrogate) -> Measurements:
    """Gather each design's top values, which several rows may hold."""
    spec = surrogate.spec
    exact = (facts.top_usable & ~spec.buying.at_top(spec.noisy)[:, None]).astype(facts.point.dtype)
    tables = jnp.concatenate([exact, exact * surrogate.data.y, facts.top_held.astype(exact.dtype)])
    repeats, total, held = jnp.split(facts.at_same_design(tables, facts.point), 3)
    estimates = spec.buying.at_top(surrogate.moments(facts.point).mean)
    return Measurements(
        facts, surrogate, jnp.all(held > 0, axis=0), repeats > 0, total / jnp.maximum(repeats, 1), estimates
    )
