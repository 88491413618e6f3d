"""Tells live runs from dead ones, so that a resumed run repeats only the evaluations that nobody is doing.

A run holds a lock on an empty file beside the study. The operating system releases it however the process ends,
and unlike a process id it cannot come to mean another process.
"""

import contextlib
import errno
import os
import re
import sqlite3
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from mfosemo_jax._study.store import Store, no_locks, sqlite_lock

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
