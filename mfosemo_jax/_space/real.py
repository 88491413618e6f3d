"""Real inputs: continuous, on a grid of steps, or pinned."""

import dataclasses
import functools
import math
from fractions import Fraction
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._space.axis import INT32_MAX, Axis, Number, Precision
from mfosemo_jax._space.conditions import When, check_when
from mfosemo_jax._space.text import record_repr

# Compiled code looks a grid's values up, since arithmetic would round them. A finer grid has to be computed.
_LARGEST_LOOKUP = 2**16


def check_bounds(what: str, lower: float, upper: float) -> None:
    """Refuse bounds that span no numbers, or too many."""
    if lower > upper:
        raise ValueError(f"{what} has reversed bounds: lower ({lower}) is above upper ({upper}).")
    if not math.isfinite(upper - lower):
        raise ValueError(f"{what} has an infinite width: its bounds {lower} and {upper} are too far apart.")


@dataclasses.dataclass(frozen=True, repr=False)
class Real:
    """A number from `lower` to `upper`. Equal bounds pin it.

    Attributes:
        log: Search and model it on a log scale.
        step: Allow only `lower`, `lower + step` and so on, up to `upper`.
        when: The values that other inputs must have for this one to matter, such as `{"kind": ["tree", "forest"]}`.
        tolerance: The scatter of manufacture, as one standard deviation. Results state yields under it; the search
            does not read it.
    """

    lower: float
    upper: float
    log: bool = False
    _: dataclasses.KW_ONLY
    step: float | None = None
    when: When = dataclasses.field(default=None, hash=False)
    tolerance: float | None = None

    def __post_init__(self) -> None:
        for bound in ("lower", "upper"):
            object.__setattr__(self, bound, _checks.number(f"Real's {bound} bound", getattr(self, bound)))
        check_bounds("Real", self.lower, self.upper)
        if self.log and self.lower <= 0:
            raise ValueError(f"Real with log=True needs a positive lower bound, not {self.lower}.")
        object.__setattr__(self, "when", check_when(self.when))
        if self.tolerance is not None:
            if (tolerance := _checks.number("Real's tolerance", self.tolerance)) < 0:
                raise ValueError(f"Real's tolerance is a standard deviation, so it cannot be {tolerance:g}.")
            object.__setattr__(self, "tolerance", tolerance or None)
        if self.step is None:
            return
        step, width = _checks.number("Real's step", self.step), self.upper - self.lower
        object.__setattr__(self, "step", step)
        if self.log:
            raise ValueError("Real cannot have both a step and log=True. Search for the exponent in steps instead.")
        if step <= 0 or (width and self._axis().count == 1):
            raise ValueError(f"Real's step must be positive and at most its width, {width:g}, not {step:g}.")

    def __repr__(self) -> str:
        return record_repr(self)

    def _axis(self) -> "RealAxis":
        return RealAxis(self) if self.step is None and self.lower < self.upper else GridAxis(self)


class RealAxis(Axis):
    """A continuum, on a linear or a log scale."""

    def __init__(self, real: Real) -> None:
        low, high = (np.log if real.log else np.asarray)([real.lower, real.upper]).tolist()
        super().__init__(low, high - low, 0, real.lower, real.upper)
        self.real, self.log, self.scatter = real, bool(real.log), real.tolerance or 0.0

    def number(self, name: str, value: Any) -> Number:
        number = super().number(name, value)
        if self.log and number <= 0:
            raise ValueError(f"Input {name!r} is on a log scale and must be positive, not {value}.")
        return number

    def describe(self) -> dict[str, Any]:
        given = {key: value for key in ("step", "tolerance") if (value := getattr(self.real, key)) is not None}
        return {"kind": "real", "lower": self.real.lower, "upper": self.real.upper, "log": self.log, **given}


class GridAxis(RealAxis):
    """Equally spaced values, each the float nearest to the decimal that a person would type. A pin has just one."""

    def __init__(self, real: Real) -> None:
        super().__init__(real)
        # A pin has no width. Data from before it was pinned still needs a scale, and its own size is the only one.
        step = real.step or (1.0 if self.log else abs(real.lower) or 1.0)
        lower, upper, exact = (Fraction(repr(number)) for number in (real.lower, real.upper, step))
        steps = (upper - lower) / exact
        if steps >= INT32_MAX:
            raise ValueError(f"Real's step of {step:g} gives more than {INT32_MAX:,} values. Leave it out.")
        if round(steps) and abs(steps / round(steps) - 1) < 1e-12:  # a step such as 1 / 3 is meant to end on the bound
            exact, steps = (upper - lower) / round(steps), Fraction(round(steps))
        self._denominator = math.lcm(lower.denominator, exact.denominator)
        self._origin, self._stride = int(lower * self._denominator), int(exact * self._denominator)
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
