"""The SQLite file behind a study: connections, locks and their errors."""

import contextlib
import os
import sqlite3
import time
import weakref
from collections.abc import Iterator
from pathlib import Path

from mfosemo_jax._campaign.study.layout import Tables, damaged

_PATIENCE_SECONDS = 3600.0


class Store:
    """A study's database: a file, or memory if `path` is `None`.

    Each transaction on a file opens its own connection, so a store needs no closing and threads can share it.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        if path is None:
            self._in_memory = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
            weakref.finalize(self, self._in_memory.close)

    @contextlib.contextmanager
    def transaction(self, *, write: bool = False, create: bool = False) -> Iterator[Tables]:
        """See one consistent state. A writer excludes other writers, and its changes are on disk at the end."""
        try:
            with self._connect(create) as connection:
                try:
                    # EXTRA also syncs the directory, without which a power cut could undo the last commit.
                    _patiently(connection, "PRAGMA synchronous = EXTRA")
                    _patiently(connection, "BEGIN IMMEDIATE" if write else "BEGIN")
                    _patiently(connection, "PRAGMA schema_version")  # takes the lock that reading needs
                    yield Tables(connection, self.path)
                    _patiently(connection, "COMMIT")
                finally:
                    connection.rollback()
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise _translate(error, self.path) from None

    def copy_to(self, path: str) -> None:
        """Write the whole database to another file."""
        with self._connect(create=False) as source, contextlib.closing(sqlite3.connect(path)) as target:
            source.backup(target)

    def _connect(self, create: bool) -> contextlib.AbstractContextManager[sqlite3.Connection]:
        if self.path is None:
            return contextlib.nullcontext(self._in_memory)
        address = f"{self.path.as_uri()}?mode={'rwc' if create else 'rw'}"
        return contextlib.closing(sqlite3.connect(address, uri=True, isolation_level=None, timeout=0.25))


def locate(path: str | os.PathLike[str]) -> Path:
    """The absolute path of a study, which stays right if a simulator changes the working directory."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path of a study must be text or a Path, not {path!r:.80}.")
    found = Path(path).expanduser().resolve()
    if found.is_dir():
        raise IsADirectoryError(f"{found} is a directory. A study is one file, such as {found / 'study.db'}.")
    if not found.parent.is_dir():
        raise FileNotFoundError(f"There is no directory {found.parent} to hold the study {found.name}.")
    return found


def is_busy(error: BaseException) -> bool:
    """Whether SQLite refused because another connection holds a lock."""
    return getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")


def _patiently(connection: sqlite3.Connection, statement: str) -> None:
    """Wait for a lock in short spells, because Ctrl-C cannot interrupt SQLite's own waiting."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            connection.execute(statement).fetchall()
            return
        except sqlite3.OperationalError as error:
            if not is_busy(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.01)


def _translate(error: Exception, path: Path | None) -> Exception:
    name = getattr(error, "sqlite_errorname", "")
    if is_busy(error):
        return TimeoutError(f"Another process has kept the study {path} locked for an hour. Nothing was changed.")
    if name.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_FULL", "SQLITE_IOERR", "SQLITE_PERM")):
        return OSError(f"Cannot use the study {path}: {error}. Nothing was changed.")
    return damaged(path, f"{error!s:.200}")
