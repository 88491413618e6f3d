"""Writes a result's page and pictures, and says where they are."""

from pathlib import Path
from typing import Any

from mfosemo_jax import plotting
from mfosemo_jax._checks import require
from mfosemo_jax._results.result import Result
from mfosemo_jax._space.text import printable
from mfosemo_jax.cli import _wording


def save_plots(results: Any, directory: Path) -> None:
    """Write the report of a result or a sweep into a directory. A sweep's page shows its first seed."""
    print()
    for path in plotting.save_report(results, directory):
        print(f"Wrote {printable(str(path))}")
    try:
        require("plotly", "report")
    except ImportError as missing:
        _wording.note(f"the interactive page was not written. {missing}")
        return
    page = plotting.save_page(results if isinstance(results, Result) else results[0], directory / "report.html")
    print(f"Wrote {printable(str(page))}, to open in a browser")
