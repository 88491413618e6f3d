"""What every kind of input can do, and how a plain number does it.

An input has three forms. Its *value* is what `run` and `Study` show. Its *number* is what the pure functions and files
hold: the value, or a choice's index. Its *coordinate* lies from 0 to 1: an input with n values owns n equal bins, and
a value sits at its bin's centre. `xp` is `jax.numpy` in the pure functions and `numpy` (float64) on the host.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks

Precision = np.dtype[Any] | type[Any]
Number = float | int

# Two values of a real input count as one if they are closer than this share of its range.
RESOLUTION = 1e-5
INT32_MAX = 2**31 - 1


class Axis:
    """The behaviour of one input.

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

    def as_column(self, name: str, numbers: Any, dtype: Precision) -> Any:
        """Check the numbers that a user gave to a pure function, and return them as a JAX array."""
        return jax_numpy().asarray(numbers, dtype)

    def describe(self) -> dict[str, Any]:
        """The input as plain JSON, without its condition."""
        raise NotImplementedError

    def position(self, unit: Any, xp: ModuleType) -> Any:
        """The bin of each coordinate of a discrete input."""
        position = xp.minimum(unit * float(self.count), 2.0**31 - 128).astype(xp.int32)  # float32's last below 2**31
        return xp.clip(position, 0, self.count - 1)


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


def jax_numpy() -> ModuleType:
    """`jax.numpy`, which describing a space does not need."""
    import jax.numpy

    return jax.numpy


def concrete(numbers: Any) -> NDArray[Any] | None:
    """The numbers as a NumPy array, unless they are traced."""
    import jax

    return None if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(numbers)) else np.asarray(numbers)
