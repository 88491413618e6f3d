"""The family of curves from which a warp is chosen: straight, logarithmic, or logarithmic towards one side."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax._arrays import clip, reduced, where
from mfosemo_jax.models._data import Data, by_level
from mfosemo_jax.models._scaling import level_offsets

# Values of one sign whose sizes differ by more than this are taken never to cross zero.
_DECADES = 100.0
_LARGEST_EXPONENT = 60.0


class Shape(NamedTuple):
    """A curve for each level, described without units.

    Attributes:
        side: +1 compresses large values, −1 small ones, and 0 neither.
        width: Where the curve bends, in typical distances from the values' other end. 0 is the plain logarithm.
        shared: All levels have one curve, placed by all their values together.
        signs: Whether the values may be taken to be always positive, and always negative.
    """

    side: Float[Array, " levels"]
    width: Float[Array, " levels"]
    shared: Bool[Array, ""]
    signs: Bool[Array, " 2"]


class Curve(NamedTuple):
    """With u = side × (y − edge), the value side × ln(1 + ku)/k where k is `bend` for u ≥ 0, and `floor` below.

    So the curve has a slope of 1 at the edge, is straight where k = 0, and its inverse never passes u = −1/floor.
    """

    side: Float[Array, " levels"]
    edge: Float[Array, " levels"]
    bend: Float[Array, " levels"]
    floor: Float[Array, " levels"]

    def _at(self, level: ArrayLike) -> Array:
        """The fields at each value's level, and the rate: a bent curve counts in logarithms, whatever its edge."""
        return by_level(jnp.stack([*self, where(self.bend > 0, self.bend, 1)]), level)

    def with_slope(self, y: Array, level: ArrayLike) -> tuple[Array, Array]:
        """`warp`, and its derivative."""
        side, edge, bend, floor, rate = self._at(level)
        u = side * (y - edge)
        k = where(u >= 0, bend, floor)
        bent = clip(k * u, -1 + jnp.finfo(u.dtype).eps, jnp.finfo(u.dtype).max)
        return side * rate * where(k > 0, jnp.log1p(bent) / where(k > 0, k, 1), u), rate / (1 + bent)

    def warp(self, y: Array, level: ArrayLike) -> Array:
        return self.with_slope(y, level)[0]

    def unwarp(self, w: Array, level: ArrayLike) -> Array:
        side, edge, bend, floor, rate = self._at(level)
        v = side * w / rate
        k = where(v >= 0, bend, floor)
        # It stops a few roundings short of the floor, which could otherwise take it to zero or past it.
        exponent = clip(k * v, math.log(8 * jnp.finfo(v.dtype).eps), _LARGEST_EXPONENT)
        return edge + side * where(k > 0, jnp.expm1(exponent) / where(k > 0, k, 1), v)

    def applied(self, data: Data) -> tuple[Data, Float[Array, " n"]]:
        """The data along the curve, and its slope at each row. Only a straight one leaves their origin a meaning."""
        y, slope = self.with_slope(data.y, data.level)
        origin = where(jnp.max(self.bend + self.floor) == 0, data.origin, 0)
        return data.replace(y=where(data.mask, y, 0), origin=origin), slope


class Extent(NamedTuple):
    """Where values lie: each level's `own`, and all of them `pooled`, counted from that level's origin.

    The rows are the lower end, the upper, and for each the geometric mean of the other values' distances from it.
    """

    own: Float[Array, "4 levels"]
    pooled: Float[Array, "4 levels"]
    origin: Float[Array, " levels"]


@jax.jit
def extent(data: Data) -> Extent:
    """What curves are placed by. A level without values of its own goes by all of them."""
    offsets, own, has_own = level_offsets(data), data.membership > 0, data.counts > 0
    member = jnp.concatenate([own, data.mask[None]])
    is_pooled = (np.arange(data.levels + 1) == data.levels)[:, None]
    values = data.y[None] + where(is_pooled, by_level(offsets, data.level)[None], 0)
    least, most = reduced(1, minima=[where(member, values, jnp.inf)], maxima=[where(member, values, -jnp.inf)])
    ends = where((least <= most)[None], jnp.stack([least, most]), 0)
    distance = where(member[None], jnp.abs(values[None] - ends[:, :, None]), 0)
    count, logs = reduced(2, sums=[distance > 0, jnp.log(where(distance > 0, distance, 1))])
    typical = where(count > 0, jnp.exp(logs / jnp.maximum(count, 1).astype(logs.dtype)), 0)
    if data.rungs is not None:  # so do the rungs of a range
        has_own &= jnp.logical_not(data.continuous)
    tables = jnp.concatenate([ends, typical])
    pooled = tables[:, -1:] - np.array([[1], [1], [0], [0]], tables.dtype) * offsets[None]
    return Extent(where(has_own[None], tables[:, :-1], pooled), pooled, data.origin)


@jax.jit
def place(shape: Shape, values: Extent) -> tuple[Curve, Bool[Array, ""]]:
    """The curve of this shape for these values, and whether they allow it. Where they do not, it is straight."""
    low, high, above, below = where(shape.shared, values.pooled, values.own)
    least, most = low + values.origin, high + values.origin
    sign = ((least > 0) & shape.signs[0]).astype(low.dtype) - ((most < 0) & shape.signs[1]).astype(low.dtype)
    nearest, furthest = where(sign > 0, least, -most), where(sign > 0, most, -least)
    decades = (sign != 0) & (furthest > _DECADES * nearest)

    logarithm = (shape.side != 0) & (shape.width == 0)
    side = where(logarithm | (shape.side == 0), sign, shape.side)
    scale = where(logarithm, nearest, shape.width * where(side > 0, above, below))
    bent = (shape.side != 0) & (side != 0) & (scale > 0) & ~(decades & (side != sign))
    side, floored = where(bent, side, where(decades, sign, 1)), decades | (bent & logarithm)
    curve = Curve(
        side=side,
        edge=where(bent | floored, where(side > 0, low, high), 0),
        bend=where(bent, 1 / scale, 0),
        floor=where(floored, 1 / nearest, 0),
    )
    return curve, jnp.all(bent | (shape.side == 0))
