"""Telling whoever waits that a program is being compiled. It loads no JAX, so that any command can listen."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

_listener: contextvars.ContextVar[Callable[[], None]] = contextvars.ContextVar("listener", default=lambda: None)


@contextlib.contextmanager
def on_compiling(listener: Callable[[], None]) -> Iterator[None]:
    """Call `listener` before each program that no cache holds is traced."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def compiling() -> None:
    """Tell the listener."""
    _listener.get()()
