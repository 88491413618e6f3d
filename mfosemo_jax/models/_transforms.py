"""What prepares an output's values for the model: a warp, which has an inverse, and a screen for wrong values."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax._arrays import clip, precise, reduced, running_count, some, take, total, where
from mfosemo_jax._part import part
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._prior import squared_distances

_DECADES = 100.0  # values of one sign whose sizes differ by more than this are taken never to cross zero
_MOST_COMPARED = 256  # of the rows, to compare the levels' units
NEARBY = 5e-3  # designs that lie this near in the unit cube are one design, tried twice
_SAME = 1e-6
_LEAST_INNER = 3  # distinct values that a gap is measured against
_MOST_JUDGED = 256  # of the values beyond a gap, whose neighbours are looked at


class WarpSettings(NamedTuple):
    """What the problem says of one output's values.

    Attributes:
        poor: The side, +1 or −1, on which the values of no interest lie.
        learned, logarithm: Its `warp=` is `"auto"`, or is `"log"`.
        signs: Whether values of interest may all be positive, and all negative.
        own_unit: The levels that may have a unit of their own. The rungs of a range have none.
    """

    poor: Float[Array, ""]
    learned: Bool[Array, ""]
    logarithm: Bool[Array, ""]
    signs: Bool[Array, " 2"]
    own_unit: Bool[Array, " levels"]


class Frame(NamedTuple):
    """A line u = slope y + shift for each level, which takes the values of all to a scale from 0 to `most`.

    Three quarters of them lie below 1. The values y are counted from their level's `origin`.

    Attributes:
        side: +1 if u grows with the values, and −1 if it falls.
        zero: How far below u = 0 the value zero lies, if all values have one sign, and otherwise infinity.
        floored: The values are never predicted to pass that.
    """

    origin: Float[Array, " levels"]
    slope: Float[Array, " levels"]
    shift: Float[Array, " levels"]
    most: Float[Array, ""]
    side: Float[Array, ""]
    zero: Float[Array, ""]
    floored: Bool[Array, ""]

    def __call__(self, y: ArrayLike, level: ArrayLike) -> Array:
        return take(self.slope, level) * y + take(self.shift, level)


class Warp(NamedTuple):
    """A frame, then Box and Cox's ((1 + u/offset)^power − 1)/power, and then standardisation.

    Beyond the values at either end the curve goes on straight, so that it has an inverse everywhere.
    """

    frame: Frame
    power: Float[Array, ""]
    offset: Float[Array, ""]
    scale: Float[Array, ""]  # the model's value is `scale` times the curve, plus `shift`
    shift: Float[Array, ""]
    doubt: Any  # the noise of doubtful values, if there can be any

    def _curve(self, v: Array) -> tuple[Array, Array]:
        """The curve and the logarithm of its slope, for v = u/offset within the values."""
        raised = self.power * (logarithm := jnp.log1p(v))
        return jnp.expm1(raised) / self.power, raised - logarithm

    def _at_rows(self, data: Data) -> tuple[Array, Array]:
        return self._curve(where(data.mask, jnp.maximum(self.frame(data.y, data.level), 0), 0) / self.offset)

    def _standardized(self, data: Data, curve: Array, log_slope: Array) -> Data:
        """Known noise is scaled by the slope at its row."""
        noise = data.known_noise * jnp.abs(take(self.frame.slope, data.level))
        noise *= jnp.exp(log_slope) * (self.frame.side * self.scale / self.offset)
        return data.replace(
            y=where(data.mask, self.scale * curve + self.shift, 0),
            row_noise=noise if data.doubtful is None else noise + where(data.doubtful, self.doubt, 0),
            standardized=True,
        )

    def applied(self, data: Data) -> Data:
        """The data in the model's unit. The known noise of a new value is scaled by the typical slope."""
        curve, log_slope = self._at_rows(data)
        count, slopes = reduced(0, sums=[data.mask, log_slope])
        typical = slopes / jnp.maximum(count, 1).astype(slopes.dtype)
        noise = data.noise * jnp.abs(self.frame.slope * (jnp.exp(typical) * self.scale / self.offset))
        return self._standardized(data, curve, where(data.mask, log_slope, typical)).replace(noise=noise)

    def warp(self, y: ArrayLike, level: ArrayLike) -> Array:
        """Values that are counted from their level's origin, in the model's unit."""
        v = self.frame(y, level) / self.offset
        curve, log_slope = self._curve(within := clip(v, 0, self.frame.most / self.offset))
        return self.scale * (curve + (v - within) * jnp.exp(log_slope)) + self.shift

    def unwarp(self, z: Array, level: ArrayLike, *, floored: bool = False) -> Array:
        """The inverse of `warp`. If it is `floored`, values that span decades only approach zero."""
        frame, curve = self.frame, (z - self.shift) / self.scale
        within = clip(curve, 0, self._curve(frame.most / self.offset)[0])
        logarithm = (raised := jnp.log1p(jnp.maximum(self.power * within, 1e-7 - 1))) / self.power
        u = self.offset * (jnp.expm1(logarithm) + (curve - within) * jnp.exp(logarithm - raised))
        slope, shift = take(frame.slope, level), take(frame.shift, level)
        if floored:  # it stops a few roundings short, which could otherwise take it to zero or past it
            room = slope * take(frame.origin, level) - shift
            room, applies = where(room > 0, room, 1), frame.floored & (room > 0) & (u < 0)
            u = where(applies, room * jnp.expm1(clip(u / room, math.log(64 * jnp.finfo(u.dtype).eps), 0)), u)
        return (u - shift) / slope


@part()
class BoxCox:
    """Box and Cox's family of curves, which runs from a straight line to a logarithm and beyond.

    Its power and its offset are parameters of the fit, like the model's own. So is the noise of doubtful values.

    Attributes:
        learned: Otherwise the values are only standardised, with one mean and one unit for all levels, as in the paper.
        power: The most probable power.
        odd: A level gets a unit of its own if, beside the nearest values of the best-sampled level, its spread is
            e^odd times as large or as small. It gets an origin of its own if it lies so many spreads away.
    """

    learned: bool = True
    power: float = 0.5
    odd: float = 3.0

    PARAMETERS = 3

    @precise
    def frame(self, data: Data, origin: Float[Array, " levels"], settings: WarpSettings) -> Frame:
        """The frame of values that are counted from their level's `origin`."""
        counts = total(data.membership)
        base, count = jnp.argmax(counts[: data.levels - data.hints]).astype(jnp.int32), counts.sum(dtype=jnp.int32)
        origin = where(counts > 0, origin, common := take(origin, base))
        ratio, shift = jnp.ones_like(origin), origin - common
        if self.learned and data.levels > 1:
            ratio, shift = self._aligned(data.thinned(_MOST_COMPARED), base, origin, settings.own_unit)
        ordered = jnp.sort(where(data.mask, take(ratio, data.level) * data.y + take(shift, data.level), jnp.inf))
        places = (np.array([0, 1, 3, 4], np.int32) * (count - 1) + np.array([0, 3, 0, 0], np.int32)) >> 2
        least, lower, upper, most = where(count > 0, take(ordered, places), 0)

        positive, negative = settings.signs[0] & (least + common > 0), settings.signs[1] & (most + common < 0)
        nearest = where(positive, least + common, -most - common)
        furthest = where(positive, most + common, -least - common)
        floored = (positive | negative) & (settings.logarithm | (settings.learned & (furthest > _DECADES * nearest)))
        side = where(floored, where(positive, 1.0, -1.0), settings.poor)
        edge, typical = where(side > 0, least, most), where(side > 0, upper - least, most - lower)
        unit = where(most > least, jnp.maximum(typical, 1e-4 * (most - least)), jnp.abs(least + common))
        unit = where(unit > 0, unit, 1)
        zero = where(where(side > 0, positive, negative), nearest / unit, jnp.inf)
        return Frame(
            origin, side * ratio / unit, side * (shift - edge) / unit, (most - least) / unit, side, zero, floored
        )

    def _aligned(self, data: Data, base: Array, origin: Array, own_unit: Array) -> tuple[Array, Array]:
        """Each level's factor and shift. A few costly values say little alone, so they are held to their neighbours.

        Values of one sign that span decades are left alone, since their logarithm turns any factor into a shift.
        """
        shift, whole = origin - take(origin, base), data.y + take(origin, data.level)
        count = total(member := data.membership).astype(data.y.dtype)
        nearest = jnp.argmin(where(take(member, base), squared_distances(data.x, data.x), jnp.inf), axis=1)
        sizes = where(take(member, base), jnp.abs(whole), np.array([[np.inf], [0]], whole.dtype))
        signs = [data.mask & (whole >= 0), data.mask & (whole <= 0)]
        least, most, size, above, below = reduced(
            0, minima=[sizes[0]], maxima=[sizes[1], jnp.abs(data.y) + 1e-30, *signs]
        )
        both = where(member, jnp.stack([data.y, take(data.y, nearest)])[:, None] / size, 0)  # or squares might overflow
        means = total(both) / jnp.maximum(count, 1)
        squares = total(where(member, both - means[..., None], 0) ** 2) / jnp.maximum(count, 1)
        (mean, near_mean), (spread, near_spread) = size * means, size * jnp.sqrt(squares)

        own_unit &= (above & below) | (most <= _DECADES * least)
        varied = (spread > 0) & (near_spread > 0)
        ratio = where(varied, near_spread, 1) / where(varied, spread, 1)
        scaled = own_unit & (jnp.abs(jnp.log(ratio)) > self.odd)
        moved = own_unit & (count > 0) & (jnp.abs(mean + shift - near_mean) > self.odd * take(spread, base))
        ratio = where(scaled, ratio, 1)
        return ratio, where(scaled | moved, near_mean - ratio * mean, shift)

    def __call__(
        self, scores: Float[Array, " 3"], frame: Frame, data: Data, settings: WarpSettings
    ) -> tuple[Warp, Data, Array]:
        """The warp for some standard normal scores, the data in the model's unit, and the log Jacobian of that."""
        learned, logarithm = settings.learned & self.learned, settings.logarithm & frame.floored
        power, offset = clip(scores[:2], np.array([-2.9, -4]), np.array([2.9, 2]))
        power = where(learned, self.power + 0.7 * power, 1 - logarithm.astype(power.dtype))
        offset = jnp.exp(0.7 * jnp.sinh(offset) - 0.2) + jnp.minimum(frame.zero, 0.01)
        offset = where(learned, offset, where(logarithm, frame.zero, 1.0))
        doubt = 0.01 * jnp.exp(2.5 * scores[2]) if data.doubtful is not None else None
        warp = Warp(frame, where(jnp.abs(power) < 1e-5, 1e-5, power), offset, power, power, doubt)

        (curve, log_slope), count = warp._at_rows(data), jnp.maximum(total(data.mask), 1).astype(power.dtype)
        mean, slopes = jnp.stack([curve, log_slope]) @ (weight := data.mask.astype(power.dtype) / count)
        inverse = jax.lax.rsqrt(where(frame.most > 0, (curve - mean) ** 2 @ weight, 1))
        warp = warp._replace(scale=(scale := frame.side * inverse), shift=-scale * mean)
        return warp, warp._standardized(data, curve, log_slope), count * (slopes + jnp.log(inverse / offset))


@part()
class OutlierScreen:
    """Suspects a value that a wide gap parts from the other values of its fidelity.

    Such a value is believed after all if its nearest neighbour, at its own fidelity or at another, lies beyond a gap on
    the same side with another value, or if it is poor but still within the reference.

    Attributes:
        width: The least gap, in ranges of the values before it. It is multiplied by their skew, which is that range
            over the lower half's, and by 100^(1/(n − 1)), since n values understate their range.
        crowd: Where more than this share of the distinct values, and more than two, lie beyond a gap, they are taken
            for a second kind of design and not for mistakes.
        astronomical: Unless the gap is this many times as wide as it must be. Then no neighbour saves a poor value.
    """

    width: float = 1.5
    crowd: float = 0.1
    astronomical: float = 1e3

    def _edges(self, values: Float[Array, " n"], member: Bool[Array, "sets n"]) -> tuple[Array, ...]:
        """For the values and their negatives, each set's last before a gap and before an astronomical one; its size."""
        ordered = jax.lax.sort(where(member, values, jnp.inf), is_stable=False)
        ordered = jnp.stack([ordered, -ordered[:, ::-1]])
        held, ordered = jnp.isfinite(ordered), where(jnp.isfinite(ordered), ordered, 0)
        before, step = ordered[..., :-1], ordered[..., 1:] - ordered[..., :-1]
        rises = held[..., :-1] & held[..., 1:] & (step > 0)
        inner = running_count(rises).astype(values.dtype)
        distinct = inner[..., -1:] + 1

        # The range starts an eighth of the way up, out of the way of outliers on the other side.
        marks = (where(rises & (inner <= rank), before, -jnp.inf) for rank in (distinct / 8 + 1.4, distinct / 2 + 0.5))
        start, middle = (where(mark > -jnp.inf, mark, 0)[..., None] for mark in reduced(2, maxima=list(marks)))
        skew = jnp.maximum((before - start) / where(middle > start, middle - start, jnp.inf), 2)
        least = self.width * skew * 100 ** (1 / jnp.maximum(inner - 1, 1)) * (before - start)
        gaps = rises & (inner >= _LEAST_INNER) & (before > start) & (step > least) & (2 * inner >= distinct)
        vast = gaps & (step > self.astronomical * least)
        gaps = vast | (gaps & (distinct - inner <= jnp.maximum(2, self.crowd * distinct)))
        return *reduced(2, minima=[where(each, before, jnp.inf) for each in (gaps, vast)]), distinct[0, :, 0]

    def __call__(
        self, data: Data, objective: Bool[Array, ""], wanted: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Bool[Array, " n"]]:
        """The suspect values, and those among them that look too good and have not been tried again.

        Args:
            objective: Larger is better. A constraint has no good side.
            wanted: The values that lie within a reference or bounds that the user gave.
        """
        member, signed = data.membership, jnp.stack([data.y, -data.y])
        *edges, distinct = self._edges(data.y, jnp.concatenate([member, data.mask[None]]))

        # A level with few values is held against all, unless the whole of it lies elsewhere, as in another unit.
        among_all = member & jnp.all(signed <= edges[0][:, -1:], axis=0)
        pooled = (distinct[:-1] <= 2 * _LEAST_INNER) & some(among_all)
        against = take(where(pooled, data.levels, np.arange(data.levels, dtype=np.int32)), data.level)
        (high, low), vast = (data.mask & (signed > take(each, against, axis=1)) for each in edges)
        side, good = high.astype(jnp.int32) - low.astype(jnp.int32), high & objective

        judged = jax.lax.top_k((high | low).astype(data.y.dtype), min(len(side) // 8 + 1, _MOST_JUDGED))[1]
        supported, untried = (jnp.zeros_like(high).at[judged].set(each) for each in _neighbours(data, side, judged))
        suspect = where(good, ~supported, (high | low) & ~wanted & (vast.any(axis=0) | ~supported))
        return suspect, suspect & good & untried


def _neighbours(data: Data, side: Array, rows: Array) -> tuple[Array, Array]:
    """For these rows: whether a nearest neighbour bears the value out, and whether it is unique and was tried once."""
    own, others = data.rows(rows), rows[:, None] != np.arange(len(side), dtype=np.int32)
    squares, fellows = squared_distances(own.x, data.x), own.level[:, None] == data.level
    # A value that comes back exactly at another design is a marker, such as −999.
    marker, tried = reduced(
        1,
        maxima=[
            data.mask & (own.y[:, None] == data.y) & (squares > _SAME**2),
            (data.mask | data.pending) & others & fellows & (squares <= NEARBY**2),
        ],
    )
    witnesses = jnp.stack([fellows & others, ~fellows & (own.y[:, None] != data.y)]) & data.mask
    nearest = jnp.argmin(where(witnesses, squares, jnp.inf), axis=2)
    alike = (take(side, nearest) == take(side, rows)) & some(witnesses)
    return alike.any(axis=0) & ~marker, ~tried & ~marker


def fillers(y: Float[Array, " n"], infeasible: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """The values of an objective that come back exactly where a constraint is broken: the solver left them unset."""
    ordered = jnp.append(jnp.sort(where(infeasible, y, jnp.inf)), jnp.inf)
    second = take(ordered, jnp.searchsorted(ordered, y, method="compare_all" if len(y) <= 512 else "sort") + 1)
    return infeasible & (second == y)
