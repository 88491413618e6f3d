"""Telling penalty values and isolated wrong results from true ones."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfosemo_jax.models import _rows
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._protocols import Transform
from mfosemo_jax.models._scaling import level_offsets

_LEAST_INNER = 3  # distinct values that a gap is measured against
NEARBY = 5e-3  # designs within this share of each input's range are one design, tried twice


class Verdict(NamedTuple):
    """The values to leave out, and those among them that look too good and have not been tried again."""

    suspect: Bool[Array, " n"]
    unverified: Bool[Array, " n"]


@dataclasses.dataclass(frozen=True)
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

    def _ranges_out(
        self, values: Float[Array, "sets n"], member: Bool[Array, "sets n"], sizes: Array
    ) -> tuple[Array, Array]:
        """For values beyond a gap, how many inner ranges out they lie, with a sign; and each set's distinct values."""
        signed = jnp.stack([values, -values])
        ordered = jnp.sort(jnp.where(member[None], signed, jnp.inf), axis=2)
        before = jnp.concatenate([ordered[:, :, :1], ordered[:, :, :-1]], axis=2)
        rises = (ordered > before) & jnp.isfinite(ordered)
        rank = jnp.cumsum(rises, axis=2)
        distinct = rank[:, :, -1:] + 1
        # The range starts an eighth of the way up, out of the way of outliers on the other side.
        start = jnp.min(jnp.where(rank >= (distinct + 3) // 8, ordered, jnp.inf), axis=2, keepdims=True)
        beyond_half = rank >= jnp.maximum(_LEAST_INNER, distinct / 2)
        gaps = rises & beyond_half & (ordered - before > self.gap * (before - start))
        isolating = gaps & (distinct - rank <= jnp.maximum(2, self.crowd * distinct))
        edge = jnp.min(jnp.where(jnp.stack([gaps, isolating]), before[None], jnp.inf), axis=3, keepdims=True)
        beyond = member[None, None] & (signed[None] > edge)
        far, out = jnp.where(beyond, (signed - start)[None] / (edge - start[None]), 0)
        inner_size = jnp.max(jnp.where(member & (far == 0).all(axis=0), sizes[None], 0), axis=1, keepdims=True)
        huge = (far > self.astronomical) & (sizes[None] > self.astronomical * inner_size)[None]
        out = jnp.where(huge, jnp.inf, jnp.minimum(out, self.astronomical))
        return out[0] - out[1], distinct[0, :, 0]

    def candidates(self, data: Data) -> Float[Array, " n"]:
        """How many ranges above or below the others each value lies, or 0 if no gap sets it apart.

        An astronomical value lies infinitely far.
        """
        own = data.membership > 0
        pooled = data.y + level_offsets(data)[data.level]
        values = jnp.concatenate([jnp.broadcast_to(data.y[None], own.shape), pooled[None]])
        out, distinct = self._ranges_out(
            values, jnp.concatenate([own, data.mask[None]]), jnp.abs(data.y + data.origin[data.level])
        )
        # A level with few values is held against all, unless the whole of it lies elsewhere, as in another unit.
        outside = out[-1] != 0
        comparable = jnp.any(own & ~outside[None], axis=1)[data.level] | _shared(data, pooled, outside)
        return jnp.where(distinct[data.level] > _LEAST_INNER, out[:-1].sum(axis=0), jnp.where(comparable, out[-1], 0))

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
            predict: Given data, returns their transform, and every row's prediction from them in the model's unit.
            objective: Larger is better. A constraint has no good side.
            wanted: The values that lie within a reference or bounds that the user gave.
        """
        others = data.mask & (candidates == 0)
        transform, predicted = predict(data.replace(mask=others))
        value = transform.warp(data.y, data.level)
        ends = [jnp.min(jnp.where(others, value, jnp.inf)), jnp.max(jnp.where(others, value, -jnp.inf))]
        expected, low, high = transform.unwarp(jnp.stack(jnp.broadcast_arrays(predicted, *ends)), data.level[None])
        least = self.distance * 100 ** (1 / jnp.maximum(others.sum() - 2, 1)) * (high - low)
        side, size = jnp.sign(candidates), jnp.abs(candidates)
        error, good = jnp.where(data.mask, value - predicted, 0), objective & (candidates > 0)
        trend = ~good & (side * predicted > 1)
        repeated = _repeated(data) & (size > jnp.where(good, self.repeated_good, self.repeated_poor))
        marker = repeated | (~good & (size == jnp.inf))
        far = (side * (data.y - expected) > least) & (side * error > self.deviations)

        peers = functools.partial(_peers, data, side, error)
        supported, tried = _rows.for_marked(peers, far & ~marker) if _rows.is_long(value) else peers(...)
        suspect = far & (marker | ~(supported | trend)) & (good | ~wanted)
        return Verdict(suspect, suspect & good & ~marker & ~tried)


def _shared(data: Data, value: Float[Array, " n"], among: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """Whether one of the marked rows, at another level, has the same value."""
    if _rows.is_long(value):
        other = data.level[None] != jnp.arange(data.levels)[:, None]
        totals = _rows.class_totals(data.membership * among[None], _rows.classes(value[:, None]))
        return jnp.any(other & (totals > 0), axis=0)
    elsewhere = among[None] & (data.level[:, None] != data.level[None])
    return jnp.any(elsewhere & (value[:, None] == value[None]), axis=1)


def _repeated(data: Data) -> Bool[Array, " n"]:
    """Whether each value comes back exactly at another design."""
    value = data.y + data.origin[data.level]
    if _rows.is_long(value):
        number = _rows.classes(jnp.where(data.mask, value, jnp.nan)[:, None])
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
    value = data.y + data.origin[data.level]
    witnesses = jnp.stack([peers, data.mask[None] & ~same_level & (value[rows][:, None] != value[None])])
    nearest = jnp.argmin(jnp.where(witnesses, distances[None], jnp.inf), axis=2)
    alike = witnesses.any(axis=2) & (side[rows][None] * (error[nearest] - error[rows][None] / 3) > 0)
    return alike.any(axis=0), jnp.any(attempted & (distances < NEARBY), axis=1)
