"""Array idioms that keep the compiled program small, and that behave under `vmap`.

`where`, `clip` and `take` do what NumPy's do. JAX's own lower to a function for each set of shapes, and those made a
tenth of a step's lines.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

_Tree = TypeVar("_Tree")
_BLOCK = 1024
_Function = TypeVar("_Function", bound=Callable[..., Any])


def where(condition: ArrayLike, this: ArrayLike, that: ArrayLike) -> Array:
    """`this` where the `condition` holds, and otherwise `that`."""
    dtype, shape = jnp.result_type(this, that), jnp.broadcast_shapes(*map(jnp.shape, (condition, this, that)))
    cases = (jnp.broadcast_to(jnp.asarray(case, dtype), shape) for case in (this, that))
    return jax.lax.select(jnp.broadcast_to(condition, shape) if jnp.ndim(condition) else condition, *cases)


def either(condition: ArrayLike, this: _Tree, that: _Tree) -> _Tree:
    """`this` if `condition`, and otherwise `that`, for two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), this, that)


def zeros_like_result(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros in the form of a function's result, to start a loop that carries it."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *arguments))


def reduced(
    axis: int, *, sums: Sequence[Array] = (), minima: Sequence[Array] = (), maxima: Sequence[Array] = ()
) -> tuple[Array, ...]:
    """The sums, then the minima, then the maxima of arrays of one shape, in a single pass.

    XLA's CPU back end compiles a joint reduction to one kernel, and each lone one over a long axis to three.
    Booleans are counted by a sum, and their maximum is `any`.
    """
    operands = [*(a.astype(jnp.int32) if a.dtype == bool else a for a in sums), *minima, *maxima]
    kinds = [jax.lax.add] * len(sums) + [jax.lax.min] * len(minima) + [jax.lax.max] * len(maxima)

    if len(operands) == 1:  # it gets a companion
        return reduced(axis, sums=sums, minima=minima, maxima=[*maxima, operands[0]])[:1]

    def identity(kind: Callable[..., Any], dtype: Any) -> Any:
        if kind is jax.lax.add or dtype == np.bool_:
            return np.array(kind is jax.lax.min, dtype)
        least, most = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        return np.array(most if kind is jax.lax.min else least, dtype)

    return jax.lax.reduce(
        tuple(operands),
        tuple(identity(kind, operand.dtype) for kind, operand in zip(kinds, operands, strict=True)),
        lambda left, right: tuple(kind(a, b) for kind, a, b in zip(kinds, left, right, strict=True)),
        (axis % operands[0].ndim,),
    )


def total(values: Array, axis: int = -1) -> Array:
    """The sum along an axis, or the count of what is marked, in one kernel."""
    return reduced(axis, sums=[values])[0]


def some(marked: Array, axis: int = -1) -> Array:
    """Whether any entry along an axis is marked, in one kernel."""
    return reduced(axis, maxima=[marked])[0]


def clip(values: Array, least: ArrayLike, most: ArrayLike) -> Array:
    """The values, held between two numbers."""
    ends = (jnp.asarray(end, values.dtype) for end in (least, most))
    least, most = (jnp.broadcast_to(end, values.shape) if end.ndim else end for end in ends)
    return jax.lax.clamp(least, values, most)


def take(table: ArrayLike, index: ArrayLike, axis: int = 0) -> Array:
    """The entries at `index` along an axis. An index out of bounds counts as the nearest end."""
    table, index = jnp.asarray(table), jnp.asarray(index)
    axis %= table.ndim
    kept = (*range(axis), *range(axis + index.ndim, table.ndim - 1 + index.ndim))
    numbers = jax.lax.GatherDimensionNumbers(kept, (axis,), (axis,))
    sizes = (*table.shape[:axis], 1, *table.shape[axis + 1 :])
    return jax.lax.gather(table, index[..., None], numbers, sizes, mode="clip")


def first(marked: Array, axis: int = 0) -> Array:
    """The place of the first marked entry along an axis, or of the last entry if none is marked."""
    places = jax.lax.broadcasted_iota(jnp.int32, marked.shape, axis)
    return reduced(axis, minima=[where(marked, places, marked.shape[axis] - 1)])[0]


def running_count(marked: Array) -> Array:
    """How many entries along the last axis are marked, up to and including each."""
    count = marked.shape[-1]
    if count > 256:
        return jnp.cumsum(marked, axis=-1, dtype=jnp.int32)
    # One product, where XLA's CPU back end compiles a cumulative sum to half a dozen kernels.
    return (marked.astype(np.float32) @ np.tri(count, dtype=np.float32).T).astype(jnp.int32)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """As `jnp.diag`, which holds a branch for each platform."""
    return matrix.ravel()[:: len(matrix) + 1]


def on_diagonal(values: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix with these values on its diagonal."""
    return jnp.eye(len(values), dtype=values.dtype) * values[None]


def in_blocks(function: Callable[[Array], _Tree], rows: Array, axis: int = 0) -> _Tree:
    """`function(rows)` in bounded memory. Its results have an entry per row along `axis`."""
    if len(rows) <= _BLOCK:
        return function(rows)

    def joined(leaf: Array) -> Array:
        leaf = jnp.moveaxis(leaf, axis + 1, 1)
        return jnp.moveaxis(leaf.reshape(len(padded), *leaf.shape[2:])[: len(rows)], 0, axis)

    padded = jnp.pad(rows, [(0, -len(rows) % _BLOCK)] + [(0, 0)] * (rows.ndim - 1))
    return jax.tree.map(joined, jax.lax.map(function, padded.reshape(-1, _BLOCK, *rows.shape[1:])))


def precise(function: _Function) -> _Function:
    """Trace `function` with NumPy's broadcasting, and with exact products, which accelerators otherwise round."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **options)

    return cast(_Function, wrapped)
