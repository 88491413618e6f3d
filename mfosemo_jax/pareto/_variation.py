"""New points of the unit cube near good ones. No gradients are used, so rounded and constrained spaces work alike."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from mfosemo_jax._arrays import clip, take, where

_SHARED_DRAWS = 5


def rounds_for(rounds: int, inputs: int) -> int:
    """One more round for each doubling of the inputs past three."""
    return rounds + int(math.log2(max(1, inputs / 3)))


def draws(key: PRNGKeyArray, size: int, inputs: int, dtype: DTypeLike) -> Float[Array, "size draws"]:
    """The uniform numbers of a generation. They are drawn flat: a short last axis is slow to compile and to run."""
    return jax.random.uniform(key, (size * (_SHARED_DRAWS + 2 * inputs),), dtype).reshape(size, -1)


def generation(
    key: PRNGKeyArray,
    size: int,
    first: Bool[Array, ""],
    start: Float[Array, "m d"],
    parents: Float[Array, "p d"],
    finest_step: ArrayLike,
) -> Float[Array, "size d"]:
    """The `first` generation is `start` and then uniform points. Later ones are offspring of `parents`."""
    start, inputs = start[:size], parents.shape[1]
    draw = draws(key, size, inputs, parents.dtype)
    # A real branch, which also keeps XLA from breeding the points anew inside each sum that they enter.
    opening, later = (
        (lambda: jnp.concatenate([start, draw[len(start) :, -inputs:]])),
        (lambda: _offspring(parents, draw, finest_step)),
    )
    return clip(jax.lax.cond(first, opening, later), 0, 1)


def _offspring(parents: Float[Array, "p d"], draw: Float[Array, "c draws"], finest: ArrayLike) -> Float[Array, "c d"]:
    """Move each parent towards or away from another, or change some of its inputs by a step from `finest` to 1."""
    size, dimension = len(draw), parents.shape[1]
    kind, partner, start, length, share, step, changed = jnp.split(draw, [1, 2, 3, 4, 5, 5 + dimension], axis=1)
    turn = (start[:1] * len(parents)).astype(jnp.int32) + jnp.arange(size, dtype=jnp.int32)[:, None]
    index = jnp.stack([jax.lax.rem(turn, jnp.int32(len(parents))), (partner * len(parents)).astype(jnp.int32)])
    own, other = take(parents, index[:, :, 0])
    length = jnp.power(finest, length)
    changed = changed <= jnp.maximum(share, changed.min(axis=1, keepdims=True)) if dimension > 1 else changed >= 0
    mutated = where(changed, own + length * (2 * step - 1), own)
    moved = own + length * (2 * share - 1) * (other - own)
    return where(kind < 0.65, mutated, where(kind < 0.85, moved, where(changed, other, own)))
