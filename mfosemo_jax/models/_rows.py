"""Work on long buffers without a table of every pair of rows: in blocks, by sorting, or on representatives."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax._arrays import where

# Up to this many rows a table of all pairs is the quickest way, to compile and to run.
BLOCK = 512
_MARKED_BLOCK = 16
_GOLDEN = 2654435769  # 2³² over the golden ratio, whose multiples are evenly spread
_FAR = 1e12


def is_long(rows: Any) -> bool:
    """Whether an array has too many rows to compare every pair."""
    return len(rows) > BLOCK


def blocks(rows: Array) -> Array:
    """The rows with a new first axis of blocks, padded with zeros."""
    count = math.ceil(len(rows) / BLOCK)
    size = math.ceil(len(rows) / count)
    padded = jnp.pad(rows, [(0, count * size - len(rows))] + [(0, 0)] * (rows.ndim - 1))
    return padded.reshape(count, size, *rows.shape[1:])


def in_blocks(function: Callable[[Any], Any], rows: Any, axis: int = 0) -> Any:
    """`function(rows)` in bounded memory, for a pytree of columns. Its results have an entry per row along `axis`."""
    column = jax.tree.leaves(rows)[0]
    if not is_long(column):
        return function(rows)

    def joined(leaf: Array) -> Array:
        leaf = jnp.moveaxis(leaf, axis + 1, 1)
        return jnp.moveaxis(leaf.reshape(len(leaf) * leaf.shape[1], *leaf.shape[2:])[: len(column)], 0, axis)

    return jax.tree.map(joined, jax.lax.map(function, jax.tree.map(blocks, rows)))


def differences(left: Float[Array, "a d"], right: Float[Array, "b d"]) -> Float[Array, "d a b"]:
    """Of every pair of points, in every input."""
    shape = (left.shape[1], len(left), len(right))
    return jax.lax.broadcast_in_dim(left.T, shape, (0, 1)) - jax.lax.broadcast_in_dim(right.T, shape, (0, 2))


def nearest(points: Float[Array, "c d"], x: Float[Array, "n d"], among: Bool[Array, " n"]) -> Int[Array, " c"]:
    """The nearest of the marked rows to each point."""
    squares = jnp.sum(differences(points, x) ** 2, axis=0)
    return jnp.argmin(where(among[None], squares, jnp.inf), axis=1)


def for_marked(function: Callable[[Int[Array, " block"]], Any], marked: Bool[Array, " n"]) -> Any:
    """`function(row numbers)` for the marked rows alone, in time that is proportional to them. The others get zeros."""
    count = len(marked)
    order = jnp.nonzero(marked, size=count + _MARKED_BLOCK, fill_value=count)[0]

    def advance(number: Array, found: Any) -> Any:
        index = jax.lax.dynamic_slice_in_dim(order, number * _MARKED_BLOCK, _MARKED_BLOCK)
        new = function(jnp.minimum(index, count - 1))
        return jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), found, new)

    zeros = jax.tree.map(lambda leaf: jnp.zeros(count, leaf.dtype), jax.eval_shape(function, order[:_MARKED_BLOCK]))
    return jax.lax.fori_loop(0, -(-marked.sum() // _MARKED_BLOCK), advance, zeros)


@jax.jit
def classes(table: Float[Array, "n columns"], tolerance: ArrayLike = 0.0) -> Int[Array, " n"]:
    """A number below n for each row, shared by the rows that agree in every column. NaN agrees with nothing.

    Two values also agree if a chain of other rows' values joins them, with each link within the `tolerance`.
    """
    position = jnp.arange(len(table), dtype=jnp.int32)

    def split(known: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        known, value, order = jax.lax.sort((known, column[0], position), num_keys=2)
        same = (jnp.diff(known) == 0) & (jnp.diff(value) <= column[1])
        return jnp.zeros_like(known).at[order[1:]].set(jnp.cumsum(~same, dtype=jnp.int32)), None

    return jax.lax.scan(split, jnp.zeros_like(position), (table.T, jnp.broadcast_to(tolerance, table.shape[1:])))[0]


def class_totals(table: Float[Array, "k n"], number: Int[Array, " n"]) -> Float[Array, "k n"]:
    """For each row, the sums over the rows of its class."""
    return jnp.zeros_like(table).at[:, number].add(table)[:, number]


class Representatives(NamedTuple):
    """The chosen rows, which of those places are `filled`, and for every row the place of its group's nearest one."""

    row: Int[Array, " count"]
    filled: Bool[Array, " count"]
    nearest: Int[Array, " n"]

    def totals(self, values: Float[Array, " n"]) -> Float[Array, " count"]:
        """The sum over the rows that each one represents. Rows in no group must hold zero."""
        return jnp.zeros(len(self.row), values.dtype).at[self.nearest].add(values)


@functools.partial(jax.jit, static_argnums=2)
def representatives(
    x: Float[Array, "n d"], groups: Bool[Array, "groups n"], count: int, periods: ArrayLike = 1
) -> Representatives:
    """Choose up to `count` rows that cover the others, most finely where those are dense or recent.

    The groups take turns, each once in its period, and one that has only repeats left waits for the others. A group
    chooses the row whose squared distance from its earlier choices is the largest, divided by a rank. With random ranks
    that would be the seeding of k-means++. Here a row's age is its rank if that is less, which favours the latest rows.
    """
    columns, sizes, position = jax.lax.stop_gradient(x.T), groups.sum(axis=1), jnp.arange(len(x), dtype=jnp.int32)
    periods, taken = jnp.broadcast_to(periods, sizes.shape).astype(x.dtype), jnp.minimum(sizes.sum(), count)
    uniform = ((position + 1).astype(jnp.uint32) * np.uint32(_GOLDEN)).astype(x.dtype) / 2.0**32
    age = jax.lax.cumsum(groups.astype(x.dtype), axis=1, reverse=True)
    rank = jnp.minimum(age, 1 + sizes.astype(x.dtype)[:, None] * uniform[None])
    weight = 1 / jnp.maximum(jnp.sum(where(groups, rank, 0), axis=0), 1)

    def choose(place: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        index, places, least, due = carry
        group = jnp.argmin(due)
        member = groups[group]
        row = jnp.argmax(where(member, least * weight, -jnp.inf)).astype(jnp.int32)
        squares = where(position == row, -1, jnp.sum((columns - columns[:, row, None]) ** 2, axis=0))
        closer = member & (squares < least)
        least = where(closer, squares, least)
        furthest = jnp.max(where(member, least, -1))
        earliest = jnp.select([furthest > 0, furthest == 0], [0, count * periods.max()], jnp.inf)
        due = due.at[group].set(jnp.maximum(due[group], earliest) + periods[group])
        return index.at[place].set(row), where(closer, place, places), least, due

    due, least = where(sizes > 0, 0 * periods, jnp.inf), jnp.full(len(x), _FAR, x.dtype)
    first: tuple[Array, ...] = (jnp.zeros(count, jnp.int32), jnp.zeros_like(position), least, due)
    index, places = jax.lax.fori_loop(jnp.int32(0), taken.astype(jnp.int32), choose, first)[:2]
    return Representatives(index, jnp.arange(count) < taken, places)
