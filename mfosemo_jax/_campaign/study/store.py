"""The SQLite file behind a study. docs/study-format.md describes it."""

import contextlib
import dataclasses
import json
import math
import os
import sqlite3
import time
import weakref
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._campaign import values
from mfosemo_jax._campaign.trial import Trial
from mfosemo_jax._problem import Problem

FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"MFOS")
_PATIENCE_SECONDS = 3600.0
_SCHEMA = (
    "CREATE TABLE study (description TEXT NOT NULL, checksum INTEGER NOT NULL)",
    """CREATE TABLE trials (
        id INTEGER PRIMARY KEY, status TEXT NOT NULL, x TEXT NOT NULL, fidelity TEXT NOT NULL, cost REAL NOT NULL,
        y TEXT NOT NULL, message TEXT NOT NULL, runner TEXT, checksum INTEGER NOT NULL)""",
    """CREATE TABLE memory (
        name TEXT PRIMARY KEY, dtype TEXT NOT NULL, shape TEXT NOT NULL, data BLOB NOT NULL,
        checksum INTEGER NOT NULL)""",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)

Memory = dict[str, NDArray[Any]] | None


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
    def transaction(self, *, write: bool = False, create: bool = False) -> Iterator["Tables"]:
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


@dataclasses.dataclass(frozen=True)
class Tables:
    """The tables of a study, inside a transaction."""

    connection: sqlite3.Connection
    path: Path | None

    def header(self) -> dict[str, Any] | None:
        """The problem, seed and options, after checking the file. `None` if the database is blank."""
        application, version = self._scalar("PRAGMA application_id"), self._scalar("PRAGMA user_version")
        if application == version == self._scalar("SELECT count(*) FROM sqlite_master") == 0:
            # SQLite reads a file cut to one byte as blank too.
            if self.path is not None and self.path.stat().st_size == 1:
                raise _damaged(self.path, "it is one byte long")
            return None
        if application != APPLICATION_ID:
            raise ValueError(f"{self.path} is another program's SQLite database, not a study. Choose another path.")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has study format {version}, which is newer than this version of mfosemo-jax reads "
                f"({FORMAT_VERSION}). Upgrade mfosemo-jax."
            )
        if (verdict := self._scalar("PRAGMA quick_check(1)")) != "ok":
            raise _damaged(self.path, " ".join(verdict.split()))
        rows = self._rows("SELECT description, checksum FROM study", "the description")
        if len(rows) != 1:
            raise _damaged(self.path, "it has no description")
        return json.loads(rows[0][0])

    def create(self, header: Mapping[str, Any]) -> None:
        """Turn a blank database into a study."""
        for statement in _SCHEMA:
            self.connection.execute(statement)
        self._write("study", json.dumps(header))

    def count(self) -> int:
        """The number of trials, which is also the next id."""
        return self._scalar("SELECT count(*) FROM trials")

    def trials(self, problem: Problem) -> list[Trial]:
        """Every trial, in the order of their ids."""
        rows = self._rows("SELECT * FROM trials ORDER BY id", "trial {}")
        for expected, row in enumerate(rows):
            if row[0] != expected:
                raise _damaged(self.path, f"trial {expected} is missing")
        return [_decode(problem, row) for row in rows]

    def trial(self, problem: Problem, trial_id: int) -> Trial:
        """One trial."""
        count = self.count()
        rows = self._rows("SELECT * FROM trials WHERE id = ?", "trial {}", trial_id) if 0 <= trial_id < count else []
        if not rows:
            known = f"Its ids run from 0 to {count - 1}." if count else "It has no trials yet."
            raise ValueError(f"Unknown trial id {trial_id} in the study {self.path}. {known}")
        return _decode(problem, rows[0])

    def runners(self) -> dict[int, str]:
        """The run that took each pending trial. Trials asked for by hand are left out."""
        return dict(self.connection.execute("SELECT id, runner FROM trials WHERE runner IS NOT NULL"))

    def save(self, problem: Problem, trial: Trial, runner: str | None = None) -> None:
        """Add a trial, or replace the one with its id."""
        # JSON has no NaN or infinity, so those are written as text.
        y = [value if math.isfinite(value) else str(value) for value in trial.y.tolist()]
        x, fidelity = json.dumps(values.flatten(problem, trial.x)), json.dumps(trial.fidelity.tolist())
        self._write("trials", trial.id, trial.status, x, fidelity, trial.cost, json.dumps(y), trial.message, runner)

    def memory(self) -> Memory:
        """The optimiser's cache, as the last ask left it."""
        rows = self._rows("SELECT * FROM memory ORDER BY name", "the optimiser's memory")
        arrays = {name: np.frombuffer(data, dtype).reshape(json.loads(shape)) for name, dtype, shape, data in rows}
        return {name: array.copy() for name, array in arrays.items()} or None

    def save_memory(self, memory: Memory) -> None:
        """Replace the optimiser's cache."""
        self.connection.execute("DELETE FROM memory")
        for name, value in (memory or {}).items():
            array = np.asarray(value)
            self._write("memory", name, array.dtype.str, json.dumps(array.shape), array.tobytes())

    def _scalar(self, query: str) -> Any:
        return self.connection.execute(query).fetchall()[0][0]

    def _rows(self, query: str, what: str, *parameters: Any) -> list[tuple[Any, ...]]:
        rows = self.connection.execute(query, parameters).fetchall()
        for row in rows:
            if _checksum(row[:-1]) != row[-1]:
                raise _damaged(self.path, f"{what.format(row[0])} does not match its checksum")
        return [row[:-1] for row in rows]

    def _write(self, table: str, *fields: Any) -> None:
        slots = ", ".join("?" * (len(fields) + 1))
        self.connection.execute(f"INSERT OR REPLACE INTO {table} VALUES ({slots})", (*fields, _checksum(fields)))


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


def _checksum(fields: tuple[Any, ...]) -> int:
    """SQLite checks its own structure but not the values in it."""
    return zlib.crc32(b"\0".join(field if isinstance(field, bytes) else str(field).encode() for field in fields))


def _decode(problem: Problem, row: tuple[Any, ...]) -> Trial:
    trial_id, status, x, fidelity, cost, y, message, _ = row
    return Trial(
        trial_id,
        values.unflatten(problem, json.loads(x)),
        np.array(json.loads(fidelity), dtype=np.int64),
        cost,
        status,
        np.array([float(value) for value in json.loads(y)]),
        message,
    )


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


def _damaged(path: Path | None, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged or is not a study: {cause}. It was left as it is; restore it from a copy.")


def _translate(error: Exception, path: Path | None) -> Exception:
    name = getattr(error, "sqlite_errorname", "")
    if is_busy(error):
        return TimeoutError(f"Another process has kept the study {path} locked for an hour. Nothing was changed.")
    if name.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_FULL", "SQLITE_IOERR", "SQLITE_PERM")):
        return OSError(f"Cannot use the study {path}: {error}. Nothing was changed.")
    return _damaged(path, f"{error!s:.200}")
