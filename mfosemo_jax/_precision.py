"""The settings under which the library's functions are traced, whatever the caller's are."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

_Function = TypeVar("_Function", bound=Callable[..., Any])


def precise(function: _Function) -> _Function:
    """Trace `function` with NumPy's broadcasting, and with exact products, which accelerators otherwise round."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **options)

    return cast(_Function, wrapped)
