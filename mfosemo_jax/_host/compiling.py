"""Calling the core's functions from the host, where a slower program that is ready sooner usually pays."""

import os
from collections.abc import Callable
from typing import Any

import jax

from mfosemo_jax._optimizer import predict, update
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State

# Up to this capacity a run takes too few steps to repay any optimisation, but for the programs that are one long loop.
# The choice must not depend on anything that a study does not store, since it changes the rounding.
_SMALL = 64
_LOOPS = (update.update, predict.estimate)


def device() -> Any:
    """Where one run's model is computed: on `jax.default_device` if that is set, or else on the CPU if JAX has it.

    A step of one seed is a chain of small kernels, and a GPU's compiler takes longer over it than a whole run on a CPU.
    """
    allowed = jax.config.values["jax_platforms"] or "cpu"
    chosen = jax.config.values["jax_default_device"] or ("cpu" if "cpu" in allowed else None)
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def options(on: Any, *, small: bool) -> tuple[tuple[str, Any], ...]:
    """Options for XLA's CPU back end, less those that the user has set in `XLA_FLAGS`."""
    wanted: dict[str, Any] = {"xla_backend_optimization_level": 0 if small else 1}
    if jax.__version_info__ < (0, 11):  # it still has the older code generator, which is three times as quick
        wanted["xla_cpu_use_fusion_emitters"] = False
    flags = os.environ.get("XLA_FLAGS", "")
    return tuple(item for item in wanted.items() if on.platform == "cpu" and item[0] not in flags)


def call(function: Callable[..., Any], setup: Setup, *arguments: Any, scale: Any = None) -> Any:
    """`function(method, spec, ...)` as NumPy arrays, for values divided by `scale`. Python's ints are static."""
    static = tuple(argument for argument in arguments if type(argument) is int)
    small = function not in _LOOPS and all(len(each.rows.used) <= _SMALL for each in arguments if type(each) is State)
    program = setup.program(function, *static, options=options(on := device(), small=small))
    with jax.default_device(on):
        return jax.device_get(program(setup.numbers(scale), *arguments[len(static) :]))
