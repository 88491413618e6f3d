"""The kinds of space that users describe. Each makes the `Layout` that has its behaviour."""

import dataclasses
import functools
import hashlib
from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfosemo_jax import _checks, _limits
from mfosemo_jax._space.axis import Axis
from mfosemo_jax._space.inputs import Input, Real, check_bounds
from mfosemo_jax._space.layout import Layout, NamedLayout
from mfosemo_jax._space.text import printable


def _input_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """Check the names of a space's inputs, or make them up."""
    _limits.check("inputs", count, _limits.INPUTS)
    if names is None:
        return tuple(f"x{index}" for index in range(count))
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"names must list one name for each of the {count} inputs, not {names!r}.")
    return _checks.names("Input names", names)


@dataclasses.dataclass(frozen=True, init=False)
class Box:
    """Real inputs between bounds. Equal bounds pin an input. A design `x` is an array."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    names: tuple[str, ...] = dataclasses.field(repr=False)

    def __init__(self, lower: ArrayLike, upper: ArrayLike, names: Sequence[str] | None = None) -> None:
        lows, highs = _checks.vector("Box's lower bound", lower), _checks.vector("Box's upper bound", upper)
        if len(lows) != len(highs):
            raise ValueError(f"Box's bounds differ in length: lower has {len(lows)} and upper has {len(highs)}.")
        vars(self).update(lower=lows, upper=highs, names=_input_names(names, len(lows)))
        for name, low, high in zip(self.names, lows, highs, strict=True):
            check_bounds(f"Box input {name!r}", low, high)

    @functools.cached_property
    def _layout(self) -> Layout:
        inputs = zip(self.names, self.lower, self.upper, strict=True)
        return Layout({name: Real(low, high)._axis() for name, low, high in inputs})


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Candidates:
    """A finite table of designs, one per row. A design `x` is a row; equal rows are one design.

    Attributes:
        rows: The designs, read-only.
        names: The columns' names.
    """

    rows: NDArray[np.float64] = dataclasses.field(compare=False)
    names: tuple[str, ...]
    _digest: bytes

    def __init__(self, rows: ArrayLike, names: Sequence[str] | None = None) -> None:
        try:
            table = np.array(rows, np.float64, order="C")
        except (TypeError, ValueError) as error:
            raise ValueError(f"Candidates' rows must be numbers, in rows of one length: {error}") from None
        if table.ndim != 2 or table.size == 0:
            raise ValueError(f"Candidates' rows must have shape [rows, inputs], not {table.shape}.")
        _limits.check("candidate rows", len(table), _limits.CANDIDATES)
        if not np.isfinite(table).all():
            row, column = np.argwhere(~np.isfinite(table))[0]
            raise ValueError(f"Candidates' rows must be finite, but row {row}, column {column} is not.")
        table.flags.writeable = False
        digest = hashlib.sha256(table.tobytes()).digest()
        vars(self).update(rows=table, names=_input_names(names, table.shape[1]), _digest=digest)

    def __repr__(self) -> str:
        return f"Candidates({len(self.rows)} rows, {len(self.names)} inputs)"

    @functools.cached_property
    def _layout(self) -> Layout:
        ranges = zip(self.names, self.rows.min(axis=0).tolist(), self.rows.max(axis=0).tolist(), strict=True)
        return Layout({name: Axis(low, high - low or 1.0, 0, low, high) for name, low, high in ranges}, self.rows)


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Space:
    """Named inputs of mixed kinds, such as `Space(rate=Real(1e-5, 1, log=True), depth=Integer(1, 6))`.

    A design `x` is a dict.
    """

    _inputs: tuple[tuple[str, Input], ...]
    _layout: Layout = dataclasses.field(compare=False)

    def __init__(self, /, **parameters: Input) -> None:
        if not parameters:
            raise ValueError("Space needs at least one input, such as Space(width=Real(0, 1)).")
        for name, parameter in parameters.items():
            if not isinstance(parameter, Input):
                raise TypeError(
                    f"Input {name!r} must be a Real, an Integer, a Choice or an Ordinal, not {parameter!r}."
                )
        _input_names(list(parameters), len(parameters))
        vars(self).update(_inputs=tuple(parameters.items()), _layout=NamedLayout(parameters))

    @property
    def parameters(self) -> Mapping[str, Input]:
        """The inputs by name."""
        return MappingProxyType(dict(self._inputs))

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names, in order."""
        return tuple(self._layout.axes)

    def __repr__(self) -> str:
        return printable(f"Space({', '.join(f'{name}={value!r}' for name, value in self._inputs)})")


AnySpace = Box | Space | Candidates


def layout_of(space: AnySpace) -> Layout:
    """The behaviour of a space and, in its `axes`, of each input."""
    return space._layout


def nominal(space: AnySpace) -> AnySpace:
    """The space without its tolerances, on which no compiled program depends."""
    if not isinstance(space, Space) or not layout_of(space).gather("scatter").any():
        return space
    inputs = dict(space.parameters)
    exact = {name: dataclasses.replace(each, tolerance=None) for name, each in inputs.items() if isinstance(each, Real)}
    return Space(**inputs | exact)
