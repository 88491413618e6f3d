"""Inputs that are held, and designs that were made otherwise than planned, in a study and on the command line."""

import json

import numpy as np
import pandas as pd
import pytest

import mfosemo_jax as mf
from mfosemo_jax.cli import main

BATH = mf.Problem(mf.Space(salt=mf.Real(1, 9), heat=mf.Real(20, 80)), [mf.Objective("haze")])


def haze(salt, heat):
    """The best salt follows the heat."""
    return (salt - heat / 10) ** 2 + (heat - 30) ** 2 / 500


@pytest.fixture
def study(tmp_path):
    return mf.Study(tmp_path / "s.db", BATH)


def measure(study, count=30):
    salt, heat = np.random.default_rng(0).uniform([1, 20], [9, 80], (count, 2)).T
    study.import_table(pd.DataFrame({"salt": salt, "heat": heat, "haze": haze(salt, heat)}))


def test_the_other_inputs_are_chosen_for_the_value_that_is_held(study, capsys):
    measure(study)
    free = study.ask()
    study.cancel(free.id)
    held = study.ask(fixed={"heat": 45.123})
    assert held.x["heat"] == 45.123 and haze(**held.x) < haze(free.x["salt"], 45.123) - 1
    assert main(["ask", str(study.path), "--count", "2", "--fixed", "heat=61"]) == 0
    batch = [json.loads(line)["x"] for line in capsys.readouterr().out.splitlines()]
    assert [x["heat"] for x in batch] == [61, 61] and batch[0]["salt"] != batch[1]["salt"]
    with pytest.raises(ValueError, match="hat"):
        study.ask(fixed={"hat": 50})
    assert main(["ask", str(study.path), "--fixed", "heat=warm"]) == 2 and len(study.pending) == 3


def test_the_model_uses_the_design_as_made_and_the_study_keeps_the_plan(study, tmp_path):
    control = mf.Study(tmp_path / "control.db", BATH)
    salt, heat = np.random.default_rng(0).uniform([1, 20], [8, 80], (25, 2)).T
    for each in (study, control):
        each.import_table(pd.DataFrame({"salt": salt, "heat": heat, "haze": None, "status": "pending"}))
        for trial in each.pending:
            made = {"salt": trial.x["salt"] + 1}
            each.tell(trial.id, [haze(**trial.x | made)], x=made if each is study else None)
    assert [amendment.before.x["salt"] for amendment in study.amendments] == salt.tolist()
    assert [trial.x["salt"] for trial in study.trials] == (salt + 1).tolist() and study.cost == control.cost == 25
    xs = {"salt": np.array([3.0, 5, 7]), "heat": np.array([60.0, 30, 40])}
    errors = [abs(each.result().predict(xs).mean[:, 0] - haze(**xs)).mean() for each in (study, control)]
    assert errors[0] < errors[1] / 5


def test_a_made_design_is_told_and_amended_on_the_command_line(study):
    study.import_table(pd.DataFrame({"salt": [2], "heat": [30], "haze": None, "status": "pending"}))
    assert [main(["tell", str(study.path), "0", "haze=1", "--made", "salt=2.1"]) for _ in range(2)] == [0, 0]
    assert main(["tell", str(study.path), "0", "haze=1", "--made", "salt=2.2"]) == 2
    assert main(["amend", str(study.path), "0", "--made", "heat=31"]) == 0
    versions = [*(amendment.before.x for amendment in study.amendments), study.trials[0].x]
    assert [list(x.values()) for x in versions] == [[2, 30], [2.1, 30], [2.1, 31]]


def test_a_weighed_mass_that_ends_in_zeros_is_not_taken_for_the_plan_rounded(study):
    study.import_table(pd.DataFrame({"salt": [1.0, 4.088, 6.54321], "heat": 30, "haze": None, "status": "pending"}))
    study.import_table(study.to_dataframe().assign(salt=[1.012, 4.1, 6.555], haze=1.0))
    assert [trial.x["salt"] for trial in study.trials] == [1.012, 4.1, 6.555]


def test_a_sheet_with_the_masses_as_weighed_settles_its_trials_once(study):
    planned = pd.DataFrame({"salt": [2.34567, 6.54321], "heat": [31.23456, 70.98765], "haze": None})
    study.import_table(planned.assign(status="pending"))
    sheet = study.to_dataframe().assign(salt=[2.358, 6.543], heat=[31.2, 71.0], haze=[1.0, 2.0])
    with pytest.raises(ValueError, match=r"id of the pending trial 0, but quite other inputs.*--made"):
        study.import_table(sheet.assign(salt=[5.0, 6.543]))
    assert len(study.import_table(sheet).settled) == 2 and study.import_table(sheet) == ()
    assert [trial.x for trial in study.trials] == [
        {"salt": 2.358, "heat": 31.23456},
        {"salt": 6.54321, "heat": 70.98765},
    ]
    assert (study.cost, [amendment.before.x["salt"] for amendment in study.amendments]) == (2, [2.34567])
    with pytest.raises(ValueError, match=r"already told these values for other inputs.*amend"):
        study.import_table(sheet.assign(salt=[2.41, 6.543]))
