"""New points of the unit cube near good ones. No gradients are used, so rounded and constrained spaces work alike."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

_SHARED_DRAWS = 5


def rounds_for(rounds: int, inputs: int) -> int:
    """One more round for each doubling of the inputs past three."""
    return rounds + int(math.log2(max(1, inputs / 3)))


def generation(
    key: PRNGKeyArray,
    size: int,
    first: Bool[Array, ""],
    start: Float[Array, "m d"],
    parents: Float[Array, "p d"],
    finest_step: ArrayLike,
) -> Float[Array, "size d"]:
    """The `first` generation is `start` and then uniform points. Later ones are offspring of `parents`."""
    width, start = _SHARED_DRAWS + 2 * parents.shape[1], start[:size]
    draw = jax.random.uniform(key, (size * width,), parents.dtype).reshape(size, width)
    opening = jnp.concatenate([start, draw[len(start) :, _SHARED_DRAWS::2]])
    return jnp.clip(jnp.where(first, opening, _offspring(parents, draw, finest_step)), 0, 1)


def _offspring(parents: Float[Array, "p d"], draw: Float[Array, "c draws"], finest: ArrayLike) -> Float[Array, "c d"]:
    """Move each parent towards or away from another, or change some of its inputs by a step from `finest` to 1."""
    size, dimension = len(draw), parents.shape[1]
    kind, partner, start, length, share = (draw[:, index, None] for index in range(_SHARED_DRAWS))
    step, changed = draw[:, _SHARED_DRAWS::2], draw[:, _SHARED_DRAWS + 1 :: 2]
    own = parents[((start[0, 0] * len(parents)).astype(jnp.int32) + jnp.arange(size)) % len(parents)]
    other = parents[(partner[:, 0] * len(parents)).astype(jnp.int32)]
    length = jnp.power(finest, length)
    changed = changed <= jnp.maximum(share, changed.min(axis=1, keepdims=True)) if dimension > 1 else changed >= 0
    mutated = own + changed * length * (2 * step - 1)
    moved = own + length * (2 * share - 1) * (other - own)
    return jnp.where(kind < 0.65, mutated, jnp.where(kind < 0.85, moved, jnp.where(changed, other, own)))
