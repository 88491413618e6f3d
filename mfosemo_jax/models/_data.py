"""The observations of one output."""

import copy
import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax import _checks
from mfosemo_jax._arrays import take, where

_ARRAYS = (
    *("x", "level", "y", "mask", "pending", "top", "noise", "row_noise", "learned_noise", "origin"),
    *("rungs", "position"),
)
_STATIC = ("levels", "standardized", "sources")
# A range has parameters for its two ends, and for what lies between them.
RANGE_SOURCES = 3


def check_shape(name: str, array: Any, shape: tuple[int | None, ...], meaning: str) -> None:
    """Refuse a user's array of another shape. `None` stands for any size."""
    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        raise ValueError(f"{name} must have shape {meaning}, not {jnp.shape(array)}.") from None


@functools.partial(jax.jit, static_argnums=2)
def _membership(level: Array, mask: Array, levels: int) -> Array:
    return (level[None] == np.arange(levels, dtype=np.int32)[:, None]) & mask[None]


@functools.partial(jax.jit, static_argnums=2)
def _counts(level: Array, mask: Array, levels: int) -> Array:
    return _membership(level, mask, levels).sum(axis=1, dtype=jnp.int32)


def by_level(table: Float[Array, "*fields levels"], level: ArrayLike) -> Float[Array, "*fields_then_shape"]:
    """Each field's entry at each level."""
    return take(table, jnp.asarray(level), axis=-1)


@jax.tree_util.register_pytree_node_class
class Data:
    """One output's observations, as a pytree. Rows whose `y` is not finite are left out.

    Args:
        x: The designs, scaled to the unit cube.
        level: Each row's fidelity, from 0.
        y: Each row's value, in any unit.
        levels: The number of fidelities.
        mask: The rows in use, so that a buffer of fixed size can hold fewer.
        pending: Rows outside `mask` whose values are on their way. They shrink the variance and leave the mean alone.
        top: The level that is the truth. By default the last.
        noise: The known standard deviation of a value: one number, or one per level.
        row_noise: A row's own standard deviation, in place of its level's. NaN states none.
        learned_noise: The typical size of the unknown noise, as a share of the values' spread. 0 learns none.
        origin: What each level's `y` is counted from. It keeps the digits of values with a large offset.
        standardized: A warp has already given `y` a mean near 0 and a spread near 1.
        rungs: For a continuous fidelity, where each level lies in its range: from 0 up to 1 at the top. NaN or −1
            stands for an output with plain levels in a problem that also has a range.
        position: Where each row lies in that range, by default at its level. `level` is then the nearest rung, but the
            top one only at a position of 1.
    """

    x: Float[Array, "n d"]
    level: Int[Array, " n"]
    y: Float[Array, " n"]
    mask: Bool[Array, " n"]
    pending: Bool[Array, " n"] | None
    top: Int[Array, ""]
    noise: Float[Array, " levels"]
    row_noise: Float[Array, " n"]
    learned_noise: Float[Array, ""]
    origin: Float[Array, " levels"]
    rungs: Float[Array, " levels"] | None
    position: Float[Array, " n"] | None

    def __init__(
        self,
        x: ArrayLike,
        level: ArrayLike,
        y: ArrayLike,
        levels: int = 1,
        *,
        mask: ArrayLike | None = None,
        pending: ArrayLike | None = None,
        top: ArrayLike | None = None,
        noise: ArrayLike = 0.0,
        row_noise: ArrayLike = np.nan,
        learned_noise: ArrayLike = 3e-3,
        origin: ArrayLike = 0.0,
        standardized: bool = False,
        rungs: ArrayLike | None = None,
        position: ArrayLike | None = None,
    ) -> None:
        self.levels, self.standardized = _checks.integer("levels", levels, 1), standardized
        x, y = jnp.asarray(x), jnp.asarray(y)
        check_shape("x", x, (None, None), "(n, inputs)")
        count, dtype = len(x), jnp.result_type(x, y, float)
        for name, column in (("level", level), ("y", y), ("mask", mask), ("pending", pending)):
            if column is not None:
                check_shape(name, jnp.asarray(column), (count,), f"({count},), an entry per row of x")
        if not isinstance(level, jax.core.Tracer) and not np.isin(level, range(levels)).all():
            raise ValueError(f"level must hold whole numbers from 0 to levels − 1 = {levels - 1}: {np.unique(level)}.")

        def repeated(name: str, given: ArrayLike, size: int) -> Array:
            array = jnp.asarray(given, dtype)
            check_shape(name, array, (size,) * bool(array.ndim), f"() or ({size},)")
            return jnp.broadcast_to(array, (size,))

        self.mask = jnp.isfinite(y) if mask is None else jnp.isfinite(y) & jnp.asarray(mask, bool)
        self.x, self.level = x.astype(dtype), jnp.asarray(level, jnp.int32)
        self.y = where(self.mask, y, 0).astype(dtype)
        self.pending = None if pending is None else jnp.asarray(pending, bool)
        self.top = jnp.asarray(levels - 1 if top is None else top, jnp.int32)
        self.noise, self.origin = repeated("noise", noise, levels), repeated("origin", origin, levels)
        self.row_noise, self.learned_noise = repeated("row_noise", row_noise, count), jnp.asarray(learned_noise, dtype)
        self.rungs, self.position, self.sources = None, None, levels
        if rungs is not None:
            self.rungs, self.sources = repeated("rungs", rungs, levels), RANGE_SOURCES
            self.position = self.rungs[self.level] if position is None else repeated("position", position, count)
        elif position is not None:
            raise ValueError("position needs rungs, the position of each level.")

    @property
    def continuous(self) -> Bool[Array, ""] | bool:
        """Whether the levels are rungs of a range."""
        return self.rungs is not None and self.rungs[0] >= 0

    @property
    def membership(self) -> Float[Array, "levels n"]:
        """One where a row in use belongs to a level, and zero elsewhere."""
        return _membership(self.level, self.mask, self.levels).astype(self.y.dtype)

    @property
    def _at_top(self) -> Float[Array, " levels"]:
        return (self.top == np.arange(self.levels, dtype=np.int32)).astype(self.y.dtype)

    @property
    def counts(self) -> Float[Array, " levels"]:
        """How many rows in use each level has."""
        return _counts(self.level, self.mask, self.levels).astype(self.y.dtype)

    @property
    def known_noise(self) -> Float[Array, " n"]:
        """Each row's known standard deviation."""
        return where(jnp.isnan(self.row_noise), by_level(self.noise, self.level), self.row_noise)

    def replace(self, **fields: Any) -> "Data":
        """A copy with some fields changed. They are not checked again."""
        other = copy.copy(self)
        for name, value in fields.items():
            setattr(other, _checks.option("field", name, (*_ARRAYS, *_STATIC[1:])), value)
        return other

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, name) for name in _ARRAYS], tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: Any) -> "Data":
        data = object.__new__(cls)
        vars(data).update(zip((*_STATIC, *_ARRAYS), (*static, *arrays), strict=True))
        return data


def unchecked(levels: int, sources: int, **arrays: Any) -> Data:
    """Data from arrays that are sound already, and that may have a first axis of outputs."""
    return Data.tree_unflatten((levels, False, sources), [arrays.get(name) for name in _ARRAYS])


def as_points(name: str, xs: Any, data: Data) -> Float[Array, "c d"]:
    """A user's designs, which must have as many inputs as the data."""
    points = jnp.asarray(xs, data.x.dtype)
    check_shape(name, points, (None, data.x.shape[1]), f"(n, {data.x.shape[1]})")
    return points


def as_level(level: Any, data: Data) -> Any:
    """A user's level, by default the top one."""
    if level is None or isinstance(level, jax.core.Tracer):
        return data.top if level is None else level
    if np.ndim(level) or int(level) != level or int(level) not in range(data.levels):
        raise ValueError(f"level must be one whole number from 0 to {data.levels - 1}, not {level!r}.")
    return int(level)
