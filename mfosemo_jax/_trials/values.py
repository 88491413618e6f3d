"""Checks of the designs, values, costs and counts that users hand to the host, which keeps them in float64."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks, _limits
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials.trial import Trial

_LONGEST_MESSAGE = 30_000  # fits one cell of a spreadsheet
_LEAST_CAPACITY = 64


def flatten(problem: Problem, x: Any) -> list[float | int]:
    """A design as one number per input, with each choice as its index."""
    return layout_of(problem.space).flatten(x)


def unflatten(problem: Problem, numbers: Sequence[Any]) -> Any:
    """The inverse of `flatten`."""
    return layout_of(problem.space).unflatten(numbers)


def check_design(problem: Problem, x: Any) -> Any:
    """Return a design in the form that `Trial.x` has. An inactive input may be left out, or be None or NaN."""
    layout, names = layout_of(problem.space), problem.space.names
    if layout.named and not isinstance(x, Mapping):
        raise TypeError(f"x must be a dict with the inputs {list(names)}, not {x!r:.200}.")
    if layout.conditions:
        names = tuple(name for name in names if name in x or name not in layout.conditions)
    return layout.unflatten(layout.checked(dict(zip(names, _in_order("x", x, names), strict=True))))


def numbers_by_name(problem: Problem, x: Any) -> dict[str, Any]:
    """What `flatten` gives, as a dict."""
    return dict(zip(problem.space.names, flatten(problem, x), strict=True))


def with_inputs(problem: Problem, x: Any, numbers: Mapping[str, Any]) -> Any:
    """A design in which some inputs have other numbers."""
    return unflatten(problem, list((numbers_by_name(problem, x) | dict(numbers)).values()))


def by_name(problem: Problem, x: Any) -> dict[str, Any]:
    """A design of any space as a dict."""
    each = zip(layout_of(problem.space).axes.items(), flatten(problem, x), strict=True)
    return {name: axis.value(number) for (name, axis), number in each}


def input_texts(problem: Problem, x: Any) -> dict[str, str]:
    """A design's inputs with all their digits, leaving out those that do not matter in it."""
    layout = layout_of(problem.space)
    active = layout.active(numbers := numbers_by_name(problem, x))
    return {name: axis.text(axis.value(numbers[name])) for name, axis in layout.axes.items() if active[name]}


def check_inputs(problem: Problem, what: str, given: Any) -> dict[str, Any]:
    """The numbers, by name, of the values that are given for some inputs."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise TypeError(f"{what} must be a dict of values by the inputs' names, not {given!r:.80}.")
    axes = layout_of(problem.space).axes
    return {name: axes[_checks.option("input", name, axes)].number(name, value) for name, value in given.items()}


def wanted_names(problem: Problem, fidelity: Any = None) -> list[str]:
    """The names of the outputs that a fidelity vector does not skip."""
    skips = [False] * len(problem.outputs) if fidelity is None else levels.skipped(problem, fidelity)
    return [output.name for output, skip in zip(problem.outputs, skips, strict=True) if not skip]


def check_values(problem: Problem, y: Any, fidelity: Any = None) -> NDArray[np.float64]:
    """Return one float64 per output, from a sequence in their order or a mapping by name. `None` is NaN.

    The outputs that `fidelity` skips may be left out, and are NaN whatever is given for them.
    """
    names, wanted = [output.name for output in problem.outputs], wanted_names(problem, fidelity)
    if wanted != names and isinstance(y, Mapping):
        y = {**dict.fromkeys(set(names) - set(wanted)), **y}
    count = len(y) if isinstance(y, list | tuple | Mapping) else np.size(y)
    expected = wanted if count == len(wanted) else names
    given, numbers = dict(zip(expected, _in_order("y", y, expected), strict=True)), []
    for name in names:
        if name not in wanted or (value := given[name]) is None:
            value = math.nan
        try:
            if isinstance(value, str | bytes) or np.iscomplexobj(value):  # NumPy would convert these
                raise TypeError
            numbers.append(np.asarray(value, dtype=np.float64).item())
        except (TypeError, ValueError, OverflowError):
            raise TypeError(f"The value of {name!r} must be one real number, not {value!r:.200}.") from None
    return np.array(numbers, dtype=np.float64)


def check_cost(cost: Any) -> float:
    """Return a measured cost as a float."""
    return check_not_negative("cost", cost) + 0.0  # SQLite does not keep the sign of zero


def check_positive(name: str, value: Any) -> float:
    """Return a budget or a time-out as a float."""
    number = _checks.number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return number


def check_not_negative(name: str, value: Any) -> float:
    """Return a cost or a wait as a float."""
    if (number := _checks.number(name, value)) < 0:
        raise ValueError(f"{name} cannot be negative: {number}.")
    return number


def check_message(message: Any) -> str:
    """Return text that SQLite and a spreadsheet can hold. A long one keeps its two ends."""
    if not isinstance(message, str):
        raise TypeError(f"message must be text, not {message!r}.")
    text = message.replace("\0", "\\x00").encode(errors="backslashreplace").decode()
    keep = _LONGEST_MESSAGE // 2 - 10
    return text if len(text) <= _LONGEST_MESSAGE else f"{text[:keep]}\n[...]\n{text[-keep:]}"


def no_values(problem: Problem) -> NDArray[np.float64]:
    """The `y` of a trial that has not been told."""
    return np.full(len(problem.outputs), np.nan)


def has_values(trial: Trial) -> bool:
    """Whether a trial measured anything."""
    return bool(np.isfinite(trial.y).any())


def not_finite_message(problem: Problem, y: NDArray[np.float64], fidelity: Any = None) -> str:
    """Name the values that mark a failure. Empty if there are none."""
    by_name = {output.name: value for output, value in zip(problem.outputs, y.tolist(), strict=True)}
    wanted = wanted_names(problem, fidelity)
    bad = ", ".join(f"{name} = {by_name[name]}" for name in wanted if not math.isfinite(by_name[name]))
    return f"Not finite: {bad}." if bad else ""


def total_cost(trials: Iterable[Trial], *statuses: str) -> float:
    """What the trials with these statuses are charged, to 15 digits, so that three times 1.1 is not above 3.3."""
    return float(f"{math.fsum(trial.cost for trial in trials if trial.status in statuses):.15g}")


def _in_order(what: str, given: Any, names: Sequence[str]) -> list[Any]:
    # A pandas Series counts as a mapping unless it merely numbers its values.
    if isinstance(given, Mapping) or (hasattr(given, "keys") and any(isinstance(key, str) for key in given.index)):
        if set(given.keys()) != set(names):
            raise ValueError(f"{what} must have the keys {list(names)}, not {list(given.keys())!r:.300}.")
        return [given[name] for name in names]
    if isinstance(given, list | tuple):
        found = list(given)
    else:
        array = np.asarray(given)
        found = array.reshape(-1).tolist() if array.ndim < 2 else []
    if len(found) != len(names):
        raise ValueError(f"{what} must hold one value for each of {list(names)}, not {given!r:.2000}.")
    return found


def capacity_for(count: int, model: object = None) -> int:
    """The first of 64, 128, 192, 256, 384, 512, 768, ... that holds `count` rows.

    Each costs one compilation. So where a sparse model's time is only linear in the capacity, that doubles.
    """
    capacity = _LEAST_CAPACITY
    while capacity < count:
        linear = capacity >= getattr(model, "inducing", math.inf)
        step = max(_LEAST_CAPACITY, 2 ** (capacity.bit_length() - 2))
        capacity = 2 ** capacity.bit_length() if linear else capacity + step
    return capacity


def check_room(held: int, new: int) -> None:
    """Refuse evaluations that would take a study past the limit."""
    if held + new > _limits.CAPACITY:
        raise ValueError(
            f"{new:,} more would make {held + new:,} evaluations. A study holds at most {_limits.CAPACITY:,} "
            "evaluations. Choose the most useful ones: those at the top fidelity, the best, and a sample of the others."
        )
