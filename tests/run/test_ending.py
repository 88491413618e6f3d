"""However a run ends, its solvers do. These are real processes and signals, without the optimiser."""

import signal

import numpy as np
import pytest
from campaign_problems import finish, has_ended, start, wait_until

import mfosemo_jax as mf
from mfosemo_jax._run.workers import Workers

pytestmark = pytest.mark.optimised

# A wrapper that needs a moment and its output to cancel its job, a program that ignores TERM, and a daemon.
WRAPPER = """
trap 'echo cancelling; sleep 0.1 && touch cancelled; exit 0' TERM
(trap '' TERM; exec env -i sleep 600) &
echo $$ $! > started
(setsid sh -c 'echo $$ > daemon; exec sleep 600' &)
until [ -s daemon ]; do sleep 0.01; done
cat started daemon > both && mv both pids
echo mass = 1
sleep 600
"""
PROBLEM = """
command = ["sh", "wrapper.sh", "{t}", "{fidelity}"]
[fidelities]
coarse = { cost = 1, timeout = 0.5 }
fine = 2
[inputs]
t = { lower = 0, upper = 1 }
[objectives]
mass = {}
"""
RUN = """
import subprocess, sys, numpy as np, mfosemo_jax as mf
from mfosemo_jax._run.workers import Workers
def function(x, fidelity):
    subprocess.run(["sh", "wrapper.sh"], stdout=subprocess.PIPE if sys.argv[3] == "pipe" else subprocess.DEVNULL)
evaluate = mf.load_problem("p.toml").evaluate if sys.argv[1] == "file" else function
with Workers(evaluate, None, int(sys.argv[2]), None, grace=0.6) as pool:
    pool.submit(mf.Trial(0, {"t": 0}, np.array([1]), 1, "pending", None), None).result()
"""


@pytest.fixture
def solvers(tmp_path):
    (tmp_path / "wrapper.sh").write_text(WRAPPER)
    (tmp_path / "p.toml").write_text(PROBLEM)
    return lambda: list(map(int, (tmp_path / "pids").read_text().split()))


@pytest.mark.parametrize(
    ("kind", "workers", "name"),
    [
        *(("file", 1, name) for name in ("SIGTERM", "SIGHUP", "SIGKILL", "SIGINT")),
        *(("file", 2, name) for name in ("SIGTERM", "SIGKILL")),
        *(("function", 1, name) for name in ("SIGTERM", "SIGKILL")),
        *(("function", 2, name) for name in ("SIGHUP", "SIGKILL")),
    ],
)
def test_solvers_end_with_the_run_after_term_and_a_grace_period(tmp_path, solvers, kind, workers, name):
    awaited = name != "SIGKILL" and (kind, workers) != ("function", 1)
    process = start("-c", RUN, kind, workers, "pipe" if awaited else "", cwd=tmp_path)
    wait_until((tmp_path / "pids").exists, process)
    process.send_signal(getattr(signal, name))
    assert process.wait() == -getattr(signal, name)
    assert not awaited or all(map(has_ended, solvers()))
    wait_until(lambda: all(map(has_ended, solvers())))
    finish(process, process.returncode)  # its pipes close only once its workers are gone
    assert len(solvers()) == 3 and (name == "SIGKILL" or (tmp_path / "cancelled").exists())


@pytest.mark.parametrize(("level", "timeout", "seconds"), [(0, 600, 0.5), (0, 0.001, 0.5), (1, 0.6, 0.6)])
def test_a_level_s_time_out_stands_in_for_the_run_s(tmp_path, solvers, level, timeout, seconds):
    with Workers(mf.load_problem(tmp_path / "p.toml").evaluate, None, 1, timeout, grace=0.6) as pool:
        outcome = pool.submit(mf.Trial(0, {"t": 0}, np.array([level]), 1, "pending", None), None).result()
        assert all(map(has_ended, solvers())) and (tmp_path / "cancelled").exists()
    # The wrapper printed a value and exited with 0, but that was not its result.
    assert f"sh timed out after {seconds} s" in outcome.error and np.isnan(outcome.value).all()


def test_a_signal_that_is_ignored_stays_so_and_handlers_are_put_back(tmp_path, solvers):
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with Workers(mf.load_problem(tmp_path / "p.toml").evaluate, None, 1, None):
            assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN and callable(signal.getsignal(signal.SIGTERM))
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    finally:
        signal.signal(signal.SIGHUP, before)
