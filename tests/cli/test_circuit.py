"""The example that runs ngspice. With MFOSEMO_TEST_SLURM=1, the manual's recipes submit it to the Slurm at hand."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from campaign_problems import ROOT, wait_until

import mfosemo_jax as mf
from mfosemo_jax._run.workers import Workers

pytestmark = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
on_slurm = pytest.mark.skipif(not os.environ.get("MFOSEMO_TEST_SLURM"), reason="MFOSEMO_TEST_SLURM is not set")

QUEUES = (ROOT / "docs" / "workers.md").read_text().partition("## Batch queues")[2]
LOOP, SRUN, SUBMIT = re.findall(r"^```\w+\n(.*?)^```", QUEUES, re.S | re.M)


@pytest.fixture
def driver(mfosemo):
    shutil.copytree(ROOT / "examples" / "line_driver", ".", dirs_exist_ok=True)
    return Path("driver.toml")


def assert_simulated(trials):
    """Each value is the one that ngspice gives for a deck written here, and obeys the circuit's physics."""
    for trial in trials:
        step = {"coarse": "500p", "fine": "5p"}[trial.fidelity[0]]
        Path("own.cir").write_text(Path("driver.template").read_text().format(step=step, **trial.x))
        output = subprocess.run(["ngspice", "-b", "own.cir"], capture_output=True, text=True, check=True).stdout
        printed = dict(re.findall(r"^(\w+) += +(\S+)", output, re.M))
        assert trial.y.tolist() == [float(printed[name]) for name in ("delay", "energy", "overshoot")]
        assert trial.y[1] > 0.95 * 8e-12 * 3.3**2  # charging the load takes C V²


def test_the_circuit_is_optimised(driver):
    result = mf.run(driver, 50, study="driver.db")
    assert result.cost > 40 and {trial.fidelity[0] for trial in result.trials} == {"coarse", "fine"}
    assert_simulated(result.trials[::4])
    feasible = [trial.y[:2].tolist() for trial in result.trials if trial.fidelity[0] == "fine" and trial.y[2] <= 10]
    assert feasible and all(point in feasible for point in result.measured.mean.tolist())


@on_slurm
def test_the_loop_of_ask_sbatch_and_tell(driver):
    driver.write_text(driver.read_text().replace("budget = 200", "budget = 40"))
    subprocess.run(["sh", "-c", f'mfosemo() {{ "$0" -m mfosemo_jax "$@"; }}\n{LOOP}', sys.executable], check=True)
    study = mf.Study("driver.db")
    assert study.cost > 30 and not study.pending
    assert_simulated(study.trials)


@on_slurm
@pytest.mark.parametrize("command", [SRUN, 'command = ["./submit.sh"]\nresults = "driver.log"'], ids=["srun", "sbatch"])
def test_a_run_submits_its_jobs_and_cancels_them_at_a_time_out(driver, command):
    def evaluate(timeout):
        with Workers(mf.load_problem(driver).evaluate, None, 1, timeout) as pool:
            return pool.submit(trial, None).result()

    def queued():
        return subprocess.run(["squeue", "--me", "--noheader", "--format=%j"], capture_output=True, text=True).stdout

    Path("submit.sh").write_text(SUBMIT)
    Path("submit.sh").chmod(0o755)
    driver.write_text(re.sub("^command.*", command, driver.read_text(), flags=re.M))
    x = {"first": 3, "second": 10, "third": 30, "damping": 20}
    trial = mf.Trial(0, x, np.array(["fine"] * 3), 10, "pending", None)
    assert_simulated([mf.Trial(0, x, trial.fidelity, 10, "complete", np.array(evaluate(None).value))])
    with pytest.MonkeyPatch.context() as patch:  # a job that waits in the queue is no process that could be killed
        patch.setenv("PATH", f"{Path('late').absolute()}{os.pathsep}{os.environ['PATH']}")
        Path("late").mkdir()
        for name in ("srun", "sbatch"):
            Path("late", name).write_text(f'#!/bin/sh\nexec {shutil.which(name)} --begin now+600 "$@"')
            Path("late", name).chmod(0o755)
        assert "timed out" in evaluate(3).error
    wait_until(lambda: not re.search("^(ngspice|trial-)", queued(), re.M))
