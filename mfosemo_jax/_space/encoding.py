"""Every kind of space as a unit cube, in which the search runs.

A discrete input with n values owns n equal bins, and a rounded point sits at a bin's centre. Methods take `xp`,
which is `jax.numpy` in the pure functions and `numpy` (float64) on the host.
"""

import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from mfosemo_jax._space import Box, Candidates, Choice, Integer, Real, Space

# Two values of a real input count as one if they are closer than this share of its range.
_RESOLUTION = 1e-5
# Larger discrete spaces are searched as if endless: no run can exhaust them.
_LARGEST_FINITE = 2**22

_Precision = np.dtype[Any] | type[Any]


def _span(parameter: Real | Integer | Choice) -> tuple[float, float, int]:
    """The start and width of an input on its own scale, and its number of values (0 for a real)."""
    if isinstance(parameter, Real):
        low, high = (np.log if parameter.log else np.asarray)([parameter.lower, parameter.upper])
        return low, high - low, 0
    if isinstance(parameter, Integer):
        count = parameter.upper - parameter.lower + 1
        return parameter.lower - 0.5, count, count
    return -0.5, len(parameter.values), len(parameter.values)


def _inward(lower: Any, upper: Any, dtype: _Precision) -> tuple[NDArray[Any], NDArray[Any]]:
    """The bounds rounded inwards to `dtype`, so that a clipped value is within the user's exact bounds."""
    largest = np.finfo(dtype).max
    low, high = (np.clip(np.asarray(bound, np.float64), -largest, largest).astype(dtype) for bound in (lower, upper))
    with np.errstate(over="ignore"):
        low = np.where(low < np.asarray(lower), np.nextafter(low, largest), low)
        high = np.where(high > np.asarray(upper), np.nextafter(high, -largest), high)
    return low, np.maximum(low, high)


class Encoding:
    """Maps between a space's designs, points of the unit cube, and the model's features."""

    def __init__(self, space: Box | Space | Candidates) -> None:
        self.space = space
        self.is_table = isinstance(space, Candidates)
        self.dimension = len(space.names)
        self.size: int | None = None
        self._choices: list[int] = []
        if isinstance(space, Candidates):
            self._rows = space.rows[np.sort(np.unique(space.rows, axis=0, return_index=True)[1])]
            self.size = len(self._rows)
            self._start, width = self._rows.min(axis=0), np.ptp(self._rows, axis=0)
            self._width, self._count = np.where(width > 0, width, 1.0), np.zeros(self.dimension, int)
            self._table = (self._rows - self._start) / self._width
        else:
            if isinstance(space, Box):
                parameters: list[Any] = [Real(*bounds) for bounds in zip(space.lower, space.upper, strict=True)]
            else:
                parameters = list(space.parameters.values())
            self._start, self._width, self._count = map(np.array, zip(*map(_span, parameters), strict=True))
            self._choices = [index for index, parameter in enumerate(parameters) if isinstance(parameter, Choice)]
            size = math.prod(self._count.tolist())
            self.size = size if 0 < size <= _LARGEST_FINITE else None
        self.feature_count = self.dimension + sum(int(self._count[index]) - 1 for index in self._choices)

    def tolerance(self, dtype: _Precision) -> NDArray[np.float64]:
        """How close two points must be in each input to be one design, once their designs are stored in `dtype`."""
        if isinstance(self.space, Candidates):
            gaps = [np.diff(np.unique(column)).min(initial=1.0) for column in self._table.T]
            return np.minimum(_RESOLUTION, np.array(gaps) / 2)
        size = np.maximum(np.abs(self._start), np.abs(self._start + self._width))
        real = np.maximum(_RESOLUTION, 2 * float(np.finfo(dtype).eps) * size / self._width)
        return np.where(self._count > 0, np.maximum(0.25 / np.maximum(self._count, 1), 2e-7), real)

    def snap(self, unit: Float[Array, "c d"]) -> Float[Array, "c d"]:
        """Clip points to the cube and round their discrete inputs."""
        unit = jnp.clip(unit, 0, 1)
        if not self._count.any():
            return unit
        count = np.maximum(self._count, 1).astype(unit.dtype)[None]
        return jnp.where(self._count[None] > 0, (jnp.minimum(jnp.floor(unit * count), count - 1) + 0.5) / count, unit)

    def listed(self, index: Int[Array, " c"], dtype: _Precision) -> Float[Array, "c d"]:
        """The points of a finite space by number."""
        if isinstance(self.space, Candidates):
            return jnp.asarray(self._table, dtype)[index]
        stride = np.cumprod([1, *self._count[:-1]])
        return ((index[:, None] // stride[None] % self._count[None]).astype(dtype) + 0.5) / self._count[None]

    def nearest_designs(self, unit: Float[Array, "c d"]) -> Float[Array, "c d"]:
        """The nearest points that are designs. Unlike `snap`, this searches a table."""
        return self.listed(self.nearest_row(unit), unit.dtype) if self.is_table else self.snap(unit)

    def locate(self, designs: Any, dtype: _Precision) -> Float[Array, "m d"]:
        """`encode`, but a design that equals a candidate gets that candidate's exact point, whatever the rounding."""
        unit = self.encode(designs, dtype)
        if not self.is_table:
            return unit
        row = self.nearest_row(unit)
        equal = jnp.all(self.decode(unit, rows=row) == designs, axis=1, keepdims=True)
        return jnp.where(equal, self.listed(row, dtype), unit)

    def nearest_row(self, unit: Any, xp: ModuleType = jnp) -> Any:
        """The number of the candidate closest to each point."""
        table = xp.asarray(self._table, unit.dtype)

        def closest(point: Any) -> Any:
            return xp.argmin(xp.max(xp.abs(table - point[None]), axis=1))

        return jax.lax.map(closest, unit) if xp is jnp else np.array([closest(point) for point in unit], int)

    def features(self, unit: Float[Array, "c d"]) -> Float[Array, "c f"]:
        """The model's inputs. A choice is one-hot, scaled so that any two of its values are 1 apart."""
        if not self._choices:
            return unit - 0.5
        blocks = [unit[:, np.setdiff1d(np.arange(self.dimension), self._choices)] - 0.5]
        for index in self._choices:
            count = int(self._count[index])
            chosen = jnp.floor(unit[:, index] * count).astype(jnp.int32)
            blocks.append(jax.nn.one_hot(chosen, count, dtype=unit.dtype) * math.sqrt(0.5))
        return jnp.concatenate(blocks, axis=1)

    def decode(self, unit: Any, xp: ModuleType = jnp, rows: Any = None) -> Any:
        """The designs at a batch of points. `rows` saves the search where their candidate numbers are known."""
        dtype = unit.dtype
        if isinstance(self.space, Candidates):
            return xp.asarray(self._rows, dtype)[self.nearest_row(unit, xp) if rows is None else rows]
        scaled = xp.asarray(self._start, dtype)[None] + unit * xp.asarray(self._width, dtype)[None]
        if isinstance(self.space, Box):
            low, high = _inward(self.space.lower, self.space.upper, dtype)
            return xp.clip(scaled, low[None], high[None])
        design = {}
        for index, (name, parameter) in enumerate(self.space.parameters.items()):
            if isinstance(parameter, Real):
                value = xp.exp(scaled[:, index]) if parameter.log else scaled[:, index]
                design[name] = xp.clip(value, *_inward(parameter.lower, parameter.upper, dtype))
            else:
                count, first = int(self._count[index]), int(self._start[index] + 0.5)
                position = xp.minimum(unit[:, index] * float(count), 2.0**31 - 128).astype(xp.int32)
                design[name] = first + xp.clip(position, 0, count - 1)
        return design

    def encode(self, design: Any, dtype: _Precision, xp: ModuleType = jnp) -> Any:
        """The points of a batch of designs. A design outside the bounds lies outside the cube."""
        if not isinstance(self.space, Space):
            return (design - xp.asarray(self._start, dtype)[None]) / xp.asarray(self._width, dtype)[None]
        columns = []
        for index, (name, parameter) in enumerate(self.space.parameters.items()):
            value, start = design[name], float(self._start[index])
            if not isinstance(parameter, Real):
                value, start = value - int(start + 0.5), -0.5  # subtracted as integers, which is exact
            elif parameter.log:
                value = xp.log(xp.where(value > 0, value, xp.nan))
            columns.append((value.astype(dtype) - start) / float(self._width[index]))
        return xp.stack(columns, axis=1)

    def as_design(self, name: str, design: Any, dtype: _Precision, batched: bool) -> Any:
        """Check a user's design, or batch of designs, and return it as a batch of arrays."""
        lead = "n, " if batched else ""
        if not isinstance(self.space, Space):
            if isinstance(design, Mapping):
                raise TypeError(f"{name} must be an array of shape ({lead}{self.dimension}), not a dict.")
            array = jnp.asarray(design, dtype)
            if array.ndim != 1 + batched or array.shape[-1] != self.dimension:
                raise ValueError(f"{name} must have shape ({lead}{self.dimension}), not {array.shape}.")
            return array if batched else array[None]
        if not isinstance(design, Mapping) or set(design) != set(self.space.names):
            found = list(design) if isinstance(design, Mapping) else type(design).__name__
            raise ValueError(f"{name} must be a dict with the keys {list(self.space.names)}, not {found}.")
        columns = {key: self._as_column(f"{name}[{key!r}]", key, design[key], dtype) for key in self.space.names}
        shapes = {column.shape for column in columns.values()}
        if len(shapes) != 1 or len(next(iter(shapes))) != batched:
            raise ValueError(f"Each entry of {name} must have shape ({lead.strip()}), not {sorted(shapes)}.")
        return {key: column if batched else column[None] for key, column in columns.items()}

    def _as_column(self, name: str, key: str, values: Any, dtype: _Precision) -> Array:
        assert isinstance(self.space, Space)
        parameter = self.space.parameters[key]
        if isinstance(parameter, Real):
            return jnp.asarray(values, dtype)
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
            given = np.asarray(values)
            whole = given.dtype.kind in "iuf" and np.all(given == np.round(given))
            if isinstance(parameter, Choice) and not (whole and np.isin(given, range(len(parameter.values))).all()):
                raise ValueError(f"{name} must be an index into {list(parameter.values)}, not {values!r}.")
            if not whole:
                raise ValueError(f"{name} must be a whole number, not {values!r}.")
        return jnp.asarray(values).astype(jnp.int32)
