"""New points of the unit cube near good ones. No gradients are used, so rounded and constrained spaces work alike."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mfosemo_jax._arrays import clip, where

_SHARED_DRAWS = 4  # of which the caller chooses parents by the first two


def rounds_for(rounds: int, inputs: int) -> int:
    """One more round for each doubling of the inputs past three."""
    return rounds + int(math.log2(max(1, inputs / 3)))


def draws(key: PRNGKeyArray, size: int, inputs: int, dtype: DTypeLike) -> Float[Array, "size draws"]:
    """The uniform numbers of a generation. They are drawn flat: a short last axis is slow to compile and to run."""
    return jax.random.uniform(key, (size * (_SHARED_DRAWS + 2 * inputs),), dtype).reshape(size, -1)


def strangers(draws: Float[Array, "c draws"]) -> Float[Array, "c d"]:
    """Points from all over the cube, some of them on its faces."""
    return clip(1.1 * jnp.split(draws[:, _SHARED_DRAWS:], 2, axis=1)[0] - 0.05, 0, 1)


def offspring(parents: Array, mates: Array, draws: Array, largest: ArrayLike, finest: ArrayLike) -> Float[Array, "c d"]:
    """Change a few inputs by steps of every size or take them to a bound, and now and then lean towards a mate."""
    kind, size, step, changed = jnp.split(draws[:, 2:], [1, 2, 2 + parents.shape[1]], axis=1)
    step = 0.6 * jnp.log((step + 1e-6) / (1 - step + 1e-6)) * largest * (finest / largest) ** (0.8 * size**1.5)
    leaning = (mates - parents) * jnp.maximum(4 * kind - 3.2, 0) * jnp.minimum(largest / 0.6, 1)
    children = parents + where(changed < max(0.3, 1.2 / parents.shape[1]), step, 0) + leaning
    return clip(where(changed > 0.92, jnp.sign(step), children), 0, 1)
