"""Worker processes of our own, without the optimiser."""

import contextlib
import os
import signal
import time

import numpy as np
import pytest
from campaign_problems import has_ended, wait_until

import mfosemo_jax as mf
from mfosemo_jax._run.workers import Workers

pytestmark = pytest.mark.optimised

TRIAL = mf.Trial(7, np.zeros(1), np.zeros(1, int), 1.0, "pending", np.zeros(1))
# Both outlive the shell that starts them, and `timeout` moves its program to another process group.
SOLVERS = "sleep 600 & echo $! >> '{0}'; timeout 600 sleep 600 & echo $! >> '{0}'"


def assert_solvers_end(listed):
    pids = list(map(int, listed.read_text().split()))
    assert len(pids) == 2
    wait_until(lambda: all(map(has_ended, pids)))


@pytest.mark.parametrize("ending", ["time-out", "crash", "close"])
def test_solvers_in_the_background_end_with_their_worker(tmp_path, ending):
    command = SOLVERS.format(tmp_path / "pids")

    def evaluate(x, fidelity):
        os.system(command)
        if ending == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(600 * (ending == "time-out"))

    with contextlib.closing(Workers(evaluate, None, 2, 1.5 if ending == "time-out" else None)) as pool:
        future = pool.submit(TRIAL, None)
        if ending == "crash":
            assert "SIGKILL" in str(future.exception())
        else:
            assert ("timed out" in future.result().error) == (ending == "time-out")
        if ending == "close":
            pool.close()
        assert_solvers_end(tmp_path / "pids")


def test_a_worker_keeps_a_large_mesh_and_one_that_died_while_idle_costs_no_trial():
    mesh = []

    def evaluate(x, fidelity):
        mesh.append(None if mesh else np.ones(42_000_000))
        time.sleep(1.1 * (len(mesh) == 1))  # loky looks at its workers' memory once a second
        return os.getpid(), len(mesh)

    with contextlib.closing(Workers(evaluate, None, 2, None)) as pool:
        (pid, first), (_, second) = (pool.submit(TRIAL, None).result().value for _ in range(2))
        assert (first, second) == (1, 2)
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: has_ended(pid))
        assert pool.submit(TRIAL, None).result().value[1] == 1


@pytest.mark.parametrize(("chosen", "expected"), [({}, "false"), ({"XLA_PYTHON_CLIENT_MEM_FRACTION": ".2"}, None)])
def test_workers_leave_a_gpu_its_memory_unless_the_user_chose(monkeypatch, chosen, expected):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    for name, value in chosen.items():
        monkeypatch.setenv(name, value)
    with contextlib.closing(Workers(lambda *_: os.getenv("XLA_PYTHON_CLIENT_PREALLOCATE"), None, 2, None)) as pool:
        assert pool.submit(TRIAL, None).result().value == expected
    assert "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ


def test_workers_use_the_cpu_while_the_parent_holds_a_tpu(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "tpu")
    monkeypatch.setenv("JAX_PLATFORMS", "tpu")
    with contextlib.closing(Workers(lambda *_: os.getenv("JAX_PLATFORMS"), None, 2, None)) as pool:
        assert pool.submit(TRIAL, None).result().value == "cpu"
