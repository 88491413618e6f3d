"""Tables as people and other optimisers write them."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from campaign_problems import ROOT
from table_helpers import NAMED, PLATE, read_trials

import mfosemo_jax as mf

# Written by Optuna 5.1.0's trials_dataframe, and by Ax 1.3.1's Client.summarize and exp_to_df.
EXPORTS = ROOT / "tests" / "data" / "tables"
HEAD = "thickness,ribs,material,mass,deflection"
STEEL, ALU = ("complete", 1.5, 2, "steel", [16.0, 6.9]), ("complete", 2.0, 1, "alu", [6.0, 21.0])
FAILED = ("failed", 1.5, 2, "steel", [np.nan, np.nan])


@pytest.fixture
def read(tmp_path):
    def read(content, problem=PLATE, **settings):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trials(problem, tmp_path / "table.csv", **settings)

    return read


def brief(trials):
    return repr([(trial.status, *trial.x.values(), trial.y.tolist()) for trial in trials])


def forms(text):
    """The same table with another separator, letter case or encoding, a title, or empty rows."""
    rows = list(csv.reader(io.StringIO(text)))
    yield from (text, text.upper(), text.encode("utf-16"), f"Plate runs, März\n\n{text}".encode("cp1252"))
    yield text.replace("\n", "\r\n,,\r\n\r\n")
    yield from ("\n".join(map(separator.join, rows)) for separator in "\t|")
    yield "\n".join(map(";".join, rows)).replace(".", ",")


@pytest.mark.parametrize(
    ("text", "expected", "fidelity", "cost"),
    [
        (f"{HEAD},mesh\n1.5,2,steel,16,6.9,coarse\n2,1,alu,6,21,fine\n", [STEEL, ALU], "coarse", 0),
        (f"{HEAD},whatever\n1.5,2,steel,16,6.9,coarse\n", [STEEL], "coarse", 0),
        (f"{HEAD},fidelity\n1.5,2,steel,16,6.9,coarse\n", [STEEL], "coarse", 0),
        (f"{HEAD},fidelity,cost (h)\n1.5,2,steel,16,6.9,0,2.5\n", [STEEL], "coarse", 2.5),
        ("thickness (mm),ribs,material,mass [kg],deflection(mm)\n1.5,2,steel,16,6.9\n", [STEEL], "fine", 0),
        (f"{HEAD},status\n1.5,2,steel,16,6.9,Completed\n2,1,alu,6,21,to do\n", [STEEL, ALU], "fine", 0),
        (f"{HEAD}\n1.5,2,steel,failed,crashed\n2,1,alu,6,21\n", [FAILED, ALU], "fine", 0),
    ],
)
def test_an_ordinary_file_is_read_in_every_form(read, text, expected, fidelity, cost):
    for form in forms(text):
        trials = read(form, NAMED)
        assert (brief(trials), trials[0].fidelity.tolist(), trials[0].cost) == (repr(expected), [fidelity] * 2, cost)


@pytest.mark.parametrize(
    "text",
    [
        "thickness\xa0ribs material mass（kg） deflection\n1.5 2 steel 16 6.9\n2 1 alu 6 21\n",
        "The mass and deflection by thickness ribs and material\n# thickness [mm]  ribs material mass deflection\n"
        '   1.5  2  "steel"  16  6.9  \n\n   2.0  1  alu     6\t21\n',
    ],
)
def test_spaces_separate_cells(read, text):
    assert brief(read(text)) == repr([STEEL, ALU])


def test_new_rows_must_say_which_fidelity_they_have(read):
    text = f"{HEAD},m\n1.5,2,steel,16,6.9,0\n2,1,alu,6,21,1\n"
    for form in forms(text):
        with pytest.raises(ValueError, match=r"(?i)row \d: it does not say at which fidelity.*--fidelity.*\['m'\]"):
            read(form, fidelity=None)
    assert [trial.fidelity[0] for trial in read(text, fidelity=0)] == [0, 0]
    assert [trial.fidelity[0] for trial in read(text, columns={"m": "fidelity"}, fidelity=None)] == [0, 1]


def test_each_knob_of_a_grid_may_have_a_column(read):
    grid = mf.FidelityGrid(lambda mesh, order: mesh * len(order), mesh=[16, 64], order=["low", "higher"])
    problem = mf.Problem(mf.Box([0], [1]), [mf.Objective("drag", grid)])
    trials = read("x0;Mesh;order;drag\n0,5;16,0;higher;3\n0,5;64;low;4\n", problem, fidelity=None)
    assert [trial.fidelity[0] for trial in trials] == [{"mesh": 16, "order": "higher"}, {"mesh": 64, "order": "low"}]


@pytest.mark.parametrize("mean", ["Mass (Mean)", "Mean mass", "Mass avg", "weight"])
@pytest.mark.parametrize("deviation", ["Mass (Std)", "Mass (SD)", "mass [±]", "mass (std dev in kg)"])
def test_a_column_of_deviations_never_becomes_a_value(read, mean, deviation):
    text = f"thickness,ribs,material,{deviation},{mean},deflection\n1.5,2,steel,0.4,16,6.9\n"
    if mean == "Mass (Mean)":
        assert brief(read(text)) == repr([STEEL])
    else:
        with pytest.raises(ValueError, match="there is no column 'mass', but there is"):
            read(text)


def test_rows_that_were_not_run_are_skipped_with_a_note(read):
    for form in forms(f"{HEAD}\n1.5,2,steel,16,6.9\n2,1,alu,,\n3,1,alu,-,n/a\n"):
        with pytest.warns(UserWarning, match=r"Skipped rows \d+, \d+ \(no values\)"):
            assert brief(read(form)) == repr([STEEL])


def test_a_percentage_has_two_readings(read):
    for form in forms(f"{HEAD}\n1.5,2,steel,16,6.9%\n"):
        with pytest.raises(ValueError, match=r"the number 6.9 or the fraction 0.069.*--percent"):
            read(form)
        assert [read(form, percent=reading)[0].y[1] for reading in ("number", "fraction")] == [6.9, 0.069]


@pytest.mark.parametrize("thickness", [0.0015, 1500])
def test_a_column_in_another_unit_is_pointed_out(read, thickness):
    with pytest.warns(UserWarning, match=r"Most values of 'thickness' \(2 of 3.*bounds, 1 to 8.*another unit"):
        read(f"{HEAD}\n{thickness},2,steel,1,2\n{2 * thickness},2,steel,1,2\n9,2,steel,1,2\n")
    assert len(read(f"{HEAD}\n0.8,2,steel,1,2\n9,2,steel,1,2\n")) == 2


def test_a_unit_that_differs_from_the_names_is_converted_or_refused(read):
    problem = mf.Problem(mf.Box([0], [9], ["width (mm)"]), [mf.Objective("mass")])
    assert read("Width,mass\n1,2\n", problem)[0].x.tolist() == [1]
    assert read("width (m),mass\n0.003,2\n", problem)[0].x.tolist() == [3]
    with pytest.raises(ValueError, match=r"'width \(in\)' has another unit"):
        read("width (in),mass\n1,2\n", problem)


def plate(thickness, ribs, material):
    """The function that Optuna and Ax optimised."""
    density, modulus = {"steel": (7.8, 210), "alu": (2.7, 70)}[material]
    return [density * (thickness + 0.3 * ribs), 5000 / (modulus * (thickness**1.5 + 0.8 * ribs))]


@pytest.mark.parametrize(
    ("name", "statuses", "skipped"),
    [
        ("optuna", ["complete", "failed", "complete"], "PRUNED.*RUNNING.*WAITING"),
        ("optuna-named", ["complete", "failed", "complete"], "PRUNED.*RUNNING.*WAITING"),
        ("ax", ["complete", "complete", "failed"], "ABANDONED.*EARLY_STOPPED.*RUNNING"),
        ("ax-exp-to-df", ["complete", "complete", "failed"], "ABANDONED.*EARLY_STOPPED.*RUNNING"),
    ],
)
def test_the_exports_of_optuna_and_ax_give_their_finished_trials(name, statuses, skipped):
    for table in (EXPORTS / f"{name}.csv", pd.read_csv(EXPORTS / f"{name}.csv")):
        with pytest.warns(UserWarning, match=skipped):
            trials = read_trials(PLATE, table)
        assert [trial.status for trial in trials] == statuses
        for trial in trials:
            np.testing.assert_allclose(trial.y, plate(**trial.x) if trial.status == "complete" else np.nan)
        assert trials[0].fidelity[0] == (0 if name == "optuna-named" else 1)  # that one has it as a user attribute
        assert ("mesh broke" in trials[2].message) == name.startswith("ax")


def test_the_last_report_of_a_pruned_trial_is_not_its_value():
    with pytest.raises(ValueError, match="not one for each of the objectives"):
        read_trials(PLATE, EXPORTS / "optuna-single.csv")
    with pytest.warns(UserWarning, match="PRUNED"):
        trials = read_trials(mf.Problem(PLATE.space, [mf.Objective("mass")]), EXPORTS / "optuna-single.csv")
    assert [trial.y[0] for trial in trials] == pytest.approx([plate(**trial.x)[0] for trial in trials])
    assert len(trials) == 2


@pytest.mark.parametrize("name", ["attributes", "named-attributes"])
@pytest.mark.filterwarnings("ignore:The table has no column")
def test_optuna_s_objectives_and_inputs_come_before_user_attributes_of_their_names(name):
    """The attributes are rounded copies."""
    for table in (EXPORTS / f"optuna-{name}.csv", pd.read_csv(EXPORTS / f"optuna-{name}.csv")):
        trials = read_trials(PLATE, table)
        np.testing.assert_allclose([trial.y for trial in trials], [plate(**trial.x) for trial in trials])
        assert len(trials) == 3


def test_an_attribute_that_shows_optuna_s_objectives_in_another_order_stops_the_import():
    with pytest.raises(ValueError, match="in that order"):
        read_trials(PLATE, EXPORTS / "optuna-swapped.csv")
    trials = read_trials(PLATE, EXPORTS / "optuna-swapped.csv", columns={"values_0": "deflection", "values_1": "mass"})
    np.testing.assert_allclose([trial.y for trial in trials], [plate(**trial.x) for trial in trials])


def test_optuna_s_single_named_metric():
    trials = read_trials(mf.Problem(PLATE.space, [mf.Objective("mass")]), EXPORTS / "optuna-single-named.csv")
    assert len(trials) == 3 and [trial.y[0] for trial in trials] == pytest.approx([plate(**t.x)[0] for t in trials])


def test_optuna_s_constraints_are_read_only_as_what_they_are():
    """Optuna was given stress - 250 and heat - 40 as constraints, and the heat as a user attribute too."""

    def read(file, **uppers):
        constraints = [mf.Constraint(name, upper=upper) for name, upper in uppers.items()]
        problem = mf.Problem(PLATE.space, [mf.Objective("mass"), mf.Objective("deflection")], constraints=constraints)
        trials = read_trials(problem, EXPORTS / f"optuna-{file}.csv")
        return np.array([trial.x["thickness"] for trial in trials]), np.array([trial.y[2:] for trial in trials]).T

    thickness, y = read("constraints", stress=0, heat=0)
    np.testing.assert_allclose(y, [600 / thickness - 250, 10 * thickness - 40])
    np.testing.assert_allclose(read("constraints", heat=40)[1], [10 * thickness])
    with pytest.raises(ValueError, match="no column 'stress', but there is 'system_attrs_constraints:stress'"):
        read("constraints", stress=250)
    with pytest.warns(UserWarning, match=r"no column \['stress'\].*system_attrs_constraints.* were ignored"):
        read("listed", stress=0)


def workbook(path, **sheets):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_a_workbook_is_searched_for_its_table(tmp_path):
    path, header = tmp_path / "runs.xlsx", HEAD.split(",")
    runs = [["Plate runs"], [], [None, *header], [None, 1.5, 2.0, "steel", "16", 6.9], [], [None, 2, 1, "Alu", 6, 21]]
    workbook(path, notes=[["mass", "matters"]], runs=runs)
    assert brief(read_trials(PLATE, path)) == repr([STEEL, ALU])
    book = workbook(path, old=runs, new=runs[:4])
    with pytest.raises(ValueError, match=r"'old' and 'new' both.*--sheet"):
        read_trials(PLATE, path)
    book["new"]["F4"].value, book["new"]["F4"].number_format = 0.069, "0.0%"
    book["old"]["F4"] = "=E4/2"
    book.save(path)
    assert brief(read_trials(PLATE, path, sheet="new", percent="number")) == repr([STEEL])
    with pytest.raises(ValueError, match="row 4: column 'deflection': a formula without a saved value"):
        read_trials(PLATE, path, sheet="old")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="the workbook is damaged"):
        read_trials(PLATE, path)
