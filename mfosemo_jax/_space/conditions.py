"""Conditional inputs: those that matter only while other inputs have certain values."""

import contextlib
import copy
import graphlib
from collections.abc import Collection, Mapping
from typing import Any

from mfosemo_jax import _checks, _limits
from mfosemo_jax._space.axis import Axis, Number

When = Mapping[str, Any] | None
# For each conditional input, after those that it depends on: the numbers that each of its parents must have.
Conditions = dict[str, dict[str, list[Number]]]


def check_when(when: Any) -> When:
    """Return a private copy of an input's condition."""
    if when is None:
        return None
    if not isinstance(when, Mapping):
        raise TypeError(f'when must be a dict such as {{"kind": "tree"}}, not {when!r}.')
    _checks.names("The keys of when", when)
    return {parent: copy.copy(value) if type(value) in (list, set) else value for parent, value in when.items()} or None


def resolve(whens: Mapping[str, When], axes: Mapping[str, Axis]) -> Conditions:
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
