"""Queries that need no model: the initial design's point if it can be bought, or else the most remote one."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfosemo_jax._optimizer import batches, neighbours
from mfosemo_jax._optimizer.plan import Plan
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._status import Status

_BATCH = 256
_MOST_BATCHES = 4096  # about a million points are tried before a predicate is declared unsatisfiable


class Choice(NamedTuple):
    """A point and fidelity vector to buy, unless `status` says that there is none."""

    unit: Float[Array, " d"]
    fidelity: Int[Array, " outputs"]
    status: Int[Array, ""]


def _batch(plan: Plan, state: State, key: Array, number: Array) -> batches.Batch:
    encoding, dtype = plan.encoding, state.budget.dtype
    if encoding.size is not None:
        start = jax.random.bits(key, (), jnp.uint32) % encoding.size
        return batches.listed(plan, start.astype(jnp.int32) + number * _BATCH, _BATCH, dtype)
    unit = jax.random.uniform(jax.random.fold_in(key, number), (_BATCH, encoding.dimension), dtype)
    if plan.problem.feasible is not None:
        # Where uniform points keep missing a small feasible region, look ever closer to the designs in hand.
        near = batches.recent(state, _BATCH) + (2 * unit - 1) * 0.5 ** (number % 24 // 2).astype(dtype)
        unit = jnp.where((number % 2 == 1) & state.rows.used.any(), near, unit)
    unit = encoding.snap(unit)
    return batches.Batch(unit, plan.admits(unit))


def fill(
    plan: Plan, state: State, key: Array, *, wanted: Array, first: tuple[Array, Array], allowed: Array, limit: Array
) -> Choice:
    """Find a new, feasible and affordable query, at `allowed` fidelities if possible.

    `first` is a point and whether to prefer it. A finite space is searched to its end before it is called exhausted.
    Nothing runs unless `wanted`.
    """
    menu, dtype = plan.menu, state.budget.dtype
    most = _MOST_BATCHES if plan.encoding.size is None else math.ceil(plan.encoding.size / _BATCH)
    tiers = jnp.stack([allowed, jnp.asarray(menu.exists)])

    def attempt(carry: tuple[Array, Choice]) -> tuple[Array, Choice]:
        number, last = carry
        batch = _batch(plan, state, key, number)
        unit = jnp.concatenate([first[0][None], batch.unit])
        admitted = jnp.concatenate([first[1] & plan.admits(first[0][None]), batch.admitted])
        fresh = neighbours.fresh(plan, state, unit) & admitted[None, None]
        ratio, vectors = jax.vmap(lambda tier: menu.best(fresh.astype(dtype), tier, limit))(tiers)
        distance = jnp.sqrt(neighbours.squared_distances(plan, state, unit).min(axis=0))
        chance = neighbours.success(neighbours.outlook(plan, state, unit).top_risk)
        remoteness = distance / (1 + distance) * (0.05 + 0.9 * chance)
        merit = remoteness.at[0].set(1)[None] + jnp.array([[2], [0]], dtype)
        tier, index = jnp.divmod(jnp.argmax(jnp.where(ratio > 0, merit, -1)), len(unit))
        # Over several batches the mildest reason stands: the codes are in that order.
        seen: list[Bool[Array, ""]] = [jnp.any(ratio > 0), fresh.any(), admitted.any()]
        status = jnp.select(seen, [Status.OK.value, Status.BUDGET_SPENT.value, Status.EXHAUSTED.value], last.status)
        return number + 1, Choice(unit[index], vectors[tier, index], jnp.minimum(status, last.status))

    def unfinished(carry: tuple[Array, Choice]) -> Array:
        return wanted & (carry[0] < most) & (carry[1].status != Status.OK.value)

    nothing = Choice(first[0], jnp.zeros(plan.outputs, jnp.int32), jnp.int32(Status.INFEASIBLE))
    return jax.lax.while_loop(unfinished, attempt, (jnp.int32(0), nothing))[1]
