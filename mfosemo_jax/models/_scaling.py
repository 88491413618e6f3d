"""Standardisation of one output, whose fidelities may be biased or in different units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax.models import _rows
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._protocols import Transform

_MOST_COMPARED = 256


def by_level(table: Float[Array, "fields levels"], level: ArrayLike) -> Float[Array, "fields *shape"]:
    """Each field's entry at each level. Unlike a gather, a few selections fuse with the arithmetic around them."""
    columns = table.T.reshape(*table.T.shape, *[1] * jnp.ndim(level))
    found = jnp.broadcast_to(columns[0], (len(table), *jnp.shape(level)))
    for index in range(1, len(columns)):
        found = jnp.where(jnp.asarray(level)[None] == index, columns[index], found)
    return found


class Scaling(NamedTuple):
    """At level m, value = centre[m] + base × ratio[m] × standardised value."""

    centre: Float[Array, " levels"]
    base: Float[Array, ""]
    ratio: Float[Array, " levels"]

    @property
    def scale(self) -> Float[Array, " levels"]:
        """Each level's unit."""
        return self.base * self.ratio

    def warp(self, y: Array, level: ArrayLike) -> Array:
        centre, scale = by_level(jnp.stack([self.centre, self.scale]), level)
        return (y - centre) / scale

    def unwarp(self, z: Array, level: ArrayLike) -> Array:
        centre, scale = by_level(jnp.stack([self.centre, self.scale]), level)
        return centre + scale * z


def _mean_and_spread(value: Float[Array, "sets n"], member: Float[Array, "sets n"]) -> tuple[Array, Array]:
    """Means and standard deviations of the marked values: exactly 0 for a constant, and safe from overflow."""
    count = jnp.maximum(member.sum(axis=1), 1)
    anchor = jnp.max(jnp.where(member > 0, value, jnp.finfo(value.dtype).min), axis=1) * member.max(axis=1)
    shifted = jnp.where(member > 0, value - anchor[:, None], 0)
    size = -shifted.min(axis=1)
    share = shifted / jnp.where(size > 0, size, 1)[:, None]
    mean = share.sum(axis=1) / count
    variance = jnp.sum(member * (share - mean[:, None]) ** 2, axis=1) / count
    return anchor + size * mean, size * jnp.sqrt(variance)


@jax.jit
def level_offsets(data: Data) -> Float[Array, " levels"]:
    """What to add to each level's values so that all are counted from one origin: the best-sampled level's."""
    return data.origin - data.origin[jnp.argmax(data.membership.sum(axis=1))]


def _constant_unit(data: Data) -> Array:
    """The unit of values that are all equal: their size, or 1."""
    size = jnp.max(jnp.where(data.mask, jnp.abs(data.y + data.origin[data.level]), 0))
    return jnp.where(size > 0, size, 1)


def pooled_scaling(data: Data) -> Scaling:
    """One mean and one unit for all levels."""
    offsets = level_offsets(data)
    (mean,), (spread,) = _mean_and_spread((data.y + offsets[data.level])[None], data.mask[None].astype(data.y.dtype))
    return Scaling(mean - offsets, jnp.where(spread > 0, spread, _constant_unit(data)), jnp.ones_like(offsets))


def _compared(data: Data, member: Float[Array, "levels n"], best: Array) -> tuple[Array, Array]:
    """The rows to compare with level `best`, and the nearest row of that level to each. A long buffer is thinned."""
    among = member[best] > 0
    if not _rows.is_long(data.x):
        return member, _rows.nearest(data.x, data.x, among)
    stride = jnp.maximum(jnp.ceil(member.sum(axis=1, keepdims=True) / _MOST_COMPARED), 1)
    member *= among[None] | ((jnp.cumsum(member, axis=1) - 1) % stride == 0)
    found = _rows.for_marked(lambda rows: _rows.nearest(data.x[rows], data.x, among), member.any(axis=0) & ~among)
    return member, jnp.where(among, jnp.arange(len(among)), found)


@jax.jit
def level_scaling(data: Data, ratio: Float[Array, " levels"] | None = None) -> Scaling:
    """Choose each level's centre and unit. A given `ratio` is kept, so that fitted parameters keep their meaning.

    Two or three costly values say little about their level's mean and spread. So each level is compared with the
    best-sampled level at the nearest points, and shares its unit unless the spreads there clearly differ.
    """
    member = data.membership
    count = member.sum(axis=1)
    values = jnp.broadcast_to(data.y[None], member.shape)
    best = jnp.argmax(count)
    member, nearest = _compared(data, member, best)
    mean, spread = _mean_and_spread(jnp.concatenate([values, values[:, nearest]]), jnp.concatenate([member, member]))
    own, near = slice(0, data.levels), slice(data.levels, None)
    widest = spread[own].max()
    base = jnp.where(spread[best] > 0, spread[best], jnp.where(widest > 0, widest, _constant_unit(data)))
    if ratio is None:
        local = jnp.where(spread[near] > 0, spread[near], base)
        gap = jnp.where(spread[own] > 0, jnp.log(spread[own]) - jnp.log(local), 0)
        ratio = jnp.exp(gap * -jnp.expm1(-(gap**2) * (count - 1) / 9))
    centre = jnp.where(count > 0, mean[own] - ratio * (mean[near] - mean[best]), mean[best] - level_offsets(data))
    if data.rungs is not None:  # values may lie between the rungs of a range, so one map must serve them all
        centre = jnp.where(data.continuous, mean[best] - level_offsets(data), centre)
        ratio = jnp.where(data.continuous, 1, ratio)
    return Scaling(centre, base, ratio)


def warped(data: Data, transform: Transform) -> Data:
    """The data in the model's unit. Known noise is scaled by the slope at its row, or by its level's typical slope."""
    z, slope = jax.jvp(lambda y: transform.warp(y, data.level), (data.y,), (jnp.ones_like(data.y),))
    member = data.membership
    weight = jnp.where(member.any(axis=1, keepdims=True), member, data.mask[None])
    typical = jnp.exp(weight @ jnp.where(data.mask, jnp.log(slope), 0) / jnp.maximum(weight.sum(axis=1), 1))
    return data.replace(
        y=jnp.where(data.mask, z, 0),
        noise=data.noise * typical,
        row_noise=jnp.where(data.mask, data.known_noise * slope, jnp.nan),
        origin=jnp.zeros_like(data.origin),
        standardized=True,
    )
