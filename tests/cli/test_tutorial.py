"""The tutorial: its solver against beam theory, its transcript against a run, and its answers against the solver."""

import json
import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from campaign_problems import ROOT

import mfosemo_jax as mf

pytest.importorskip("skfem")

EXAMPLE = ROOT / "examples" / "cantilever"
HEIGHTS, OUTPUTS = ["root", "middle", "tip"], ["mass", "deflection", "stress"]
TUTORIAL = (ROOT / "docs" / "tutorial.md").read_text()


def solve(monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", ["solver.py", *arguments])
    runpy.run_path(str(EXAMPLE / "solver.py"), run_name="__main__")
    return [float(value) for value in re.findall(r"= (\S+)", capsys.readouterr().out)]


def test_the_solver_agrees_with_beam_theory(monkeypatch, capsys):
    flags = "--root 40 --middle 40 --tip 40 --thickness 10 --elements 320"
    inertia = 10 * 40**3 / 12
    expected = [7.85e-6 * 600 * 40 * 10, 2000 * 600**3 / (3 * 210e3 * inertia), 2000 * 588 * 20 / inertia]
    np.testing.assert_allclose(solve(monkeypatch, capsys, *flags.split()), expected, rtol=0.03)


def commands():
    lines = "".join(re.findall(r"^```sh\n(.*?)^```", TUTORIAL, re.DOTALL | re.MULTILINE)).splitlines()
    return [shlex.split(line, comments=True) for line in lines]


def figures(text, pattern):
    return [float(figure) for figure in re.search(pattern, text, re.DOTALL).groups()]


def assert_as_shown(printed, pattern, rel):
    assert figures(printed, pattern) == pytest.approx(figures(TUTORIAL, pattern), rel=rel)


@pytest.mark.optimised
def test_the_tutorial_runs_and_prints_about_what_it_shows(mfosemo, monkeypatch, capsys):
    """A fine mesh of 48 elements saves time. The order in which two workers end makes every run differ."""
    text = (EXAMPLE / "cantilever.toml").read_text()
    assert f"```toml\n{text}```" in TUTORIAL
    shutil.copy(EXAMPLE / "solver.py", ".")
    Path("cantilever.toml").write_text(text.replace("= 640", "= 48"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    output = {}
    for program, *arguments in commands():
        if program == "python":
            shown = figures(TUTORIAL, r"mass = (\S+) kg\ndeflection = (\S+) mm\nstress = (\S+)")
            assert solve(monkeypatch, capsys, *arguments[1:]) == pytest.approx(shown, rel=1e-4)
        elif program == "mfosemo" and arguments[0] in ("check", "run"):
            output[arguments[0]] = mfosemo(*arguments)
    assert_as_shown(output["check"], r"It was read as" + r".*? = (\S+) +from .*?\n" * 3, rel=1e-4)
    assert_as_shown(output["run"], r"cost: (\S+) \((\S+) full.*?hypervolume: (\S+)", rel=0.05)
    assert_as_shown(output["run"], r"trials: (\d+) complete.*?fine: (\d+)", rel=0.5)
    assert {trial.status for trial in mf.Study("cantilever.db").trials} == {"complete"}


@pytest.fixture
def finished(mfosemo):
    """The trials of the run that the tutorial shows, with its fine mesh of 640 elements."""
    for name in ("cantilever.toml", "solver.py"):
        shutil.copy(EXAMPLE / name, ".")
    study = mf.Study("cantilever.db", "cantilever.toml")
    for row in pd.read_csv(ROOT / "tests" / "data" / "cantilever.csv").to_dict("records"):
        x, y = ({name: row[name] for name in names} for names in ([*HEIGHTS, "thickness"], OUTPUTS))
        study.observe(x, [row["fidelity"]] * 3, y, cost=12 if row["fidelity"] == "fine" else 2)
    return study


@pytest.fixture
def parts(monkeypatch, capsys):
    """The solver's outputs for parts made to a measured design.

    Thickness scales each output exactly. The heights' tolerance is small, so a coarser mesh gives their slopes.
    """

    def logarithms(x):
        return np.log(solve(monkeypatch, capsys, "--elements=48", *(f"--{name}={value}" for name, value in x.items())))

    def parts(x, y):
        normal, centre = np.random.default_rng(0).normal(size=(200_000, 4)), logarithms(x)
        slopes = [logarithms(x | {name: x[name] + 0.5}) - centre for name in HEIGHTS]
        return (
            y * np.exp(normal[:, :3] @ slopes) * (1 + 0.2 * normal[:, 3:] / x["thickness"]) ** np.array([[1, -1, -1]])
        )

    return parts


@pytest.mark.optimised
def test_the_measured_fronts_yields_are_within_five_points_of_the_solvers(finished, parts):
    table, truths = finished.result().to_dataframe("measured"), []
    for row in table.to_dict("records"):
        trial = finished.trials[int(row["trials"])]
        made = parts(trial.x, trial.y)
        truths.append(np.mean(made[:, 2] <= 160))
        assert [row["mass_spread"], row["deflection_spread"]] == pytest.approx(made.std(axis=0)[:2], rel=0.1)
    np.testing.assert_allclose(table["yield"], truths, atol=0.05)
    assert sum(truth < 0.95 for truth in truths) == 3


@pytest.mark.optimised
def test_the_tutorial_ends_with_a_design_that_holds(mfosemo, finished, parts):
    steps = [arguments for program, *arguments in commands() if program == "mfosemo"][2:]
    assert [step[0] for step in steps] == ["report", "predict", "pick", "pick"]
    report, predicted, *picked = (mfosemo(*step) for step in steps)
    assert "Did the cheap source pay?" in report and Path("cantilever-report/report.html").is_file()
    assert "with 90% intervals" in predicted and "lower bound of thickness from 5 to 4 would lower mass" in picked[0]
    assert_as_shown(report, r"hypervolume: (\S+).*?mass: its variance comes most from thickness \((\d+)", rel=0.05)
    assert_as_shown(predicted, r"90% intervals:" + r".*?= (\S+) \(" * 3, rel=0.03)
    assert_as_shown(picked[0], r"Its yield is (\S+)%", rel=0.05)
    truths = []
    for step, text in zip(steps[2:], picked, strict=True):
        design = json.loads(mfosemo(*step, "--json"))
        made = parts(design["x"], list(design["y"].values()))
        truths.append(np.mean((made[:, 1] <= 3) & (made[:, 2] <= 160)))
        assert design["expected_yield"] == pytest.approx(truths[-1], abs=0.05)
        assert text.partition("\n\n")[0] in TUTORIAL
    assert truths[0] < 0.85 and truths[1] >= 0.99
    assert json.loads(mfosemo("pick", "cantilever.db", "mass", "--at-most", "stress=130", "--json"))["trials"] == [23]
    assert (
        json.loads(mfosemo("pick", "cantilever.db", "--predicted", "--at-most", "stress=99", "--json"))["y"]["stress"]
        < 99
    )


@pytest.mark.optimised
def test_predict_answers_for_one_design_or_says_what_is_wrong(mfosemo, finished):
    words = [f"{name}={value!r}" for name, value in finished.trials[16].x.items()]
    found = json.loads(mfosemo("predict", "cantilever.db", *words, "--json"))
    assert found["trials"] == [16] and list(found["measured_y"].values()) == finished.trials[16].y.tolist()
    assert found["y"]["stress"] == pytest.approx(161.194, rel=0.02) and found["expected_yield"] < 0.5
    # The model doubts the objectives of that design, which breaks a constraint, but not those of the front.
    front = finished.result().measured
    np.testing.assert_allclose(finished.result().predict(front.x).mean[:, :2], front.mean, rtol=0.005)
    assert all(low < found["y"][name] < high for name, (low, high) in found["interval"].items())
    assert "stress is 161.194, but must be at most 160." in mfosemo("predict", "cantilever.db", *words)
    mistakes = {
        "'thickness' needs a value": words[:3],
        "'root' is given twice": [*words, "root=50"],
        "'toe=1' must be an input's name=value": [*words, "toe=1"],
        "'80' must be an input's name=value": ["80"],
        "'root' must be a number": ["root=tall"],
        "'root' must be finite": ["root=nan"],
    }
    for message, given in mistakes.items():
        assert message in mfosemo("predict", "cantilever.db", *given, code=2)
