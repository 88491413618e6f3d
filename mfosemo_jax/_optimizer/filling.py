"""Queries that need no model: the initial design's point if it can be bought, or else the most remote one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfosemo_jax._optimizer import neighbours
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._status import Status

_BATCH = 256
_MOST_BATCHES = 4096  # about a million points are tried before a predicate is declared unsatisfiable


class Proposal(NamedTuple):
    """A point and fidelity vector to buy, unless `status` says that there is none."""

    point: Float[Array, " d"]
    fidelity: Int[Array, " outputs"]
    status: Int[Array, ""]


def _batch(setup: Setup, state: State, key: Array, number: Array) -> tuple[Array, Array]:
    encoding, dtype = setup.encoding, state.budget.dtype
    if encoding.size is not None:
        start = jax.random.bits(key, (), jnp.uint32) % encoding.size
        return setup.numbered(start.astype(jnp.int32) + number * _BATCH, _BATCH, dtype)
    points = jax.random.uniform(jax.random.fold_in(key, number), (_BATCH, encoding.dimension), dtype)
    if setup.problem.feasible is not None:
        # Where uniform points keep missing a small feasible region, look ever closer to the designs in hand.
        near = state.recent(_BATCH) + (2 * points - 1) * 0.5 ** (number % 24 // 2).astype(dtype)
        points = jnp.where((number % 2 == 1) & state.rows.used.any(), near, points)
    return setup.snapped(points)


def fill(
    setup: Setup, state: State, key: Array, *, wanted: Array, first: tuple[Array, Array], allowed: Array, limit: Array
) -> Proposal:
    """Find a new, feasible and affordable query, at `allowed` fidelities if possible.

    `first` is a point and whether to prefer it. A finite space is searched to its end before it is called exhausted.
    Nothing runs unless `wanted`.
    """
    fidelities, dtype = setup.fidelities, state.budget.dtype
    most = _MOST_BATCHES if setup.encoding.size is None else setup.batches(_BATCH)
    tiers = jnp.stack([allowed, jnp.asarray(fidelities.exists)])
    # A place is not known to a fidelity just because a lower one has been there.
    lower = jnp.any(state.rows.bought & (state.rows.fidelity < jnp.argmax(allowed, axis=1)[None]), axis=1)

    def attempt(carry: tuple[Array, Proposal]) -> tuple[Array, Proposal]:
        number, last = carry
        points, admitted = _batch(setup, state, key, number)
        points = jnp.concatenate([first[0][None], points])
        admitted = jnp.concatenate([first[1] & setup.admits(first[0][None]), admitted])
        novel = neighbours.novel(setup, state, points) & admitted[None, None]
        if fidelities.decoupled:
            ratio, vectors = jax.vmap(lambda tier: fidelities.bundle(novel & tier[:, :, None], limit))(tiers)
        else:
            ratio, vectors = jax.vmap(lambda tier: fidelities.best(novel.astype(dtype), tier, limit))(tiers)
        distance = jnp.sqrt(neighbours.squared_distances(setup, state, points, ~lower).min(axis=0))
        remoteness = distance / (1 + distance) * (0.05 + 0.9 * neighbours.success(setup, state, points))
        merit = remoteness.at[0].set(1)[None] + jnp.array([[2], [0]], dtype)
        tier, index = jnp.divmod(jnp.argmax(jnp.where(ratio > 0, merit, -1)), len(points))
        # Over several batches the mildest reason stands: the codes are in that order.
        seen: list[Bool[Array, ""]] = [jnp.any(ratio > 0), novel.any(), admitted.any()]
        status = jnp.select(seen, [Status.OK.value, Status.BUDGET_SPENT.value, Status.EXHAUSTED.value], last.status)
        return number + 1, Proposal(points[index], vectors[tier, index], jnp.minimum(status, last.status))

    def unfinished(carry: tuple[Array, Proposal]) -> Array:
        return wanted & (carry[0] < most) & (carry[1].status != Status.OK.value)

    nothing = Proposal(first[0], jnp.zeros(setup.outputs, jnp.int32), jnp.int32(Status.INFEASIBLE))
    return jax.lax.while_loop(unfinished, attempt, (jnp.int32(0), nothing))[1]
