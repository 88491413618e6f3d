"""Compiling for the host, where a slower program that is ready sooner is usually the better trade."""

import functools
import gc
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mfosemo_jax._host import notices, programs
from mfosemo_jax._optimizer import recommend, stages
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State

# Up to this capacity a run takes too few steps to repay any optimisation, but for the programs that are one long loop.
# The choice must not depend on anything that a study does not store, since it changes the rounding.
_SMALL = 64
_LOOPS = (stages.fit, recommend.estimate)
_MOST_HELD = 64

_held: dict[Any, tuple[Future[Any], Any]] = {}
_lock = threading.RLock()


@functools.cache
def _exists(option: str, value: Any) -> bool:
    try:
        jax.jit(abs, compiler_options={option: value}).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options(*, small: bool) -> dict[str, Any]:
    """Options for XLA's CPU back end, less those that it lacks or that the user has set in `XLA_FLAGS`."""
    wanted = {"xla_backend_optimization_level": 0 if small else 1, "xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {option: value for option, value in wanted.items() if option not in flags and _exists(option, value)}


def make_room(share: float = 0.6) -> None:
    """Forget compiled programs once the process has used this share of the memory maps that Linux allows it.

    Each program takes thousands of them, and XLA crashes without a message when there are no more.
    """
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return
    if used > share * allowed:
        with _lock:
            _held.clear()
        jax.clear_caches()
        gc.collect()


def prepare(function: Callable[..., Any], setup: Setup, *arguments: Any) -> None:
    """Start to compile what `call` would need for such arguments, and return without waiting for XLA."""
    _compiled(function, setup, arguments)


def call(function: Callable[..., Any], setup: Setup, *arguments: Any) -> Any:
    """Call one of the optimiser's compiled functions and return NumPy arrays. Whole numbers of Python's are static."""
    compiled, result = _compiled(function, setup, arguments)
    found = jax.device_get(compiled.result()(*_leaves(arguments)))
    return found if result is None else jax.tree.unflatten(result, found)


def _leaves(arguments: tuple[Any, ...]) -> list[Any]:
    return jax.tree.leaves([argument for argument in arguments if type(argument) is not int])


def _compiled(function: Callable[..., Any], setup: Setup, arguments: tuple[Any, ...]) -> tuple[Future[Any], Any]:
    static = tuple(argument for argument in arguments if type(argument) is int)
    leaves, structure = jax.tree.flatten(arguments[len(static) :])
    shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    capacities = [len(state.rows.used) for state in arguments if isinstance(state, State)]
    small = function not in _LOOPS and max(capacities, default=0) <= _SMALL
    key = (function, setup, static, shapes, repr(list(jax.config.values.values())))

    def flat(*leaves: Any) -> Any:
        return function(setup, *static, *jax.tree.unflatten(structure, leaves))

    with _lock:
        entry = _held.pop(key, None)
        if entry is None or (entry[0].done() and entry[0].exception()):
            path = programs.path_for(setup, (function.__module__, function.__name__, static, shapes))
            program = None if path is None else programs.read(path)
            if program is None:
                notices.compiling()
                program = programs.Program(flat, None) if path is None else programs.write(path, flat, leaves)
            entry = _in_background(jax.jit(program.call).lower(*leaves), options(small=small)), program.result
        _held[key] = entry
        if len(_held) > _MOST_HELD:
            del _held[next(iter(_held))]
        return entry


def _in_background(lowered: Any, settings: dict[str, Any]) -> Future[Any]:
    """XLA runs without Python's lock, so the next program is traced, or a design is evaluated, meanwhile."""
    future: Future[Any] = Future()

    def work() -> None:
        try:
            future.set_result(lowered.compile(settings or None))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="mfosemo-compile").start()
    return future
