"""Trials' folders: kept apart, tied to their trial, and taken in alike by `run`, `tell --folder` and `reread`."""

import dataclasses
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import mfosemo_jax as mf
from mfosemo_jax._external import folders
from mfosemo_jax._trials import outcomes
from mfosemo_jax.cli import _asking

ROD = """\
command = ["./rod.sh", "{w}"]
[inputs]
w = { lower = 1, upper = 3 }
[objectives]
mass = { unit = "kg" }
"""
TRAINING = """\
command = ["sh", "{file_folder}/train.sh", "{rate}", "{fidelity}", "{earlier_folder}"]
directory = "{trial_folder}"
fidelities = { lower = 1, upper = 27, costs = [1, 27], log = true, integer = true, resumable = true }
[inputs]
rate = { lower = 0, upper = 1 }
[objectives]
loss = {}
"""
TRAIN = """\
[ -z "$3" ] || [ -f "$3/checkpoint" ] || exit 66
touch checkpoint; echo '{"9": {"loss": 7}}' > passed.json; echo "loss = $1"
"""
SOBOL = ("--method", "sobol")


@pytest.fixture
def rod(mfosemo):
    def write(script, text=ROD):
        Path("rod.sh").write_text(f"#!/bin/sh\n{script}\n")
        Path("rod.sh").chmod(0o755)
        Path("p.toml").write_text(text)

    write('echo "mass = $1 kg"')
    return write


def masses():
    trials = mf.Study("p.db").trials
    return np.array([trial.y[0] for trial in trials]), np.array([trial.x["w"] for trial in trials])


def test_parallel_trials_never_read_each_others_files(mfosemo, rod):
    rod('cd "$(dirname "$0")"; echo "mass = $1 $(cat data/unit)" > job.out; sleep 0.4; cat job.out')
    Path("data").mkdir()
    Path("data/unit").write_text("kg")
    mfosemo("run", "p.toml", "--budget", 4, "--workers", 2, *SOBOL)
    np.testing.assert_array_equal(*masses())
    assert not Path("job.out").exists()
    assert [path.name for path in Path("p-trials/3/copy").rglob("*") if path.is_file()] == ["job.out"]


def test_jobs_of_a_queue_are_kept_apart_too(mfosemo, rod):
    rod('echo "mass = $1 kg" > job.out; sleep 0.2; cat job.out')
    mfosemo("ask", "p.toml", "--count", 2, "--folders", *SOBOL)
    assert [job.wait() for job in [subprocess.Popen(["sh", f"p-trials/{at}/trial.sh"]) for at in (0, 1)]] == [0, 0]
    mfosemo("reread", "p.toml")
    np.testing.assert_array_equal(*masses())


def test_a_folder_too_large_to_copy_is_refused_with_the_setting(mfosemo, rod, monkeypatch):
    monkeypatch.setattr(folders, "_MOST_FILES", 1)
    assert 'directory = "{trial_folder}"' in mfosemo("ask", "p.toml", "--folders", *SOBOL, code=2)
    assert mf.Study("p.db").pending == ()


@pytest.mark.parametrize("command", ['"./rod.sh"', '"sh", "rod.sh"', '"sh", "{file_folder}/rod.sh"'])
def test_a_file_that_the_command_names_is_watched(mfosemo, rod, command):
    text = ROD.replace('"./rod.sh"', command)
    rod('echo "mass = $1 kg"', text)
    mfosemo("run", "p.toml", "--budget", 1, *SOBOL)
    rod('echo "mass = 2$1 kg"', text)
    assert "the file rod.sh was edited" in mfosemo("run", "p.toml", "--budget", 2, code=2)
    rod('echo "mass = 2$1 kg"', f'unwatched = ["rod.sh"]\n{text}')
    mfosemo("pending", "p.toml")


def test_a_study_remembers_that_it_measures_time(mfosemo, rod):
    rod('sleep 0.1; echo "mass = $1 kg"', f"fidelities = [0.3]\n{ROD}")
    mfosemo("run", "p.toml", "--budget", 0.3, "--measure-time", *SOBOL)
    count = len(mf.Study("p.db").trials)
    mfosemo("run", "p.toml", "--budget", 1.5)
    later = mf.Study("p.db").trials[count:]
    assert later and all(trial.cost != 0.3 for trial in later)


@pytest.mark.parametrize(("printed", "unit", "lab"), [("kg", "g", 15_000), ("", "g", 15), ("", "lb", 15)])
def test_a_changed_unit_does_to_every_value_what_it_does_to_those_of_the_logs(mfosemo, rod, printed, unit, lab):
    rod(f'echo "mass = $1 {printed}"')
    mfosemo("run", "p.toml", "--budget", 2, *SOBOL)
    mf.Study("p.db").observe({"w": 3}, [0], [15], noise=[1.5])
    Path("p.toml").write_text(ROD.replace('"kg"', f'"{unit}"'))
    mfosemo("reread", "p.toml")
    found, widths = masses()
    np.testing.assert_allclose(found, [*widths[:2] * lab / 15, lab])
    assert mf.Study("p.db").trials[2].noise.tolist() == [lab / 10]


def test_a_changed_unit_that_no_log_explains_is_asked_about(mfosemo, rod):
    mfosemo("run", "p.toml", "--budget", 1, *SOBOL)
    mf.Study("p.db").observe({"w": 3}, [0], [15])
    Path("p.toml").write_text(ROD.replace('"kg"', '"lb"'))
    assert "the unit of mass was 'kg' and is now 'lb'" in mfosemo("reread", "p.toml", code=2)
    mfosemo("reread", "p.toml", "--old-results", "set-aside", code=1)
    assert mf.Study("p.db").trials[1].status == "cancelled" and mf.Study("p-before-1.db").trials[1].y == 15


@pytest.mark.parametrize(("header", "stored"), [("mass (g)", 1.5), ("Mass [kg]", 1500), ("mass", 1500)])
def test_a_table_is_converted_to_the_unit_that_the_problem_states(mfosemo, rod, header, stored):
    Path("lab.csv").write_text("w,mass (lb)\n2,1500\n")
    assert "'mass (lb)' has another unit than 'mass', which is in 'kg'" in mfosemo(
        "import", "p.toml", "lab.csv", code=2
    )
    Path("lab.csv").write_text(f"w,{header},mass_sem\n2,1500,150\n")
    mfosemo("import", "p.toml", "lab.csv")
    (trial,) = mf.Study("p.db").trials
    assert (trial.y.tolist(), trial.noise.tolist()) == ([stored], [stored / 10])


@pytest.fixture
def training(mfosemo):
    """A study whose trial 0 has run for 3 epochs, and a function that writes the folder of its continuation."""
    Path("p.toml").write_text(TRAINING)
    Path("train.sh").write_text(TRAIN)
    study, simulator = mf.Study("p.db", "p.toml"), mf.load_problem("p.toml").evaluate

    def ask(epochs, earlier=None):
        trial = mf.Trial(len(study.trials), {"rate": 0.25}, np.array([epochs]), 1.0, "pending", np.array([np.nan]))
        with study._log.transaction(write=True) as tables:
            tables.save(study.problem, trial := dataclasses.replace(trial, earlier=earlier))
        return _asking._write_folder(study, simulator, trial)

    ask(3)
    subprocess.run(["sh", "p-trials/0/trial.sh"], check=True)
    mfosemo("reread", "p.toml")
    return study, ask


def edit_record(trial, **changes):
    file = Path(f"p-trials/{trial}/trial.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


@pytest.mark.parametrize("other", [{"x": {"rate": 0.5}}, {"fidelity": 9}, {"study": "another"}, {}])
def test_a_checkpoint_must_be_of_the_trial_that_is_continued(training, other):
    study, ask = training
    edit_record(0, **other)
    assert ask(27, earlier=0).earlier == (None if other else 0)
    assert study.trials[1].status == ("cancelled" if other else "pending")


def test_a_folder_counts_only_for_its_own_fidelity_and_study(mfosemo, training):
    study, ask = training
    ask(27, earlier=0)
    assert "is of the fidelity 3" in mfosemo("tell", "p.toml", 1, "--folder", "p-trials/0", code=2)
    subprocess.run(["sh", "p-trials/1/trial.sh"], check=True)
    edit_record(1, study="another")
    assert "another study" in mfosemo("tell", "p.toml", 1, "--folder", code=2)
    assert "another study" in mfosemo("reread", "p.toml", code=1) and len(study.pending) == 1


@pytest.mark.parametrize("command", [("tell", "p.toml", 1, "--folder"), ("reread", "p.toml")])
@pytest.mark.parametrize("lost", [False, True])
def test_each_way_in_keeps_passed_values_and_refunds_a_lost_checkpoint(mfosemo, training, command, lost):
    study, ask = training
    ask(27, earlier=0)
    if lost:
        Path("p-trials/0/checkpoint").unlink()
    subprocess.run(["sh", "p-trials/1/trial.sh"], check=not lost)
    shutil.copytree("p-trials", "q-trials")
    mfosemo(*command)
    in_a_run = mf.load_problem("p.toml").evaluate
    with study._log.transaction() as tables:
        in_a_run = dataclasses.replace(in_a_run, owner=tables.mark())
    outcome = in_a_run.evaluate(1, Path("q.db").absolute(), {"rate": 0.25}, [27], earlier=study.trials[0])
    found = [
        (trial.status, trial.cost, trial.fidelity[0], trial.message == outcomes.GONE) for trial in study.trials[1:]
    ]
    if lost:
        assert outcome.gone and found == [("cancelled", 0, 27, True)]
    else:
        assert outcome.passed == {9: {"loss": 7}} and found == [("complete", 1, 27, False), ("complete", 0, 9, False)]
