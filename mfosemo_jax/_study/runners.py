"""What a run keeps beside its study: a lock that shows it to be alive, and the results that the study lacks.

The lock is on an empty file, so a resumed run repeats only the evaluations that nobody is doing. The operating system
releases it however the process ends, and unlike a process id it cannot come to mean another process.

A small file holds each result from the moment it arrives until the study has it. It is named after the run and the
trial, which the study knows, so it is found even if the study has been moved.
"""

import contextlib
import errno
import json
import os
import re
import sqlite3
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mfosemo_jax._problem import Problem
from mfosemo_jax._study.layout import checksum
from mfosemo_jax._study.store import Store, no_locks, sqlite_lock
from mfosemo_jax._trials import outcomes
from mfosemo_jax._trials.trial import Trial

RUNNER = "[0-9a-f]{16}"


@contextlib.contextmanager
def lease(store: Store) -> Iterator[str]:
    """Mark a run as alive, and give its name."""
    runner = uuid.uuid4().hex[:16]
    if store.path is None:
        yield runner
        return
    path = store.path.with_name(f"{store.path.name}-run-{runner}")
    with contextlib.ExitStack() as stack:
        stack.callback(_remove, path)
        with store.transaction(write=True):  # keeps `live_runners` from seeing the file before it is locked
            try:
                stack.enter_context(_locked(path))
            except OSError as error:
                raise no_locks(store.path) if error.errno in (errno.ENOLCK, errno.ENOSYS) else error from None
        yield runner


def live_runners(study: Path) -> set[str]:
    """The names of the runs that are alive. Removes what dead ones left. Call it in a write transaction."""
    pattern = re.compile(f"{re.escape(study.name)}-run-({RUNNER})")
    live = set()
    for path in study.parent.iterdir():
        if match := pattern.fullmatch(path.name):
            try:
                with _locked(path):
                    pass
            except (OSError, sqlite3.OperationalError):
                if path.exists():  # a lock that cannot be tested may be held
                    live.add(match[1])
            else:
                _remove(path)
    return live


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # an unlocked file that stays behind misleads nobody
        path.unlink()


if sys.platform == "win32":
    _locked = sqlite_lock
else:
    import fcntl

    _held: set[int] = set()

    @contextlib.contextmanager
    def _locked(path: Path) -> Iterator[None]:
        # SQLite's kind of lock is lost when the process closes any descriptor of the file, as copying its folder does.
        _held.add(descriptor := os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            yield
        finally:
            if descriptor in _held:
                _held.remove(descriptor)
                os.close(descriptor)

    def _release_in_child() -> None:
        """A forked child shares its parent's locks, and would keep a killed run alive."""
        while _held:
            os.close(_held.pop())

    os.register_at_fork(after_in_child=_release_in_child)


def keep_result(study: Path, runner: str, told: Trial) -> Path | None:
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
            discard_result(path)
        else:
            return path
    return None


def find_result(study: Path, runner: str, trial_id: int) -> list[Path]:
    """The files that a run left for a trial."""
    found = []
    for path in _paths(study, runner, trial_id) if re.fullmatch(RUNNER, runner) else ():
        with contextlib.suppress(OSError):
            owner = path.lstat().st_uid
            # Anybody may write to the temporary folder.
            if path.parent == study.parent or not hasattr(os, "getuid") or owner == os.getuid():
                found.append(path)
    return found


def read_result(path: Path, problem: Problem, pending: Trial) -> Trial | None:
    """The trial with the result in a file, or `None` if a crash cut the file short."""
    line, _, check = path.read_text(errors="replace").partition("\n")
    if check.strip() != str(checksum((line,))):
        return None
    fields = json.loads(line)
    noise = outcomes.check_noise(problem, fields["noise"])
    return outcomes.told(problem, pending, np.array(fields["y"]), fields["cost"], fields["message"], noise)


def discard_result(path: Path) -> None:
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
