"""A study whose problem file, template or solver is edited. The solver is a deck that awk works out."""

import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from campaign_problems import fingerprint, search_at_random

import mfosemo_jax as mf
from mfosemo_jax._study import runners
from mfosemo_jax.cli import main

PROBLEM = """
budget = 33
command = ["awk", "-f", "steel.awk", "-f", "deck.awk"]
directory = "{trial_folder}"
templates = { "deck.awk" = "deck" }
files = ["steel.awk"]
retry_codes = [75]

[fidelities]
coarse = { cost = 1, error = 0.5 }
fine = { cost = 10, error = 0 }

[inputs]
width = { lower = 1, upper = 8 }
ribs = { values = [1, 2, 4] }

[objectives]
mass = { reference = 100 }
sag = { reference = 100 }

[constraints]
stress = { upper = 500 }
"""
DECK = """BEGIN { OFMT = "%.17g"; load = 10; w = {width}; n = {ribs}
  print "mass =", density * w + n; print "sag =", load / w + {error}; print "stress =", 20 * load / w
  print "price =", 3 * n; print "rib mass =", n }
"""


def solved(trial, load=10):
    width, ribs = trial.x["width"], trial.x["ribs"]
    sag = load / width + {"coarse": 0.5, "medium": 0.1, "fine": 0}[trial.fidelity[0]]
    return {"mass": 7 * width + ribs, "sag": sag, "stress": 20 * load / width, "price": 3 * ribs}


def by_name(study):
    return [dict(zip([each.name for each in study.problem.outputs], t.y.tolist(), strict=True)) for t in study.trials]


def assert_right(study):
    for trial, found in zip(study.trials, by_name(study), strict=True):
        assert trial.status == "complete" and found == {name: solved(trial)[name] for name in found}


def edit(file, old, new):
    assert old in Path(file).read_text()
    Path(file).write_text(Path(file).read_text().replace(old, new))


def run(**settings):
    mf.run("p.toml", study="p.db", **settings)
    return mf.Study("p.db")


@pytest.fixture
def files(mfosemo, monkeypatch):
    search_at_random(monkeypatch.setattr)
    for name, text in {"p.toml": PROBLEM, "deck": DECK, "steel.awk": "BEGIN { density = 7 }"}.items():
        Path(name).write_text(text)


@pytest.fixture
def before(files):
    """Six trials, coarse and fine in turn."""
    return run().trials


@pytest.mark.parametrize(
    ("file", "old", "new", "said", "doubtful"),
    [
        ("deck", "load = 10", "load = 25", "the template of deck.awk was edited", [0, 1, 2, 3, 4, 5]),
        ("steel.awk", "7", "8", "the file steel.awk was edited", [0, 1, 2, 3, 4, 5]),
        ("p.toml", '"awk", ', '"awk", "-v", "a=1", ', "is now 'awk -v a=1 -f", [0, 1, 2, 3, 4, 5]),
        ("p.toml", "error = 0 ", "error = 5 ", "error of the level 'fine' was 0 and is now 5", [1, 3, 5]),
    ],
)
def test_results_of_a_changed_program_count_only_once_the_user_says_so(mfosemo, before, file, old, new, said, doubtful):
    edit(file, old, new)
    content = Path("p.db").read_bytes()
    for command in (
        "run",
        "pick",
        "report",
        "export",
        "ask",
        "pending",
        "reread",
        "tell 0 1 2 3",
        "amend 0 --withdraw",
    ):
        name, *rest = command.split()
        message = mfosemo(name, "p.toml", *rest, code=2)
        assert message.count("\n  ") == 1 and said in message and f"of {len(doubtful)} trials" in message
    assert Path("p.db").read_bytes() == content

    mfosemo("pending", "p.toml", "--old-results", "set-aside")
    study = mf.Study("p.db", "p.toml")
    assert [trial.id for trial in study.trials if trial.status == "cancelled"] == doubtful
    assert fingerprint(each.before for each in study.amendments) == fingerprint(before[at] for at in doubtful)
    assert fingerprint(mf.Study(study.changes[0].copy).trials) == fingerprint(before)
    assert len(run().trials) > 6 and study.cost > 33 - 10

    shutil.copy("p-before-1.db", "p.db")
    assert fingerprint(run(old_results="keep").trials) == fingerprint(run().trials) == fingerprint(before)
    assert [(change.old_results, change.copy) for change in study.changes] == [("keep", None)]


def test_only_the_outputs_of_the_changed_program_are_set_aside(files):
    edit("p.toml", "stress = {", 'stress = { command = ["echo", "stress = {width}", "{fidelity}"],')
    edit("p.toml", "budget = 33", "budget = 3")
    (old,) = run().trials
    edit("p.toml", "stress = {width}", "stress = -{width}")
    (new,) = run(old_results="set-aside").trials
    np.testing.assert_array_equal(new.y, [*old.y[:2], np.nan])
    assert (new.status, new.cost) == ("complete", 3)


MEDIUM = "medium = { cost = 3, error = 0.1 }\nfine ="
SWAPPED = (
    "mass = { reference = 100 }\nsag = { reference = 100 }",
    "sag = { reference = 100 }\nmass = { reference = 100 }",
)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("upper = 500", "upper = 40", "stress: upper was 500.0 and is now 40.0"),
        ("mass = { reference = 100", "mass = { reference = 50", "mass: reference was 100.0 and is now 50.0"),
        ("cost = 10", "cost = 20", "sag: costs was [1.0, 10.0] and is now [1.0, 20.0]"),
        ("sag = {", "sag = { noise = 0.1,", "sag: noise was left out and is now 0.1"),
        (*SWAPPED, "the outputs are now in the order sag, mass, stress"),
        ("[1, 2, 4]", "[4, 1, 2]", "ribs: values was [1, 2, 4] and is now [4, 1, 2]"),
        ("fine =", MEDIUM, "mass: levels was ['coarse', 'fine'] and is now ['coarse', 'medium', 'fine']"),
        ("sag = { reference = 100 }\n\n[constraints]", "[constraints]\nsag = { upper = 3 }", "sag is now a constraint"),
    ],
)
def test_a_change_that_makes_no_result_wrong_just_works_and_is_recorded(before, old, new, said):
    edit("p.toml", old, new)
    study = run(budget=60)
    assert [(t.x, t.fidelity[0], t.cost) for t in study.trials[:6]] == [(t.x, t.fidelity[0], t.cost) for t in before]
    assert study.problem.outputs == mf.load_problem("p.toml").outputs and len(study.trials) > 6
    assert_right(study)
    (change,) = run(budget=60).changes
    assert said in change.differences and (change.trials, change.old_results) == (6, None)


def test_moving_a_number_into_the_levels_or_saving_with_other_line_ends_changes_nothing(before):
    Path("deck").write_bytes(DECK.replace("load = 10", "load = {load}").replace("\n", "\r\n").encode())
    edit("p.toml", "{ cost", "{ load = 10, timeout = 99, cost")
    assert mf.Study("p.db", "p.toml").changes == ()


@pytest.mark.optimised
def test_pick_and_tell_obey_the_file(mfosemo, before):
    fine = sorted((trial for trial in before if trial.fidelity[0] == "fine"), key=lambda trial: trial.y[0])
    assert json.loads(mfosemo("pick", "p.toml", "mass", "--json"))["x"] == fine[0].x
    edit("p.toml", "upper = 500", f"upper = {fine[0].y[2] - 0.01}")
    lightest = next(trial for trial in fine if trial.y[2] < fine[0].y[2])
    assert json.loads(mfosemo("pick", "p.toml", "mass", "--json"))["x"] == lightest.x
    mfosemo("ask", "p.toml", "--budget", 99)
    edit("p.toml", *SWAPPED)
    assert json.loads(mfosemo("tell", "p.toml", 6, 1, 2, 3))["y"] == {"sag": 1, "mass": 2, "stress": 3}


def test_a_new_input_takes_the_value_that_it_had(mfosemo, before):
    edit("deck", "load = 10", "load = {load}")
    edit("p.toml", "[inputs]", "[inputs]\nload = { lower = 5, upper = 30 }")
    assert "was = VALUE" in mfosemo("run", "p.toml", code=2)
    edit("p.toml", "upper = 30", "upper = 30, was = 12")
    assert "deck.awk was edited" in mfosemo("run", "p.toml", code=2)  # the old deck shows that it was not 12
    edit("p.toml", "was = 12", "was = 10")
    study = run(budget=44)
    assert [trial.x for trial in study.trials[:6]] == [{"load": 10, **trial.x} for trial in before]
    assert [t.y[2] for t in study.trials] == [solved(t, t.x["load"])["stress"] for t in study.trials]
    Path("p.db").unlink()
    assert "8 trials added" in mfosemo("reread", "p.toml")
    assert [trial.x["load"] for trial in mf.Study("p.db").trials[:7]].count(10) == 6


def test_a_new_output_is_unmeasured_until_the_logs_are_read_again(mfosemo, before):
    edit("p.toml", "[constraints]", "[constraints]\nprice = { upper = 10 }")
    study = mf.Study("p.db", "p.toml")
    assert all(trial.status == "complete" and np.isnan(trial.y[2]) for trial in study.trials)
    assert "6 trials given new values" in mfosemo("reread", "p.toml")
    assert_right(study)
    study.amend(1, {"mass": 5, "sag": None})
    assert "6 trials unchanged" in mfosemo("reread", "p.toml") and study.trials[1].y[0] == 5


def test_a_new_pattern_is_applied_to_the_old_logs(mfosemo, before):
    edit("p.toml", "mass = {", "mass = { pattern = 'rib mass = (.*)',")
    assert "the pattern of mass was left out" in (message := mfosemo("run", "p.toml", code=2)) and "reread" in message
    Path("p-trials/2/stdout.txt").write_text("mass = 1\nsag = 2\nstress = 3")
    assert "trial 2: awk printed no 'mass'" in mfosemo("reread", "p.toml", code=1)
    masses = [np.nan if trial.id == 2 else trial.x["ribs"] for trial in before]
    np.testing.assert_array_equal([trial.y[0] for trial in run().trials], masses)


def test_a_trial_that_failed_for_want_of_a_pattern_is_recovered(mfosemo, files):
    edit("deck", '"mass ="', '"total mass ="')
    with pytest.warns(RuntimeWarning, match="6 of 6"):
        assert r"pattern = '^\s*total\s*mass" in run().trials[0].message
    edit("p.toml", "mass = {", "mass = { pattern = 'total mass = (.*)',")
    mfosemo("reread", "p.toml")
    assert_right(run())


def test_a_lost_study_is_rebuilt_from_its_folders(mfosemo, before):
    Path("p.db").unlink()
    Path("p-trials/1/exit-code.txt").write_text("")
    Path("p-trials/2/exit-code.txt").write_text("3\n")
    shutil.rmtree("p-trials/3")
    file, oldest_keys = Path("p-trials/4/trial.json"), ("id", "x", "fidelity", "command")
    file.write_text(json.dumps({key: json.loads(file.read_text())[key] for key in oldest_keys}))
    edit("deck", "load = 10", "load = 10.0")
    assert "deck.awk was edited" in mfosemo("reread", "p.toml", code=2)
    mfosemo("reread", "p.toml", "--old-results", "keep")
    trials = mf.Study("p.db").trials
    assert [trial.status for trial in trials[1:4]] == ["cancelled", "failed", "cancelled"]
    assert fingerprint([trials[0], *trials[4:]]) == fingerprint([before[0], *before[4:]])


@pytest.mark.parametrize(
    ("old", "cancelled"), [("stress = { upper = 500 }", 0), ("coarse = { cost = 1, error = 0.5 }", 3)]
)
def test_values_for_which_there_is_no_place_are_kept_in_a_copy(mfosemo, before, old, cancelled):
    edit("p.toml", old, "")
    assert "leaves no place" in mfosemo("pending", "p.toml", code=2)
    study = mf.Study("p.db", "p.toml", old_results="keep")
    left = [trial for trial in study.trials if trial.status == "complete"]
    assert len(left) == 6 - cancelled and all(t.y[1] == solved(t)["sag"] for t in left)
    assert fingerprint(mf.Study("p-before-1.db").trials) == fingerprint(before)


def test_a_study_that_does_not_know_its_programs_resumes_and_learns_them(mfosemo, before):
    with mf.Study("p.db")._log.transaction(write=True) as tables:
        tables.connection.execute("DELETE FROM study WHERE name = 'recipe'")
    edit("deck", "load = 10", "load = 25")
    assert fingerprint(run().trials) == fingerprint(before)
    edit("deck", "load = 25", "load = 30")
    assert "was edited" in mfosemo("run", "p.toml", code=2)


def test_nothing_changes_under_a_live_run_or_in_a_dry_run(mfosemo, before):
    mfosemo("export", "p.toml", "all.csv")
    edit("p.toml", "upper = 500", "upper = 40")
    assert "dry run changes nothing" in mfosemo("import", "p.toml", "all.csv", "--dry-run", code=2)
    with runners.lease(mf.Study("p.db")._log.store):
        assert "A run is using" in mfosemo("export", "p.toml", code=2)
    assert mf.Study("p.db").changes == ()


def test_a_run_stops_when_a_listed_file_is_edited_under_it(files):
    with pytest.raises(RuntimeError, match=r"Trial 1 stays pending.*steel\.awk has changed"):
        run(callback=lambda _: edit("steel.awk", "7", "8"))
    assert [trial.status for trial in mf.Study("p.db").trials] == ["complete", "pending"]


@pytest.mark.filterwarnings("ignore:.*leaves width only")
def test_a_design_is_stored_as_its_format_wrote_it(mfosemo, files):
    edit("deck", "{width}", "{width:.0f}")
    edit("p.toml", "lower = 1, upper = 8", "lower = 1.2, upper = 3.9")
    assert "width = 2.0" in mfosemo("check", "p.toml", "width=2.49")
    assert_right(study := run(budget=66))
    assert {trial.x["width"] for trial in study.trials} == {2, 3}
    assert json.loads(mfosemo("ask", "p.db", "--budget", 99))["x"]["width"] in (2, 3)


def test_check_shows_the_other_lines_and_a_level_s_time_out(mfosemo, files, capsys):
    assert "for mass: 'rib mass = 2'" in mfosemo("check", "p.toml")
    edit("p.toml", "cost = 1,", "cost = 1, timeout = 1e-9,")
    assert main(["check", "p.toml"]) == 0 and "its timeout of 1e-09 s" in capsys.readouterr().err


@pytest.mark.parametrize("study", ["p.toml", "p.db"])
def test_tell_reads_a_log_as_run_does(mfosemo, files, monkeypatch, study):
    def tell(text, code=0):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode("utf-16"))))
        return mfosemo("tell", study, 0, "-", code=code)

    edit("p.toml", "mass = {", "mass = { pattern = 'SUM OF MASSES +(\\S+)',")
    mfosemo("ask", "p.toml")
    assert "no 'mass'" in tell("mass = 0.2\nsag = 1\nstress = 2", code=2)
    assert "pattern = " in tell("SUM OF MASSES 7.5\nsag = 1 234\nstress = 2", code=2)
    told = json.loads(tell("rib mass = 0.2\nSUM OF MASSES  7.5\nsag = 950n\nstress = 2"))
    assert told["y"] == {"mass": 7.5, "sag": 950e-9, "stress": 2}


def test_a_queue_runs_the_folders_that_ask_wrote(mfosemo, files):
    asked = mfosemo("ask", "p.toml", "--count", 5, "--folders").splitlines()
    folders = [Path(json.loads(line)["folder"]) for line in asked]
    assert "has not ended" in mfosemo("tell", "p.toml", 0, "--folder", code=2)
    assert "another design" in mfosemo("tell", "p.toml", 0, "--folder", folders[1], code=2)
    assert "needs the problem file" in mfosemo("tell", "p.db", 0, "--folder", code=2)
    spooled, moved = shutil.copy(folders[0] / "trial.sh", "job"), shutil.move(folders[1], "far away")
    for script in (spooled, f"{moved}/trial.sh", *(folder / "trial.sh" for folder in folders[2:])):
        subprocess.run(["sh", script], check=True)
    mfosemo("tell", "p.toml", 0, "--folder")
    mfosemo("tell", "p.toml", 1, "--folder", moved)
    (folders[2] / "exit-code.txt").write_text("")
    assert "has not ended" in mfosemo("tell", "p.toml", 2, "--folder", code=2)
    (folders[3] / "exit-code.txt").write_text("75")
    assert "stays pending and is not charged" in mfosemo("tell", "p.toml", 3, "--folder", code=1)
    assert "1 trial settled" in mfosemo("reread", "p.toml")
    subprocess.run([folders[2] / "trial.sh"], check=True)
    (folders[3] / "exit-code.txt").write_text("2")
    assert "exited with code 2" in json.loads(mfosemo("tell", "p.toml", 3, "--folder"))["message"]
    mfosemo("tell", "p.toml", 2, "--folder")
    trials = mf.Study("p.db").trials
    assert all(t.y.tolist() == list(solved(t).values())[:3] for t in trials if t.id != 3) and len(trials) == 5
