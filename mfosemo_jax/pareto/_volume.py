"""Hypervolume in JAX: exact in up to three objectives, and by rays in any number.

Along a direction λ from the reference, a point's ray has the length min_j y_j / λ_j. The hypervolume of a set is
proportional to the mean over directions of its longest ray to the power K, for K objectives. So it needs no sorting.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax import _meshes
from mfosemo_jax._arrays import where
from mfosemo_jax.pareto._archive import directions

_RAYS = 2**14
_BLOCK = 64  # of points, which bounds the memory


def _ray_volumes(y: Float[Array, "objectives *points"]) -> Float[Array, "*points rays"]:
    """Each point's share of the hypervolume along each direction. `y` is how much better than the reference it is."""
    count = len(y)
    inverse = (1 / directions(count, _RAYS)).astype(y.dtype)
    shape = (1,) * (y.ndim - 1) + (-1,)
    lengths = [jnp.maximum(y[index], 0)[..., None] * inverse[:, index].reshape(shape) for index in range(count)]
    orthant = math.pi ** (count / 2) / math.gamma(count / 2 + 1) / 2**count
    return orthant / len(inverse) * functools.reduce(jnp.minimum, lengths) ** count


def _steps(falling: Float[Array, " n"]) -> Float[Array, " n"]:
    return falling - jnp.append(falling[1:], 0)


def volume(gains: Float[Array, "n objectives"]) -> Float[Array, ""]:
    """The volume of the union of the boxes from 0 to each row. Rows that are not finite and positive add nothing."""
    gains = where(jnp.all((gains > 0) & (gains < jnp.inf), axis=1, keepdims=True), gains, 0)
    count = gains.shape[1]
    if count == 1 or not len(gains):
        return jnp.max(gains, initial=0)
    if count > 3:
        return _by_rays(gains)
    gains = gains[jnp.argsort(-gains[:, 0])]
    widths = _steps(gains[:, 0])

    def area(heights: Array) -> Array:
        return jnp.sum(widths * jax.lax.cummax(heights))

    if count == 2:
        return area(gains[:, 1])
    depths = -jnp.sort(-gains[:, 2])
    slices = jax.lax.map(lambda depth: area(where(gains[:, 2] >= depth, gains[:, 1], 0)), depths, batch_size=_BLOCK)
    return jnp.sum(slices * _steps(depths))


def _by_rays(gains: Float[Array, "n objectives"]) -> Float[Array, ""]:
    scale = gains.max(axis=0)  # the directions are even, so the objectives must be in like units
    scaled = jnp.pad(gains / where(scale > 0, scale, 1)[None], [(0, -len(gains) % _BLOCK), (0, 0)])

    def lengthen(longest: Array, block: Array) -> tuple[Array, None]:
        return jnp.maximum(longest, _ray_volumes(block.T).max(axis=0)), None

    blocks = scaled.reshape(-1, _BLOCK, len(scale))
    return _meshes.scan(lengthen, jnp.zeros(_RAYS, gains.dtype), blocks)[0].sum() * scale.prod()
