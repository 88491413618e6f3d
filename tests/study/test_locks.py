import contextlib
import functools
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from pathlib import PureWindowsPath

import pytest
from campaign_problems import BOWLS, wait_until

import mfosemo_jax as mf
from mfosemo_jax._study.store import address


@pytest.mark.parametrize("code", ["SQLITE_BUSY", "SQLITE_IOERR_LOCK"])  # SQLite's names for ENOLCK and ENOSYS
def test_a_file_system_without_locks_is_named_at_once(tmp_path, monkeypatch, code):
    class Connection(sqlite3.Connection):
        def execute(self, statement):
            error = sqlite3.OperationalError("database is locked")
            error.sqlite_errorname = code
            raise error

    monkeypatch.setattr(sqlite3, "connect", functools.partial(sqlite3.connect, factory=Connection))
    with pytest.raises(OSError, match=r"does not support locks.*local disk"):
        mf.Study(tmp_path / "s.db", BOWLS)
    assert [path.name for path in tmp_path.iterdir()] == ["s.db"]


def test_a_long_wait_says_what_it_is_for_and_then_goes_on(tmp_path, caplog):
    study = mf.Study(tmp_path / "s.db", BOWLS)
    with ThreadPoolExecutor(1) as thread:
        with contextlib.closing(sqlite3.connect(study.path, isolation_level=None)) as client:
            client.execute("BEGIN IMMEDIATE")
            waiting = thread.submit(study.observe, [0, 0], [0, 0], [1, 2])
            wait_until(lambda: "for a lock on the study" in caplog.text or waiting.done())
        assert waiting.result().id == 0
    assert len(caplog.records) == 1


def test_sqlite_accepts_the_address_of_a_windows_share(tmp_path):
    assert address(PureWindowsPath(r"\\server\share\a b#.db")) == "file:////server/share/a%20b%23.db"
    assert address(PureWindowsPath(r"C:\runs\s.db")) == "file:///C:/runs/s.db"
    share = PureWindowsPath(f"/{tmp_path}/s?.db")  # POSIX reads the path that SQLite takes from it as a local one
    assert share.drive.startswith("\\\\")
    with contextlib.closing(sqlite3.connect(address(share), uri=True)) as connection:
        connection.execute("CREATE TABLE t (a)")
    assert (tmp_path / "s?.db").exists()
