"""The space of real inputs between bounds."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from mfosemo_jax import _checks
from mfosemo_jax._space.layout import Layout, input_names
from mfosemo_jax._space.real import Real, check_bounds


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
        object.__setattr__(self, "names", input_names(names, len(lows)))
        for name, low, high in zip(self.names, lows, highs, strict=True):
            check_bounds(f"Box input {name!r}", low, high)
        object.__setattr__(self, "lower", lows)
        object.__setattr__(self, "upper", highs)

    @functools.cached_property
    def _layout(self) -> "BoxLayout":
        inputs = zip(self.names, self.lower, self.upper, strict=True)
        return BoxLayout({name: Real(low, high)._axis() for name, low, high in inputs})


class BoxLayout(Layout):
    """A `Real` for each column."""

    def describe(self) -> dict[str, Any]:
        lower, upper = self.gather("first").tolist(), self.gather("last").tolist()
        return {"kind": "box", "names": list(self.axes), "lower": lower, "upper": upper}

    @staticmethod
    def rebuild(description: Mapping[str, Any]) -> Box:
        """The inverse of `describe`."""
        return Box(description["lower"], description["upper"], description["names"])
