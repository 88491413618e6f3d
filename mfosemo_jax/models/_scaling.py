"""Standardisation of one output, whose fidelities may be biased or in different units."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax._arrays import reduced, take, where
from mfosemo_jax.models import _rows
from mfosemo_jax.models._data import Data, by_level
from mfosemo_jax.models._protocols import Transform

_MOST_COMPARED = 256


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


def _mean_and_spread(
    value: Float[Array, "#sets n"], member: Float[Array, "sets n"], count: Array
) -> tuple[Array, Array]:
    """Means and standard deviations of the marked values: exactly 0 for a constant, and safe from overflow."""
    marked, weight = member > 0, member * (1 / jnp.maximum(count, 1))[:, None]
    value = where(marked, value, 0)
    rough, low, high = reduced(
        1,
        sums=[weight * value],
        minima=[where(marked, value, jnp.inf)],
        maxima=[where(marked, value, -jnp.inf)],
    )
    rough, size = where(high == low, high, rough), jnp.maximum(high - low, 0)
    share = where(marked, (value - rough[:, None]) / where(size > 0, size, 1)[:, None], 0)
    shift, square = reduced(1, sums=[weight * share, weight * share**2])
    return rough + size * shift, size * jnp.sqrt(jnp.maximum(square - shift**2, 0))


def _best_sampled(data: Data) -> Int[Array, ""]:
    """The level with the most values."""
    return jnp.argmax(data.counts).astype(jnp.int32)


def level_offsets(data: Data) -> Float[Array, " levels"]:
    """What to add to each level's values so that all are counted from one origin: the best-sampled level's."""
    return data.origin - by_level(data.origin, _best_sampled(data))


def _first_positive(*units: Array) -> Array:
    """The first of some units that is not 0, or else 1."""
    return functools.reduce(lambda later, unit: where(unit > 0, unit, later), reversed(units), jnp.ones_like(units[0]))


def pooled_scaling(data: Data) -> Scaling:
    """One mean and one unit for all levels. The unit of values that are all equal is their size."""
    offsets, member = level_offsets(data), data.mask[None].astype(data.y.dtype)
    (mean,), (spread,) = _mean_and_spread((data.y + by_level(offsets, data.level))[None], member, member.sum(axis=1))
    size = jnp.abs(mean + data.origin[0] - offsets[0])
    return Scaling(mean - offsets, _first_positive(spread, size), jnp.ones_like(offsets))


def _compared(data: Data, among: Bool[Array, " n"]) -> tuple[Array, Array, Array]:
    """Each level's rows to compare with those marked, their count, and the nearest marked row to each.

    A long buffer is thinned.
    """
    member = data.membership
    if not _rows.is_long(data.x):
        return member, data.counts, _rows.nearest(data.x, data.x, among)
    stride = jnp.maximum(jnp.ceil(data.counts[:, None] / _MOST_COMPARED), 1)
    member = where(among[None] | ((jnp.cumsum(member, axis=1) - 1) % stride == 0), member, 0)
    found = _rows.for_marked(lambda rows: _rows.nearest(data.x[rows], data.x, among), member.any(axis=0) & ~among)
    return member, member.sum(axis=1), where(among, jnp.arange(len(among)), found)


@jax.jit
def level_scaling(data: Data, ratio: Float[Array, " levels"] | None = None) -> Scaling:
    """Choose each level's centre and unit. A given `ratio` is kept, so that fitted parameters keep their meaning.

    Two or three costly values say little about their level's mean and spread. So each level is compared with the
    best-sampled level at the nearest points, and shares its unit unless the spreads there clearly differ.
    """
    count, best = data.counts, _best_sampled(data)
    member, compared, nearest = _compared(data, data.mask & (data.level == best))
    both = jnp.stack([data.y, take(data.y, nearest)])[:, None]
    (mean, near_mean), (spread, near_spread) = jax.vmap(_mean_and_spread, (0, None, None))(both, member, compared)
    best_mean, best_spread = by_level(mean, best), by_level(spread, best)
    widest, size = reduced(0, maxima=[spread, where(count > 0, jnp.abs(mean + data.origin), 0)])
    base, elsewhere = _first_positive(best_spread, widest, size), best_mean - level_offsets(data)
    if ratio is None:
        gap = where(spread > 0, jnp.log(spread) - jnp.log(where(near_spread > 0, near_spread, base)), 0)
        ratio = jnp.exp(gap * -jnp.expm1(-(gap**2) * (count - 1) / 9))
    centre = where(count > 0, mean - ratio * (near_mean - best_mean), elsewhere)
    if data.rungs is not None:  # values may lie between the rungs of a range, so one map must serve them all
        centre = where(data.continuous, elsewhere, centre)
        ratio = where(data.continuous, 1, ratio)
    return Scaling(centre, base, ratio)


def warped(data: Data, transform: Transform) -> Data:
    """The data in the model's unit. Known noise is scaled by the slope at its row, or by its level's typical slope."""
    z, slope = jax.jvp(lambda y: transform.warp(y, data.level), (data.y,), (jnp.ones_like(data.y),))
    return in_model_units(data, z, slope)


def in_model_units(data: Data, z: Float[Array, " n"], slope: Float[Array, " n"]) -> Data:
    """`warped`, given each row's warped value and the warp's slope there."""
    count, totals = data.counts, data.membership @ jnp.log(where(data.mask, slope, 1))
    overall, rows = reduced(0, sums=[totals, count])
    noise = data.noise * jnp.exp(where(count > 0, totals, overall) / jnp.maximum(where(count > 0, count, rows), 1))
    return data.replace(
        y=where(data.mask, z, 0),
        noise=noise,
        row_noise=where(data.mask, data.known_noise * where(data.mask, slope, 1), by_level(noise, data.level)),
        origin=jnp.zeros_like(data.origin),
        standardized=True,
    )
