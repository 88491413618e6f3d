"""From a TOML file to a chosen design."""

import csv
import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from campaign_problems import ROOT, finish, search_at_random, start, wait_until

import mfosemo_jax as mf

PLATE = ROOT.parent / "shared" / "cases" / "tables" / "plate.sh"
# While there is a file called hold, trials from the sixth on wait, so that a kill finds two of them in flight.
HELD = '"sh", "-c", \'[ $0 -lt 6 ] || while [ -e hold ]; do sleep 0.05; done; exec "$@"\', "{trial_id}"'


@pytest.fixture
def plate(mfosemo):
    """The example that `init` writes, with plate.sh as its solver wherever that can be had."""
    mfosemo("init", "plate")
    solver = [sys.executable, "plate_solver.py"] if not PLATE.is_file() else ["sh", shutil.copy(PLATE, "plate.sh")]
    file = Path("plate.toml")
    file.write_text(file.read_text().replace('"python3", "plate_solver.py"', f"{HELD}, {json.dumps(solver)[1:-1]}"))

    def solve(x, mesh):
        flags = [word for name, value in x.items() for word in (f"--{name}", str(value))]
        output = subprocess.run([*solver, "--mesh", mesh, *flags], capture_output=True, text=True, check=True).stdout
        return [float(line.split(" = ")[1]) for line in output.splitlines() if " = " in line][:2]

    return solve


@pytest.mark.optimised
def test_a_plate_is_run_killed_resumed_reported_and_picked(mfosemo, plate, monkeypatch):
    """The designs are fixed, so that nothing here rests on the path of one search."""
    search_at_random(monkeypatch.setattr)
    Path("hold").touch()
    script = "import campaign_problems as p, mfosemo_jax.cli as cli; p.search_at_random(setattr); cli.main()"
    process = start("-c", script, "run", "plate.toml", "--workers", 2, "--budget", 200)
    try:
        wait_until(lambda: all(Path(f"plate-trials/{trial}/stdout.txt").exists() for trial in (6, 7)), process)
        before = mf.Study("plate.db").trials
    finally:
        process.kill()
        Path("hold").unlink()
    assert "a budget of 200, which pays for 6.7 full evaluations" in finish(process, -9)[1]
    assert [trial.status for trial in before] == ["complete"] * 6 + ["pending"] * 2

    assert "mfosemo report plate.toml" in mfosemo("run", "plate.toml", "--workers", 2, "--budget", 200)
    study = mf.Study("plate.db", "plate.toml")
    assert [trial.x for trial in study.trials[:8]] == [trial.x for trial in before] and 170 < study.cost <= 200
    assert [trial.y.tolist() for trial in study.trials] == [plate(t.x, t.fidelity[0]) for t in study.trials]
    folders = {folder.name for folder in Path("plate-trials").iterdir() if folder.is_dir()}
    assert folders == {*map(str, range(len(study.trials))), "6-earlier-1", "7-earlier-1"}

    assert "report.html" in mfosemo("report", "plate.toml")
    page = Path("plate-report/report.html").read_text("utf-8")
    record = json.loads(page.partition('id="record">')[2].partition("</script>")[0])
    assert {design["kind"] for design in record["designs"]} >= {"measured", "predicted", "cheap"}
    assert len(record["validation"]) == 2 * len(study.trials) and record["sources"][0]["fidelity"] == "coarse"

    fine = [trial for trial in study.trials if trial.fidelity[0] == "fine"]
    limit = sorted(trial.y[1] for trial in fine)[len(fine) // 2]
    lightest = min((trial for trial in fine if trial.y[1] <= limit), key=lambda trial: trial.y[0])
    picked = json.loads(mfosemo("pick", "plate.toml", "mass", "--at-most", f"deflection={limit}", "--json"))
    assert (picked["x"], picked["measured"], picked["trials"]) == (lightest.x, True, [lightest.id])
    assert "Measured at the top fidelity" in mfosemo("pick", "plate.db")
    assert "Predicted, not measured" in mfosemo("pick", "plate.db", "--predicted")


@pytest.mark.optimised
def test_a_batch_goes_out_as_json_or_a_sheet_and_keeps_to_the_budget(mfosemo, monkeypatch):
    batch = mfosemo("ask", "s.db", "--count", 2, "--budget", 6, "--problem", "campaign_problems:BOWLS")
    assert [json.loads(line)["id"] for line in batch.splitlines()] == [0, 1]
    monkeypatch.setattr(sys, "stdin", io.StringIO("Licence checked out\nfar = 2\nnear = 1\nBye\n"))
    assert json.loads(mfosemo("tell", "s.db", 0, "-"))["y"] == {"near": 1, "far": 2}
    mfosemo("tell", "s.db", 1, "far=2.5", "near=1.5D0", "--noise", "near=0.1")
    study = mf.Study("s.db")
    assert study.trials[1].y.tolist() == [1.5, 2.5] and study.trials[1].noise[0] == 0.1

    assert "mfosemo import s.db batch.csv" in mfosemo("ask", "s.db", "--count", 3, "--sheet", "batch.csv")
    rows = list(csv.DictReader(Path("batch.csv").read_text().splitlines()))
    with open("batch.csv", "w", newline="") as sheet:
        csv.writer(sheet).writerows([rows[0], *((row | {"near": 3, "far": 4}).values() for row in rows)])
    assert "not imported" in mfosemo("ask", "s.db", "--sheet", "batch.csv", code=2)
    mfosemo("import", "s.db", "batch.csv")
    assert [trial.y.tolist() for trial in study.trials[2:]] == [[3, 4]] * 3

    assert len(mfosemo("ask", "s.db", "--count", 99).splitlines()) == len(study.pending)
    assert sum(trial.cost for trial in study.trials) <= 6 + 1e-9
    assert "pays for 3 full evaluations" in mfosemo("ask", "s.db", code=3)
    mfosemo("pending", "s.db", "--sheet", "rest.csv")
    assert len(Path("rest.csv").read_text().splitlines()) == 1 + len(study.pending)


def test_a_problem_file_stands_for_its_study(mfosemo):
    mfosemo("init")
    file = Path("problem.toml")
    file.write_text('seed = 5\nstudy = "kept.db"\n' + file.read_text())
    Path("old.csv").write_text("thickness,ribs,material,fidelity,mass,deflection\n2,1,alu,fine,3,4\n")
    mfosemo("import", file, "old.csv")
    assert mf.Study("kept.db").seed == 5 and "alu" in mfosemo("export", file)
    file.write_text(file.read_text().replace("upper = 8.0", "upper = 9.0"))
    assert "--change-space" in mfosemo("ask", file, code=2)
    mfosemo("import", file, "old.csv", "--change-space")
    assert mf.Study("kept.db").problem.space.parameters["thickness"].upper == 9


def test_check_runs_the_example_once_and_shows_what_it_read(mfosemo):
    mfosemo("init")
    output = mfosemo("check", "problem.toml", "thickness=2", "material=steel")
    assert "a budget of 300, which pays for 10 full evaluations" in output and "--mesh coarse" in output
    assert f"from 'mass = {7.85 * (2 + 0.4 * 3):g}'" in output
    assert "--mesh fine" in mfosemo("check", "problem.toml", "--fidelity", "fine")
    assert not Path("problem.db").exists()
    assert "not overwritten" in mfosemo("init", code=2)
    assert "Did you mean 'ribs'" in mfosemo("check", "problem.toml", "rib=2", code=2)
    assert "one of ['coarse', 'fine']" in mfosemo("check", "problem.toml", "--fidelity", "best", code=2)
    Path("problem_solver.py").write_text("print('mass = 3')")
    assert "printed no 'deflection'" in mfosemo("check", "problem.toml", code=1)


def test_check_calls_a_python_problem(mfosemo):
    assert "far  = 0.18" in mfosemo("check", "campaign_problems:BOWLS", "--fidelity", 1)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run none.toml", "mfosemo init"),
        ("run problem.toml", "There is no 'nonesuch' on the PATH"),
        ("run problem.toml --seeds 2", "cannot run a problem file's command"),
        ("report problem.toml", "no study"),
        ("ask problem.toml --count 0", "--count must be at least 1"),
        ("ask problem.toml --sheet none/a.csv", "no directory"),
        ("pick old.db --at-most 3", "takes an output's name and a number"),
        ("tell old.db 4 heat=1 heat=2", "appears twice"),
        ("tell old.db 4 heat=1,5", "name=value pairs"),
        ("tell old.db 4 --failed --noise heat=1", "give those too"),
    ],
)
def test_a_mistake_costs_nothing(mfosemo, command, message):
    mfosemo("init")
    Path("problem.toml").write_text(Path("problem.toml").read_text().replace("python3", "nonesuch"))
    assert message in mfosemo(*command.split(), code=2)
    assert not Path("problem.db").exists()
