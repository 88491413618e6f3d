"""The SQLite file behind a study: connections, locks and their errors."""

import contextlib
import logging
import os
import sqlite3
import time
import urllib.parse
import uuid
import weakref
from collections.abc import Iterator
from pathlib import Path, PurePath

from mfosemo_jax._study.layout import Tables, damaged

_SILENT_SECONDS = 3.0
_PATIENCE_SECONDS = 3600.0
_SYSTEM_ERRORS = tuple(f"SQLITE_{name}" for name in ("CANTOPEN", "READONLY", "FULL", "IOERR", "PERM", "NOMEM", "NOLFS"))

logger = logging.getLogger("mfosemo_jax")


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
                    self._patiently(connection, "PRAGMA synchronous = EXTRA")
                    # On macOS fsync leaves the data in the drive's cache. Other systems ignore this.
                    self._patiently(connection, "PRAGMA fullfsync = ON")
                    self._patiently(connection, "BEGIN IMMEDIATE" if write else "BEGIN")
                    self._patiently(connection, "PRAGMA schema_version")  # takes the lock that reading needs
                    yield Tables(connection, self.path)
                    self._patiently(connection, "COMMIT")
                finally:
                    connection.rollback()
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise _translate(error, self.path) from None

    def copy_to(self, path: str) -> None:
        """Write the whole database to another file."""
        try:
            with self._connect(create=False) as source, contextlib.closing(sqlite3.connect(path)) as target:
                target.execute("PRAGMA fullfsync = ON")
                source.backup(target)
        except sqlite3.DatabaseError as error:
            raise _translate(error, Path(path)) from None

    def _connect(self, create: bool) -> contextlib.AbstractContextManager[sqlite3.Connection]:
        if self.path is None:
            return contextlib.nullcontext(self._in_memory)
        uri = f"{address(self.path)}?mode={'rwc' if create else 'rw'}"
        return contextlib.closing(sqlite3.connect(uri, uri=True, isolation_level=None, timeout=0.25))

    def _patiently(self, connection: sqlite3.Connection, statement: str) -> None:
        """Wait for a lock in short spells, because Ctrl-C cannot interrupt SQLite's own waiting."""
        start, checked, announced = time.monotonic(), False, False
        while True:
            try:
                connection.execute(statement).fetchall()
                return
            except sqlite3.OperationalError as error:
                waited = time.monotonic() - start
                if not is_busy(error) or waited > _PATIENCE_SECONDS or self.path is None:
                    raise
            if not checked and _cannot_lock(self.path):
                raise no_locks(self.path)
            checked = True
            if waited > _SILENT_SECONDS and not announced:
                announced = True
                logger.warning(
                    "Waiting, for up to an hour, for a lock on the study %r. Another run or ask may be choosing a "
                    "design, or an SQLite client may have a transaction open.",
                    str(self.path),
                )
            time.sleep(0.01)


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


def address(path: PurePath) -> str:
    """An absolute path as a URI. SQLite accepts no host in one, so the server of a UNC path stays in the path."""
    text = urllib.parse.quote(os.fsencode(path.as_posix()), safe="/:")
    return f"file://{text}" if text.startswith("/") else f"file:///{text}"


def is_busy(error: BaseException) -> bool:
    """Whether SQLite refused because it could not get a lock."""
    return getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")


@contextlib.contextmanager
def sqlite_lock(path: Path) -> Iterator[None]:
    """Lock a file as SQLite does, without waiting. The file is created empty if there is none."""
    with contextlib.closing(sqlite3.connect(path, isolation_level=None, timeout=0)) as connection:
        connection.execute("PRAGMA journal_mode = MEMORY")
        connection.execute("BEGIN EXCLUSIVE")
        yield


def no_locks(path: Path | None) -> OSError:
    """The error for a file system on which a study cannot be kept safely."""
    return OSError(
        f"Cannot use the study {path}: its file system does not support locks, as some network file systems do not. "
        "Keep the study on a local disk. Nothing was changed."
    )


def _cannot_lock(study: Path) -> bool:
    """SQLite also says "busy" where there are no locks. A file that nobody else knows tells the two apart."""
    probe = study.with_name(f".mfosemo-{uuid.uuid4().hex}")
    try:
        with sqlite_lock(probe):
            return False
    except sqlite3.DatabaseError as error:
        return is_busy(error)
    finally:
        with contextlib.suppress(OSError):
            probe.unlink()


def _translate(error: Exception, path: Path | None) -> Exception:
    name = getattr(error, "sqlite_errorname", "")
    if is_busy(error):
        return TimeoutError(f"Another process has kept the study {path} locked for an hour. Nothing was changed.")
    if name in ("SQLITE_IOERR_LOCK", "SQLITE_IOERR_RDLOCK"):
        return no_locks(path)
    if name.startswith(_SYSTEM_ERRORS):
        return OSError(f"Cannot use the study {path}: {error}. Nothing was changed.")
    return damaged(path, f"{error!s:.200}")
