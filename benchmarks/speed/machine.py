"""The hardware and the versions that results belong to."""

import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from benchmarks.speed.processes import cores


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return named[1] if named else platform.processor() or platform.machine()


def describe() -> dict[str, Any]:
    """Everything that must be the same for two results to be compared."""
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    packages = ("jax", "jaxlib", "numpy", "torch", "botorch", "optuna")
    return {
        "processor": _processor(),
        "cores": cores(),
        "devices": f"{jax.device_count()} × {jax.devices()[0].device_kind}",
        "precision": jax.numpy.result_type(float).name,
        "versions": {"Python": platform.python_version()}
        | {name: installed[name] for name in packages if name in installed},
    }
