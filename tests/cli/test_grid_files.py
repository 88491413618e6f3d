"""A problem file whose fidelity is a grid of knobs, through the commands."""

import json
import sys
from pathlib import Path

import pandas as pd
from campaign_problems import search_at_random

import mfosemo_jax as mf

PROBLEM = f"""\
command = [{json.dumps(sys.executable)}, "-c", "print('drag =', {{width}} + {{mesh}} + {{steps}})"]

[fidelities]
steps = {{ values = [100, 1000], costs = [1, 10] }}
mesh = {{ values = [16, 64], costs = [2, 8] }}

[inputs]
width = {{ lower = 0, upper = 1 }}

[objectives]
drag = {{}}
"""


def test_a_grid_goes_through_check_ask_tell_export_and_import(mfosemo, monkeypatch):
    search_at_random(monkeypatch.setattr)
    for name in ("wing.toml", "copy.toml"):
        Path(name).write_text(PROBLEM)
    assert "'drag = 116.5'" in mfosemo("check", "wing.toml")
    assert "'drag = 1016.5'" in mfosemo("check", "wing.toml", "--fidelity", "steps=1000,mesh=16")

    asked = list(map(json.loads, mfosemo("ask", "wing.toml", "--count", 2).splitlines()))
    assert [(trial["fidelity"]["drag"], trial["cost"]) for trial in asked] == [
        ({"mesh": 16, "steps": 100}, 2),
        ({"mesh": 64, "steps": 100}, 8),
    ]
    mfosemo("tell", "wing.toml", 0, "drag=1")
    mfosemo("tell", "wing.toml", 1, "drag=2", "--fidelity", "mesh=16,steps=1000")
    mfosemo("export", "wing.toml", "trials.csv")
    assert pd.read_csv("trials.csv")["fidelity_drag"].tolist() == ["mesh=16, steps=100", "mesh=16, steps=1000"]

    Path("knobs.csv").write_text("width,mesh,steps,drag\n0.25,64,1000,3\n")
    Path("bare.csv").write_text("width,drag\n0.75,4\n")
    mfosemo("import", "copy.toml", "trials.csv")
    mfosemo("import", "copy.toml", "knobs.csv")
    assert "does not say at which fidelity" in mfosemo("import", "copy.toml", "bare.csv", code=2)
    mfosemo("import", "copy.toml", "bare.csv", "--fidelity", "mesh=64,steps=100")
    assert [(trial.fidelity[0], trial.y[0], trial.cost) for trial in mf.Study("copy.db").trials] == [
        ({"mesh": 16, "steps": 100}, 1, 2),
        ({"mesh": 16, "steps": 1000}, 2, 20),
        ({"mesh": 64, "steps": 1000}, 3, 0),
        ({"mesh": 64, "steps": 100}, 4, 0),
    ]
