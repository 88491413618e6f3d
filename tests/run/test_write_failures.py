"""A disk that fails during a run, simulated at SQLite's interface. MFOSEMO_TEST_ALL_FAULTS=1 runs the long version."""

import contextlib
import functools
import itertools
import os
import shutil
import signal
import sqlite3
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from campaign_problems import BOWLS, bowls, finish, start, with_evaluate

import mfosemo_jax as mf
from mfosemo_jax._study import runners

pytestmark = pytest.mark.optimised

BUDGET = 3
FAULTS = ("once", "once, though it was written", "from then on")


class Disk:
    """Fails the write with the number `at`, in one of the ways of `FAULTS`."""

    def __init__(self):
        self.set(None, None)

    def set(self, at, fault):
        self.at, self.fault, self.writes = at, fault, 0

    def commit(self, really):
        number, self.writes = self.writes, self.writes + 1
        if self.at is None or number < self.at or (number > self.at and self.fault != "from then on"):
            return really()
        if self.fault == "once, though it was written":
            really()
        error = sqlite3.OperationalError("database or disk is full")
        error.sqlite_errorname = "SQLITE_FULL"
        raise error


@pytest.fixture
def disk(monkeypatch, tmp_path):
    disk = Disk()

    class Connection(sqlite3.Connection):
        def execute(self, statement, *parameters):
            really = functools.partial(super().execute, statement, *parameters)
            return disk.commit(really) if statement == "COMMIT" and self.total_changes else really()

    monkeypatch.setattr(sqlite3, "connect", functools.partial(sqlite3.connect, factory=Connection))
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    return disk


def refuse_files(monkeypatch, *folders):
    """No result's file can be created in these folders."""
    real = os.open

    def full(path, *arguments, **settings):
        if "mfosemo-result" in str(path) and any(str(path).startswith(str(folder)) for folder in folders):
            raise OSError(28, "No space left on device")
        return real(path, *arguments, **settings)

    monkeypatch.setattr(os, "open", full)


def test_a_failure_at_any_write_of_a_parallel_run_loses_and_doubles_nothing(disk, tmp_path):
    def campaign(at, fault):
        path, finished, serial = tmp_path / f"{at} {fault}.db", [], itertools.count()

        def evaluate(x, fidelity):
            finished.append(y := (bowls(x, fidelity) + 1e-9 * next(serial)).tolist())  # no two results are equal
            return y

        disk.set(at, fault)
        with ThreadPoolExecutor(3) as threads:
            with contextlib.suppress(OSError):
                mf.run(with_evaluate(evaluate), BUDGET, study=path, executor=threads)
            reached = disk.writes > at
            disk.set(None, None)
            result = mf.run(with_evaluate(evaluate), BUDGET, study=path, executor=threads)
        assert sorted(trial.y.tolist() for trial in result.trials) == sorted(finished), (at, fault)
        assert len({(*trial.x, *trial.fidelity) for trial in result.trials}) == len(finished)
        assert BUDGET - 0.3 < result.cost <= BUDGET
        return reached

    rng = np.random.default_rng(0)
    for at in itertools.count():
        faults = FAULTS if os.environ.get("MFOSEMO_TEST_ALL_FAULTS") else [rng.choice(FAULTS)]
        if not all([campaign(at, fault) for fault in faults]):
            break
    assert at > 10
    assert {path.suffix for path in tmp_path.rglob("*") if path.is_file()} == {".db"}
    print(f"{at} writes")


def breaking(disk, fault):
    """The problem, whose third evaluation gives 12345.678 just as the disk fails."""
    calls = itertools.count()

    def evaluate(x, fidelity):
        if next(calls) != 2:
            return bowls(x, fidelity)
        disk.set(0, fault)
        return [12345.678, 1.0]

    return with_evaluate(evaluate)


def test_a_passing_failure_does_not_stop_the_run(disk, tmp_path):
    assert mf.run(breaking(disk, "once"), BUDGET, study=tmp_path / "s.db").trials[2].y[0] == 12345.678


@pytest.mark.parametrize("place", ["state", "temporary"])
def test_a_result_is_kept_on_another_disk_and_follows_a_study_that_is_moved(disk, tmp_path, monkeypatch, caplog, place):
    (full := tmp_path / "full").mkdir()
    refuse_files(monkeypatch, full, *[tmp_path / "state"] * (place == "temporary"))
    with pytest.raises(OSError, match=rf"(?s)disk is full.*Trial 2 gave \[12345.678, 1.0\].*kept in .*/{place}/"):
        mf.run(breaking(disk, "from then on"), BUDGET, study=full / "s.db")
    assert mf.Study(full / "s.db").trials[2].status == "pending"  # it can be read while the disk is still full
    assert "cannot take in yet" in caplog.text
    disk.set(None, None)
    trial = mf.Study(shutil.move(full / "s.db", tmp_path / "moved.db")).trials[2]
    assert (trial.status, trial.y.tolist()) == ("complete", [12345.678, 1.0])
    assert not list(tmp_path.rglob("mfosemo-result-*"))


def test_a_result_that_no_file_can_hold_is_in_the_error(disk, tmp_path, monkeypatch):
    refuse_files(monkeypatch, tmp_path)
    with pytest.raises(OSError, match=r"Trial 2 gave \[12345.678, 1.0\].*tell the study these values"):
        mf.run(breaking(disk, "from then on"), BUDGET, study=tmp_path / "s.db")


def test_a_result_is_safe_while_its_run_is_busy_and_a_cut_file_is_not_believed(tmp_path):
    """The copies of the folder are what a kill would leave."""
    folder, calls, blocked = tmp_path / "live", itertools.count(), threading.Event()
    folder.mkdir()

    class Executor(ThreadPoolExecutor):
        def submit(self, *arguments):
            if next(calls) == 1:
                blocked.set()
                super().submit(int).result()  # by now the first evaluation has ended
                for name in ("whole", "cut"):
                    shutil.copytree(folder, tmp_path / name)
            return super().submit(*arguments)

    with Executor(1) as executor:
        problem = with_evaluate(lambda x, fidelity: blocked.wait() and bowls(x, fidelity))
        first = mf.run(problem, BUDGET, study=folder / "s.db", executor=executor, workers=2).trials[0]
    assert mf.Study(tmp_path / "whole" / "s.db").trials[0].y.tolist() == first.y.tolist()
    (kept,) = (tmp_path / "cut").glob("mfosemo-result-*")
    kept.write_bytes(kept.read_bytes()[:-3])
    assert mf.Study(tmp_path / "cut" / "s.db").trials[0].status == "pending"


def test_a_lease_survives_a_copy_of_its_folder_and_is_not_kept_by_a_forked_child(tmp_path):
    (folder := tmp_path / "live").mkdir()
    mf.Study(folder / "s.db", BOWLS)
    script = """
import os, pathlib, shutil, sys
from mfosemo_jax._study import runners
from mfosemo_jax._study import store
folder = pathlib.Path(sys.argv[1])
with runners.lease(store.Store(folder / "s.db")) as runner:
    shutil.copytree(folder, folder.with_name("copy"))
    if os.fork() == 0:
        print(runner, flush=True)
    os.read(os.open(folder.with_name("gate"), os.O_RDONLY), 1)
    os._exit(0)
"""
    os.mkfifo(tmp_path / "gate")
    process = start("-c", script, folder)
    try:
        runner = process.stdout.readline().strip()
        assert runners.live_runners(folder / "s.db") == {runner}
        process.kill()
        process.wait()
        assert runners.live_runners(folder / "s.db") == set()
    finally:
        process.kill()
        (tmp_path / "gate").write_text("go")
        finish(process, -signal.SIGKILL)
