import io
import json
import sys

import numpy as np
import pytest
from campaign_problems import BOWLS, MIXED, bowls, fingerprint, finish, start

import mfosemo_jax as mf

pytestmark = pytest.mark.optimised


def test_help_and_the_table_commands_do_without_jax(mfosemo):
    script = """
import sys
from mfosemo_jax.cli import main
assert main(["--help"]) == 0 and "numpy" not in sys.modules
for command in ("tell old.db 4 1 2 3", "pending old.db", "export old.db out.csv", "import old.db out.csv"):
    assert main(command.split()) == 0
import mfosemo_jax as mf
problem = mf.Problem(mf.Box([0], [1]), [mf.Objective("f", [1, 2, 4], resumable=True)])
from mfosemo_jax._trials.outcomes import passed_trials
assert passed_trials(problem, mf.Trial(0, [0.5], [2], 1.0, "complete", [1.0]), None, {1: [2.0]})
assert "jax" not in sys.modules
"""
    assert "exit codes" in finish(start("-c", script))[0]


def test_the_command_keeps_what_it_compiles(tmp_path):
    source = "import os\nfrom campaign_problems import BOWLS as problem\n"
    (tmp_path / "user.py").write_text(source + "assert not any('CACHE' in n for n in os.environ if 'JAX' in n)\n")
    script = "import os, runpy; del os.environ['JAX_COMPILATION_CACHE_DIR']; "
    script += "del os.environ['JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS']; "
    script += "runpy.run_module('mfosemo_jax', run_name='__main__')"
    finish(start("-c", script, "ask", "s.db", "--problem", "user:problem", cwd=tmp_path, XDG_CACHE_HOME=tmp_path))
    assert any((tmp_path / "mfosemo" / "jax").iterdir())


def test_run_prints_the_front_and_the_spend(mfosemo, tmp_path):
    output = mfosemo("run", "campaign_problems:BOWLS", "--budget", 6, "--study", "s.db")
    study = mf.Study("s.db")
    cheap = sum(trial.fidelity[0] == 0 for trial in study.trials)
    assert f"fidelity 0: {cheap / 10:.4g} ({cheap})" in output
    assert f"{study.result().front.mean[:, 0].min():.5g}" in output.partition("Predicted front")[2]
    assert len(output.splitlines()) < 40
    assert mfosemo("export", "s.db", "--table", "front").startswith("x0,x1,")


def test_plots_are_written_by_run_and_by_report(mfosemo, tmp_path):
    # One row that is not charged and one that is: few costs, so few fits for the predicted hypervolume.
    study = mf.Study("s.db", BOWLS)
    study.observe([0.1, 0.3], [0, 0], [1, 2])
    study.observe([0.6, 0.5], [1, 1], [2, 1], cost=6)
    mfosemo("run", "campaign_problems:BOWLS", "--budget", 6, "--study", "s.db", "--plot", "pictures")
    assert "Predicted front" in mfosemo("report", "s.db")
    names = sorted(path.name for path in (tmp_path / "pictures").iterdir())
    assert names and names == sorted(path.name for path in (tmp_path / "s-report").iterdir())


@pytest.mark.optimised(False)
def test_seeds_runs_a_sweep(mfosemo):
    output = mfosemo("run", "branin-currin", "--budget=6", "--seeds=2")
    assert output.startswith("SweepResult of 'branin-currin': 2 seeds") and "Predicted front" in output


def test_ask_imports_little_and_solves_on_one_thread_without_passing_that_on(tmp_path):
    mf.run(BOWLS, 6, study=tmp_path / "s.db")
    script = """
import os, sys
del os.environ["OPENBLAS_NUM_THREADS"]
from mfosemo_jax.cli import main
assert main(["ask", "s.db", "--budget", "8"]) == 0
assert not {"pandas", "matplotlib", "scipy.stats", "tqdm", "loky"} & set(sys.modules), sorted(sys.modules)
assert "OPENBLAS_NUM_THREADS" not in os.environ
import threadpoolctl
pools = [pool for pool in threadpoolctl.threadpool_info() if pool["internal_api"] == "openblas"]
assert all(pool["num_threads"] == 1 for pool in pools), pools
"""
    assert json.loads(finish(start("-c", script, cwd=tmp_path))[0])["status"] == "pending"


def test_a_shell_loop_makes_the_same_trials_as_run(mfosemo, tmp_path):
    (tmp_path / "chatty_wing.py").write_text("from campaign_problems import BOWLS as problem\nprint('loading')\n")
    expected = mf.run(BOWLS, 6, seed=2).trials
    for index in range(len(expected)):
        first = ["--problem", "chatty_wing.py:problem", "--seed", 2] if index == 0 else []
        trial = json.loads(mfosemo("ask", "s.db", "--budget", 6, *first))
        assert json.loads(mfosemo("pending", "s.db")) == trial
        y = bowls(np.array(list(trial["x"].values())), list(trial["fidelity"].values()))
        assert json.loads(mfosemo("tell", "s.db", trial["id"], json.dumps(y.tolist())))["status"] == "complete"
    assert "nothing more to ask" in mfosemo("ask", "s.db", "--budget", 6, code=3)
    assert fingerprint(mf.Study("s.db").trials) == fingerprint(expected)


@pytest.mark.parametrize(
    ("arguments", "status", "y"),
    [
        (["-1e-3", "2", "3"], "complete", [-0.001, 2, 3]),
        (['{"heat": 3, "cost": 2, "wall time": 1}'], "complete", [1, 2, 3]),
        (["-"], "failed", [1, None, None]),
        (["--failed", "no licence"], "failed", [None] * 3),
        (["--cancel"], "cancelled", [None] * 3),
    ],
)
def test_tell_takes_each_form(mfosemo, monkeypatch, arguments, status, y):
    monkeypatch.setattr(sys, "stdin", io.StringIO("[1, null, Infinity]\n"))
    told = json.loads(mfosemo("tell", "old.db", 4, *arguments))
    assert (told["status"], list(told["y"].values())) == (status, y)
    assert mf.Study("old.db").trials[4].status == status


def test_tell_charges_the_measured_cost(mfosemo):
    mfosemo("tell", "old.db", 4, "--cost", 7.5, "[1, 2, 3]")
    assert mf.Study("old.db").trials[4].cost == 7.5


def test_export_and_import_move_a_study(mfosemo):
    mfosemo("export", "old.db", "--table", "trials", "out.csv")
    assert "Imported 6 of 6" in mfosemo("import", "new.db", "out.csv", "--problem", "campaign_problems:MIXED")
    assert "Imported 0 of 6" in mfosemo("import", "new.db", "out.csv")
    assert fingerprint(mf.Study("new.db", MIXED).trials) == fingerprint(mf.Study("old.db").trials)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required"),
        ("run branin-currin", "--budget"),
        ("run branin-curin --budget 9", "Did you mean 'branin-currin'"),
        ("run branin-currin --budget 0.1 --study new.db", "a full evaluation"),
        ("run branin-currin --budget nan", "budget must be finite"),
        ("run branin-currin --budget 9 --acquisition best", "'best'"),
        ("run branin-currin --budget 9 --seeds 2 --study new.db", "cannot be combined with --study"),
        ("run branin-currin --budget 9 --study old.db", "different problem"),
        ("run branin-currin --budget 9 --plot old.db", "is a file"),
        ("run nowhere:problem --budget 9", "No module named 'nowhere'"),
        ("run nowhere.py:problem --budget 9", "no file nowhere.py"),
        ("run broken.py:problem --budget 9", "broken.py, line 2"),
        ("run campaign_problems:bowl --budget 9", "Its problems are: BOWLS, MIXED"),
        ("run campaign_problems:MIXED --budget 9", "evaluate function"),
        ("ask new.db", "no study"),
        ("ask broken.py", "not a study"),
        ("tell old.db 9 1 2 3", "Unknown trial id 9"),
        ("tell old.db 0 1 2 3", "already told"),
        ("tell old.db 4 1,5 2 3", "must be a JSON list"),
        ('tell old.db 4 {"heat":1,"heat":2}', "appears twice"),
        ("tell old.db 4 [1,[2,[3]],3]", "'cost' must be one real number"),
        ("tell old.db 4", "exactly one of"),
        ("import old.db none.csv", "none.csv"),
        ("import new.db broken.py --problem branin-currin", "Nothing was imported"),
        ("export old.db old.db", "not overwritten"),
        ("export old.db none/out.csv", "no directory"),
        ("report new.db", "no study"),
        ("ask \x1b[2J", "\\x1b[2J"),
    ],
)
def test_a_mistake_gets_a_message_and_code_2(mfosemo, tmp_path, command, message):
    (tmp_path / "broken.py").write_text("x = 1\nx / 0\n")
    before = (tmp_path / "old.db").read_bytes()
    errors = mfosemo(*command.split(), code=2)
    assert message in errors and "Traceback" not in errors
    assert (tmp_path / "old.db").read_bytes() == before and not (tmp_path / "new.db").exists()


@pytest.mark.parametrize(
    ("error", "code", "message"), [("KeyError", 1, "line 3, in evaluate"), ("KeyboardInterrupt", 130, "to resume")]
)
def test_a_run_that_stops_says_why(mfosemo, tmp_path, error, code, message):
    source = f"import campaign_problems as p\ndef evaluate(*_):\n    raise {error}\nit = p.with_evaluate(evaluate)\n"
    (tmp_path / f"raises_{error}.py").write_text(source)
    assert message in mfosemo("run", f"raises_{error}:it", "--budget=9", "--study=s.db", "--max-failures=2", code=code)
