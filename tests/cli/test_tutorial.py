"""The tutorial's commands, at a small budget and on a smaller fine mesh, and its solver against beam theory."""

import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from campaign_problems import ROOT

import mfosemo_jax as mf

pytest.importorskip("skfem")

EXAMPLE = ROOT / "examples" / "cantilever"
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


def test_the_tutorial_runs(mfosemo, monkeypatch, capsys):
    text = (EXAMPLE / "cantilever.toml").read_text()
    assert f"```toml\n{text}```" in TUTORIAL
    shutil.copy(EXAMPLE / "solver.py", ".")
    Path("cantilever.toml").write_text(text.replace("budget = 200", "budget = 50").replace("= 640", "= 48"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    output = {}
    for line in "".join(re.findall(r"^```sh\n(.*?)^```", TUTORIAL, re.DOTALL | re.MULTILINE)).splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "python":
            assert len(solve(monkeypatch, capsys, *arguments[1:])) == 3
        elif program == "mfosemo":
            output[arguments[0]] = mfosemo(*arguments)
    assert list(output) == ["check", "run", "report", "pick"]
    assert {trial.status for trial in mf.Study("cantilever.db").trials} == {"complete"}
    assert "thickness" in output["pick"] and Path("cantilever-report/report.html").is_file()
