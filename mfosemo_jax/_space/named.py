"""The space of named inputs of mixed kinds."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType, ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._space import conditions
from mfosemo_jax._space.axis import Number, Precision, inward
from mfosemo_jax._space.choice import Choice, rebuild_choice
from mfosemo_jax._space.integer import Integer
from mfosemo_jax._space.layout import Layout, input_names
from mfosemo_jax._space.real import Real
from mfosemo_jax._space.text import printable, rebuild_value

Input = Real | Integer | Choice

_KINDS: dict[str, Callable[..., Input]] = {"real": Real, "integer": Integer, "choice": rebuild_choice}


class Space:
    """Named inputs of mixed kinds, such as `Space(rate=Real(1e-5, 1, log=True), depth=Integer(1, 6))`.

    A design `x` is a dict.
    """

    def __init__(self, /, **parameters: Input) -> None:
        if not parameters:
            raise ValueError("Space needs at least one input, such as Space(width=Real(0, 1)).")
        for name, parameter in parameters.items():
            if not isinstance(parameter, Input):
                raise TypeError(
                    f"Input {name!r} must be a Real, an Integer, a Choice or an Ordinal, not {parameter!r}."
                )
        input_names(list(parameters), len(parameters))
        self._parameters = parameters
        self._layout = NamedLayout(parameters)

    @property
    def parameters(self) -> Mapping[str, Input]:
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
        return printable(f"Space({', '.join(f'{name}={value!r}' for name, value in self._parameters.items())})")


class NamedLayout(Layout):
    """Designs are dicts, and each input converts its own entry."""

    named = True

    def __init__(self, parameters: Mapping[str, Input]) -> None:
        super().__init__({name: parameter._axis() for name, parameter in parameters.items()})
        whens = {name: parameter.when for name, parameter in parameters.items()}
        self.conditions = conditions.resolve(whens, self.axes)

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

    def as_batch(self, name: str, given: Any, dtype: Precision, batched: bool) -> Any:
        if not isinstance(given, Mapping) or set(given) != set(self.axes):
            found = list(given) if isinstance(given, Mapping) else type(given).__name__
            raise ValueError(f"{name} must be a dict with the keys {list(self.axes)}, not {found}.")
        columns = {key: axis.as_column(f"{name}[{key!r}]", given[key], dtype) for key, axis in self.axes.items()}
        shapes = {column.shape for column in columns.values()}
        if len(shapes) != 1 or len(next(iter(shapes))) != batched:
            raise ValueError(f"Each entry of {name} must have shape ({'n,' * batched}), not {sorted(shapes)}.")
        return {key: column if batched else column[None] for key, column in columns.items()}

    def describe(self) -> dict[str, Any]:
        inputs = {name: {"name": name, **axis.describe()} for name, axis in self.axes.items()}

        def described(parent: str, number: Number) -> Any:
            return inputs[parent]["values"][number] if "values" in inputs[parent] else number

        for name, parents in self.conditions.items():
            inputs[name]["when"] = {key: [described(key, n) for n in numbers] for key, numbers in parents.items()}
        return {"kind": "space", "inputs": list(inputs.values())}

    @staticmethod
    def rebuild(description: Mapping[str, Any]) -> Space:
        """The inverse of `describe`."""
        return Space(**{fields["name"]: _rebuild_input(fields) for fields in description["inputs"]})


def _rebuild_input(fields: Mapping[str, Any]) -> Input:
    keywords = {key: value for key, value in fields.items() if key not in ("name", "kind")}
    values = {parent: [rebuild_value(value) for value in given] for parent, given in fields.get("when", {}).items()}
    keywords["when"] = {parent: given if len(given) > 1 else given[0] for parent, given in values.items()}
    return _KINDS[fields["kind"]](**keywords)
