"""Every kind of space as a unit cube, in which the search runs.

`snap`, `nearest_designs` and `listed` give only designs of the space: rounded, within the linear constraints, and
with inactive inputs at their first values. Methods that take `xp` use `jax.numpy` unless given `numpy`, which the host
uses with float64.
"""

import functools
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._space.axis import RESOLUTION, Precision
from mfosemo_jax._space.linear import Linear
from mfosemo_jax._space.region import SolidRegion, regions_of
from mfosemo_jax._space.spaces import AnySpace, layout_of

# Larger discrete spaces are searched as if endless: no run can exhaust them.
_LARGEST_FINITE = 2**22
# The same for a space that is not a full grid, whose designs have to be kept in a list.
_LONGEST_LIST = 2**16
_MOST_ENTRIES = 2**24


class Held(NamedTuple):
    """The inputs that a query must have at given coordinates, and by how much it may miss each."""

    mask: Any
    point: Any
    tolerance: Any

    def matches(self, points: Any) -> Any:
        """Which points have them."""
        return ((abs(points - self.point[None]) <= self.tolerance[None]) | ~self.mask[None]).all(axis=1)


class Encoding:
    """Maps between a space's designs, points of the unit cube, and the model's features."""

    is_table = False

    def __init__(self, space: AnySpace, linear: tuple[Linear, ...] = ()) -> None:
        self._layout = layout_of(space)
        self._regions = regions_of(space, linear) if linear else ()
        self._solids = [region for region in self._regions if isinstance(region, SolidRegion)]
        self._axes = list(self._layout.axes.values())
        self._column = {name: index for index, name in enumerate(space.names)}
        self._count = self._layout.gather("count")
        self._choices = [index for index, axis in enumerate(self._axes) if not axis.ordered]
        self._first = np.where(self._count > 0, 0.5 / np.maximum(self._count, 1), 0)
        self.dimension = len(self._axes)
        self.feature_count = self.dimension + sum(int(self._count[index]) - 1 for index in self._choices)

    @functools.cached_property
    def size(self) -> int | None:
        """The number of designs, or `None` if there is no end to them."""
        size = math.prod(self._count.tolist())
        if size and (self._layout.conditions or self._regions):
            return None if self._list is None else len(self._list)
        return size if 0 < size <= _LARGEST_FINITE else None

    @functools.cached_property
    def _list(self) -> NDArray[np.float64] | None:
        """The points of a discrete space that is not a full grid, built up one input at a time."""
        conditions = self._layout.conditions
        if not conditions and not self._regions:
            return None
        points, known = self._first[None], np.zeros(self.dimension, bool)
        for name in [*(name for name in self._column if name not in conditions), *conditions]:
            index = self._column[name]
            count, active = int(self._count[index]), self._active(points, np)[:, index]
            if int(active.sum()) * count * self.dimension > _MOST_ENTRIES:
                return None
            grown = np.repeat(points[active], count, axis=0)
            grown[:, index] = (np.arange(len(grown)) % count + 0.5) / count
            known[index] = True
            for region in self._regions:
                if index in region.system.columns:
                    grown = grown[region.system.reachable(grown, known)]
            points = np.concatenate([points[~active], grown])
            if len(points) > _LONGEST_LIST:
                return None
        return points

    def tolerance(self, dtype: Precision) -> NDArray[np.float64]:
        """How close two points must be in each input to be one design, once their designs are stored in `dtype`."""
        return np.array([axis.tolerance(dtype) for axis in self._axes])

    def _active(self, unit: Any, xp: ModuleType) -> Any:
        """Which inputs matter at each point, whose discrete inputs are rounded."""
        active = [xp.ones(len(unit), bool)] * self.dimension
        for name, parents in self._layout.conditions.items():
            for parent, numbers in parents.items():
                index = self._column[parent]
                axis = self._axes[index]
                allowed = axis.encode(np.array(numbers), np.float64, np).astype(unit.dtype)
                matches = xp.abs(unit[:, index, None] - allowed[None]) <= axis.tolerance(np.float32)
                active[self._column[name]] = active[self._column[name]] & active[index] & matches.any(axis=1)
        return xp.stack(active, axis=1)

    def _canonical(self, unit: Any, xp: ModuleType) -> Any:
        if not self._layout.conditions:
            return unit
        return xp.where(self._active(unit, xp), unit, self._first.astype(unit.dtype)[None])

    def _rounded(self, unit: Any, xp: ModuleType) -> Any:
        unit = xp.clip(unit, 0, 1)
        if not self._count.any():
            return unit
        count = np.maximum(self._count, 1).astype(unit.dtype)[None]
        return xp.where(self._count[None] > 0, (xp.minimum(xp.floor(unit * count), count - 1) + 0.5) / count, unit)

    def held(self, numbers: Mapping[str, Any], dtype: Precision) -> Held:
        """Check the numbers, by name, that some inputs are to be held at."""
        if not isinstance(numbers, Mapping):
            raise TypeError(f"fixed must be a dict of values by the inputs' names, not {numbers!r:.80}.")
        xp: Any = jnp if _checks.is_traced(list(numbers.values())) else np
        point = list(self._first)
        for name, number in numbers.items():
            axis = self._axes[at := self._column[_checks.option("input to fix", name, self._column)]]
            number = xp.asarray(_checks.traceable(f"fixed[{name!r}]", number), float)
            point[at] = axis.encode(number[None], number.dtype, xp)[0]
            if xp is np and not abs(self._rounded(np.array([point]), np)[0, at] - point[at]) <= axis.tolerance(dtype):
                raise ValueError(f"{name!r} cannot be fixed at {numbers[name]}, which is not among its values.")
        mask = np.array([name in numbers for name in self._column])
        return Held(mask, xp.asarray(point, dtype), self.tolerance(dtype).astype(dtype))

    def snap(self, unit: Any, xp: ModuleType = jnp, held: Held | None = None) -> Any:
        """Move points to designs of the space, if possible without moving what is `held`. A design stays put."""
        unit, free = (unit, None) if held is None else (xp.where(held.mask[None], held.point[None], unit), ~held.mask)
        snapped = self._rounded(unit, xp)
        for region in self._solids:
            snapped = region.snap(xp.clip(unit, 0, 1), snapped, xp, free)
        return self._canonical(snapped, xp)

    def contains(self, points: Any, xp: ModuleType = jnp) -> Any:
        """Which points are within the bounds, the grids and the linear constraints. Observed ones may not be."""
        rounding = Encoding.tolerance(self, np.float32)
        slack = np.where((self._count > 0) | (points.dtype != np.float64), rounding, 1e-12).astype(points.dtype)
        inside = xp.all(xp.abs(points - self._rounded(points, xp)) <= slack[None], axis=1)
        for region in self._regions:
            applies = self._active(points, xp)[:, region.system.columns[0]]
            inside &= region.contains(xp.clip(points, 0, 1), xp) | ~applies
        return inside

    def listed(self, index: Int[Array, " c"], dtype: Precision) -> Float[Array, "c d"]:
        """The points of a finite space by number."""
        if self._list is not None:
            return jnp.asarray(self._list, dtype)[index]
        stride = np.cumprod([1, *self._count[:-1]])
        return ((index[:, None] // stride[None] % self._count[None]).astype(dtype) + 0.5) / self._count[None]

    def nearest_designs(self, unit: Float[Array, "c d"]) -> Float[Array, "c d"]:
        """The nearest points that are designs. Unlike `snap`, this searches a table."""
        return self.snap(unit)

    def locate(self, designs: Any, dtype: Precision) -> Float[Array, "m d"]:
        """`encode`, but a design that equals a candidate gets that candidate's exact point, whatever the rounding."""
        return self.encode(designs, dtype)

    def features(self, unit: Float[Array, "c d"]) -> Float[Array, "c f"]:
        """The model's inputs. A choice is one-hot, scaled so that any two of its values are 1 apart.

        An inactive input's features are 0, which is equally far from its two bounds or from all its values.
        """
        centred, position = unit - 0.5, unit
        if self._layout.conditions:
            active = self._active(unit, jnp)
            centred, position = jnp.where(active, centred, 0), jnp.where(active, unit, -1)
        if not self._choices:
            return centred
        blocks = [centred[:, np.setdiff1d(np.arange(self.dimension), self._choices)]]
        for index in self._choices:
            count = int(self._count[index])
            chosen = jnp.floor(position[:, index, None] * count) == jnp.arange(count, dtype=unit.dtype)[None]
            blocks.append(chosen.astype(unit.dtype) * math.sqrt(0.5))
        return jnp.concatenate(blocks, axis=1)

    def polished(self, unit: NDArray[np.float64], free: Any = None) -> NDArray[np.float64]:
        """Points that meet the linear constraints in float32, moved by their `free` inputs to do so in float64."""
        for region in self._solids:
            unit = self._canonical(region.polish(unit, free), np)
        return unit

    def decode(self, unit: Any, xp: ModuleType = jnp, rows: Any = None) -> Any:
        """The designs at a batch of points. `rows` saves the search where their candidate numbers are known."""
        if xp is np and unit.dtype == np.float64:
            unit = self.polished(unit)
        return self._layout.decode(unit, xp)

    def encode(self, design: Any, dtype: Precision, xp: ModuleType = jnp) -> Any:
        """The points of a batch of designs, whatever their inactive inputs hold. They may lie outside the cube."""
        return self._canonical(self._layout.encode(design, dtype, xp), xp)

    def as_design(self, name: str, design: Any, dtype: Precision, batched: bool) -> Any:
        """Check a user's design, or batch of designs, and return it as a batch of arrays."""
        if self._layout.named:
            return self._as_columns(name, design, dtype, batched)
        shape = f"({'n, ' if batched else ''}{self.dimension})"
        if isinstance(design, Mapping):
            raise TypeError(f"{name} must be an array of shape {shape}, not a dict.")
        array = jnp.asarray(design, dtype)
        if array.ndim != 1 + batched or array.shape[-1] != self.dimension:
            raise ValueError(f"{name} must have shape {shape}, not {array.shape}.")
        return array if batched else array[None]

    def _as_columns(self, name: str, design: Any, dtype: Precision, batched: bool) -> dict[str, Array]:
        if not isinstance(design, Mapping) or set(design) != set(self._column):
            found = list(design) if isinstance(design, Mapping) else type(design).__name__
            raise ValueError(f"{name} must be a dict with the keys {list(self._column)}, not {found}.")
        columns = {}
        for key, axis in self._layout.axes.items():
            if not _checks.is_traced(given := design[key]):
                axis.check_column(f"{name}[{key!r}]", given)
            real = axis.dtype is np.float64
            columns[key] = jnp.asarray(given, dtype) if real else jnp.asarray(given).astype(np.int32)
        shapes = {column.shape for column in columns.values()}
        if len(shapes) != 1 or len(next(iter(shapes))) != batched:
            raise ValueError(f"Each entry of {name} must have shape ({'n,' * batched}), not {sorted(shapes)}.")
        return {key: column if batched else column[None] for key, column in columns.items()}


class TableEncoding(Encoding):
    """The encoding of `Candidates`, whose distinct rows are its only designs."""

    is_table = True

    def __init__(self, space: AnySpace, linear: tuple[Linear, ...] = ()) -> None:
        super().__init__(space, linear)
        rows = self._layout.table
        assert rows is not None
        for region in self._regions:
            rows = rows[region.exactly_contains(self._layout.encode(rows, np.float64, np))]
        self._rows = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
        self._list: NDArray[np.float64] = self._layout.encode(self._rows, np.float64, np)
        self.size = len(self._rows)

    def tolerance(self, dtype: Precision) -> NDArray[np.float64]:
        gaps = [np.diff(np.unique(column)).min(initial=1.0) for column in self._list.T]
        return np.minimum(RESOLUTION, np.array(gaps) / 2)

    def nearest_designs(self, unit: Float[Array, "c d"]) -> Float[Array, "c d"]:
        return self.listed(self._nearest_row(unit), unit.dtype)

    def _nearest_row(self, unit: Any, xp: ModuleType = jnp) -> Any:
        """The number of the candidate closest to each point."""
        table = xp.asarray(self._list, unit.dtype)

        def closest(point: Any) -> Any:
            return xp.argmin(xp.max(xp.abs(table - point[None]), axis=1))

        if xp is np:
            return np.array([closest(point) for point in unit], int)
        return jax.lax.map(closest, unit)

    def locate(self, designs: Any, dtype: Precision) -> Float[Array, "m d"]:
        unit = self.encode(designs, dtype)
        row = self._nearest_row(unit)
        equal = jnp.all(self.decode(unit, rows=row) == designs, axis=1, keepdims=True)
        return jnp.where(equal, self.listed(row, dtype), unit)

    def decode(self, unit: Any, xp: ModuleType = jnp, rows: Any = None) -> Any:
        return xp.asarray(self._rows, unit.dtype)[self._nearest_row(unit, xp) if rows is None else rows]


@functools.lru_cache(maxsize=8)
def encoding_of(space: AnySpace, linear: tuple[Linear, ...] = ()) -> Encoding:
    """The maps between a space's designs, points of the cube and the model's features."""
    return (Encoding if layout_of(space).table is None else TableEncoding)(space, linear)
