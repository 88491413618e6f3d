"""The designs that are measured at the top fidelity, and their hypervolume."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax import _checks
from mfosemo_jax._arrays import take, where
from mfosemo_jax._core.facts import Facts, facts_of
from mfosemo_jax._core.method import Method
from mfosemo_jax._core.spec import Spec
from mfosemo_jax._core.state import State
from mfosemo_jax._core.surrogate import Surrogate
from mfosemo_jax.acquisition._measured import Holding, shares
from mfosemo_jax.pareto._archive import Region
from mfosemo_jax.pareto._volume import ray_volumes, volume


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

    def holding(self, region: Region, hedge: ArrayLike = 0.0, learning: ArrayLike = False) -> Holding:
        """What they hold within the `region` of the sampled fronts. When `learning`, all evaluated designs count."""
        surrogate, facts, count = self.surrogate, self.facts, len(region.corner)
        unaided = surrogate.mean_without_cheap_values() if _checks.is_traced(hedge) or hedge else None
        estimates = jnp.stack([self.estimates, *([unaided(surrogate.data.x)] if unaided else [])], axis=1)
        values = where(self.known[:, None], self.values[:, None], estimates)
        feasible = facts.in_space[None] & jnp.all(surrogate.slack(values) >= 0, axis=0)
        evaluated = self.complete | (facts.bought.any(axis=0) & ~facts.failed.any(axis=0))
        valid = feasible & where(learning, evaluated, self.complete)[None]
        corners = jnp.stack([-region.corner, region.extent - region.corner], axis=1)
        plain = surrogate.unwarp(jnp.concatenate([corners, values[:count].reshape(count, -1)], axis=1))
        worst, best, rest = plain[:, 0], plain[:, 1], plain[:, 2:].reshape(count, *valid.shape)
        every = ray_volumes(where((feasible & evaluated[None])[None], shares(rest, worst, best), 0))
        volumes = where(valid[:, :, None], every, 0)
        inside = valid[0] & jnp.all(values[:count, 0] > surrogate.bounds[0, :count, None], axis=0)
        return Holding(
            values=values[:count, 0],
            valid=feasible[0] & self.complete & facts.top_held.any(axis=0),
            corner=corners[:, 0],
            reference=surrogate.reference,
            worst=worst,
            best=best,
            volumes=volumes.max(axis=1),
            holders=take(facts.point, jnp.stack([volumes[0], every[0]]).argmax(axis=1)),
            outside=~inside.any(),
            hedge=where(learning, 0, hedge),
            unaided=unaided,
            unwarp=surrogate.unwarp,
        )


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


def hypervolume(_: Method, spec: Spec, state: State, y: Array | None, reference: Array | None) -> Float[Array, ""]:
    """Of the feasible measured designs, with no model. `y` takes the place of the values of the first few outputs."""
    facts, count = facts_of(state, spec.domain, spec.buying.top, spec.noisy), spec.objectives
    values = state.scale[None] * state.rows.y
    values = (values if y is None else values.at[:, : y.shape[1]].set(y)).T
    known = facts.top_usable & jnp.isfinite(values)
    tables = jnp.concatenate([known.astype(values.dtype), where(known, values, 0)])
    repeats, total = jnp.split(facts.at_same_design(tables, facts.point), 2)
    signs, (lower, upper) = spec.signs.astype(values.dtype), jnp.asarray(spec.limits, values.dtype)[:, :, None]
    mean = signs[:, None] * total / jnp.maximum(repeats, 1)
    valid = facts.in_space & jnp.all(repeats > 0, axis=0) & jnp.all(((lower <= mean) & (mean <= upper))[count:], axis=0)
    corner = lower[:count] if reference is None else (signs[:count] * reference)[:, None]
    return volume(where(valid[None], mean[:count] - corner, 0).T)
