"""Tells live runs from dead ones, so that a resumed run repeats only the evaluations that nobody is doing.

A run holds a lock on an empty file beside the study. The operating system releases it however the process ends,
and unlike a process id it cannot come to mean another process. SQLite supplies the lock on every platform.
"""

import contextlib
import re
import sqlite3
import uuid
from collections.abc import Iterator
from pathlib import Path

from mfosemo_jax._campaign.study.store import Store, is_busy


@contextlib.contextmanager
def lease(store: Store) -> Iterator[str]:
    """Mark a run as alive, and give its name."""
    runner = uuid.uuid4().hex[:16]
    if store.path is None:
        yield runner
        return
    path = store.path.with_name(f"{store.path.name}-run-{runner}")
    with contextlib.ExitStack() as stack:
        stack.callback(path.unlink, missing_ok=True)
        with store.transaction(write=True):  # keeps `live_runners` from seeing the file before it is locked
            stack.enter_context(_locked(path))
        yield runner


def live_runners(study: Path) -> set[str]:
    """The names of the runs that are alive. Removes what dead ones left. Call it in a write transaction."""
    pattern = re.compile(re.escape(study.name) + r"-run-([0-9a-f]{16})")
    live = set()
    for path in study.parent.iterdir():
        if match := pattern.fullmatch(path.name):
            try:
                with _locked(path):
                    pass
            except sqlite3.OperationalError as error:
                if is_busy(error) or path.exists():  # a lock that cannot be tested may be held
                    live.add(match[1])
            else:
                path.unlink(missing_ok=True)
    return live


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    with contextlib.closing(sqlite3.connect(path, isolation_level=None, timeout=0)) as connection:
        connection.execute("PRAGMA journal_mode = MEMORY")
        connection.execute("BEGIN EXCLUSIVE")
        yield
