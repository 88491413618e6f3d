"""The designs that are measured at the top fidelity, and what measuring another would add to them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax._optimizer import neighbours
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._optimizer.surrogate import Surrogate
from mfosemo_jax.acquisition import _improvement
from mfosemo_jax.acquisition._normal import log_cdf
from mfosemo_jax.models import _rows
from mfosemo_jax.pareto._archive import Region

# The far tail of a warped prediction counts as at most this many times the front's extent.
_MOST_HOPED = 2.0


def top_values(setup: Setup, state: State, *, pending: bool) -> Bool[Array, "outputs n"]:
    """The usable values at the top fidelity, and with `pending` those on their way too."""
    rows = state.rows
    return ((rows.bought & ~rows.failed if pending else rows.usable) & (rows.fidelity == setup.fidelities.top[None])).T


def is_measured(setup: Setup, state: State, points: Float[Array, "c d"], *, pending: bool = False) -> Bool[Array, " c"]:
    """Whether every output of each design is known at the top fidelity, from one evaluation or several."""
    return jnp.all(neighbours.at_same_design(state, points)(top_values(setup, state, pending=pending)) > 0, axis=0)


def count_measured(setup: Setup, state: State) -> Array:
    """How many distinct designs are measured, pending ones included."""
    measured = is_measured(setup, state, state.rows.point, pending=True)
    return jnp.sum(neighbours.is_first(state) & measured, dtype=jnp.int32)


def unpaired(setup: Setup, state: State, within: float) -> Bool[Array, " n"]:
    """The rows of full evaluations that have no cheap one `within` this share of each input's range.

    Only the first 512 full evaluations are looked at.
    """
    rows, full = state.rows, top_values(setup, state, pending=True).all(axis=0)
    cheap = jnp.any(rows.bought & (rows.fidelity < setup.fidelities.top[None]), axis=1).astype(rows.point.dtype)

    def alone(index: Any) -> Array:
        return cheap @ neighbours.matches(state, rows.point[index], within) == 0

    return (
        _rows.for_marked(alone, full & (jnp.cumsum(full) <= _rows.BLOCK)) if _rows.is_long(full) else full & alone(...)
    )


def in_space(setup: Setup, state: State) -> Bool[Array, " n"]:
    """The rows that are designs of the problem. Old data may lie outside the bounds or break the predicate."""
    points = jnp.nan_to_num(state.rows.point)
    return state.rows.used & setup.encoding.contains(points) & setup.admits(points)


@dataclasses.dataclass(frozen=True)
class _Measured:
    """The rows' designs and exact values, NaN where pending or noisy, and the box in which hypervolume counts."""

    points: Float[Array, "n d"]
    exact: Float[Array, "outputs n"]
    complete: Bool[Array, " n"]
    corner: Float[Array, " objectives"]
    extent: Float[Array, " objectives"]

    def shares(self, surrogate: Surrogate, z: Float[Array, "objectives *rest"]) -> Array:
        """How far values in the model's units lie from the corner, as shares of the box in the user's units."""
        shape = (-1,) + (1,) * (z.ndim - 1)
        return (surrogate.unwarp(z) - self.corner.reshape(shape)) / self.extent.reshape(shape)

    def front(self, surrogate: Surrogate) -> "MeasuredFront":
        values = jnp.where(jnp.isnan(self.exact), surrogate.predict(self.points)[0], self.exact)
        valid, values = self.complete & jnp.all(surrogate.slack(values) >= 0, axis=0), values[: len(self.corner)]
        volumes = jnp.where(valid[:, None], _improvement.ray_volumes(self.shares(surrogate, values)), 0)
        inside = valid & jnp.all(values > surrogate.bounds[0, : len(values), None], axis=0)
        return MeasuredFront(surrogate, self, volumes.max(axis=0), volumes.argmax(axis=0), ~inside.any())


@dataclasses.dataclass(frozen=True)
class MeasuredFront:
    """The hypervolume that the measured designs hold along each direction, and the rows that hold it.

    While they are all `outside` the user's reference, which makes them worthless, reaching it counts as the whole box.
    """

    surrogate: Surrogate
    measured: _Measured
    held: Float[Array, " directions"]
    holders: Int[Array, " directions"]
    outside: Bool[Array, ""]

    def _hoped(self, z: Array) -> Array:
        return jnp.minimum(self.measured.shares(self.surrogate, z), _MOST_HOPED)

    def midpoints(self, key: Array, count: int) -> Float[Array, "count d"]:
        """Points halfway between designs of the front, where a design that fills a gap is likely to lie."""
        pairs = jax.random.randint(key, (2, count), 0, len(self.holders))
        return self.measured.points[self.holders[pairs]].mean(axis=0)

    def promise(self, points: Float[Array, "c d"]) -> Float[Array, " c"]:
        """What each design would add if its objectives were just as predicted."""
        mean = self.surrogate.predict(points)[0][: len(self.measured.corner)]
        return jnp.sum(jnp.maximum(_improvement.ray_volumes(self._hoped(mean)) - self.held[None], 0), axis=1)

    def improvement(self, points: Float[Array, "c d"], least: ArrayLike = 0.0) -> Float[Array, " c"]:
        """What measuring each design is expected to add, or `least` if that is more, if it meets the constraints."""
        surrogate, count = self.surrogate, len(self.measured.corner)
        mean, std = surrogate.predict(points)
        normal = _improvement.normal_draws(count)[0].T.astype(mean.dtype)
        draws = self._hoped(mean[:count, None] + std[:count, None] * normal[:, :, None])
        log_feasibility = jnp.sum(log_cdf(surrogate.margin(mean, std)), axis=0)
        gain = jnp.maximum(_improvement.expected_improvement(draws, self.held), least)
        if surrogate.reference is not None:
            lead = (mean[:count] + surrogate.reference[:, None]) / std[:count]
            gain += self.outside * jnp.exp(jnp.sum(log_cdf(lead), axis=0))
        gain *= jnp.exp(log_feasibility)
        return gain + 1e-20 / (1 - log_feasibility)  # where that underflows, the likeliest to be feasible leads


def measured_front(setup: Setup, state: State, surrogate: Surrogate, region: Region) -> MeasuredFront:
    """A value that is pending or noisy counts as the model's estimate of it."""
    points = jnp.nan_to_num(state.rows.point)
    exact = top_values(setup, state, pending=False) & ~setup.fidelities.at_top(setup.noisy)[:, None]
    totals = neighbours.at_same_design(state, points)
    repeats, total = totals(exact), totals(jnp.where(exact, surrogate.posterior.tree.data.y, 0))
    values = jnp.where(repeats > 0, total / jnp.maximum(repeats, 1), jnp.nan)
    complete = jnp.all(totals(top_values(setup, state, pending=True)) > 0, axis=0) & in_space(setup, state)
    corner, ideal = surrogate.unwarp(-jnp.stack([region.corner, region.corner - region.extent], axis=1)).T
    return _Measured(points, values, complete, corner, ideal - corner).front(surrogate)


def gains(state: State, front: MeasuredFront, hedge: float) -> Callable[[Array], Array]:
    """A function from points to the worth of measuring them: at least `hedge` times what the top fidelity promises."""
    if not hedge:
        return front.improvement
    alone = front.measured.front(front.surrogate.without_cheap_values(state.warm.model))
    return lambda points: front.improvement(points, hedge * alone.promise(points))
