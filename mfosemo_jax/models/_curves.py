"""The family of curves from which a warp is chosen: straight, logarithmic, or logarithmic towards one side."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax.models._data import Data
from mfosemo_jax.models._scaling import by_level, level_offsets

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
        """The fields at each value's level, and the unit: a bent curve counts in logarithms, whatever its edge."""
        return by_level(jnp.stack([*self, 1 / jnp.where(self.bend > 0, self.bend, 1)]), level)

    @jax.jit
    def warp(self, y: Array, level: ArrayLike) -> Array:
        side, edge, bend, floor, unit = self._at(level)
        u = side * (y - edge)
        k = jnp.where(u >= 0, bend, floor)
        logarithm = jnp.log1p(jnp.clip(k * u, -1 + jnp.finfo(u.dtype).eps, jnp.finfo(u.dtype).max))
        return side / unit * jnp.where(k > 0, logarithm / jnp.where(k > 0, k, 1), u)

    @jax.jit
    def unwarp(self, w: Array, level: ArrayLike) -> Array:
        side, edge, bend, floor, unit = self._at(level)
        v = side * unit * w
        k = jnp.where(v >= 0, bend, floor)
        return edge + side * jnp.where(
            k > 0, jnp.expm1(jnp.minimum(k * v, _LARGEST_EXPONENT)) / jnp.where(k > 0, k, 1), v
        )

    def applied(self, data: Data) -> Data:
        """The data along the curve. Only a straight one leaves their origin a meaning."""
        straight = (self.bend == 0) & (self.floor == 0)
        y = jnp.where(data.mask, self.warp(data.y, data.level), 0)
        return data.replace(y=y, origin=jnp.where(straight.all(), data.origin, 0))


class Extent(NamedTuple):
    """Where values lie: in row 0 each level's own, and in row 1 all of them, counted from that level's origin.

    The first axis of `ends` and `typical` is for the lower end and the upper.
    """

    ends: Float[Array, "2 2 levels"]
    typical: Float[Array, "2 2 levels"]  # the geometric mean of the other values' distances from that end
    origin: Float[Array, " levels"]


@jax.jit
def extent(data: Data) -> Extent:
    """What curves are placed by. A level without values of its own goes by all of them."""
    offsets, own = level_offsets(data), data.membership > 0
    member = jnp.concatenate([own, data.mask[None]])
    values = jnp.concatenate([jnp.broadcast_to(data.y[None], own.shape), (data.y + offsets[data.level])[None]])
    signed = jnp.stack([values, -values])
    least = jnp.min(jnp.where(member[None], signed, jnp.inf), axis=2, keepdims=True)
    beyond = member[None] & (signed > least)
    logs = jnp.sum(jnp.log(jnp.where(beyond, signed - least, 1)), axis=2)
    typical = jnp.where(beyond.any(axis=2), jnp.exp(logs / jnp.maximum(beyond.sum(axis=2), 1)), 0)
    ends = jnp.where(member.any(axis=1)[None], jnp.array([[1], [-1]]) * least[:, :, 0], 0)

    if data.rungs is not None:  # so do the rungs of a range
        own &= jnp.logical_not(data.continuous)

    def both(table: Array, shift: Array) -> Array:
        pooled = table[:, -1:] - shift[None]
        return jnp.stack([jnp.where(own.any(axis=1)[None], table[:, :-1], pooled), pooled], axis=1)

    return Extent(both(ends, offsets), both(typical, 0 * offsets), data.origin)


@jax.jit
def place(shape: Shape, where: Extent) -> tuple[Curve, Bool[Array, ""]]:
    """The curve of this shape for these values, and whether they allow it. Where they do not, it is straight."""
    (low, high), (above, below) = (jnp.where(shape.shared, table[:, 1], table[:, 0]) for table in where[:2])
    least, most = low + where.origin, high + where.origin
    sign = jnp.where((least > 0) & shape.signs[0], 1, jnp.where((most < 0) & shape.signs[1], -1, 0))
    nearest, furthest = jnp.where(sign > 0, least, -most), jnp.where(sign > 0, most, -least)
    decades = (sign != 0) & (furthest > _DECADES * nearest)

    logarithm = (shape.side != 0) & (shape.width == 0)
    side = jnp.where(logarithm | (shape.side == 0), sign, shape.side)
    scale = jnp.where(logarithm, nearest, shape.width * jnp.where(side > 0, above, below))
    bent = (shape.side != 0) & (side != 0) & (scale > 0) & ~(decades & (side != sign))
    side, floored = jnp.where(bent, side, jnp.where(decades, sign, 1)), decades | (bent & logarithm)
    curve = Curve(
        side=side.astype(low.dtype),
        edge=jnp.where(bent | floored, jnp.where(side > 0, low, high), 0),
        bend=jnp.where(bent, 1 / scale, 0),
        floor=jnp.where(floored, 1 / nearest, 0),
    )
    return curve, jnp.all(bent | (shape.side == 0))
