"""Inputs that take one of several listed values, which may have an order."""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _limits
from mfosemo_jax._space.axis import Number, Precision, concrete
from mfosemo_jax._space.conditions import When, check_when
from mfosemo_jax._space.integer import IntegerAxis
from mfosemo_jax._space.text import describe_values, fold, label, printable, rebuild_value, record_repr


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Choice:
    """One of several unordered values: an index in the pure functions, the value itself in `run` and `Study`.

    `when` is as in `Real`.
    """

    values: tuple[Any, ...]
    when: When = None
    # Values that a study's earlier trials have and the search no longer offers. Their indices follow the others'.
    _dropped: tuple[Any, ...] = dataclasses.field(default=(), init=False, repr=False)

    def __init__(self, values: Sequence[Any], *, when: When = None) -> None:
        if isinstance(values, str | set | frozenset) or not hasattr(values, "__len__") or len(values) == 0:
            raise ValueError(f"{type(self).__name__} needs a non-empty list of values, not {values!r}.")
        _limits.check("values in a Choice", len(values), _limits.CHOICES)
        plain = tuple(value.item() if isinstance(value, np.generic) else value for value in values)
        for index, value in enumerate(plain):
            if value in plain[:index]:
                raise ValueError(f"{type(self).__name__} lists {value!r} twice.")
        object.__setattr__(self, "values", plain)
        object.__setattr__(self, "when", check_when(when))

    def __hash__(self) -> int:
        return len(self.values)  # the values need not be hashable

    def __repr__(self) -> str:
        return record_repr(self)

    def _axis(self) -> "ChoiceAxis":
        return ChoiceAxis(self.values, self._dropped)


class Ordinal(Choice):
    """A `Choice` whose neighbours in the list are alike, such as standard resistors or "low", "medium" and "high".

    The model spaces the values evenly, in the order given.
    """

    def __init__(self, values: Sequence[Any], *, when: When = None) -> None:
        super().__init__(values, when=when)
        if all(type(value) in (int, float) for value in self.values) and len(set(np.sign(np.diff(self.values)))) > 1:
            raise ValueError(f"Ordinal needs its numbers in rising or falling order, not {list(self.values)!r:.200}.")

    def _axis(self) -> "ChoiceAxis":
        return OrdinalAxis(self.values, self._dropped)


def rebuild_choice(
    values: Sequence[Any], dropped: Sequence[Any] = (), when: When = None, ordered: bool = False
) -> Choice:
    """A choice from its described values."""
    return remembering((Ordinal if ordered else Choice)(list(map(rebuild_value, values)), when=when), dropped)


def remembering(choice: Choice, dropped: Sequence[Any]) -> Choice:
    """The same choice, which also knows these described values of earlier trials."""
    choice = copy.copy(choice)
    object.__setattr__(choice, "_dropped", tuple(map(rebuild_value, dropped)))
    return choice


class ChoiceAxis(IntegerAxis):
    """Values known by their indices. A dropped value lies outside the cube, like a number beyond its bounds."""

    dtype = object
    ordered = False
    labels: Sequence[str]

    def __init__(self, offered: tuple[Any, ...], dropped: tuple[Any, ...]) -> None:
        super().__init__(0, len(offered) - 1)
        self._values = (*offered, *dropped)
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

    def as_column(self, name: str, numbers: Any, dtype: Precision) -> Any:
        given = concrete(numbers)
        if given is not None and not (given.dtype.kind in "iuf" and np.isin(given, range(self.count)).all()):
            raise ValueError(f"{name} must be an index into {self._offered()}, not {numbers!r}.")
        return super().as_column(name, numbers, dtype)

    def describe(self) -> dict[str, Any]:
        described = describe_values(self._values)
        dropped = {"dropped": described[self.count :]} if described[self.count :] else {}
        return {"kind": "choice", "values": described[: self.count], **dropped}


class OrdinalAxis(ChoiceAxis):
    """Values whose indices are a scale. A dropped value has no place on it, so the model leaves its trials out."""

    ordered = True

    def encode(self, numbers: Any, dtype: Precision, xp: ModuleType) -> Any:
        unit = super().encode(numbers, dtype, xp)
        return xp.where(numbers < self.count, unit, xp.inf) if len(self._values) > self.count else unit

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"ordered": True}
