"""Small files that hold a run's results from the moment they arrive until the study has them.

A file is named after the run and the trial, which the study knows, so it is found even if the study has been moved.
"""

import contextlib
import json
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mfosemo_jax._problem import Problem
from mfosemo_jax._study.layout import checksum
from mfosemo_jax._study.leases import RUNNER
from mfosemo_jax._trials import outcomes
from mfosemo_jax._trials.trial import Trial


def keep(study: Path, runner: str, told: Trial) -> Path | None:
    """Write a result in the first place that has room, and say which, if any."""
    noise = None if told.noise is None else told.noise.tolist()
    line = json.dumps({"y": told.y.tolist(), "cost": told.cost, "message": told.message, "noise": noise})
    for path in _paths(study, runner, told.id):
        try:
            if path.parent != study.parent:
                path.parent.mkdir(parents=True, exist_ok=True)
            mode = 0o666 if path.parent == study.parent else 0o600
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as stream:
                stream.write(f"{line}\n{checksum((line,))}\n".encode())
                stream.flush()
                _sync(stream.fileno())
        except OSError:
            discard(path)
        else:
            return path
    return None


def find(study: Path, runner: str, trial_id: int) -> list[Path]:
    """The files that a run left for a trial."""
    found = []
    for path in _paths(study, runner, trial_id) if re.fullmatch(RUNNER, runner) else ():
        with contextlib.suppress(OSError):
            owner = path.lstat().st_uid
            # Anybody may write to the temporary folder.
            if path.parent == study.parent or not hasattr(os, "getuid") or owner == os.getuid():
                found.append(path)
    return found


def read(path: Path, problem: Problem, pending: Trial) -> Trial | None:
    """The trial with the result in a file, or `None` if a crash cut the file short."""
    line, _, check = path.read_text(errors="replace").partition("\n")
    if check.strip() != str(checksum((line,))):
        return None
    fields = json.loads(line)
    noise = outcomes.check_noise(problem, fields["noise"])
    return outcomes.told(problem, pending, np.array(fields["y"]), fields["cost"], fields["message"], noise)


def discard(path: Path) -> None:
    """Remove a file whose result is in the study. If it stays, nothing reads it."""
    with contextlib.suppress(OSError):
        path.unlink()


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # there, fsync leaves the data in the drive's cache
        import fcntl

        with contextlib.suppress(OSError):  # not every file system offers it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def _paths(study: Path, runner: str, trial_id: int) -> Iterator[Path]:
    """Beside the study, and then in two places that are often on other disks."""
    name = f"mfosemo-result-{runner}-{trial_id}.txt"
    yield study.with_name(name)
    with contextlib.suppress(RuntimeError):  # there may be no home
        yield Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "mfosemo" / name
    with contextlib.suppress(OSError):
        yield Path(tempfile.gettempdir()) / name
