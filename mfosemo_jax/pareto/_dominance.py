"""Dominance, ranks, crowding and hypervolume in JAX.

The first three compare all pairs: for small sets that is several times faster than sorting.
"""

import functools
import math
import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from mfosemo_jax import _meshes
from mfosemo_jax._arrays import in_blocks, reduced, some, where
from mfosemo_jax.pareto._archive import directions

_RAYS = 2**14
_BLOCK = 64  # of points, which bounds the memory of a hypervolume


def _table(y: ArrayLike) -> Array:
    table = jnp.asarray(y)
    if table.ndim != 2 or table.shape[1] == 0:
        raise ValueError(f"y must have shape (points, objectives) with at least one objective, not {table.shape}.")
    return table


def _per_row(name: str, values: ArrayLike, y: Array) -> Array:
    column = jnp.asarray(values)
    if column.shape != y.shape[:1]:
        raise ValueError(f"{name} must have one entry per row of y, shape {y.shape[:1]}, not {column.shape}.")
    return column


def _precedes(values: Array) -> Array:
    """Return whether entry j comes before entry i in a stable sort, at [i, j]."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    return where(index[None] < index[:, None], values[None] <= values[:, None], values[None] < values[:, None])


def compare(y: Real[Array, "n k"], others: Real[Array, "m k"]) -> tuple[Bool[Array, "n m"], Bool[Array, "n m"]]:
    """Return whether row i of `y` is nowhere worse than row j of `others`, and whether it is somewhere better."""
    # A loop over the few objectives fuses into one pass; reducing over an axis of them would not.
    pairs = [(y[:, column, None], others[None, :, column]) for column in range(y.shape[1])]
    nowhere_worse = functools.reduce(operator.and_, (mine <= theirs for mine, theirs in pairs))
    somewhere_better = functools.reduce(operator.or_, (mine < theirs for mine, theirs in pairs))
    return nowhere_worse, somewhere_better


def peel(dominates: Bool[Array, "n n"], members: Bool[Array, " n"], enough: int) -> Int[Array, " n"]:
    """Rank `members` front by front until `enough` are ranked. Every other row gets the next rank."""
    weights = dominates.astype(jnp.float32)

    def remove_front(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rank, remaining, _ = carry
        remaining = where(remaining @ weights > 0, remaining, 0)
        behind = (remaining > 0) | ~members
        ranked, left = reduced(-1, sums=[~behind, remaining > 0])
        return rank + behind.astype(jnp.int32), remaining, (left > 0) & (ranked < enough)

    start = jnp.zeros(members.shape, jnp.int32), members.astype(jnp.float32), jnp.array(True)
    return _meshes.while_loop(lambda carry: carry[2], remove_front, start)[0]


def argsort(major: Int[Array, " n"], minor: Real[Array, " n"]) -> Int[Array, " n"]:
    """Return the indices that sort by `major`, then by `minor`, stably. Neither may hold NaN."""
    ahead, fellow = major[None] < major[:, None], major[None] == major[:, None]
    start, level = reduced(-1, sums=[ahead, fellow & _precedes(minor)])
    index = jnp.arange(len(major), dtype=jnp.int32)
    return jnp.zeros_like(index).at[start + level].set(index, unique_indices=True, mode="promise_in_bounds")


def non_dominated(y: Real[ArrayLike, "n k"], valid: Bool[ArrayLike, " n"] | None = None) -> Bool[Array, " n"]:
    """Mark the rows of `y` that no other row dominates. Equal rows do not dominate each other.

    Args:
        y: A row per point and a column per objective, all minimised. A row with a NaN counts as not valid.
        valid: The rows to consider. The others are never marked and dominate nothing.
    """
    y = _table(y)
    return _non_dominated(y, jnp.ones(len(y), bool) if valid is None else _per_row("valid", valid, y).astype(bool))


@jax.jit
def _non_dominated(y: Array, valid: Array) -> Array:
    valid &= ~jnp.isnan(y).any(axis=1)

    def dominated(rows: Array) -> Array:
        nowhere_worse, somewhere_better = compare(y, rows)
        return some(nowhere_worse & somewhere_better & valid[:, None], 0)

    return valid & ~in_blocks(dominated, y)


def ranks(y: Real[ArrayLike, "n k"]) -> Int[Array, " n"]:
    """Return each row's front: 0 if it is not dominated, 1 if only front 0 dominates it, and so on.

    Rows with a NaN share a rank after all others. Memory grows as n².
    """
    return _ranks(_table(y))


@jax.jit
def _ranks(y: Array) -> Array:
    nowhere_worse, somewhere_better = compare(y, y)
    return peel(nowhere_worse & somewhere_better, ~jnp.isnan(y).any(axis=1), len(y))


def crowding(y: Real[ArrayLike, "n k"], ranks: Int[ArrayLike, " n"]) -> Float[Array, " n"]:
    """Return each row's crowding distance among the rows of its rank. Larger means more isolated.

    This is the sum over objectives of the gap between a row's two neighbours, as a share of its front's extent. The
    ends of a front get infinity, and rows that are not finite get 0.

    Args:
        y: A row per point and a column per objective.
        ranks: Each row's front, as `ranks(y)` returns it.
    """
    y = _table(y)
    return _crowding(y.astype(jnp.result_type(y, float)), _per_row("ranks", ranks, y))


@jax.jit
def _crowding(y: Array, ranks: Array) -> Array:
    if len(y) == 0:
        return jnp.zeros(0, y.dtype)
    finite = functools.reduce(operator.and_, map(jnp.isfinite, y.T))
    front, columns = where(finite, ranks, -1), where(finite[None], y.T, 0)
    fellow = front[None] == front[:, None]
    ahead = front[None] < front[:, None]
    start, size, *levels = reduced(-1, sums=[ahead, fellow, *(fellow & _precedes(column) for column in columns)])

    def along(values: Array, level: Array) -> Array:
        # Sorted by front and then by value, each front is one run, and a row sits at start + level.
        place, end = start + level, start + size - 1
        ordered = jnp.zeros_like(values).at[place].set(values, unique_indices=True, mode="promise_in_bounds")
        lowest, below, above, highest = ordered.at[jnp.stack([start, place - 1, place + 1, end])].get(mode="clip")
        gap = (above - below) / where(highest > lowest, highest - lowest, 1)
        return where((place == start) | (place == end), jnp.inf, gap)

    return where(finite, functools.reduce(operator.add, jax.vmap(along)(columns, jnp.stack(levels))), 0)


def volume(gains: Float[Array, "n objectives"]) -> Float[Array, ""]:
    """The volume of the union of the boxes from 0 to each row: exact in up to three objectives, and else by rays.

    Rows that are not finite and positive add nothing.
    """
    gains = where(jnp.all((gains > 0) & (gains < jnp.inf), axis=1, keepdims=True), gains, 0)
    count = gains.shape[1]
    if count == 1 or not len(gains):
        return jnp.max(gains, initial=0)
    if count > 3:
        return _by_rays(gains)
    gains = gains[jnp.argsort(-gains[:, 0])]
    widths = -jnp.diff(gains[:, 0], append=0)

    def area(heights: Array) -> Array:
        return jnp.sum(widths * jax.lax.cummax(heights))

    if count == 2:
        return area(gains[:, 1])
    depths = -jnp.sort(-gains[:, 2])
    slices = jax.lax.map(lambda depth: area(where(gains[:, 2] >= depth, gains[:, 1], 0)), depths, batch_size=_BLOCK)
    return jnp.sum(slices * -jnp.diff(depths, append=0))


def _by_rays(gains: Float[Array, "n objectives"]) -> Float[Array, ""]:
    """Along a direction λ, a point's ray has the length min_j y_j / λ_j.

    In K objectives, the volume is that of the unit ball's orthant times the mean of the longest ray to the power K.
    """
    count, scale = gains.shape[1], gains.max(axis=0)  # the directions are even, so the objectives need like units
    scaled = jnp.pad(gains / where(scale > 0, scale, 1)[None], [(0, -len(gains) % _BLOCK), (0, 0)])
    inverse = (1 / directions(count, _RAYS)).astype(gains.dtype)

    def lengthen(longest: Array, block: Array) -> tuple[Array, None]:
        lengths = functools.reduce(jnp.minimum, (block[:, j, None] * inverse[None, :, j] for j in range(count)))
        return jnp.maximum(longest, lengths.max(axis=0)), None

    longest = _meshes.scan(lengthen, jnp.zeros(_RAYS, gains.dtype), scaled.reshape(-1, _BLOCK, count))[0]
    orthant = math.pi ** (count / 2) / math.gamma(count / 2 + 1) / 2**count
    return orthant * jnp.mean(longest**count) * scale.prod()
