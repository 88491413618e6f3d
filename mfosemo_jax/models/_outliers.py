"""Telling penalty values and isolated wrong results from true ones."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfosemo_jax._arrays import reduced, running_count, take, where
from mfosemo_jax._part import part
from mfosemo_jax.models import _rows
from mfosemo_jax.models._data import Data, by_level
from mfosemo_jax.models._protocols import Transform
from mfosemo_jax.models._scaling import level_offsets

_LEAST_INNER = 3  # distinct values that a gap is measured against
NEARBY = 5e-3  # designs within this share of each input's range are one design, tried twice


class Verdict(NamedTuple):
    """The values to leave out, and those among them that look too good and have not been tried again."""

    suspect: Bool[Array, " n"]
    unverified: Bool[Array, " n"]


@part()
class OutlierScreen:
    """Suspects a value that lies beyond a gap in its fidelity's values, and far from what the other values predict.

    Such a value is believed after all if its nearest neighbour at its own fidelity or at another departs in the same
    way, if it is the poor end of a trend, or if it is a poor value that is still within the reference. A marker is
    never believed: a value that comes back exactly at another design, or one that is poor beyond all proportion.

    Attributes:
        gap: The least gap, as a share of the range of the values before it.
        distance: The least error of the prediction, in ranges of the other values. Few values understate their
            range, so with n of them this is multiplied by 100^(1/(n − 2)).
        deviations: The least error after the warp, in standard deviations of the other values.
        repeated_poor: A repeated poor value is a marker once it lies this many ranges out.
        repeated_good: The same for a repeated good value, such as −999.
        astronomical: Any poor value is a marker once it lies this many ranges out, and is this many times as large.
        crowd: Where more than this share of the distinct values, and more than two, lie beyond a gap, they are taken
            for a second kind of design and not for mistakes.
    """

    gap: float = 1.0
    distance: float = 1.5
    deviations: float = 3.0
    repeated_poor: float = 5.0
    repeated_good: float = 50.0
    astronomical: float = 1e3
    crowd: float = 0.1

    _reuses_posterior = True  # it asks for one prediction, by the values that are no candidates

    def _ranges_out(
        self, values: Float[Array, "sets n"], member: Bool[Array, "sets n"], sizes: Array
    ) -> tuple[Array, Array]:
        """For values beyond a gap, how many inner ranges out they lie, with a sign; and each set's distinct values."""
        signed = np.array([1, -1], values.dtype)[:, None, None] * values[None]
        ordered = jax.lax.sort(where(member[None], signed, jnp.inf), is_stable=False)
        held, ordered = ordered < jnp.inf, where(ordered < jnp.inf, ordered, 0)
        before = jnp.concatenate([ordered[:, :, :1], ordered[:, :, :-1]], axis=2)
        rises = held & (ordered > before)
        rank = running_count(rises).astype(values.dtype)
        distinct = rank[:, :, -1:] + 1
        # The range starts an eighth of the way up, out of the way of outliers on the other side.
        early = held & (8 * rank <= distinct + 3)
        start, some = reduced(2, maxima=[where(early, ordered, -jnp.inf), early])
        start = where(some, start, 0)[:, :, None]
        gaps = (
            rises & (rank >= jnp.maximum(_LEAST_INNER, distinct / 2)) & (ordered - before > self.gap * (before - start))
        )
        isolating = gaps & (distinct - rank <= jnp.maximum(2, self.crowd * distinct))
        edges = reduced(2, minima=[where(gaps, before, jnp.inf), where(isolating, before, jnp.inf)])
        edge, far_edge = edges[1][:, :, None], edges[0][:, :, None]
        beyond = member[None] & (signed > far_edge)
        inner = member & ~beyond[0] & ~beyond[1]
        inner_size = reduced(1, maxima=[where(inner, sizes[None], 0), inner])[0][:, None]
        huge = beyond & (signed - start > self.astronomical * (far_edge - start))
        huge &= (sizes[None] > self.astronomical * inner_size)[None]
        out = where(member[None] & (signed > edge), (signed - start) / (edge - start), 0)
        out = where(huge, jnp.inf, jnp.minimum(out, self.astronomical))
        return out[0] - out[1], distinct[0, :, 0]

    def candidates(self, data: Data) -> Float[Array, " n"]:
        """How many ranges above or below the others each value lies, or 0 if no gap sets it apart.

        An astronomical value lies infinitely far.
        """
        member, pooled = data.membership, data.y + by_level(level_offsets(data), data.level)
        values = where((np.arange(data.levels + 1) < data.levels)[:, None], data.y[None], pooled[None])
        sizes = jnp.abs(data.y + by_level(data.origin, data.level))
        out, distinct = self._ranges_out(values, jnp.concatenate([member > 0, data.mask[None]]), sizes)
        # A level with few values is held against all, unless the whole of it lies elsewhere, as in another unit.
        outside = out[-1] != 0
        comparable = (by_level(member @ (~outside).astype(member.dtype), data.level) > 0) | _shared(
            data, pooled, outside
        )
        has_many = by_level(distinct[:-1], data.level) > _LEAST_INNER
        return where(has_many, sum(out[1:-1], out[0]), where(comparable, out[-1], 0))

    def __call__(
        self,
        data: Data,
        candidates: Float[Array, " n"],
        predict: Callable[[Data], tuple[Transform, Array]],
        objective: Bool[Array, ""],
        wanted: Bool[Array, " n"],
    ) -> Verdict:
        """Judge the `candidates`.

        Args:
            predict: Given the data without the candidates, returns their transform, and every row's prediction from
                them in the model's unit.
            objective: Larger is better. A constraint has no good side.
            wanted: The values that lie within a reference or bounds that the user gave.
        """
        others = data.mask & (candidates == 0)
        transform, predicted = predict(data.replace(mask=others))
        value = transform.warp(data.y, data.level)
        count, *ends = reduced(
            0, sums=[others], minima=[where(others, value, jnp.inf)], maxima=[where(others, value, -jnp.inf)]
        )
        z = where(count > 0, jnp.stack(jnp.broadcast_arrays(predicted, *ends)), 0)
        expected, low, high = transform.unwarp(z, data.level[None])
        least = self.distance * 100 ** (1 / jnp.maximum(count - 2, 1).astype(value.dtype)) * (high - low)
        side, size = jnp.sign(candidates), jnp.abs(candidates)
        error, good = where(data.mask, value - predicted, 0), objective & (candidates > 0)
        trend = ~good & (side * predicted > 1)
        repeated = _repeated(data) & (size > where(good, self.repeated_good, self.repeated_poor))
        marker = repeated | (~good & (size == jnp.inf))
        far = (side * (data.y - expected) > least) & (side * error > self.deviations)

        peers = functools.partial(_peers, data, side, error)
        supported, tried = _rows.for_marked(peers, far & ~marker) if _rows.is_long(value) else peers(...)
        suspect = far & (marker | ~(supported | trend)) & (good | ~wanted)
        return Verdict(suspect, suspect & good & ~marker & ~tried)


def _shared(data: Data, value: Float[Array, " n"], among: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """Whether one of the marked rows, at another level, has the same value."""
    if _rows.is_long(value):
        other = data.level[None] != np.arange(data.levels, dtype=np.int32)[:, None]
        totals = _rows.class_totals(where(among[None], data.membership, 0), _rows.classes(value[:, None]))
        return jnp.any(other & (totals > 0), axis=0)
    elsewhere = among[None] & (data.level[:, None] != data.level[None])
    return jnp.any(elsewhere & (value[:, None] == value[None]), axis=1)


def _repeated(data: Data) -> Bool[Array, " n"]:
    """Whether each value comes back exactly at another design."""
    value = data.y + by_level(data.origin, data.level)
    if _rows.is_long(value):
        number = _rows.classes(where(data.mask, value, jnp.finfo(value.dtype).max)[:, None])
        last = jnp.zeros_like(number).at[number].max(jnp.arange(len(number), dtype=number.dtype))[number]
        return _rows.class_totals(jnp.any(data.x != data.x[last], axis=1)[None].astype(value.dtype), number)[0] > 0
    apart = jnp.any(data.x[:, None] != data.x[None], axis=2)
    return jnp.any((value[:, None] == value[None]) & data.mask[None] & apart, axis=1)


def _peers(data: Data, side: Array, error: Array, rows: Any) -> tuple[Array, Array]:
    """For these rows: whether a nearest neighbour departs in the same way, and whether any was tried nearby."""
    distances, position = jnp.max(jnp.abs(data.x[rows][:, None] - data.x[None]), axis=2), jnp.arange(len(data.x))
    same_level = data.level[rows][:, None] == data.level[None]
    peers = data.mask[None] & same_level & (position[rows][:, None] != position[None])
    attempted = peers if data.pending is None else peers | (data.pending[None] & same_level)
    # Another fidelity bears a value out too, unless it returns the very same number, as a penalty would.
    value = data.y + by_level(data.origin, data.level)
    witnesses = jnp.stack([peers, data.mask[None] & ~same_level & (value[rows][:, None] != value[None])])
    apart = where(witnesses, distances[None], jnp.inf)
    tries = jnp.broadcast_to((attempted & (distances < NEARBY))[None], apart.shape)
    some, tried = reduced(2, maxima=[witnesses, tries])
    departure = take(error, jnp.argmin(apart, axis=2))
    alike = some & (side[rows][None] * (departure - error[rows][None] / 3) > 0)
    return alike[0] | alike[1], tried[0]
