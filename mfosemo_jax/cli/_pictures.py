"""Writes a result's pictures and says where they are."""

from pathlib import Path
from typing import Any

from mfosemo_jax import plotting
from mfosemo_jax._campaign.summary import printable


def save_plots(result: Any, directory: Path) -> None:
    """Write the plots of a result or a sweep into a directory."""
    print()
    for path in plotting.save_report(result, directory):
        print(f"Wrote {printable(str(path))}")
