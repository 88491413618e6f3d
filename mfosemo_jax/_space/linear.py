"""Linear equalities and inequalities among a space's inputs."""

import dataclasses
from collections.abc import Mapping

from mfosemo_jax import _checks
from mfosemo_jax._space.text import printable


@dataclasses.dataclass(frozen=True)
class Linear:
    """A weighted sum of inputs that every design keeps from `lower` to `upper`. Equal bounds make an equality.

    Attributes:
        coefficients: Each input's weight by its name, such as `{"sand": 1, "cement": 1}`.
    """

    coefficients: Mapping[str, float] = dataclasses.field(hash=False)
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        given = self.coefficients
        if not isinstance(given, Mapping):
            raise TypeError(f'Linear needs a dict of weights by input, such as {{"a": 1, "b": 2}}, not {given!r}.')
        _checks.names("The inputs of a Linear", given)
        weights = {name: _checks.number(f"Linear's coefficient of {name!r}", value) for name, value in given.items()}
        if not any(weights.values()):
            raise ValueError(f"Linear needs a coefficient that is not zero, but has {weights}.")
        object.__setattr__(self, "coefficients", weights)
        for bound in ("lower", "upper"):
            if getattr(self, bound) is not None:
                object.__setattr__(self, bound, _checks.number(f"Linear's {bound} bound", getattr(self, bound)))
        if self.lower is None and self.upper is None:
            raise ValueError(f"Linear on {list(weights)} needs a bound: give lower, upper or both.")
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise ValueError(f"Linear has reversed bounds: lower ({self.lower}) is above upper ({self.upper}).")

    def _sum(self) -> str:
        terms = [
            f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.12g} '}{printable(name)}"
            for name, weight in self.coefficients.items()
        ]
        return " ".join(terms).removeprefix("+ ")

    def __str__(self) -> str:
        total = self._sum()
        if self.lower is None or self.upper is None:
            return f"{total} <= {self.upper:.12g}" if self.lower is None else f"{total} >= {self.lower:.12g}"
        if self.lower == self.upper:
            return f"{total} = {self.lower:.12g}"
        return f"{self.lower:.12g} <= {total} <= {self.upper:.12g}"
