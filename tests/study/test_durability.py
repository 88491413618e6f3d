"""Real processes, really killed. MFOSEMO_TEST_KILLS=20 MFOSEMO_TEST_SHARED_TRIALS=100 runs the long versions."""

import json
import os
import signal
import time

import numpy as np
import pytest
from campaign_problems import BOWLS, ROOT, bowls, fingerprint, finish, start, wait_until

import mfosemo_jax as mf

pytestmark = pytest.mark.optimised

KILLS = int(os.environ.get("MFOSEMO_TEST_KILLS", "2"))
SHARED_TRIALS = int(os.environ.get("MFOSEMO_TEST_SHARED_TRIALS", "24"))


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def start_run(directory, name):
    script = "import sys, campaign_problems as p; p.mf.run(p.logged(), float(sys.argv[1]), study=sys.argv[2])"
    return start("-c", script, max(6, 2 * KILLS), directory / f"{name}.db", EVALUATION_LOG=directory / f"{name}.log")


def test_a_killed_run_ends_like_an_unbroken_one(tmp_path):
    finish(start_run(tmp_path, "unbroken"))
    expected, log = lines(tmp_path / "unbroken.log"), tmp_path / "killed.log"
    rng, in_flight = np.random.default_rng(0), []
    for moment in np.sort(rng.integers(1, len(expected) - KILLS // 2 - 3, KILLS)):
        process, count = start_run(tmp_path, "killed"), max(moment + len(in_flight), len(lines(log)) + 1)
        wait_until(lambda count=count: len(lines(log)) >= count, process)
        time.sleep(rng.uniform(0, 0.1))  # lands in the evaluation, the tell or the next ask
        process.kill()
        finish(process, -signal.SIGKILL)
        in_flight += [f"{t.x.tolist()} {t.fidelity.tolist()}" for t in mf.Study(tmp_path / "killed.db").pending]
    finish(start_run(tmp_path, "killed"))
    assert fingerprint(mf.Study(tmp_path / "killed.db").trials) == fingerprint(
        mf.Study(tmp_path / "unbroken.db").trials
    )
    assert list(dict.fromkeys(lines(log))) == expected
    assert all(lines(log).count(line) <= 1 + in_flight.count(line) for line in expected)
    assert not list(tmp_path.glob("*-run-*"))
    print(f"{len(expected)} trials, {len(in_flight)} in flight at {KILLS} kills, {len(lines(log))} evaluations")


def test_a_write_that_has_returned_survives_a_kill(tmp_path):
    """The writer does nothing but write, so that the kills land inside transactions."""
    study = mf.Study(tmp_path / "s.db", BOWLS)
    script = """
import sys, mfosemo_jax as mf
study = mf.Study(sys.argv[1])
while True:
    print(study.observe([0, 0], [0, 0], [1, 2]).id, flush=True)
"""
    for delay in np.random.default_rng(0).uniform(0, 0.03, 3 * KILLS):
        process = start("-c", script, study.path)
        first = process.stdout.readline()
        time.sleep(delay)
        process.kill()
        last = int((first + process.stdout.read()).split()[-1])
        finish(process, -signal.SIGKILL)
        assert len(mf.Study(study.path).trials) in (last + 1, last + 2)


def test_four_processes_share_one_study(tmp_path):
    script = """
import json, os, pathlib, sys, campaign_problems as p
study, directory = p.mf.Study(sys.argv[1], p.BOWLS), pathlib.Path(sys.argv[1]).parent
for step in range(int(sys.argv[2])):
    trial = study.ask()
    (directory / f"ready-{os.getpid()}").touch()
    p.wait_until(lambda: len(list(directory.glob("ready-*"))) == 4)
    study.tell(trial.id, p.bowls(trial.x, trial.fidelity))
    print(json.dumps([trial.id, trial.x.tolist(), trial.fidelity.tolist()]))
"""
    processes = [start("-c", script, tmp_path / "s.db", SHARED_TRIALS // 4) for _ in range(4)]
    try:
        reported = sorted(json.loads(line) for process in processes for line in finish(process)[0].splitlines())
    finally:
        for process in processes:
            process.kill()
    trials = mf.Study(tmp_path / "s.db").trials
    assert reported == [[trial.id, trial.x.tolist(), trial.fidelity.tolist()] for trial in trials]
    assert len({(*trial.x, *trial.fidelity) for trial in trials}) == len(trials) == SHARED_TRIALS
    assert all(trial.y.tolist() == bowls(trial.x, trial.fidelity).tolist() for trial in trials)


@pytest.mark.optimised(False)
def test_the_external_simulator_example_resumes_after_ctrl_c(tmp_path):
    command = (ROOT / "examples" / "external_simulator.py", tmp_path / "beam.db", "--budget", 4)
    # The first run is stopped within its initial design, so it need not begin to compile the model.
    script = "import runpy, sys, mfosemo_jax._host.engine as e; e.Engine.prepare = lambda *_: None; del sys.argv[0]; "
    process = start("-c", script + "runpy.run_path(sys.argv[0], run_name='__main__')", *command)

    def told():
        try:
            return [trial for trial in mf.Study(tmp_path / "beam.db").trials if trial.status == "complete"]
        except FileNotFoundError:
            return []

    wait_until(told, process)
    process.send_signal(signal.SIGINT)
    assert "resume" in finish(process, 130)[0]
    before = told()
    assert "Predicted front" in finish(start(*command))[0]
    trials = mf.Study(tmp_path / "beam.db").trials
    assert set(fingerprint(before)) < set(fingerprint(trials))
    assert {trial.status for trial in trials} == {"complete"}
