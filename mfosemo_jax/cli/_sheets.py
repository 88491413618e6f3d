"""Pending trials as a sheet to fill in."""

from collections.abc import Sequence
from pathlib import Path

from mfosemo_jax._study.api import Study
from mfosemo_jax._tables import export
from mfosemo_jax._trials.trial import Trial
from mfosemo_jax.cli import _wording


def check_sheet(name: str) -> None:
    """Refuse a sheet that cannot be written, or that would replace one in which results may have been typed."""
    path = Path(name).expanduser()
    if path.is_file():
        raise FileExistsError(f"{name} exists, and may hold results that were not imported. Remove it or name another.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no directory {path.parent} to hold {path.name}.")


def write_sheet(study: Study, trials: Sequence[Trial], name: str) -> None:
    """Write the trials with their outputs empty, and say how they come back."""
    file = _wording.path(study.path)
    try:
        export.write_table(export.trial_columns(study.problem, trials), name)
    except Exception as error:
        error.add_note(f"The trials are pending. `mfosemo pending {file} --sheet FILE` writes them again.")
        raise
    sheet, count = _wording.path(name), f"{len(trials)} trial{'s' * (len(trials) != 1)}"
    print(f"Wrote {count} to {sheet}. Fill in the outputs, then run: mfosemo import {file} {sheet}")
