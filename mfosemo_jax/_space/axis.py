"""How each kind of input is checked, written, and mapped to the unit interval.

An input has three forms. Its *value* is what `run` and `Study` show. Its *number* is what the pure functions and files
hold: the value, or a choice's index. Its *coordinate* lies from 0 to 1: an input with n values owns n equal bins, and
a value sits at its bin's centre. `xp` is `jax.numpy` in the pure functions and `numpy` (float64) on the host.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._space.text import fold, label, printable

Precision = np.dtype[Any] | type[Any]
Number = float | int

# Two values of a real input count as one if they are closer than this share of its range.
RESOLUTION = 1e-5
INT32_MAX = 2**31 - 1
# Compiled code looks a grid's values up, since arithmetic would round them. A finer grid has to be computed.
_LARGEST_LOOKUP = 2**16


class Axis:
    """The behaviour of one input. This one is that of a plain number.

    Attributes:
        start, width: What the coordinates from 0 to 1 cover, on the input's own scale.
        count: How many values there are, or 0 for a continuum.
        first, last: The least and the greatest number.
        log: The scale is the number's logarithm.
        dtype: The type of a column of values on the host.
        labels: For a choice, distinct text for each value, by its number. `None` for a numeric input.
        ordered: Near numbers are alike, which those of a plain choice are not.
        scatter: The standard deviation of the number in parts that are made, which users call its tolerance.
    """

    log = False
    ordered = True
    scatter = 0.0
    dtype: type[Any] = np.float64
    labels: Sequence[str] | None = None

    def __init__(self, start: float, width: float, count: int, first: Number, last: Number) -> None:
        self.start, self.width, self.count, self.first, self.last = start, width, count, first, last

    def number(self, name: str, value: Any) -> Number:
        """Check a value and return its number. Old data may lie outside the bounds, so those are not checked."""
        return _checks.number(f"Input {name!r}", value)

    def value(self, number: Any) -> Any:
        """The inverse of `number`."""
        return number

    def numbers(self, name: str, values: Any) -> NDArray[Any]:
        """`number` for a column."""
        return np.asarray(values, np.float64)

    def values(self, numbers: Any) -> Any:
        """`value` for a column."""
        return numbers

    def offers(self, number: Any) -> bool:
        """Whether a number is one of a discrete input's values."""
        return False

    def text(self, value: Any) -> str:
        """A value as text that `read` turns back into the same number."""
        return repr(float(value))

    def read(self, name: str, text: str, parse: Callable[[str], float] = float) -> Number:
        """The number for a typed value. `parse` reads a numeral."""
        try:
            numeral = parse(text)
        except ValueError as error:
            raise ValueError(f"Input {name!r} must be a number: {error}") from None
        return self.number(name, numeral)

    def tolerance(self, dtype: Precision) -> float:
        """How close two coordinates must be to be one value, once their numbers are stored in `dtype`."""
        size = max(abs(self.start), abs(self.start + self.width))
        return max(RESOLUTION, 2 * float(np.finfo(dtype).eps) * size / self.width)

    def decode(self, unit: Any, xp: ModuleType) -> Any:
        """The numbers at a column of coordinates."""
        scaled = xp.asarray(self.start, unit.dtype) + unit * xp.asarray(self.width, unit.dtype)
        return xp.clip(xp.exp(scaled) if self.log else scaled, *inward(self.first, self.last, unit.dtype))

    def encode(self, numbers: Any, dtype: Precision, xp: ModuleType) -> Any:
        """The coordinates of a column of numbers. A number outside the bounds lies outside 0 to 1."""
        if self.log:
            numbers = xp.log(xp.where(numbers > 0, numbers, xp.nan))
        return (numbers.astype(dtype) - float(self.start)) / float(self.width)

    def check_column(self, name: str, numbers: Any) -> None:
        """Refuse concrete numbers, given to a pure function, that are not of this kind of input."""

    def position(self, unit: Any, xp: ModuleType) -> Any:
        """The bin of each coordinate of a discrete input."""
        position = xp.minimum(unit * float(self.count), 2.0**31 - 128).astype(xp.int32)  # float32's last below 2**31
        return xp.clip(position, 0, self.count - 1)


class RealAxis(Axis):
    """A continuum, on a linear or a log scale."""

    def __init__(self, lower: float, upper: float, log: bool = False, scatter: float = 0.0) -> None:
        low, high = (np.log if log else np.asarray)([lower, upper]).tolist()
        super().__init__(low, high - low, 0, lower, upper)
        self.log, self.scatter = log, scatter

    def number(self, name: str, value: Any) -> Number:
        number = super().number(name, value)
        if self.log and number <= 0:
            raise ValueError(f"Input {name!r} is on a log scale and must be positive, not {value}.")
        return number


class GridAxis(RealAxis):
    """Equally spaced values, each the float nearest to the decimal that a person would type. A pin has just one."""

    def __init__(self, lower: float, upper: float, log: bool, scatter: float, step: float | None) -> None:
        super().__init__(lower, upper, log, scatter)
        # A pin has no width. Data from before it was pinned still needs a scale, and its own size is the only one.
        step = step or (1.0 if log else abs(lower) or 1.0)
        low, high, exact = (Fraction(repr(number)) for number in (lower, upper, step))
        steps = (high - low) / exact
        if steps >= INT32_MAX:
            raise ValueError(f"Real's step of {step:g} gives more than {INT32_MAX:,} values. Leave it out.")
        if round(steps) and abs(steps / round(steps) - 1) < 1e-12:  # a step such as 1 / 3 is meant to end on the bound
            exact, steps = (high - low) / round(steps), Fraction(round(steps))
        self._denominator = math.lcm(low.denominator, exact.denominator)
        self._origin, self._stride = int(low * self._denominator), int(exact * self._denominator)
        self._step, self.count = float(exact), math.floor(steps) + 1
        self.start, self.width = self.start - self._step / 2, self._step * self.count
        self.last = self._at(self.count - 1)

    def _at(self, position: int) -> float:
        return (self._origin + position * self._stride) / self._denominator  # Python rounds this once, to the nearest

    def _nearest(self, number: float) -> float:
        return self._at(round(min(max((number - self.first) / self._step, 0), self.count - 1)))

    @functools.cached_property
    def _lookup(self) -> NDArray[np.float64]:
        return np.array([self._at(position) for position in range(self.count)])

    def number(self, name: str, value: Any) -> Number:
        """A value that misses the grid only by rounding, even to float32, becomes the grid's own."""
        number = super().number(name, value)
        nearest = self._nearest(number)
        return nearest if abs(number - nearest) <= max(2**-23 * abs(nearest), 1e-12 * self._step) else number

    def offers(self, number: Any) -> bool:
        return number == self._nearest(number)

    def tolerance(self, dtype: Precision) -> float:
        return min(super().tolerance(dtype), max(0.25 / self.count, 2e-7))

    def decode(self, unit: Any, xp: ModuleType) -> Any:
        position = self.position(unit, xp)
        if xp is np:
            return np.array([self._at(index) for index in position.tolist()], unit.dtype)
        if self.count <= _LARGEST_LOOKUP:
            return xp.asarray(self._lookup, unit.dtype)[position]
        return xp.minimum(self.first + position.astype(unit.dtype) * self._step, self.last)


class IntegerAxis(Axis):
    """Equally spaced whole numbers."""

    dtype: type[Any] = np.int64

    def __init__(self, lower: int, upper: int, step: int = 1) -> None:
        count = (upper - lower) // step + 1
        super().__init__(lower - step / 2, count * step, count, lower, lower + (count - 1) * step)
        self._step = step

    def number(self, name: str, value: Any) -> Number:
        number = float(super().number(name, value))
        if not number.is_integer():
            raise ValueError(f"Input {name!r} must be a whole number, not {value}.")
        if abs(number) > INT32_MAX:
            raise ValueError(f"Input {name!r} must not exceed {INT32_MAX:,} in size, but is {value}.")
        return int(number)

    def numbers(self, name: str, values: Any) -> NDArray[Any]:
        return np.asarray(values, np.int32)

    def offers(self, number: Any) -> bool:
        return self.first <= number <= self.last and (number - self.first) % self._step == 0

    def text(self, value: Any) -> str:
        return str(int(value))

    def tolerance(self, dtype: Precision) -> float:
        return max(0.25 / self.width, 2e-7)

    def decode(self, unit: Any, xp: ModuleType) -> Any:
        return self.first + self._step * self.position(unit, xp)

    def encode(self, numbers: Any, dtype: Precision, xp: ModuleType) -> Any:
        offset = numbers - self.first  # subtracted as integers, which is exact
        return (offset.astype(dtype) + self._step / 2) / float(self.width)

    def check_column(self, name: str, numbers: Any) -> None:
        if (given := np.asarray(numbers)).dtype.kind not in "iuf" or np.any(given != np.round(given)):
            raise ValueError(f"{name} must be a whole number, not {numbers!r}.")


class ChoiceAxis(IntegerAxis):
    """Values known by their indices. A dropped value lies outside the cube, like a number beyond its bounds.

    If the indices are `ordered`, it has no place on their scale at all, so the model leaves its trials out.
    """

    dtype = object
    labels: Sequence[str]

    def __init__(self, offered: tuple[Any, ...], dropped: tuple[Any, ...], ordered: bool) -> None:
        super().__init__(0, len(offered) - 1)
        self._values, self.ordered = (*offered, *dropped), ordered
        plain = [value if isinstance(value, str) else label(value) for value in self._values]
        self.labels = [f"{text}#{index}" if text in plain[:index] else text for index, text in enumerate(plain)]

    def _offered(self) -> str:
        return printable(f"{list(self._values[: self.count])!r:.500}")

    def number(self, name: str, value: Any) -> int:
        if value not in self._values:
            raise ValueError(f"Input {name!r} must be one of {self._offered()}, not {value!r:.80}.")
        return self._values.index(value)

    def value(self, number: Any) -> Any:
        return self._values[number]

    def numbers(self, name: str, values: Any) -> NDArray[Any]:
        return np.array([self.number(name, value) for value in values], np.int32)

    def values(self, numbers: Any) -> Any:
        return np.fromiter(self._values, object)[numbers]

    def text(self, value: Any) -> str:
        return self.labels[self._values.index(value)]

    def read(self, name: str, text: str, parse: Callable[[str], float] = float) -> Number:
        for same in (str, str.strip, fold):
            if len(found := [index for index, known in enumerate(self.labels) if same(known) == same(text)]) == 1:
                return found[0]
        if not text.strip() and None in self._values:
            return self._values.index(None)
        with contextlib.suppress(ValueError):
            return self._values.index(parse(text))
        raise ValueError(f"{text!r:.80} is not one of {self.labels[: self.count]!r:.500}.")

    def encode(self, numbers: Any, dtype: Precision, xp: ModuleType) -> Any:
        unit = super().encode(numbers, dtype, xp)
        return xp.where(numbers < self.count, unit, xp.inf) if self.ordered and len(self.labels) > self.count else unit

    def check_column(self, name: str, numbers: Any) -> None:
        if (given := np.asarray(numbers)).dtype.kind not in "iuf" or not np.isin(given, range(self.count)).all():
            raise ValueError(f"{name} must be an index into {self._offered()}, not {numbers!r}.")


def inward(lower: Any, upper: Any, dtype: Precision) -> tuple[NDArray[Any], NDArray[Any]]:
    """The bounds rounded inwards to `dtype`, so that a clipped value is within the user's exact bounds.

    Equal bounds are rounded to the nearest, as the same number typed elsewhere would be.
    """
    largest, apart = np.finfo(dtype).max, np.not_equal(lower, upper)
    low, high = (np.clip(np.asarray(bound, np.float64), -largest, largest).astype(dtype) for bound in (lower, upper))
    with np.errstate(over="ignore"):
        low = np.where(apart & (low < np.asarray(lower)), np.nextafter(low, largest), low)
        high = np.where(apart & (high > np.asarray(upper)), np.nextafter(high, -largest), high)
    return low, np.maximum(low, high)
