"""Checks of plain arguments, with messages that name the argument."""

import math
import numbers
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np


def number(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, str | bytes | bool) or np.ndim(value) != 0 or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def vector(name: str, values: Any) -> tuple[float, ...]:
    """Return `values` as a non-empty tuple of finite floats."""
    if isinstance(values, str) or np.ndim(np.asarray(values, dtype=object)) != 1 or len(values) == 0:
        raise ValueError(f"{name} must be a flat, non-empty list of numbers, not {values!r}.")
    return tuple(number(f"{name}[{index}]", value) for index, value in enumerate(values))


def integer(name: str, value: Any, minimum: int) -> int:
    """Return `value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def option(name: str, value: Any, known: Collection[str]) -> str:
    """Return `value` if it is one of `known`."""
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, known))}.")
    return value


def names(what: str, values: Iterable[Any]) -> tuple[str, ...]:
    """Return `values` as distinct, non-blank strings."""
    found = tuple(values)
    for value in found:
        if not isinstance(value, str) or not value.strip():
            raise ValueError(f"{what} must be non-blank text, not {value!r}.")
    repeated = [value for value, count in Counter(found).items() if count > 1]
    if repeated:
        raise ValueError(f"{what} must be distinct, but {repeated[0]!r} is used twice.")
    return found
