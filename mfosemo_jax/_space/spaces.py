"""The inputs and the spaces that users describe. Each checks its fields, and makes its `Axis` or its `Layout`."""

import copy
import dataclasses
import functools
import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfosemo_jax import _checks, _limits
from mfosemo_jax._space.axis import INT32_MAX, Axis, ChoiceAxis, GridAxis, IntegerAxis, RealAxis
from mfosemo_jax._space.layout import Layout, NamedLayout, When
from mfosemo_jax._space.text import printable


def _record_repr(record: Any, **unremarkable: Any) -> str:
    """A dataclass's usual `repr`, printable, and without the fields that are `None` or have these values."""
    fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(record) if field.repr}
    shown = ", ".join(f"{name}={value!r}" for name, value in fields.items() if value != unremarkable.get(name))
    return printable(f"{type(record).__name__}({shown})")


def _check_when(when: Any) -> When:
    """Return a private copy of an input's condition."""
    if when is None:
        return None
    if not isinstance(when, Mapping):
        raise TypeError(f'when must be a dict such as {{"kind": "tree"}}, not {when!r}.')
    _checks.names("The keys of when", when)
    return {parent: copy.copy(value) if type(value) in (list, set) else value for parent, value in when.items()} or None


def _check_bounds(what: str, lower: float, upper: float) -> None:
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
        _check_bounds("Real", self.lower, self.upper)
        if self.log and self.lower <= 0:
            raise ValueError(f"Real with log=True needs a positive lower bound, not {self.lower}.")
        object.__setattr__(self, "when", _check_when(self.when))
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
        return _record_repr(self)

    def _axis(self) -> Axis:
        log, scatter = bool(self.log), self.tolerance or 0.0
        if self.step is None and self.lower < self.upper:
            return RealAxis(self.lower, self.upper, log, scatter)
        return GridAxis(self.lower, self.upper, log, scatter, self.step)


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
        object.__setattr__(self, "when", _check_when(self.when))

    def __repr__(self) -> str:
        return _record_repr(self, step=1)

    def _axis(self) -> Axis:
        return IntegerAxis(self.lower, self.upper, self.step)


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
        object.__setattr__(self, "when", _check_when(when))

    def __hash__(self) -> int:
        return len(self.values)  # the values need not be hashable

    def __repr__(self) -> str:
        return _record_repr(self)

    def _axis(self) -> Axis:
        return ChoiceAxis(self.values, self._dropped, ordered=isinstance(self, Ordinal))

    def _remembering(self, dropped: Iterable[Any]) -> "Choice":
        """The same choice, which also knows these values of earlier trials."""
        choice = copy.copy(self)
        object.__setattr__(choice, "_dropped", tuple(dropped))
        return choice


class Ordinal(Choice):
    """A `Choice` whose neighbours in the list are alike, such as standard resistors or "low", "medium" and "high".

    The model spaces the values evenly, in the order given.
    """

    def __init__(self, values: Sequence[Any], *, when: When = None) -> None:
        super().__init__(values, when=when)
        if all(type(value) in (int, float) for value in self.values) and len(set(np.sign(np.diff(self.values)))) > 1:
            raise ValueError(f"Ordinal needs its numbers in rising or falling order, not {list(self.values)!r:.200}.")


Input = Real | Integer | Choice


def _input_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """Check the names of a space's inputs, or make them up."""
    _limits.check("inputs", count, _limits.INPUTS)
    if names is None:
        return tuple(f"x{index}" for index in range(count))
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"names must list one name for each of the {count} inputs, not {names!r}.")
    return _checks.names("Input names", names)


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
        vars(self).update(lower=lows, upper=highs, names=_input_names(names, len(lows)))
        for name, low, high in zip(self.names, lows, highs, strict=True):
            _check_bounds(f"Box input {name!r}", low, high)

    @functools.cached_property
    def _layout(self) -> Layout:
        inputs = zip(self.names, self.lower, self.upper, strict=True)
        return Layout({name: Real(low, high)._axis() for name, low, high in inputs})


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Candidates:
    """A finite table of designs, one per row. A design `x` is a row; equal rows are one design.

    Attributes:
        rows: The designs, read-only.
        names: The columns' names.
    """

    rows: NDArray[np.float64] = dataclasses.field(compare=False)
    names: tuple[str, ...]
    _digest: bytes

    def __init__(self, rows: ArrayLike, names: Sequence[str] | None = None) -> None:
        try:
            table = np.array(rows, np.float64, order="C")
        except (TypeError, ValueError) as error:
            raise ValueError(f"Candidates' rows must be numbers, in rows of one length: {error}") from None
        if table.ndim != 2 or table.size == 0:
            raise ValueError(f"Candidates' rows must have shape [rows, inputs], not {table.shape}.")
        _limits.check("candidate rows", len(table), _limits.CANDIDATES)
        if not np.isfinite(table).all():
            row, column = np.argwhere(~np.isfinite(table))[0]
            raise ValueError(f"Candidates' rows must be finite, but row {row}, column {column} is not.")
        table.flags.writeable = False
        digest = hashlib.sha256(table.tobytes()).digest()
        vars(self).update(rows=table, names=_input_names(names, table.shape[1]), _digest=digest)

    def __repr__(self) -> str:
        return f"Candidates({len(self.rows)} rows, {len(self.names)} inputs)"

    @functools.cached_property
    def _layout(self) -> Layout:
        ranges = zip(self.names, self.rows.min(axis=0).tolist(), self.rows.max(axis=0).tolist(), strict=True)
        return Layout({name: Axis(low, high - low or 1.0, 0, low, high) for name, low, high in ranges}, self.rows)


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Space:
    """Named inputs of mixed kinds, such as `Space(rate=Real(1e-5, 1, log=True), depth=Integer(1, 6))`.

    A design `x` is a dict.
    """

    _inputs: tuple[tuple[str, Input], ...]
    _layout: Layout = dataclasses.field(compare=False)

    def __init__(self, /, **parameters: Input) -> None:
        if not parameters:
            raise ValueError("Space needs at least one input, such as Space(width=Real(0, 1)).")
        for name, parameter in parameters.items():
            if not isinstance(parameter, Input):
                raise TypeError(
                    f"Input {name!r} must be a Real, an Integer, a Choice or an Ordinal, not {parameter!r}."
                )
        _input_names(list(parameters), len(parameters))
        axes = {name: parameter._axis() for name, parameter in parameters.items()}
        layout = NamedLayout(axes, {name: parameter.when for name, parameter in parameters.items()})
        vars(self).update(_inputs=tuple(parameters.items()), _layout=layout)

    @property
    def parameters(self) -> Mapping[str, Input]:
        """The inputs by name."""
        return MappingProxyType(dict(self._inputs))

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names, in order."""
        return tuple(self._layout.axes)

    def __repr__(self) -> str:
        return printable(f"Space({', '.join(f'{name}={value!r}' for name, value in self._inputs)})")


AnySpace = Box | Space | Candidates


def layout_of(space: AnySpace) -> Layout:
    """The behaviour of a space and, in its `axes`, of each input."""
    return space._layout


def nominal(space: AnySpace) -> AnySpace:
    """The space without its tolerances, on which no compiled program depends."""
    if not isinstance(space, Space) or not layout_of(space).gather("scatter").any():
        return space
    inputs = dict(space.parameters)
    exact = {name: dataclasses.replace(each, tolerance=None) for name, each in inputs.items() if isinstance(each, Real)}
    return Space(**inputs | exact)
