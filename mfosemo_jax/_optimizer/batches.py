"""Batches of designs for the searches: every design of a listed space, or else offspring of the best so far.

No search uses gradients, so rounding, known predicates and any acquisition rule all work alike.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfosemo_jax._optimizer.plan import Plan
from mfosemo_jax._optimizer.state import State

_SHARED_DRAWS = 5


class Batch(NamedTuple):
    """Rounded points, and which of them the known predicate admits."""

    unit: Float[Array, "c d"]
    admitted: Bool[Array, " c"]


def rounds(plan: Plan, size: int, wanted: int) -> int:
    """How many batches a search takes: all of a listed space, and more in a larger cube."""
    if plan.listed:
        return math.ceil((plan.encoding.size or 0) / size)
    return wanted + int(math.log2(max(1, plan.encoding.dimension / 3)))


def draws(plan: Plan, key: Array, count: int, size: int, dtype: jnp.dtype) -> Float[Array, "count size draws"]:
    """The random numbers for `count` batches."""
    return jax.random.uniform(
        key, (count, size, 0 if plan.listed else _SHARED_DRAWS + 2 * plan.encoding.dimension), dtype
    )


def listed(plan: Plan, first: Int[Array, ""], size: int, dtype: jnp.dtype) -> Batch:
    """Consecutive designs of a finite space, going round at its end."""
    index = (first + jnp.arange(size, dtype=jnp.int32)) % (plan.encoding.size or 1)
    unit = plan.encoding.listed(index, dtype)
    return Batch(unit, plan.admits(unit, index))


def recent(state: State, count: int) -> Float[Array, "count d"]:
    """The latest designs evaluated or asked for, repeated if there are too few."""
    used = jnp.maximum(jnp.sum(state.rows.used), 1)
    return jnp.nan_to_num(state.rows.unit[used - 1 - jnp.arange(count) % used])


def offspring(
    parents: Float[Array, "p d"], draw: Float[Array, "c draws"], finest: Array | float
) -> Float[Array, "c d"]:
    """Move each parent towards or away from another, or change some of its inputs by a step from `finest` to 1."""
    size, dimension = len(draw), parents.shape[1]
    kind, partner, start, length, share = (draw[:, index, None] for index in range(_SHARED_DRAWS))
    step, changed = draw[:, _SHARED_DRAWS::2], draw[:, _SHARED_DRAWS + 1 :: 2]
    own = parents[((start[0, 0] * len(parents)).astype(jnp.int32) + jnp.arange(size)) % len(parents)]
    other = parents[(partner[:, 0] * len(parents)).astype(jnp.int32)]
    length = finest**length
    changed = changed <= jnp.maximum(share, changed.min(axis=1, keepdims=True)) if dimension > 1 else changed >= 0
    mutated = own + changed * length * (2 * step - 1)
    moved = own + length * (2 * share - 1) * (other - own)
    return jnp.select([kind < 0.65, kind < 0.85], [mutated, moved], jnp.where(changed, other, own))


def batch(
    plan: Plan,
    number: Int[Array, ""],
    draw: Float[Array, "c draws"],
    seeds: Array,
    parents: Array,
    finest: Array | float,
) -> Batch:
    """Batch `number` of a search. The first is `seeds` and uniform points; later ones are offspring of `parents`."""
    size = len(draw)
    if plan.listed:
        return listed(plan, number * size, size, draw.dtype)
    uniform = draw[len(seeds) :, _SHARED_DRAWS::2]
    unit = plan.encoding.snap(
        jnp.where(number == 0, jnp.concatenate([seeds, uniform]), offspring(parents, draw, finest))
    )
    return Batch(unit, plan.admits(unit))
