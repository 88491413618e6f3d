import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from campaign_problems import BOWLS, bowls, first_caller, has_ended, wait_until, with_evaluate

import mfosemo_jax as mf

pytestmark = pytest.mark.optimised

BUDGET = 6


def check(result, failures=0):
    """The budget is used but not exceeded, and each value belongs to its own trial."""
    assert BUDGET - 0.3 < result.cost <= BUDGET
    complete = [trial for trial in result.trials if trial.status == "complete"]
    assert len(complete) == len(result.trials) - failures
    assert all(trial.y.tolist() == bowls(trial.x, trial.fidelity).tolist() for trial in complete)
    assert len({(*trial.x, *trial.fidelity) for trial in complete}) == len(complete)
    return [trial.message for trial in result.trials if trial.status == "failed"]


def test_a_slow_evaluation_does_not_hold_up_the_others():
    calls, together, released = itertools.count(), threading.Barrier(3), threading.Event()
    running, peaks = set(), []

    def evaluate(x, fidelity):
        running.add(call := next(calls))
        peaks.append(len(running))
        if call < 3:
            together.wait(600)
        if call == 0:
            assert released.wait(600)
        if call == 8:
            released.set()
        running.remove(call)
        return bowls(x, fidelity)

    with ThreadPoolExecutor(8) as executor:
        check(mf.run(with_evaluate(evaluate), BUDGET, executor=executor, workers=3))
    assert max(peaks) == 3


def test_a_time_out_on_threads_keeps_the_size_and_the_state_of_the_pool(caplog):
    calls, local, licence = itertools.count(), threading.local(), threading.Lock()

    def evaluate(x, fidelity):
        assert local.ready and licence.acquire(blocking=False)
        if next(calls) == 0:
            wait_until(lambda: "Trial 0 timed out" in caplog.text)
            time.sleep(1.2)  # the trials in the queue wait longer than the time-out, which must not count
        licence.release()
        return bowls(x, fidelity)

    executor = ThreadPoolExecutor(1, initializer=setattr, initargs=(local, "ready", True))
    with executor, pytest.warns(RuntimeWarning, match="1 of"):
        result = mf.run(with_evaluate(evaluate), BUDGET, executor=executor, workers=3, timeout=1)
    assert check(result, failures=1) == ["TimeoutError: the evaluation timed out after 1 s."]


def test_a_process_of_a_pool_takes_no_trial_while_its_call_is_overdue(tmp_path):
    def evaluate(x, fidelity):
        busy = tmp_path / str(os.getpid())
        assert first_caller(busy)
        if first_caller(tmp_path / "hang"):
            time.sleep(600)
        busy.unlink()
        return bowls(x, fidelity)

    # With one trial in flight, nearly all come after the time-out.
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(RuntimeWarning, match="1 of"):
        list(pool.map(time.sleep, [0.1, 0.1]))
        result = mf.run(with_evaluate(evaluate), 3, executor=pool, workers=1, timeout=1)
    assert [trial.id for trial in result.trials if trial.status != "complete"] == [0]


def test_evaluations_in_flight_are_recorded_before_an_error_is_raised(tmp_path):
    calls, together = itertools.count(), threading.Barrier(3)

    def evaluate(x, fidelity):
        call = next(calls)
        together.wait(600)
        time.sleep(0.3 * call)
        return bowls(x, fidelity) if call else "oops"

    with ThreadPoolExecutor(3) as executor, pytest.raises(ValueError, match="oops"):
        mf.run(with_evaluate(evaluate), BUDGET, executor=executor, study=tmp_path / "s.db")
    assert sorted(trial.status for trial in mf.Study(tmp_path / "s.db").trials) == ["complete", "complete", "pending"]


def test_a_live_run_keeps_its_trials_from_another(tmp_path):
    started, released, seen = threading.Event(), threading.Event(), []

    def evaluate(x, fidelity):
        seen.append((*x, *fidelity))
        if not started.is_set():
            started.set()
            assert released.wait(600)
        return bowls(x, fidelity)

    with ThreadPoolExecutor(1) as thread:
        slow = thread.submit(mf.run, with_evaluate(evaluate), BUDGET, study=tmp_path / "s.db")
        try:
            assert started.wait(600)
            fast = mf.run(with_evaluate(evaluate), BUDGET, study=tmp_path / "s.db")
        finally:
            released.set()
    assert fast.trials[0].status == "pending"
    check(slow.result())
    assert len(seen) == len(slow.result().trials)


def test_own_processes_survive_a_crash_and_end_a_hung_program(tmp_path):
    def evaluate(x, fidelity):
        assert "jax" not in sys.modules  # it would be there after a fork
        if first_caller(tmp_path / "crash"):
            os.kill(os.getpid(), signal.SIGKILL)
        if first_caller(tmp_path / "hang"):
            program = subprocess.Popen(["sleep", "600"])
            (tmp_path / "hang").write_text(str(program.pid))
            program.wait()
        return bowls(x, fidelity)

    with pytest.warns(RuntimeWarning, match="2 of"):
        result = mf.run(with_evaluate(evaluate), BUDGET, workers=2, timeout=2)
    crash, hang = sorted(check(result, failures=2))
    assert "SIGKILL" in crash and "timed out" in hang
    assert has_ended(int((tmp_path / "hang").read_text()))
    assert multiprocessing.active_children() == []


def test_a_pool_that_would_fork_is_not_used():
    def evaluate(x, fidelity):
        assert "jax" not in sys.modules and os.getcwd() == "/"
        return bowls(x, fidelity)

    pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"), initializer=os.chdir, initargs=("/",))
    with pool, pytest.warns(RuntimeWarning, match="forks"):
        check(mf.run(with_evaluate(evaluate), BUDGET, executor=pool))


def test_a_run_outlives_a_broken_process_pool(tmp_path):
    def evaluate(x, fidelity):
        return os._exit(1) if first_caller(tmp_path / "crash") else bowls(x, fidelity)

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool, pytest.warns(RuntimeWarning) as caught:
        result = mf.run(with_evaluate(evaluate), BUDGET, executor=pool)
    assert "lost a worker" in str(caught[0].message)
    assert "BrokenProcessPool" in check(result, failures=1)[0]


def test_a_closed_executor_leaves_the_trial_for_later(tmp_path):
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    with pytest.raises(RuntimeError, match="after shutdown"):
        mf.run(BOWLS, BUDGET, executor=executor, study=tmp_path / "s.db")
    check(mf.run(BOWLS, BUDGET, study=tmp_path / "s.db"))


def test_a_function_that_cannot_travel_is_refused_at_once():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to another process"):
        mf.run(with_evaluate(lambda x, _: np.array([lock.locked(), 0])), BUDGET, workers=2)


def test_a_dask_run_that_loses_a_worker_finishes_within_its_budget(tmp_path):
    distributed = pytest.importorskip("distributed")

    def evaluate(x, fidelity):
        call = next(call for call in itertools.count() if first_caller(tmp_path / f"call-{call}"))
        if call == 6:
            (tmp_path / "lost").write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return bowls(x, fidelity)

    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = mf.run(with_evaluate(evaluate), BUDGET, executor=client.get_executor(), workers=2)
    assert has_ended(int((tmp_path / "lost").read_text()))
    check(result)  # Dask runs the lost evaluation again elsewhere


def test_a_dask_worker_that_is_ended_for_its_silence_is_no_failure_of_the_design(tmp_path):
    distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask")

    def evaluate(x, fidelity):
        import ctypes

        ctypes.PyDLL(None).sleep(600)  # holds the global lock, as compiled code may

    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    with (
        dask.config.set({"distributed.scheduler.worker-ttl": "1s", "distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
        pytest.raises(RuntimeError, match=r"Trial 0 stays pending.*no heartbeat.*worker-ttl"),
    ):
        mf.run(with_evaluate(evaluate), BUDGET, executor=client, workers=1, study=tmp_path / "s.db")
    assert [trial.status for trial in mf.Study(tmp_path / "s.db").trials] == ["pending"]
