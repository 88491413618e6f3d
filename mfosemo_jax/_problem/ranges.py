"""A fidelity that is a number, such as a count of elements or of epochs."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfosemo_jax import _checks

# Each rung costs about this many times the one below. Closer ones would be worth almost the same, and slow the search.
_COST_STEP = 3.0
_FEWEST_RUNGS, _MOST_RUNGS = 3, 6
_LARGEST_INTEGER = 2**24  # what float32 holds exactly
_LEAST_WIDTH = 1e-3  # as a share of the bounds' size, so that float32 tells the rungs apart


def position(value: Any, lower: float, upper: float, log: bool, xp: Any = np) -> Any:
    """Where values lie, from 0 at `lower` to 1 at `upper`."""
    return xp.log(value / lower) / math.log(upper / lower) if log else (value - lower) / (upper - lower)


@dataclasses.dataclass(frozen=True)
class FidelityRange:
    """A fidelity from `lower` to `upper`, which is the truth. Give it as the `costs` of an objective or a constraint.

    Attributes:
        costs: The costs at the two ends. Between them the cost is interpolated geometrically. Their ratio sets the
            number of rungs, so they cannot be traced.
        log: Interpolate on a log scale, so that the cost is a power of the fidelity.
        integer: Only whole numbers are allowed.
    """

    lower: float
    upper: float
    costs: Sequence[float]
    log: bool = False
    integer: bool = False

    def __post_init__(self) -> None:
        for name in ("log", "integer"):
            object.__setattr__(self, name, _checks.flag(name, getattr(self, name)))
        for name in ("lower", "upper"):
            bound = _checks.number(f"FidelityRange's {name} bound", getattr(self, name))
            if self.integer and not (bound.is_integer() and abs(bound) <= _LARGEST_INTEGER):
                raise ValueError(f"With integer=True, {name} must be a whole number of at most 2**24, not {bound}.")
            object.__setattr__(self, name, int(bound) if self.integer else bound)
        if self.lower >= self.upper:
            raise ValueError(
                f"FidelityRange needs lower below upper, which is the truth, not {self.lower} and {self.upper}. "
                "If smaller is more exact, as for a cell's size or a tolerance, use its reciprocal."
            )
        size = max(abs(self.lower), abs(self.upper))
        if not 1e-30 < size < 1e30 or (self.upper - self.lower < _LEAST_WIDTH * size and not self.integer):
            raise ValueError(f"Shift or scale the range from {self.lower} to {self.upper}: float32 cannot resolve it.")
        if self.log and self.lower <= 0:
            raise ValueError(f"FidelityRange with log=True needs a positive lower bound, not {self.lower}.")
        object.__setattr__(self, "costs", _checks.vector("FidelityRange's costs", self.costs))
        if len(self.costs) != 2 or not 0 < self.costs[0] <= self.costs[1]:
            raise ValueError(
                f"FidelityRange's costs are those at its two ends, positive and the cheaper first, not {self.costs}."
            )

    @functools.cached_property
    def rungs(self) -> tuple[float, ...]:
        """The values that the search chooses among. Results that you tell it may lie anywhere in the range."""
        steps = round((math.log(self.costs[1]) - math.log(self.costs[0])) / math.log(_COST_STEP))
        count = min(max(steps + 1, _FEWEST_RUNGS), _MOST_RUNGS)
        exact = (np.geomspace if self.log else np.linspace)(self.lower, self.upper, count).tolist()
        inner = [
            round(value) if self.integer else round(value, 1 - math.floor(math.log10(value - below)))
            for below, value in itertools.pairwise(exact[:-1])
        ]
        return tuple(sorted({self.lower, *inner, self.upper}))

    def _position(self, value: Any) -> Any:
        return position(value, self.lower, self.upper, self.log)

    def _cost(self, value: Any) -> Any:
        share = self._position(value)
        return np.where(value == self.upper, self.costs[1], self.costs[0] ** (1 - share) * self.costs[1] ** share)

    def _checked(self, value: Any) -> float | None:
        """The value, if it is one of this range. A rung that went through float32 is that rung."""
        if isinstance(value, str | bytes | bool) or np.ndim(value) != 0 or not hasattr(value, "__float__"):
            return None
        number = float(value)
        number = next((rung for rung in self.rungs if number == float(np.float32(rung))), number)
        if not self.lower <= number <= self.upper or (self.integer and number % 1):
            return None
        return int(number) if self.integer else float(number)

    def _words(self) -> str:
        return f"a {'whole ' * self.integer}number from {self.lower:.15g} to {self.upper:.15g}"
