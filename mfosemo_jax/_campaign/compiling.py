"""Compiling for the host, where a slower program that is ready sooner is usually the better trade."""

import functools
import gc
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State

# Up to this capacity a run takes too few steps to repay any optimisation. The choice must not depend on anything that
# a study does not store, since it changes the rounding.
_SMALL = 64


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
        jax.clear_caches()
        gc.collect()


def is_small(state: State) -> bool:
    """Whether programs for this state are worth no optimisation."""
    return state.rows.used.shape[-1] <= _SMALL


@functools.cache
def _jitted(function: Callable[..., Any], small: bool, static: int) -> Callable[..., Any]:
    return jax.jit(function, static_argnums=range(static), compiler_options=options(small=small))


def call(function: Callable[..., Any], setup: Setup, *arguments: Any) -> Any:
    """Call one of the optimiser's compiled functions, whose arguments before the state are static."""
    position = next(index for index, argument in enumerate(arguments) if isinstance(argument, State))
    return _jitted(function, is_small(arguments[position]), position + 1)(setup, *arguments)
