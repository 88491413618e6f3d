"""Shares an accelerator with the processes that this package starts."""

import os
import sys

_SETTINGS = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
)


def defaults() -> dict[str, str]:
    """Variables that make JAX take a GPU's memory as it needs it, and not 75% at once, unless the user has chosen.

    A TPU serves one process alone, so while this one holds it, JAX in the others computes on the CPU.
    """
    if "jax" in sys.modules and sys.modules["jax"].default_backend() == "tpu":
        return {"JAX_PLATFORMS": "cpu"}
    return {} if any(name in os.environ for name in _SETTINGS) else {_SETTINGS[0]: "false"}
