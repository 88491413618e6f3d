"""Leaves a GPU's memory to the simulator, in the processes that this package starts."""

import os

_SETTINGS = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
)


def defaults() -> dict[str, str]:
    """Variables that make JAX take memory as it needs it, and not 75% at once, unless the user has chosen."""
    return {} if any(name in os.environ for name in _SETTINGS) else {_SETTINGS[0]: "false"}
