"""Exact matrix products. Accelerators round them unless they are asked for the highest precision."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

_Function = TypeVar("_Function", bound=Callable[..., Any])


def precise(function: _Function) -> _Function:
    """Trace `function` with exact products."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return cast(_Function, wrapped)
