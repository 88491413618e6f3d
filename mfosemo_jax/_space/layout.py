"""The forms that a space's designs take, and which of their inputs matter.

A *design* is one `x` and a *batch* is several: a matrix, or a dict of columns. Either holds values or numbers, as
`Axis` defines them.
"""

import contextlib
import graphlib
import math
from collections.abc import Collection, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _limits
from mfosemo_jax._space.axis import Axis, Number, Precision, inward

When = Mapping[str, Any] | None
# For each conditional input, after those that it depends on: the numbers that each of its parents must have.
Conditions = dict[str, dict[str, list[Number]]]


class Layout:
    """The behaviour of one space. This one is that of a space whose designs are arrays.

    Attributes:
        axes: Each input's behaviour, by name and in order.
        conditions: What the conditional inputs depend on.
        named: A design is a dict, not an array.
        table: The rows of `Candidates`, or `None` for another space.
    """

    named = False

    def __init__(self, axes: dict[str, Axis], table: NDArray[np.float64] | None = None) -> None:
        self.axes, self.table = axes, table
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


class NamedLayout(Layout):
    """Designs are dicts, and each input converts its own entry."""

    named = True

    def __init__(self, axes: dict[str, Axis], whens: Mapping[str, When]) -> None:
        super().__init__(axes)
        self.conditions = _resolved(whens, axes)

    def flatten(self, x: Any) -> list[Number]:
        return [axis.number(name, x[name]) for name, axis in self.axes.items()]

    def unflatten(self, numbers: Sequence[Any]) -> Any:
        return {name: axis.value(number) for (name, axis), number in zip(self.axes.items(), numbers, strict=True)}

    def checked(self, x: Mapping[str, Any]) -> list[Number]:
        given = {name: value for name, value in x.items() if not self._is_blank(name, value)}
        return super().checked(given)

    def _is_blank(self, name: str, value: Any) -> bool:
        """Whether None or NaN stands for a conditional input that has no value. None may be a choice's value."""
        if name not in self.conditions:
            return False
        if value is None:
            axis = self.axes[name]
            return axis.labels is None or all(axis.value(index) is not None for index in range(len(axis.labels)))
        return isinstance(value, float | np.floating) and math.isnan(value)

    def stack(self, designs: Sequence[Any]) -> Any:
        return {name: [x[name] for x in designs] for name in self.axes}

    def columns(self, xs: Any) -> dict[str, NDArray[Any]]:
        return {name: np.fromiter(xs[name], axis.dtype) for name, axis in self.axes.items()}

    def with_numbers(self, xs: Any) -> Any:
        if not hasattr(xs, "keys") or not set(self.axes) <= set(xs.keys()):
            raise ValueError(f"xs must be a dict with a list of values for each of {list(self.axes)}.")
        if any(self._is_blank(name, value) for name in self.conditions for value in xs[name]):
            rows = (dict(zip(self.axes, row, strict=True)) for row in zip(*(xs[key] for key in self.axes), strict=True))
            xs = self.stack([self.unflatten(self.checked(x)) for x in rows])
        return {name: axis.numbers(name, xs[name]) for name, axis in self.axes.items()}

    def with_values(self, xs: Any) -> Any:
        return {name: axis.values(xs[name]) for name, axis in self.axes.items()}

    def decode(self, unit: Any, xp: ModuleType) -> Any:
        xs = {name: axis.decode(unit[:, index], xp) for index, (name, axis) in enumerate(self.axes.items())}
        for index, (name, axis) in enumerate(self.axes.items()):
            if name in self.conditions and axis.log:  # where it is inactive, exp(log(lower)) would miss lower
                xs[name] = xp.where(unit[:, index] > 0, xs[name], inward(axis.first, axis.last, unit.dtype)[0])
        return xs

    def encode(self, xs: Any, dtype: Precision, xp: ModuleType) -> Any:
        return xp.stack([axis.encode(xs[name], dtype, xp) for name, axis in self.axes.items()], axis=1)


def _resolved(whens: Mapping[str, When], axes: Mapping[str, Axis]) -> Conditions:
    """Check each input's condition against the space."""
    found = {
        name: {parent: _allowed(name, parent, given, axes) for parent, given in when.items()}
        for name, when in whens.items()
        if when
    }
    try:
        return {name: found[name] for name in graphlib.TopologicalSorter(found).static_order() if name in found}
    except graphlib.CycleError as error:
        circle = " and ".join(map(repr, error.args[1][1:]))
        raise ValueError(f"The conditions of {circle} go round in a circle: no input may depend on itself.") from None


def _allowed(name: str, parent: str, given: Any, axes: Mapping[str, Axis]) -> list[Number]:
    what = f"when of {name!r}"
    if parent not in axes:
        raise ValueError(f"{what} names {parent!r}, which is not one of the inputs {list(axes)}.")
    axis = axes[parent]
    if not axis.count:
        raise ValueError(f"{what} names {parent!r}, which is continuous. Use a Choice, an Integer or a step.")
    if axis.scatter:
        raise ValueError(
            f"{what} names {parent!r}, which has a tolerance, so a part would never have exactly that value."
        )

    def number(value: Any) -> Number | None:
        with contextlib.suppress(TypeError, ValueError):
            if axis.offers(found := axis.number(parent, value)):
                return found
        return None

    # A tuple may itself be one of a choice's values.
    several = number(given) is None and isinstance(given, Collection) and not isinstance(given, str)
    values = given if several else [given]
    if not len(values):
        raise ValueError(f"{what} lists no value of {parent!r}, so the input would never matter.")
    _limits.check(f"values in {what}", len(values), _limits.CHOICES)
    numbers = set()
    for value in values:
        if (found := number(value)) is None:
            raise ValueError(f"{what} needs {parent!r} to be {value!r}, which is not one of its values.")
        numbers.add(found)
    return sorted(numbers)
