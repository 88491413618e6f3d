"""Checks of plain arguments, with messages that name the argument, and of optional dependencies."""

import importlib
import math
import numbers
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from types import ModuleType
from typing import Any

import numpy as np


def is_traced(value: Any) -> bool:
    """Whether a value, or any entry of a list, is unknown until run time. Asking does not load JAX."""
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return "jax.core" in sys.modules and isinstance(value, sys.modules["jax.core"].Tracer)


def check_static(name: str, value: Any) -> None:
    """Refuse a traced value where the program depends on it."""
    if is_traced(value):
        raise TypeError(
            f"{name} must stay static: it fixes the compiled program, so it cannot be traced by jit or vmap. "
            "Give it as a Python value, and loop over its values."
        )


def number(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    check_static(name, value)
    if isinstance(value, str | bytes | bool) or np.ndim(value) != 0 or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def traceable(name: str, value: Any) -> float:
    """`number`, for one that may be traced. Then only its shape is known."""
    if not is_traced(value):
        return number(name, value)
    if isinstance(value, list | tuple) or value.ndim:
        raise TypeError(f"{name} must be one number, not several. Use jax.vmap to sweep it.")
    return value.astype(float)


def vector(name: str, values: Any, each: Callable[[str, Any], float] = number) -> tuple[float, ...]:
    """Return `values` as a non-empty tuple of what `each` makes of them: by default, finite floats."""
    if is_traced(values):
        flat = isinstance(values, list | tuple) or values.ndim == 1
    else:
        flat = not isinstance(values, str) and np.ndim(np.asarray(values, dtype=object)) == 1
    if not flat or len(values) == 0:
        raise ValueError(f"{name} must be a flat, non-empty list of numbers, not {values!r}.")
    return tuple(each(f"{name}[{index}]", value) for index, value in enumerate(values))


def total(values: list[Any]) -> float:
    """A sum, which is exact unless it is traced."""
    return sum(values) if is_traced(values) else math.fsum(values)


def integer(name: str, value: Any, minimum: int) -> int:
    """Return `value` as an int of at least `minimum`."""
    check_static(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool."""
    check_static(name, value)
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


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs the package {module!r}. In the checkout of mfosemo_jax, run: pip install '.[{extra}]'"
        ) from error
