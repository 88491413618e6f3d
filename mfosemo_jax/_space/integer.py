"""Whole-numbered inputs."""

import dataclasses
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._space.axis import INT32_MAX, Axis, Number, Precision, concrete, jax_numpy
from mfosemo_jax._space.conditions import When, check_when
from mfosemo_jax._space.text import record_repr


@dataclasses.dataclass(frozen=True, repr=False)
class Integer:
    """A whole number from `lower` to `upper`, both included. `step` and `when` are as in `Real`."""

    lower: int
    upper: int
    _: dataclasses.KW_ONLY
    step: int = 1
    when: When = dataclasses.field(default=None, hash=False)

    def __post_init__(self) -> None:
        for bound in ("lower", "upper"):
            value = _checks.integer(f"Integer's {bound} bound", getattr(self, bound), -INT32_MAX)
            object.__setattr__(self, bound, value)
        width = self.upper - self.lower
        if width < 0:
            raise ValueError(f"Integer has reversed bounds: lower ({self.lower}) is above upper ({self.upper}).")
        object.__setattr__(self, "step", _checks.integer("Integer's step", self.step, 1))
        if max(self.upper, width, self.step) > INT32_MAX:
            raise ValueError(f"Integer's bounds and width must not exceed {INT32_MAX:,}. Use Real and round it.")
        if 0 < width < self.step:
            raise ValueError(f"Integer's step must be at most its width, {width}, not {self.step}.")
        object.__setattr__(self, "when", check_when(self.when))

    def __repr__(self) -> str:
        return record_repr(self, step=1)

    def _axis(self) -> "IntegerAxis":
        return IntegerAxis(self.lower, self.upper, self.step)


class IntegerAxis(Axis):
    """Equally spaced whole numbers."""

    dtype: type[Any] = np.int64

    def __init__(self, lower: int, upper: int, step: int = 1) -> None:
        count = (upper - lower) // step + 1
        super().__init__(lower - step / 2, count * step, count, lower, lower + (count - 1) * step)
        self._upper, self._step = upper, step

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

    def as_column(self, name: str, numbers: Any, dtype: Precision) -> Any:
        given = concrete(numbers)
        if given is not None and not (given.dtype.kind in "iuf" and np.all(given == np.round(given))):
            raise ValueError(f"{name} must be a whole number, not {numbers!r}.")
        return jax_numpy().asarray(numbers).astype(np.int32)

    def describe(self) -> dict[str, Any]:
        step = {} if self._step == 1 else {"step": self._step}
        return {"kind": "integer", "lower": self.first, "upper": self._upper, **step}
