"""Ranges and skipped outputs through a study, its tables, problem files and the command line. No model is compiled."""

import json
import shlex
import shutil
import sys

import numpy as np
import pytest
from campaign_problems import ROOT, fingerprint

import mfosemo_jax as mf
from mfosemo_jax._trials import wording
from mfosemo_jax.cli import main

PROBLEM = mf.Problem(
    mf.Box([0], [1], names=["a"]),
    [
        mf.Objective("drag", mf.FidelityRange(16, 4096, (1, 256), log=True, integer=True)),
        mf.Objective("lift", mf.FidelityRange(0.1, 0.7, (2, 18))),
    ],
    constraints=[mf.Constraint("heat", {"rough": 1, "exact": 5}, upper=3)],
    normalize_costs=False,
    decoupled=True,
)
PLANNED = """a,status,fidelity_drag,fidelity_lift,fidelity_heat,drag,lift,heat
0.5,pending,4096,skip,skip,,,
0.5,pending,skip,0.7,exact,,,
0.25,pending,4096,0.7,rough,,,
"""
FILE = """
decoupled = true
command = [{python}, "-c", "import sys; print('mass =', sys.argv[1], ', sag = 2')", "{{fidelity}}", "{{t}}"]
[fidelities]
lower = 8
upper = 128
costs = [1, 16]
log = true
integer = true
[inputs]
t = {{ lower = 1, upper = 8 }}
[objectives]
mass = {{}}
sag = {{}}
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "planned.csv").write_text(PLANNED)
    study = mf.Study("s.db", PROBLEM)
    study.import_table("planned.csv")
    return study


def fill(study):
    study.tell(0, {"drag": 1.5})
    study.tell(1, [np.inf, 2.5, 1.0])
    study.tell(2, [0.5, 0.5, 0.5], fidelity=[1000, 1 / 3, "rough"])
    study.observe([0.75], [17, mf.SKIP, mf.SKIP], [4.0], noise={"drag": 0.1})


def check_filled(study):
    trials = study.trials
    assert [trial.status for trial in trials] == ["complete"] * 4
    assert [trial.fidelity.tolist() for trial in trials[1:3]] == [[mf.SKIP, 0.7, "exact"], [1000, 1 / 3, "rough"]]
    np.testing.assert_array_equal([trial.y for trial in trials[:2]], [[1.5, np.nan, np.nan], [np.nan, 2.5, 1]])
    np.testing.assert_allclose([trial.cost for trial in trials], [256, 23, 62.5 + 2 * 9 ** (7 / 18) + 1, 0])


def test_skipped_values_are_ignored_and_a_design_is_measured_in_turn(study):
    fill(study)
    check_filled(mf.Study("s.db"))
    measured = study.result()._measured(np.zeros(2))
    assert (measured.x.tolist(), measured.mean.tolist()) == ([[0.5]], [[1.5, 2.5]])
    lines = "\n".join(wording.trial_lines(PROBLEM, study.trials))
    assert "fidelity 1000: 62.5 (1), " in lines and "fidelity 4096: 256 (1), skipped (1)" in lines


def test_a_stored_file_with_ranges_and_skips_still_reads(tmp_path):
    check_filled(mf.Study(shutil.copy(ROOT / "tests" / "data" / "study-v2-ranges.db", tmp_path), PROBLEM))


def test_only_a_wanted_value_can_fail_a_trial_and_amend_can_bring_a_skipped_one_in(study):
    assert study.tell(1, [None, np.nan, 1]).message == "Not finite: lift = nan."
    assert study.amend(1, {"lift": 2}).status == "complete"
    amended = study.amend(1, {"drag": 7}, fidelity=[64, 0.7, "exact"])
    assert (amended.y.tolist(), amended.cost) == ([7, 2, 1], pytest.approx(27))
    with pytest.raises(ValueError, match="lift"):
        study.tell(2, {"drag": 1, "heat": 1})
    with pytest.raises(ValueError, match="whole number from 16 to 4096"):
        study.tell(2, [1, 1, 1], fidelity=[5000, 0.7, 0])
    study.tell(2, [1, 1, 1])
    with pytest.raises(ValueError, match=r"already told .*at the fidelity"):
        study.tell(2, [1, 1, 1], fidelity=[64, 0.7, 0])


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_a_table_goes_out_and_comes_back(study, name):
    fill(study)
    assert main(["export", "s.db", name]) == 0
    assert study.import_table(name) == () == study.import_table(study.to_dataframe())
    copy = mf.Study("copy.db", PROBLEM)
    copy.import_table(name)
    if name == "t.csv":
        assert fingerprint(copy.trials) == fingerprint(study.trials)
    assert copy.to_dataframe()["fidelity_drag"].tolist() == [4096, "skip", 1000, 17]


def test_a_sheet_is_filled_in_only_where_it_asks(study, tmp_path):
    (tmp_path / "t.csv").write_text("id,drag,lift,heat\n0,1,2,\n")
    with pytest.raises(ValueError, match="'lift' has a value, but was to be skipped"):
        study.import_table("t.csv")
    (tmp_path / "t.csv").write_text("id,drag,lift,heat\n0,1,,\n1,,2,3\n")
    assert [trial.status for trial in study.import_table("t.csv")] == ["complete"] * 2


def test_a_column_of_values_in_a_range_is_not_taken_for_the_top(tmp_path):
    study = mf.Study(tmp_path / "s.db", mf.Problem(PROBLEM.space, PROBLEM.objectives[:1]))
    (table := tmp_path / "t.csv").write_text("a,drag,nx\n0.1,1,100\n0.2,2,100\n0.3,3,4096\n")
    with pytest.raises(ValueError, match=r"does not say at which fidelity.*'nx'"):
        study.import_table(table)
    assert [trial.fidelity[0] for trial in study.import_table(table, columns={"nx": "fidelity"})] == [100, 100, 4096]


def test_the_command_line_tells_only_the_wanted_values_at_the_fidelity_that_was_used(study, capsys):
    assert main(shlex.split("tell s.db 1 lift=2 heat=1 --fidelity skip,0.4,rough")) == 0
    trial = json.loads(capsys.readouterr().out)
    assert trial["fidelity"] == {"drag": "skip", "lift": 0.4, "heat": "rough"}
    assert (trial["status"], trial["y"]["drag"], trial["cost"]) == ("complete", None, pytest.approx(7))
    assert main(shlex.split("tell s.db 0 3.5")) == 0 and study.trials[0].y[0] == 3.5


def test_a_problem_file_passes_the_value_and_runs_nothing_for_a_skipped_output(tmp_path, capsys):
    (path := tmp_path / "p.toml").write_text(text := FILE.format(python=json.dumps(sys.executable)))
    problem = mf.load_problem(path)
    assert problem.decoupled and problem.objectives[1].fidelity_range == mf.FidelityRange(8, 128, (1, 16), True, True)
    found = problem.evaluate.evaluate(0, tmp_path / "s.db", {"t": 2}, [50, mf.SKIP]).value
    np.testing.assert_array_equal(found, [50, np.nan])
    assert len(list(tmp_path.rglob("trial.json"))) == 1
    assert main(["check", str(path), "--fidelity", "32"]) == 0
    assert "at fidelity 32, which costs 8" in capsys.readouterr().out

    path.write_text(text.replace("{fidelity}", "1"))
    with pytest.warns(UserWarning, match="same command at different fidelities"):
        mf.load_problem(path)
    path.write_text(text.replace("upper = 128", "upper = 4"))
    with pytest.raises(ValueError, match="fidelities: FidelityRange needs lower below upper"):
        mf.load_problem(path)
