"""The tables inside a study's file, in every format. docs/architecture.md describes them."""

import datetime
import json
import math
import sqlite3
import uuid
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._status import Reason
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Amendment, Trial, WarmArrays

FORMAT_VERSION = 2
APPLICATION_ID = int.from_bytes(b"MFOS")
_OUTCOME = """status TEXT NOT NULL, x TEXT NOT NULL, fidelity TEXT NOT NULL, cost REAL NOT NULL, y TEXT NOT NULL,
    message TEXT NOT NULL, noise TEXT"""
_COLUMNS = {
    "study": "name TEXT PRIMARY KEY, value TEXT NOT NULL",
    "trials": f"id INTEGER PRIMARY KEY, {_OUTCOME}, runner TEXT",
    "amendments": f"number INTEGER PRIMARY KEY, time TEXT NOT NULL, reason TEXT NOT NULL, id INTEGER, {_OUTCOME}",
    "warm_start": "name TEXT PRIMARY KEY, dtype TEXT NOT NULL, shape TEXT NOT NULL, data BLOB NOT NULL",
}
_ROW_NAMES = {
    "study": "the description",
    "trials": "trial {}",
    "amendments": "amendment {}",
    "warm_start": "the optimiser's warm start",
}
_SETTINGS = ("problem", "seed", "options", "budget")

Row = tuple[Any, ...]


class Tables:
    """The tables of a study, inside a transaction.

    A file of format 1 is read as it is, so that reading needs no write access. The first write migrates it, in that
    write's own transaction.
    """

    def __init__(self, connection: sqlite3.Connection, path: Path | None) -> None:
        self.connection, self.path = connection, path
        self._version = self._scalar("PRAGMA user_version")
        if self._version > FORMAT_VERSION and self._scalar("PRAGMA application_id") == APPLICATION_ID:
            raise ValueError(
                f"{path} has study format {self._version}, which is newer than this version of mfosemo-jax reads "
                f"({FORMAT_VERSION}). Upgrade mfosemo-jax."
            )

    def header(self) -> dict[str, Any] | None:
        """The problem, seed, options and budget, after checking the file. `None` if the database is blank."""
        application = self._scalar("PRAGMA application_id")
        if application == self._version == self._scalar("SELECT count(*) FROM sqlite_master") == 0:
            # SQLite reads a file cut to one byte as blank too.
            if self.path is not None and self.path.stat().st_size == 1:
                raise damaged(self.path, "it is one byte long")
            return None
        if application != APPLICATION_ID:
            raise ValueError(f"{self.path} is another program's SQLite database, not a study. Choose another path.")
        if (verdict := self._scalar("PRAGMA quick_check(1)")) != "ok":
            raise damaged(self.path, " ".join(verdict.split()))
        header = {name: json.loads(value) for name, value in self._rows("study")}
        if not header.keys() >= set(_SETTINGS):
            raise damaged(self.path, "it has no description")
        return header

    def setting(self, name: str) -> Any:
        """One entry of the header, or `None` if the study is older than that entry."""
        return next((json.loads(value) for key, value in self._rows("study", name) if key == name), None)

    def mark(self, adopted: str | None = None) -> str:
        """What tells this study's folders from those of another. It is made, or `adopted`, when it is first needed."""
        if self.setting("mark") is None:
            self.update(mark=adopted or uuid.uuid4().hex)
        return self.setting("mark")

    def problem_stamp(self) -> int:
        """A number that changes with the stored problem, and is quick to read however large that is."""
        if self._version == 1:
            return checksum(self._rows("study")[0])
        return self._scalar("SELECT max(checksum) FROM study WHERE name = 'problem'")

    def create(self, header: Mapping[str, Any]) -> None:
        """Turn a blank database into a study."""
        self._create_tables()
        self.update(**{"budget": None, **header})

    def update(self, **settings: Any) -> None:
        """Replace entries of the header."""
        for name, value in settings.items():
            self._write("study", name, json.dumps(value))

    def count(self) -> int:
        """The number of trials, which is also the next id."""
        return self._scalar("SELECT count(*) FROM trials")

    def evaluations(self) -> int:
        """The number of trials that were not cancelled."""
        return self._scalar("SELECT count(*) FROM trials WHERE status != 'cancelled'")

    def trials(self, problem: Problem) -> list[Trial]:
        """Every trial, in the order of their ids."""
        reasons, earlier = self._reasons(), self._earlier()
        return [decode(problem, row[:-1], reasons, earlier) for row in self._numbered("trials")]

    def trial(self, problem: Problem, trial_id: int) -> Trial:
        """One trial."""
        count = self.count()
        rows = self._rows("trials", trial_id) if 0 <= trial_id < count else []
        if not rows:
            known = f"Its ids run from 0 to {count - 1}." if count else "It has no trials yet."
            raise ValueError(f"Unknown trial id {trial_id} in the study {self.path}. {known}")
        return decode(problem, rows[0][:-1], self._reasons(), self._earlier())

    def runners(self) -> dict[int, str]:
        """The run that took each pending trial. Trials asked for by hand are left out."""
        return dict(self.connection.execute("SELECT id, runner FROM trials WHERE runner IS NOT NULL"))

    def save(self, problem: Problem, trial: Trial, runner: str | None = None) -> None:
        """Add a trial, or replace the one with its id."""
        if trial.reason and trial.id >= len(reasons := self._reasons()):
            self.update(reasons=reasons.ljust(trial.id, "0") + f"{trial.reason:x}")
        if trial.earlier is not None and str(trial.id) not in (earlier := self._earlier()):
            self.update(earlier=earlier | {str(trial.id): trial.earlier})
        self._write("trials", *encode(problem, trial), runner)

    def amendments(self, problem: Problem) -> list[Amendment]:
        """Every amendment, the oldest first."""
        rows = self._numbered("amendments")
        return [Amendment(decode(problem, row[3:]), row[1], row[2]) for row in rows]

    def save_amendment(self, problem: Problem, amendment: Amendment, number: int | None = None) -> None:
        """Add an amendment, or replace the one with this number."""
        self._migrate()
        number = self._scalar("SELECT count(*) FROM amendments") if number is None else number
        self._write("amendments", number, amendment.time, amendment.reason, *encode(problem, amendment.before))

    def replace(self, problem: Problem, old: Trial, new: Trial, reason: str) -> None:
        """Replace a trial, and keep the old one on record."""
        self.save_amendment(problem, Amendment(old, now(), reason))
        self.save(problem, new)

    def warm_start(self) -> WarmArrays:
        """The optimiser's cache, as the last ask left it."""
        return {
            name: np.frombuffer(data, dtype).reshape(json.loads(shape)).copy()
            for name, dtype, shape, data in self._rows("warm_start")
        } or None

    def save_warm_start(self, arrays: WarmArrays) -> None:
        """Replace the optimiser's cache."""
        self._migrate()
        self.connection.execute("DELETE FROM warm_start")
        for name, value in (arrays or {}).items():
            array = np.asarray(value)
            self._write("warm_start", name, array.dtype.str, json.dumps(array.shape), array.tobytes())

    def _reasons(self) -> str:
        """A hexadecimal digit for each trial, up to the last that has a reason."""
        return self.setting("reasons") or ""

    def _earlier(self) -> dict[str, int]:
        """By the id of each trial that continues another, that one's."""
        return self.setting("earlier") or {}

    def _create_tables(self) -> None:
        for table, columns in _COLUMNS.items():
            self.connection.execute(f"CREATE TABLE {table} ({columns}, checksum INTEGER NOT NULL)")
        self.connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        self.connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        self._version = FORMAT_VERSION

    def _migrate(self) -> None:
        if self._version == FORMAT_VERSION:
            return
        content = {table: self._rows(table) for table in _COLUMNS}
        for table in ("study", "trials", "memory"):
            self.connection.execute(f"DROP TABLE {table}")
        self._create_tables()
        for table, rows in content.items():
            for row in rows:
                self._write(table, *row)

    def _rows(self, table: str, key: Any = None) -> list[Row]:
        """A table's rows in the present format, or the one row with this key."""
        if self._version != 1:
            return self._select(table, _ROW_NAMES[table], _COLUMNS[table].split()[0], key)
        if table == "study":
            described = (json.loads(row[0]) for row in self._select("study", _ROW_NAMES[table], "1"))
            return [(name, json.dumps(header.get(name))) for header in described for name in _SETTINGS]
        if table == "trials":
            return [(*row[:-1], None, row[-1]) for row in self._select("trials", _ROW_NAMES[table], "id", key)]
        return self._select("memory", _ROW_NAMES[table], "name") if table == "warm_start" else []

    def _numbered(self, table: str) -> list[Row]:
        rows = self._rows(table)
        for expected, row in enumerate(rows):
            if row[0] != expected:
                raise damaged(self.path, f"{_ROW_NAMES[table].format(expected)} is missing")
        return rows

    def _select(self, table: str, what: str, column: str, key: Any = None) -> list[Row]:
        clause, parameters = (f"ORDER BY {column}", ()) if key is None else (f"WHERE {column} = ?", (key,))
        rows = self.connection.execute(f"SELECT * FROM {table} {clause}", parameters).fetchall()
        for row in rows:
            if checksum(row[:-1]) != row[-1]:
                raise damaged(self.path, f"{what.format(row[0])} does not match its checksum")
        return [row[:-1] for row in rows]

    def _scalar(self, query: str) -> Any:
        return self.connection.execute(query).fetchall()[0][0]

    def _write(self, table: str, *fields: Any) -> None:
        self._migrate()
        slots = ", ".join("?" * (len(fields) + 1))
        self.connection.execute(f"INSERT OR REPLACE INTO {table} VALUES ({slots})", (*fields, checksum(fields)))


def encode(problem: Problem, trial: Trial) -> Row:
    """A trial as the columns from `id` to `noise`."""
    x = json.dumps(values.flatten(problem, trial.x))
    fidelity = json.dumps(levels.check_fidelity(problem, trial.fidelity))
    noise = None if trial.noise is None else _encode_floats(trial.noise)
    return trial.id, trial.status, x, fidelity, trial.cost, _encode_floats(trial.y), trial.message, noise


def decode(problem: Problem, row: Row, reasons: str = "", earlier: Mapping[str, int] | None = None) -> Trial:
    """The inverse of `encode`."""
    trial_id, status, x, fidelity, cost, y, message, noise = row
    design, shown = values.unflatten(problem, json.loads(x)), levels.shown_fidelity(problem, json.loads(fidelity))
    reason = Reason(int(reasons[trial_id : trial_id + 1] or "0", 16))
    errors = None if noise is None else _decode_floats(noise)
    continues = (earlier or {}).get(str(trial_id))
    return Trial(trial_id, design, shown, cost, status, _decode_floats(y), message, errors, reason, continues)


def now() -> str:
    """The time, as a study records it."""
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


def checksum(fields: Row) -> int:
    """SQLite checks its own structure but not the values in it."""
    return zlib.crc32(b"\0".join(field if isinstance(field, bytes) else str(field).encode() for field in fields))


def damaged(path: Path | None, cause: str) -> ValueError:
    """The error for a file that cannot be trusted."""
    return ValueError(f"{path} is damaged or is not a study: {cause}. It was left as it is; restore it from a copy.")


def _encode_floats(numbers: NDArray[np.float64]) -> str:
    # JSON has no NaN or infinity, so those are written as text.
    return json.dumps([number if math.isfinite(number) else str(number) for number in numbers.tolist()])


def _decode_floats(text: str) -> NDArray[np.float64]:
    return np.array([float(number) for number in json.loads(text)])
