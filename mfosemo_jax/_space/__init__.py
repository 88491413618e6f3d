"""The design spaces that a user describes."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfosemo_jax import _checks, _limits

_INT32_MAX = 2**31 - 1


def _check_order(what: str, lower: float, upper: float) -> None:
    if lower >= upper:
        raise ValueError(f"{what} has reversed or equal bounds: lower ({lower}) must be below upper ({upper}).")
    if not math.isfinite(upper - lower):
        raise ValueError(f"{what} has an infinite width: its bounds {lower} and {upper} are too far apart.")


def _input_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    _limits.check("inputs", count, _limits.INPUTS)
    if names is None:
        return tuple(f"x{index}" for index in range(count))
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"names must list one name for each of the {count} inputs, not {names!r}.")
    return _checks.names("Input names", names)


@dataclasses.dataclass(frozen=True)
class Real:
    """A number from `lower` to `upper`. With `log=True` it is searched and modelled on a log scale."""

    lower: float
    upper: float
    log: bool = False

    def __post_init__(self) -> None:
        for bound in ("lower", "upper"):
            object.__setattr__(self, bound, _checks.number(f"Real's {bound} bound", getattr(self, bound)))
        _check_order("Real", self.lower, self.upper)
        if self.log and self.lower <= 0:
            raise ValueError(f"Real with log=True needs a positive lower bound, not {self.lower}.")


@dataclasses.dataclass(frozen=True)
class Integer:
    """A whole number from `lower` to `upper`, both included."""

    lower: int
    upper: int

    def __post_init__(self) -> None:
        for bound in ("lower", "upper"):
            value = _checks.integer(f"Integer's {bound} bound", getattr(self, bound), -_INT32_MAX)
            object.__setattr__(self, bound, value)
        if self.lower > self.upper:
            raise ValueError(f"Integer has reversed bounds: lower ({self.lower}) is above upper ({self.upper}).")
        if max(self.upper, self.upper - self.lower) > _INT32_MAX:
            raise ValueError(f"Integer's bounds and width must not exceed {_INT32_MAX:,}. Use Real and round it.")


@dataclasses.dataclass(frozen=True, init=False)
class Choice:
    """One of several unordered values: an index in the pure functions, the value itself in `run` and `Study`."""

    values: tuple[Any, ...]

    def __init__(self, values: Sequence[Any]) -> None:
        if isinstance(values, str | set | frozenset) or not hasattr(values, "__len__") or len(values) == 0:
            raise ValueError(f"Choice needs a non-empty list of values, not {values!r}.")
        _limits.check("values in a Choice", len(values), _limits.CHOICES)
        plain = tuple(value.item() if isinstance(value, np.generic) else value for value in values)
        for index, value in enumerate(plain):
            if value in plain[:index]:
                raise ValueError(f"Choice lists {value!r} twice.")
        object.__setattr__(self, "values", plain)

    def __hash__(self) -> int:
        return len(self.values)  # the values need not be hashable


@dataclasses.dataclass(frozen=True, init=False)
class Box:
    """Real inputs between bounds. A design `x` is an array."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    names: tuple[str, ...] = dataclasses.field(repr=False)

    def __init__(self, lower: ArrayLike, upper: ArrayLike, names: Sequence[str] | None = None) -> None:
        lows, highs = _checks.vector("Box's lower bound", lower), _checks.vector("Box's upper bound", upper)
        if len(lows) != len(highs):
            raise ValueError(f"Box's bounds differ in length: lower has {len(lows)} and upper has {len(highs)}.")
        object.__setattr__(self, "names", _input_names(names, len(lows)))
        for name, low, high in zip(self.names, lows, highs, strict=True):
            _check_order(f"Box input {name!r}", low, high)
        object.__setattr__(self, "lower", lows)
        object.__setattr__(self, "upper", highs)


class Space:
    """Named inputs of mixed kinds, such as `Space(rate=Real(1e-5, 1, log=True), depth=Integer(1, 6))`.

    A design `x` is a dict.
    """

    def __init__(self, /, **parameters: Real | Integer | Choice) -> None:
        if not parameters:
            raise ValueError("Space needs at least one input, such as Space(width=Real(0, 1)).")
        for name, parameter in parameters.items():
            if not isinstance(parameter, Real | Integer | Choice):
                raise TypeError(f"Input {name!r} must be a Real, an Integer or a Choice, not {parameter!r}.")
        _input_names(list(parameters), len(parameters))
        self._parameters = parameters

    @property
    def parameters(self) -> Mapping[str, Real | Integer | Choice]:
        """The inputs by name."""
        return MappingProxyType(self._parameters)

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names, in order."""
        return tuple(self._parameters)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and list(self._parameters.items()) == list(other._parameters.items())

    def __hash__(self) -> int:
        return hash(tuple(self._parameters.items()))

    def __repr__(self) -> str:
        return f"Space({', '.join(f'{name}={value!r}' for name, value in self._parameters.items())})"


class Candidates:
    """A finite table of designs, one per row. A design `x` is a row; equal rows are one design."""

    def __init__(self, rows: ArrayLike, names: Sequence[str] | None = None) -> None:
        try:
            table = np.asarray(rows, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Candidates' rows must be numbers, in rows of one length: {error}") from None
        if table.ndim != 2 or table.size == 0:
            raise ValueError(f"Candidates' rows must have shape [rows, inputs], not {table.shape}.")
        _limits.check("candidate rows", len(table), _limits.CANDIDATES)
        if not np.isfinite(table).all():
            row, column = np.argwhere(~np.isfinite(table))[0]
            raise ValueError(f"Candidates' rows must be finite, but row {row}, column {column} is not.")
        self._names = _input_names(names, table.shape[1])
        self._rows = np.array(table, order="C")
        self._rows.flags.writeable = False
        self._identity = (self._names, hashlib.sha256(self._rows.tobytes()).digest())

    @property
    def rows(self) -> NDArray[np.float64]:
        """The designs, read-only."""
        return self._rows

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names."""
        return self._names

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Candidates) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"Candidates({len(self._rows)} rows, {len(self._names)} inputs)"
