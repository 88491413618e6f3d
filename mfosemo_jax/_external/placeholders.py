"""`{name}` and `{name:format}` in a command or an input template.

Solvers' input files are full of braces, so only what looks like a name in braces is special. `{{name}}` stands for
`{name}`, and `${name}` is left to whatever reads the text. A format such as `{width:.2f}` rounds an input, so the
design is rounded before it is stored and simulated.
"""

import functools
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.document import suggest
from mfosemo_jax._space import Axis, layout_of

_FORMAT = r"(?::(?P<format>[-+ <>=^#0-9._]*[a-zA-Z%]?))?"
Formats = Mapping[str, Sequence[str]]
_FEW_VALUES = 100
_NEGLIGIBLE = 1e-5  # of a value: 0.333333 still is the third that was meant


def used(text: str, known: Collection[str]) -> set[tuple[str, str]]:
    """The names that the text asks for, known or not, each with its format."""
    found = _pattern(tuple(known)).finditer(text)
    return {(each["name"], each["format"] or "") for each in found if not each["escaped"]}


def fill(text: str, values: Mapping[str, Any], *, partly: bool = False) -> str:
    """Put the values in. What was put in is not read again, so a value may hold any characters.

    With `partly`, all other braces stay as they are.
    """

    def replace(found: re.Match[str]) -> str:
        name, form = found["name"], found["format"]
        if partly and (found["escaped"] or name not in values):
            return found[0]
        if found["escaped"]:
            return found[0][1:-1]
        if name not in values:
            raise ValueError(
                f"{found[0]} is not a known placeholder. {suggest(name, values)} "
                f"To keep these braces as they are, write {{{found[0]}}}."
            )
        value = str(values[name]).lower() if isinstance(values[name], bool) else values[name]
        try:
            return format(value, form or "")
        except (TypeError, ValueError):
            raise ValueError(f"{found[0]} cannot format the value {value!r}. Leave out ':{form}'.") from None

    return _pattern(tuple(values)).sub(replace, text)


@functools.lru_cache
def _pattern(known: tuple[str, ...]) -> re.Pattern[str]:
    names = "|".join([*map(re.escape, sorted(known, key=len, reverse=True)), r"[^\W\d]\w*"])
    return re.compile(rf"(?<!\$)(?P<escaped>\{{)?\{{(?P<name>{names}){_FORMAT}\}}(?(escaped)\}})")


def digits_of(form: str) -> str:
    """The part of a format that rounds, which is empty if it only pads."""
    return "" if (found := re.search(r"(?:\.\d+)?[eEfFgGn%]$|\.\d+$", form)) is None else found[0].replace("n", "g")


def as_simulated(problem: Problem, formats: Formats, x: Any) -> Any:
    """The nearest design within the bounds that every placeholder writes exactly."""
    layout = layout_of(problem.space)
    if not formats or layout.table is not None:
        return x
    each = zip(layout.axes.items(), layout.flatten(x), strict=True)
    return layout.unflatten(
        [number if axis.count else _inside(axis, formats.get(name, ()), number) for (name, axis), number in each]
    )


def check_formats(problem: Problem, formats: Formats) -> list[str]:
    """Refuse a format that would write another value than a discrete input has. Returns warnings about the others."""
    layout, notes = layout_of(problem.space), []
    for column, (name, axis) in enumerate(layout.axes.items()):
        if not (forms := [form for form in formats.get(name, ()) if form]):
            continue
        shown = f"{{{name}:{forms[0]}}}"
        if layout.table is None and not axis.count:
            written = {_inside(axis, forms, number) for number in axis.decode(np.linspace(0, 1, 1000), np).tolist()}
            if not axis.first <= min(written) < max(written) <= axis.last:
                raise ValueError(f"{shown} leaves {name} no two values within its bounds. Write more digits.")
            if len(written) < _FEW_VALUES:
                notes.append(
                    f"{shown} leaves {name} only {len(written)} values. Designs are stored as they are rounded, but "
                    "may be run twice. Give the input a step, or write more digits."
                )
            elif any(name in constraint.coefficients for constraint in problem.linear):
                notes.append(f"{shown} rounds {name}, which may break its linear constraint. Leave out the format.")
        elif "" not in formats[name]:  # beside the exact value, a rounded one is only a label
            for value in _values(axis) if layout.table is None else np.unique(layout.table[:, column]).tolist():
                if type(value) in (int, float) and abs(_written(forms, value) - value) > _NEGLIGIBLE * abs(value):
                    raise ValueError(f"{shown} would write {value!r} as {_written(forms, value):g}. Write more digits.")
    return notes


def _values(axis: Axis) -> list[Any]:
    """A discrete input's values, or a thousand of them."""
    count = min(axis.count, 1000)
    return [axis.value(number) for number in axis.decode((np.arange(count) + 0.5) / count, np).tolist()]


def _written(forms: Sequence[str], number: float) -> float:
    for form in [*filter(None, forms)] * 2:  # one format may round to a value that another rounds again
        text = format(float(number), form)
        number = float(f"{text[:-1]}e-2" if text.endswith("%") else text)
    return number


def _inside(axis: Axis, forms: Sequence[str], number: float) -> float:
    """Where rounding crosses a bound, move inwards until it does not."""
    if not axis.first <= number <= axis.last:  # the user chose it
        return _written(forms, number)
    middle = (axis.first + axis.last) / 2
    for share in [0.0, *(2.0**power for power in range(-50, 1))]:
        if axis.first <= (rounded := _written(forms, number + share * (middle - number))) <= axis.last:
            return rounded
    return _written(forms, number)
