"""Telling penalties, fillers and isolated wrong results from true values, without a model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfosemo_jax._arrays import reduced, running_count, some, take, where
from mfosemo_jax._part import part
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._kernels import squared_distances

NEARBY = 5e-3  # designs that lie this near in the unit cube are one design, tried twice
_SAME = 1e-6
_LEAST_INNER = 3  # distinct values that a gap is measured against
_MOST_JUDGED = 256  # of the values beyond a gap, whose neighbours are looked at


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
