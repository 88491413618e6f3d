"""Tables that leave a study, are filled in or rounded, and come back."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
from campaign_problems import BOWLS, fingerprint
from table_helpers import NAMED

import mfosemo_jax as mf

CONDITIONAL = mf.Problem(
    mf.Space(
        kind=mf.Choice(["tree", "net"]),
        depth=mf.Integer(2, 12, step=2, when={"kind": "tree"}),
        rate=mf.Real(1e-4, 1.0, log=True, when={"kind": "net"}),
        share=mf.Real(0, 1, step=0.05),
        scale=mf.Real(-50, 900),
    ),
    [mf.Objective("error", {"short": 1, "long": 9}), mf.Objective("size")],
)
DRAWS = {
    BOWLS: lambda rng: {"x0": rng.choice([0.0, 1.0, *rng.random(4)]), "x1": rng.random()},
    NAMED: lambda rng: {
        "thickness": rng.uniform(1, 8),
        "ribs": rng.integers(7),
        "material": rng.choice(["steel", "alu"]),
    },
    CONDITIONAL: lambda rng: (
        rng.choice(
            [{"kind": "tree", "depth": 2 * rng.integers(1, 7)}, {"kind": "net", "rate": 10 ** rng.uniform(-3, 0)}]
        )
        | {"share": rng.integers(21) / 20, "scale": rng.uniform(-50, 900)}
    ),
}


@pytest.fixture
def new(tmp_path):
    """Makes a study with pending trials at these designs, without the optimiser."""
    names = itertools.count()

    def new(problem, pending=()):
        study = mf.Study(tmp_path / f"{next(names)}.db", problem)
        if len(pending):
            study.import_table(pd.DataFrame(pending).assign(status="pending", **{problem.outputs[0].name: None}))
        return study

    return new


@pytest.fixture
def plate(new):
    designs = [(3.123456789012345, 2, "steel", "coarse"), (6.987654321098765, 0, "alu", "fine")]
    return new(NAMED, pd.DataFrame(designs, columns=["thickness", "ribs", "material", "fidelity"]))


def table(text):
    header, *rows = (line.split(",") for line in text.split())
    return pd.DataFrame(rows, columns=header)


@pytest.mark.parametrize("seed", [*range(20), 51, 62, 72, 177])  # the last four round to numbers that look typed
def test_nothing_doubles_through_export_rounding_shuffling_and_import(new, tmp_path, seed):
    rng, problem = np.random.default_rng(seed), list(DRAWS)[seed % 3]
    designs = [DRAWS[problem](rng) | {"fidelity": rng.integers(2)} for _ in range(rng.integers(3, 12))]
    designs.append(designs[0] | {"fidelity": 1 - designs[0]["fidelity"]})
    study, outputs = new(problem, designs), [output.name for output in problem.outputs]
    for trial in study.trials[1:]:
        y = rng.normal(size=2) * 10.0 ** rng.integers(0, 4)
        match rng.integers(7):
            case 0:
                study.fail(trial.id, "no mesh")
            case 1:
                study.cancel(trial.id)
            case 2:
                study.tell(trial.id, y, cost=rng.uniform(1, 2), noise=[0.25, None])
            case 3:
                study.tell(trial.id, y)
                study.observe(trial.x, trial.fidelity, y + rng.choice([0, 1]))  # a repeat, perhaps an equal one
    frame, before, filled = study.to_dataframe(), study.trials, [trial.id for trial in study.pending]
    frame.loc[filled, outputs] = rng.uniform(1, 9, size=(len(filled), 2))
    frame = frame.drop(columns=rng.choice(["id", "status"], rng.integers(2)).tolist() if seed % 2 else [])
    if "status" not in frame:  # a row without values then says nothing
        frame = frame.dropna(subset=outputs)
    copy, sizes = new(problem), []
    for digits in rng.choice(["%.15g", "%.8g", "%.4g", "%.6f", "%.4f", "%.5e"], 2):
        frame.sample(frac=1, random_state=rng).to_csv(tmp_path / "sheet.csv", index=False, float_format=digits)
        imported = study.import_table(tmp_path / "sheet.csv")
        assert (sorted(trial.id for trial in imported.settled), imported.added) == ([] if sizes else filled, ())
        sizes.append(len(copy.import_table(tmp_path / "sheet.csv")))
    assert sizes == [len(frame), 0]
    after = study.trials
    unchanged = [dataclasses.replace(t, status="pending", y=t.y * np.nan) if t.id in filled else t for t in after]
    assert fingerprint(unchanged) == fingerprint(before)  # designs, fidelities and costs keep every digit
    np.testing.assert_allclose([after[at].y for at in filled], frame.loc[filled, outputs], rtol=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "id,mass,deflection 1,3,4 0,1,2",
        "id,status,thickness,ribs,material,mass,deflection 0,pending,3.1,2,steel,1,2 1,pending,7.0,0,alu,3,4",
        "thickness,ribs,material,fidelity,mass,deflection 3.123,2,steel,coarse,1,2 6.988,0,alu,fine,3,4",
    ],
)
def test_a_filled_in_sheet_settles_its_trials_once(plate, text):
    before = plate.trials
    assert len(plate.import_table(table(text)).settled) == 2
    assert plate.import_table(table(text)) == ()
    assert [(t.x, t.fidelity[0], t.cost, t.y.tolist()) for t in plate.trials] == [
        (before[0].x, "coarse", 2, [1, 2]),
        (before[1].x, "fine", 30, [3, 4]),
    ]


def test_the_ids_of_another_study_are_new_rows_unless_they_name_a_pending_trial(plate):
    other = table("id,thickness,ribs,material,fidelity,mass,deflection 0,3.2,2,steel,coarse,1,2 1,5,0,alu,fine,3,4")
    with pytest.raises(ValueError, match=r"row 1: it has the id of the pending trial 1.*--column 'id='"):
        plate.import_table(other)
    assert len(plate.pending) == 2 and [plate.tell(at, [8, 9]).id for at in (0, 1)] == [0, 1]
    assert [trial.id for trial in plate.import_table(other).added] == [2, 3] and plate.import_table(other) == ()


def test_a_round_number_is_not_taken_for_a_pending_trial_nearby(new):
    study = new(BOWLS, [{"x0": 0.505, "x1": 0.304, "fidelity": 1}])
    grid = pd.DataFrame(itertools.product(np.arange(11) / 10, repeat=2), columns=["x0", "x1"]).assign(near=1.0)
    assert (len(study.import_table(grid, fidelity=1).added), len(study.pending)) == (121, 1)


@pytest.mark.parametrize("digits", [1, 2, 15])
def test_rows_that_miss_a_linear_rule_only_by_their_rounding_are_on_it(new, digits):
    space = mf.Space(**{name: mf.Real(0, 1) for name in "abc"})
    study = new(mf.Problem(space, [mf.Objective("grip")], linear=[mf.Linear(dict.fromkeys("abc", 1), 1, 1)]))
    shares = np.array([(6, 0, 0), (3, 3, 0), (2, 2, 2), (4, 1, 1), (1, 4, 1), (3, 0, 0)]) / 6
    recipes = pd.DataFrame(shares.round(digits), columns=list("abc")).assign(grip=range(6))
    with pytest.warns(UserWarning, match=r"trial 5 break a \+ b \+ c = 1"):
        stored = np.array([list(trial.x.values()) for trial in study.import_table(recipes)])
    np.testing.assert_allclose(stored.sum(axis=1), [1, 1, 1, 1, 1, 0.5], atol=1e-9)
    assert abs(stored - shares.round(digits)).max() <= 0.5 * 10.0**-digits and stored.min() == 0
    assert study.import_table(recipes) == ()


def test_a_sheet_may_be_filled_in_over_several_days(plate):
    imported = plate.import_table(table("id,mass,deflection 0,1, 1,,"))
    assert imported.skipped == (("row 1", "still pending"),)
    assert len(plate.import_table(table("id,status,mass,deflection 0,,1,2 1,cancelled,,")).settled) == 2
    assert (plate.trials[0].y.tolist(), plate.trials[1].status, plate.cost) == ([1, 2], "cancelled", 2)
    assert np.isnan(plate.amendments[0].before.y[1])
    late = table("id,mass,deflection 1,3,4")
    assert plate.import_table(late).added[0].x == plate.trials[1].x and plate.import_table(late) == ()


def test_a_sheet_can_state_the_fidelity_and_cost_that_were_really_used(plate):
    plate.import_table(table("id,fidelity,cost,mass,deflection,mass_sem 0,fine,2,1,2,0.5 1,fine,41,3,4,"))
    assert [(trial.fidelity[0], trial.cost) for trial in plate.trials] == [("fine", 30), ("fine", 41)]
    assert (plate.trials[0].noise[0], plate.trials[1].noise) == (0.5, None)


def test_a_changed_value_points_to_amend_and_an_old_sheet_does_not_undo_it(plate):
    plate.tell(0, [100, 2])
    old = plate.to_dataframe()
    with pytest.raises(ValueError, match=r"row 0: trial 0 was already told.*amend"):
        plate.import_table(old.replace(100.0, 1.0))
    with pytest.raises(ValueError, match="conflicts"):
        plate.import_table(table("id,mass,deflection 0,100,2.04"))
    plate.amend(0, {"mass": 1})
    assert plate.import_table(old) == plate.import_table(old.drop(columns="id")) == ()
    assert plate.trials[0].y.tolist() == [1, 2]


def test_an_inactive_input_is_blank_and_a_level_has_its_name(new, tmp_path):
    study = new(CONDITIONAL)
    study.observe(
        {"kind": "tree", "depth": 4, "share": 0.1 + 0.05, "scale": 1}, ["short", 0], [1, 2], noise=[0.5, None]
    )
    study.observe({"kind": "net", "rate": 0.5, "share": 1, "scale": 1}, ["long", 0], [3, 4])
    study.amend(1, None)
    study.to_csv(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "id,status,kind,depth,rate,share,scale,error,size,fidelity_error,fidelity_size,noise_error,cost,message,reason",
        "0,complete,tree,4,,0.15,1.0,1.0,2.0,short,0,0.5,0.0,,",
        "1,complete,net,,0.5,1.0,1.0,,,long,0,,0.0,Its values were withdrawn.,",
    ]
    copy = new(CONDITIONAL)
    assert fingerprint(copy.import_table(tmp_path / "out.csv")) == fingerprint(study.trials)
    with pytest.raises(ValueError, match="column 'depth': the cell is empty"):
        copy.import_table(table("kind,depth,share,scale,error tree,,0,0,1"), fidelity="long")


def test_a_dry_run_changes_nothing_and_the_import_then_says_what_it_did(plate):
    rows = table(
        "id,Thickness,ribs,material,fidelity,mass,deflection,by 0,3.123,2,steel,coarse,1,2,A ,2,1,alu,fine,6,21,B"
    )
    before = plate.path.read_bytes()
    text = str(plate.import_table(rows, dry_run=True))
    assert plate.path.read_bytes() == before
    assert "column 'Thickness' is 'thickness'" in text and "ignored: column 'by'" in text
    assert "row 0: settles trial 0, complete: thickness=3.123456789012345" in text
    assert "row 1: adds trial 2, complete: thickness=2.0, ribs=1, material=alu, mass=6.0 (fidelity fine)" in text
    assert str(plate.import_table(rows)).splitlines() == [
        "Imported 2 of 2 rows: 1 settled, 1 added, 0 skipped.",
        "  settled: trial 0",
        "  added: trial 2",
        "  column 'Thickness' is 'thickness'",
        "  ignored: column 'by'",
    ]
    assert "skipped: rows 0, 1 (already in the study)" in str(plate.import_table(rows))
