"""The observations of one output."""

import copy
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax import _checks
from mfosemo_jax._arrays import running_count, take, where

_COLUMNS = ("x", "level", "y", "mask", "pending", "row_noise", "position", "doubtful")
_ARRAYS = (*_COLUMNS, "top", "noise", "learned_noise", "rungs", "knobs")
_STATIC = ("levels", "hints", "standardized")
ROUGHNESS = 0.011  # the typical unknown noise of an exact simulator, as a share of its values' spread


def check_shape(name: str, array: Any, shape: tuple[int | None, ...], meaning: str) -> None:
    """Refuse a user's array of another shape. `None` stands for any size."""
    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        raise ValueError(f"{name} must have shape {meaning}, not {jnp.shape(array)}.") from None


@jax.tree_util.register_pytree_node_class
class Data:
    """One output's observations, as a pytree. Rows whose `y` is not finite are left out.

    Args:
        x: The designs, scaled to the unit cube.
        level: Each row's fidelity, from 0.
        y: Each row's value, in any unit.
        levels: The number of fidelities.
        mask: The rows in use, so that a buffer of fixed size can hold fewer.
        pending: Rows outside `mask` that have no value, or none yet. They shrink the variance and leave the mean alone.
        top: The level that is the truth. By default the last that is no hint.
        noise: The known standard deviation of a value: one number, or one per level.
        row_noise: A row's own standard deviation, in place of its level's. A negative one or NaN states none.
        learned_noise: The typical size of the unknown noise, as a share of the values' spread. 0 learns none.
        standardized: A warp has already given `y` a mean near 0 and a spread near 1.
        rungs: Each level's fidelity as a number t, which is 1 at the top. By default they rise evenly from 0.
        knobs: For a grid, each level's place from 0 to 1 along each of its knobs, as `[levels, knobs]`.
        position: For rows between two levels of a range, their level as a real number.
        hints: How many of the last levels are hints: the values of like problems.
        doubtful: Rows whose value may mean nothing, as where a constraint is broken.
    """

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
        row_noise: ArrayLike = -1.0,
        learned_noise: ArrayLike = ROUGHNESS,
        standardized: bool = False,
        rungs: ArrayLike | None = None,
        knobs: ArrayLike | None = None,
        position: ArrayLike | None = None,
        hints: int = 0,
        doubtful: Array | None = None,
    ) -> None:
        self.levels, self.hints, self.standardized = _checks.integer("levels", levels, 1), hints, standardized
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
        self.pending = jnp.zeros(count, bool) if pending is None else jnp.asarray(pending, bool)
        self.top = jnp.asarray(levels - hints - 1 if top is None else top, jnp.int32)
        self.noise, self.row_noise = repeated("noise", noise, levels), repeated("row_noise", row_noise, count)
        self.learned_noise, self.doubtful = jnp.asarray(learned_noise, dtype), doubtful
        even = np.linspace(1, 0, levels - hints)[::-1]
        self.rungs = repeated("rungs", even if rungs is None else rungs, levels - hints)
        self.knobs = None if knobs is None else jnp.asarray(knobs, dtype)
        self.position = None if position is None else repeated("position", position, count)

    def at(self, level: ArrayLike) -> Float[Array, "*batch levels"]:
        """The weights on the levels that make up these levels, which may lie between two."""
        dtype = self.y.dtype
        return jnp.maximum(1 - jnp.abs(jnp.asarray(level, dtype)[..., None] - np.arange(self.levels, dtype=dtype)), 0)

    def at_each(self, level: ArrayLike) -> Float[Array, "#c levels"]:
        """`at`, for one level of all designs or for a level of each."""
        return self.at(level) if jnp.ndim(level) else self.at(level)[None]

    @property
    def row_levels(self) -> Float[Array, "n levels"]:
        """`at`, for the rows."""
        return self.at(self.level if self.position is None else self.position)

    @property
    def membership(self) -> Bool[Array, "levels n"]:
        """Whether each row is in use and belongs to each level."""
        return (self.level[None] == np.arange(self.levels, dtype=np.int32)[:, None]) & self.mask[None]

    @property
    def known_noise(self) -> Float[Array, " n"]:
        """Each row's known standard deviation."""
        return where(self.row_noise >= 0, self.row_noise, take(self.noise, self.level))

    def replace(self, **fields: Any) -> "Data":
        """A copy with some fields changed. They are not checked again."""
        other = copy.copy(self)
        for name, value in fields.items():
            setattr(other, _checks.option("field", name, (*_ARRAYS, "standardized")), value)
        return other

    def rows(self, index: Int[Array, " m"]) -> "Data":
        """Some of the rows."""
        columns = {name: getattr(self, name) for name in _COLUMNS}
        return self.replace(**jax.tree.map(lambda column: take(column, index), columns))

    def with_row(self, x: Float[Array, " d"], level: Array, y: Array) -> "Data":
        """These data and one more row, which is not in use if its level is negative."""
        new = {"x": x, "level": jnp.round(jnp.maximum(level, 0)), "position": level, "y": y, "mask": level >= 0}
        columns = {name: getattr(self, name) for name in _COLUMNS if getattr(self, name) is not None}
        rest = {"row_noise": -1, "pending": False, "doubtful": False}
        last = {name: jnp.asarray((new | rest)[name]).astype(column.dtype)[None] for name, column in columns.items()}
        return self.replace(**{name: jnp.concatenate([column, last[name]]) for name, column in columns.items()})

    def representatives(self, count: int) -> Int[Array, " count"]:
        """The numbers of so many rows, which stand for all: in turn the latest, and others from all over the buffer.

        The top level may take half of the places and rows without a value an eighth. What one leaves goes to others.
        """
        dtype, at_top = self.y.dtype, self.level == self.top
        groups = jnp.stack([self.mask & at_top, self.mask & ~at_top, self.pending & ~self.mask])
        sizes, scattered = groups.sum(axis=1, keepdims=True, dtype=jnp.int32), np.arange(len(self.y)) * 0.618034 % 1
        age = (sizes - running_count(groups)).astype(dtype)
        turn = jnp.minimum(3 * age, sizes.astype(dtype) * scattered.astype(dtype)[None])
        return jax.lax.top_k(-jnp.min(where(groups, turn * np.array([[3], [4], [12]], dtype), jnp.inf), 0), count)[1]

    def thinned(self, count: int) -> "Data":
        """These data, or if they have more than `count` rows, their `representatives`."""
        return self if len(self.y) <= count else self.rows(self.representatives(count))

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, name) for name in _ARRAYS], tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: Any) -> "Data":
        data = object.__new__(cls)
        vars(data).update(zip((*_STATIC, *_ARRAYS), (*static, *arrays), strict=True))
        return data


def as_points(name: str, xs: Any, data: Data) -> Float[Array, "c d"]:
    """A user's designs, which must have as many inputs as the data."""
    points = jnp.asarray(xs, data.x.dtype)
    check_shape(name, points, (None, data.x.shape[1]), f"(n, {data.x.shape[1]})")
    return points


def as_level(level: Any, data: Data) -> Any:
    """A user's level, or one for each design. By default it is the top one."""
    if level is None or isinstance(level, jax.core.Tracer):
        return data.top if level is None else level
    if np.ndim(level) > 1 or not 0 <= np.min(level) <= np.max(level) <= data.levels - 1:
        raise ValueError(f"level must be a number from 0 to {data.levels - 1}, or one for each design, not {level!r}.")
    return level
