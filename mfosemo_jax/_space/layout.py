"""What every kind of space can do, and how those whose designs are arrays do it.

A *design* is one `x` and a *batch* is several: a matrix, or a dict of columns. Either holds values or numbers, as
`Axis` defines them.
"""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks, _limits
from mfosemo_jax._space.axis import Axis, Number, Precision, inward, jax_numpy
from mfosemo_jax._space.conditions import Conditions


def input_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """Check the names of a space's inputs, or make them up."""
    _limits.check("inputs", count, _limits.INPUTS)
    if names is None:
        return tuple(f"x{index}" for index in range(count))
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"names must list one name for each of the {count} inputs, not {names!r}.")
    return _checks.names("Input names", names)


class Layout:
    """The behaviour of one space.

    Attributes:
        axes: Each input's behaviour, by name and in order.
        conditions: What the conditional inputs depend on.
        named: A design is a dict, not an array.
        table: The rows of `Candidates`, or `None` for another space.
    """

    named = False
    table: NDArray[np.float64] | None = None

    def __init__(self, axes: dict[str, Axis]) -> None:
        self.axes = axes
        self.conditions: Conditions = {}

    def gather(self, attribute: str) -> NDArray[Any]:
        """An attribute of every axis."""
        return np.array([getattr(axis, attribute) for axis in self.axes.values()])

    def flatten(self, x: Any) -> list[Number]:
        """A design's numbers, in order."""
        return np.asarray(x, np.float64).tolist()

    def unflatten(self, numbers: Sequence[Any]) -> Any:
        """The inverse of `flatten`."""
        return np.array(numbers, np.float64)

    def active(self, numbers: Mapping[str, Any]) -> dict[str, bool]:
        """Which inputs matter in a design, given the numbers by name of at least those that do."""
        active = dict.fromkeys(self.axes, True)
        for name, parents in self.conditions.items():
            active[name] = all(active[parent] and numbers.get(parent) in allowed for parent, allowed in parents.items())
        return active

    def complete(self, numbers: Mapping[str, Any]) -> list[Number]:
        """A design's numbers in order. An inactive input that is left out takes its first value."""
        for name, active in self.active(numbers).items():
            if active and name not in numbers:
                raise ValueError(f"Input {name!r} needs a value{' in this design' * (name in self.conditions)}.")
        return [numbers.get(name, axis.first) for name, axis in self.axes.items()]

    def checked(self, x: Mapping[str, Any]) -> list[Number]:
        """Check a user's values by name, and return the design's numbers in order."""
        return self.complete({name: self.axes[name].number(name, value) for name, value in x.items()})

    def stack(self, designs: Sequence[Any]) -> Any:
        """Designs as a batch."""
        return np.array(designs, np.float64).reshape(-1, len(self.axes))

    def columns(self, xs: Any) -> dict[str, NDArray[Any]]:
        """A batch of values as one array for each input, of its axis's `dtype`."""
        return dict(zip(self.axes, self.stack(xs).T, strict=True))

    def with_numbers(self, xs: Any) -> Any:
        """Check a batch of values, and return its numbers."""
        array = np.asarray(xs, np.float64)
        if array.ndim != 2 or array.shape[1] != len(self.axes):
            raise ValueError(f"xs must have shape (n, {len(self.axes)}), not {array.shape}.")
        return array

    def with_values(self, xs: Any) -> Any:
        """The inverse of `with_numbers`."""
        return xs

    def from_matrix(self, numbers: NDArray[np.float64]) -> Any:
        """The batch of numbers that has a design for each row of a matrix."""
        return dict(zip(self.axes, numbers.T, strict=True)) if self.named else numbers

    def to_matrix(self, xs: Any) -> NDArray[np.float64]:
        """The inverse of `from_matrix`."""
        return np.array(np.transpose([xs[name] for name in self.axes]) if self.named else xs, np.float64)

    def decode(self, unit: Any, xp: ModuleType) -> Any:
        """The batch of numbers at points of the cube."""
        start, width = (xp.asarray(self.gather(name), unit.dtype)[None] for name in ("start", "width"))
        low, high = inward(self.gather("first"), self.gather("last"), unit.dtype)
        return xp.clip(start + unit * width, low[None], high[None])

    def encode(self, xs: Any, dtype: Precision, xp: ModuleType) -> Any:
        """The inverse of `decode`."""
        return (xs - xp.asarray(self.gather("start"), dtype)[None]) / xp.asarray(self.gather("width"), dtype)[None]

    def as_batch(self, name: str, given: Any, dtype: Precision, batched: bool) -> Any:
        """Check the design or the batch that a user gave to a pure function, and return a batch of JAX arrays."""
        shape = f"({'n, ' if batched else ''}{len(self.axes)})"
        if isinstance(given, Mapping):
            raise TypeError(f"{name} must be an array of shape {shape}, not a dict.")
        array = jax_numpy().asarray(given, dtype)
        if array.ndim != 1 + batched or array.shape[-1] != len(self.axes):
            raise ValueError(f"{name} must have shape {shape}, not {array.shape}.")
        return array if batched else array[None]

    def describe(self) -> dict[str, Any]:
        """The space as plain JSON."""
        raise NotImplementedError
