"""TOML problem files, and the programs that they run."""

import json
import math
import pickle

import pytest

import mfosemo_jax as mf
from mfosemo_jax._problem import schema

TABLES = """
[fidelities]
coarse = 2
fine = 30

[inputs]
t = { lower = 1, upper = 8 }

[objectives]
mass = {}
sag = {}
"""
ECHO = 'command = ["echo", "{fidelity}", "mass = {t}, sag = 2"]'


@pytest.fixture
def load(tmp_path):
    def load(text, **files):
        for name, content in files.items():
            (tmp_path / name).write_text(content)
            (tmp_path / name).chmod(0o755)
        (tmp_path / "p.toml").write_text(text)
        return mf.load_problem(tmp_path / "p.toml")

    return load


class Failure(Exception):
    def __str__(self):
        return self.args[0].error


def evaluate(problem, folder, x=None, level="coarse", trial=7):
    fidelity = [level] * len(problem.outputs) if isinstance(level, str) else level
    outcome = problem.evaluate.evaluate(trial, folder / "s.db", x or {"t": 1.5}, fidelity)
    if outcome.error:
        raise Failure(outcome)
    return outcome.value


def test_a_file_says_all_that_a_problem_can(load):
    found = load("""
        name = "wing"
        normalize_costs = true
        [fidelities]
        coarse = 2
        fine = 30
        [inputs]
        rate = { lower = 1e-5, upper = 1, log = true }
        a = { lower = 0, upper = 1 }
        b = { lower = 0, upper = 1 }
        gap = { lower = 0, upper = 1, step = 0.05 }
        pinned = { lower = 2.5, upper = 2.5 }
        kind = { values = ["tree", "net", 3] }
        "tree depth" = { lower = 2, upper = 12, step = 2, integer = true, when = { kind = ["tree", 3] } }
        [objectives]
        drag = { reference = 1, noise = { coarse = 0.1, fine = 0.01 }, warp = "log" }
        lift = { reference = 0, maximize = true, noise = "learn", fidelities = [1, 2, 4] }
        [constraints.heat]
        lower = 10
        upper = 90
        fidelities = { exact = 5 }
        [[linear]]
        coefficients = { a = 1, b = 2 }
        upper = 1
    """)
    costs = {"coarse": 2, "fine": 30}
    inputs = {"rate": mf.Real(1e-5, 1, log=True), "a": mf.Real(0, 1), "b": mf.Real(0, 1)}
    inputs |= {"gap": mf.Real(0, 1, step=0.05), "pinned": mf.Real(2.5, 2.5), "kind": mf.Choice(["tree", "net", 3])}
    inputs |= {"tree depth": mf.Integer(2, 12, step=2, when={"kind": ["tree", 3]})}
    expected = mf.Problem(
        mf.Space(**inputs),
        [mf.Objective("drag", costs, noise=[0.1, 0.01], warp="log"), mf.Objective("lift", [1, 2, 4], True, "learn")],
        reference=[1, 0],
        constraints=[mf.Constraint("heat", {"exact": 5}, 10, 90)],
        linear=[mf.Linear({"a": 1, "b": 2}, upper=1)],
        name="wing",
    )
    assert found == expected == schema.rebuild(schema.describe(found))


def test_one_command_is_paid_once_in_the_costs_own_units(load):
    problem = load(ECHO + TABLES)
    assert (problem.name, problem.coupled, problem.full_cost, problem.cost(["coarse"] * 2)) == ("p", True, 30, 2)


def test_candidates_come_from_a_table_or_a_file(load, tmp_path):
    rest = 'command = ["echo", "{n:d} {t}"]\n[objectives]\nmass = {}\nsag = {}'
    inline = load('candidates = { names = ["n", "t"], rows = [[3, 0.5], [4, 1]] }\n' + rest)
    filed = load('candidates = "c.csv"\n' + rest, **{"c.csv": "\ufeffn, t\n3,0.5\n\n4,1\n"})
    assert inline.space == filed.space == mf.Candidates([[3, 0.5], [4, 1]], ["n", "t"])
    assert filed.evaluate(filed.space.rows[0], [0, 0]) == [3, 0.5]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("command", "comand", "comand is not a known key. Did you mean 'command'"),
        ("lower", "min", "inputs.t.min is not a known key. Did you mean 'lower'"),
        (", upper = 8", "", "inputs.t needs upper"),
        ("upper = 8", "upper = 0", "inputs.t: .*reversed"),
        ("upper = 8", 'upper = "8"', "inputs.t: .*must be a number"),
        ("upper = 8", "upper = 8.5, integer = true", "inputs.t: .*must be an integer"),
        ("upper = 8", 'upper = 8, log = "no"', "inputs.t.log must be"),
        ("upper = 8", "upper = 8, values = [1]", "inputs.t.lower does not go with values"),
        ("upper = 8", "upper = 8, when = { u = 1 }", "inputs: when of 't' names 'u'"),
        ("{ lower = 1, upper = 8 }", "[1, 8]", "inputs.t must be a table, such as t = { lower"),
        ("{ lower = 1, upper = 8 }", '{ values = "ab" }', "inputs.t.values must be a list"),
        ("t = { lower = 1, upper = 8 }", "", "no inputs"),
        ("mass = {}\nsag = {}", "", "no objectives"),
        ("mass = {}", "mass = { maximise = true }", "objectives.mass.maximise .* Did you mean 'maximize'"),
        ("mass = {}", "mass = { reference = 3 }", "objectives.sag needs a reference"),
        ("mass = {}", "mass = { noise = -1 }", "objectives.mass: noise"),
        ("mass = {}", "mass = { pattern = 'x' }", "objectives.mass.pattern needs one pair"),
        ("mass = {}", "mass = { pattern = '(' }", "objectives.mass.pattern is not a regular"),
        ("sag = {}", "sag = {}\n[constraints]\nheat = {}", "constraints.heat: .*needs a bound"),
        ("sag = {}", "sag = {}\nbudget = 5", r"budget stands in \[objectives\].* Move it above"),
        ("fine = 30", "fine = 30\nbudget = 50", r"budget stands in \[fidelities\]"),
        ("sag = {}", "sag = {}\n[linear]\nupper = 1", "in double brackets"),
        ("sag = {}", "sag = {}\n[[linear]]\nupper = 1", r"linear\[1\] needs coefficients"),
        ("fine = 30", "fine = 1", "fidelities must list positive costs from the cheapest up"),
        ("fine = 30", "fine = { n = 3 }", "fidelities.fine needs a cost"),
        ("fine = 30", "fine = { cost = 30, t = 3 }", "fidelities.fine.t has the name of an input"),
        ("fine = 30", "fine = thirty", "not valid TOML.*line 4.*fine = thirty"),
        ("{t}", "{tt}", r"command: \{tt\} is not a known placeholder. Did you mean 't'"),
        ("{t}", "{t:d}", r"command: \{t:d\} cannot format"),
        (ECHO, 'command = "./run.sh -t {t}"', r'Write command = \["./run.sh", "-t", "\{t\}"\]'),
        (ECHO, ECHO + '\ndirectory = "C:\\Users\\me"', "Invalid hex value.*\n.*'single quotes'"),
        (ECHO, ECHO + '\ndirectory = "runs\\new"', "control character.*'single quotes'"),
        ('"echo"', '"C:\\tools\\run"', "control character.*'single quotes'"),
        (ECHO, ECHO + '\nfiles = ["none"]', "files: cannot read .*none"),
        (ECHO, ECHO + '\nwatch = ["."]', "holds the trials' own folders"),
        (ECHO, ECHO + '\nfiles = ["p.toml"]\nresults = "p.toml"', "already has a p.toml"),
        (ECHO, ECHO + "\nretry_codes = 75", "must list exit codes"),
        ("fine = 30", "fine = { cost = 30, timeout = 0 }", "fidelities.fine.timeout must be positive"),
        ("upper = 8", 'upper = 8, was = "thick"', "inputs.t.was: .*must be a number"),
        ("mass = {}", "mass = { decimal = 1 }", "objectives.mass.decimal"),
        (ECHO, ECHO + "\nbudget = -1", "budget must be positive"),
        (ECHO, ECHO + '\ntemplates = { "a" = "none" }', "templates: cannot read .*none"),
        (ECHO, ECHO + '\ntemplates = { "../a" = "p.toml" }', "within the trial's folder"),
        (ECHO, ECHO + '\ntemplates = { "stdout.txt" = "p.toml" }', "already has a stdout.txt"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_fix(load, old, new, message):
    with pytest.raises(ValueError, match=f"p.toml: .*{message}"):
        load((ECHO + TABLES).replace(old, new))


@pytest.mark.parametrize(("left_out", "message"), [("{t}", "has {t}"), ("{fidelity}", "same command at different")])
def test_what_never_reaches_the_program_is_warned_of(load, left_out, message):
    with pytest.warns(UserWarning, match=message):
        load(ECHO.replace(left_out, "1") + TABLES)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("fine = 30", "fine = { cost = 30, timout = 3 }", "fine.timout has no effect.*Did you mean 'timeout'"),
        ("fine = 30", "fine = { cost = 30, workers = 3 }", "fine.workers has no effect.*Move it above"),
        (ECHO, "workers = 2", "workers has no effect, since there is no command"),
        (ECHO, ECHO + '\ntemplates = { "a" = "deck" }', "not told where its templates are"),
        ("= {}", "= { fidelities = [1, 2] }", "fidelities has no effect"),
        ("= {}", f"= {{ {ECHO} }}", "command has no effect"),
        ("{t}", "{t:.0f}", "leaves t only 8 values"),
    ],
)
def test_a_key_without_effect_is_warned_of(load, old, new, message):
    with pytest.warns(UserWarning, match=message):
        load((ECHO + TABLES).replace(old, new), deck="")


@pytest.mark.parametrize(
    ("described", "message"),
    [
        ("values = [1, 1.2]", "would write 1.2 as 1"),
        ("lower = 1, upper = 2, step = 0.25", "would write 1.25 as 1"),
        ("lower = 0.1, upper = 0.4", "no two values"),
    ],
)
def test_a_format_that_cannot_write_an_input_is_refused(load, described, message):
    with pytest.raises(ValueError, match=message):
        load((ECHO + TABLES).replace("{t}", "{t:.0f}").replace("lower = 1, upper = 8", described))


def test_listed_files_are_copied_and_a_change_during_the_run_is_not_used(load, tmp_path):
    (tmp_path / "case" / "system").mkdir(parents=True)
    (tmp_path / "case" / "out").write_text("mass = 9\nsag = 9")
    text = (
        'command = ["sh", "run.sh"]\ndirectory = "{trial_folder}"\nfiles = ["run.sh", "case"]\nresults = "case/out"\n'
    )
    text += 'templates = { "case/system/deck" = "deck" }' + TABLES
    files = {"run.sh": "grep -q fine case/system/deck && cp case/system/deck case/out; true"}
    problem = load(text, deck="{fidelity}\nmass = {t}\nsag = 2", **files)
    assert evaluate(problem, tmp_path, level="fine") == [1.5, 2]
    with pytest.raises(Failure, match="did not write"):  # the results that were copied along do not count
        evaluate(problem, tmp_path)
    (tmp_path / "case" / "system" / "mesh").touch()
    with pytest.raises(Failure, match="case has changed"):
        evaluate(problem, tmp_path)


def test_values_stay_text_and_each_trial_keeps_its_output(load, tmp_path):
    odd = "a b; touch made $(touch made) '{t}' *"
    text = 'command = ["./run.sh", "{kind}", "{t}", "{fidelity}"]' + TABLES
    script = '#!/bin/sh\nprintf "%s\\n" "$1" "$3" "$PWD" >&2\necho "mass = $2, sag = $#"'
    problem = load(text.replace("[inputs]", f'[inputs]\nkind = {{ values = ["{odd}"] }}'), **{"run.sh": script})
    problem = pickle.loads(pickle.dumps(problem))
    assert evaluate(problem, tmp_path, {"kind": odd, "t": 0.1 + 0.2}, "fine") == [0.1 + 0.2, 3]
    folder = tmp_path / "s-trials" / "7"
    assert (folder / "stderr.txt").read_text().splitlines() == [odd, "fine", str(tmp_path)]
    assert (folder / "exit-code.txt").read_text() == "0\n" and not (tmp_path / "made").exists()
    assert json.loads((folder / "trial.json").read_text())["x"] == {"kind": odd, "t": 0.1 + 0.2}


def test_a_solver_of_files_gets_a_template_and_never_an_older_result(load, tmp_path):
    text = 'command = ["./run.sh"]\ndirectory = "{trial_folder}"\nresults = "job.out"\n'
    text += 'templates = { "in/job.inp" = "deck" }' + TABLES.replace("= 2", "= { cost = 2, n = 8 }")
    files = {"run.sh": "#!/bin/sh\ngrep -q 9.0 in/job.inp || cp in/job.inp job.out"}
    files["deck"] = "trial {trial_id} { keep }\r\nmass = {t:6.2f}\r\nsag = {n}\r\n"
    problem = load(text.replace("= 30", "= { cost = 30, n = 64 }"), **files)
    assert evaluate(problem, tmp_path, level="fine") == [1.5, 64]
    with pytest.raises(Failure, match=r"did not write .*job\.out"):
        evaluate(problem, tmp_path, {"t": 9.0})
    kept = tmp_path / "s-trials" / "7-earlier-1" / "job.out"
    assert kept.read_bytes() == b"trial 7 { keep }\r\nmass =   1.50\r\nsag = 64\r\n"


def test_outputs_and_levels_may_have_commands_of_their_own(load, tmp_path):
    problem = load("""
        [inputs]
        t = { lower = 1, upper = 8 }
        [fidelities]
        panel = { cost = 1, command = ["echo", "lift = 1, drag = {t}"] }
        flow = { cost = 9, command = ["echo", "lift = 2, drag = 3"] }
        [objectives]
        lift = {}
        drag = {}
        price = { command = ["sh", "-c", "echo 5; exit {code}"], fidelities.a = { cost = 1, code = 4 }, \
fidelities.b = { cost = 2, code = 0 } }
    """)
    assert not problem.coupled and problem.full_cost == 20
    assert evaluate(problem, tmp_path, level=["flow", "panel", "b"]) == [2, 1.5, 5]
    with pytest.raises(Failure, match="sh exited with code 4") as failure:
        evaluate(problem, tmp_path, level=["flow", "flow", "a"], trial=8)
    assert failure.value.args[0].value[:2] == [2, 3] and math.isnan(failure.value.args[0].value[2])
    assert [len(list((tmp_path / "s-trials" / trial).iterdir())) for trial in "78"] == [3, 2]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("seq 100; echo mass = 1; echo no licence >&2", r"printed no 'sag'\..*\n  100\n  mass = 1\n.*no licence"),
        ("echo mass = 1; echo 'sag = ***'", r"no number for 'sag' in the line 'sag = \*\*\*'"),
        ("echo 1 2; exit 3", "exited with code 3"),
        ("kill -SEGV $$", "ended by signal 11"),
    ],
)
def test_a_failure_says_why_with_the_last_lines(load, tmp_path, script, message):
    problem = load('command = ["./run.sh", "{t}", "{fidelity}"]' + TABLES, **{"run.sh": f"#!/bin/sh\n{script}"})
    with pytest.raises(Failure, match=f"(?s){message}") as failure:
        evaluate(problem, tmp_path)
    assert "\n  50\n" not in str(failure.value)


@pytest.mark.parametrize(
    ("program", "message"),
    [("./none", "There is no .*none"), ("run.sh", r"write \./run\.sh"), ("./p.toml", "chmod"), ("sh run.sh", "item")],
)
def test_a_program_that_cannot_start_is_found_out_beforehand(load, program, message):
    problem = load(ECHO.replace("echo", program) + TABLES, **{"run.sh": "#!/bin/sh"})
    with pytest.raises(OSError, match=message):
        problem.evaluate.check_programs()
