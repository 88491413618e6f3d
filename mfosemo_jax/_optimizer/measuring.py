"""The designs that are measured at the top fidelity, and what measuring another would add to them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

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
class MeasuredFront:
    """The hypervolume of the measured designs in the user's units, as a share of the box from `corner` to the ideal.

    While they are all `outside` the user's reference, which makes them worthless, reaching it counts as the whole box.
    """

    surrogate: Surrogate
    corner: Float[Array, " objectives"]
    extent: Float[Array, " objectives"]
    held: Float[Array, " directions"]
    outside: Bool[Array, ""]

    def improvement(self, points: Float[Array, "c d"]) -> Float[Array, " c"]:
        """What measuring each design is expected to add, given that it may break a constraint."""
        surrogate, count = self.surrogate, len(self.corner)
        mean, std = surrogate.predict(points)
        normal = _improvement.normal_draws(count)[0].T.astype(mean.dtype)
        draws = surrogate.unwarp(mean[:count, None] + std[:count, None] * normal[:, :, None])
        shares = jnp.minimum((draws - self.corner[:, None, None]) / self.extent[:, None, None], _MOST_HOPED)
        log_feasibility = jnp.sum(log_cdf(surrogate.margin(mean, std)), axis=0)
        gain = _improvement.expected_improvement(shares, self.held)
        if surrogate.reference is not None:
            lead = (mean[:count] + surrogate.reference[:, None]) / std[:count]
            gain += self.outside * jnp.exp(jnp.sum(log_cdf(lead), axis=0))
        gain *= jnp.exp(log_feasibility)
        return gain + 1e-20 / (1 - log_feasibility)  # where that underflows, the likeliest to be feasible leads


def measured_front(setup: Setup, state: State, surrogate: Surrogate, region: Region) -> MeasuredFront:
    """A value that is pending or noisy counts as the model's estimate of it."""
    count, points = setup.objectives, jnp.nan_to_num(state.rows.point)
    exact = top_values(setup, state, pending=False) & ~setup.fidelities.at_top(setup.noisy)[:, None]
    totals = neighbours.at_same_design(state, points)
    repeats, total = totals(exact), totals(jnp.where(exact, surrogate.posterior.tree.data.y, 0))
    values = jnp.where(repeats > 0, total / jnp.maximum(repeats, 1), surrogate.predict(points)[0])
    valid = jnp.all(totals(top_values(setup, state, pending=True)) > 0, axis=0) & in_space(setup, state)
    valid &= jnp.all(surrogate.slack(values) >= 0, axis=0)

    corner, ideal = surrogate.unwarp(-jnp.stack([region.corner, region.corner - region.extent], axis=1)).T
    extent = ideal - corner
    held = _improvement.covered((surrogate.unwarp(values[:count]) - corner[:, None]) / extent[:, None], valid)
    inside = valid & jnp.all(values[:count] > surrogate.bounds[0, :count, None], axis=0)
    return MeasuredFront(surrogate, corner, extent, held, ~inside.any())
