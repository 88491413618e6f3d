"""`from_table` with files, DataFrames and text."""

import numpy as np
import pandas as pd
import pytest

import mfosemo_jax as mf

OBJECTIVES = [mf.Objective("drag", {"coarse": 1, "fine": 8}), mf.Objective("mass")]
WIDE = "Runs\n\nspan;material;Drag coarse;Drag fine;mass (kg)\n1,5;steel;3;4;9\n2,5;alu;5;failed;7\n2,5;steel;1;2;8\n"
LONG = (
    "id,span,material,drag,mass,fidelity\n0,1.5,steel,3,9,coarse\n1,2.5,alu,5,7,coarse\n2,1.5,steel,4,,fine\n"
    "3,2.5,steel,1,8,coarse\n4,2.5,steel,2,8,fine\n"
)
ROWS = [[1.5, "steel"], [2.5, "alu"], [2.5, "steel"]]
VALUES = [[[3, 4], [5, np.nan], [1, 2]], [9, 7, 8]]


def check(problem):
    assert problem.space.names == ("span", "material=steel", "material=alu")
    assert problem.space.rows.tolist() == [[1.5, 1, 0], [2.5, 0, 1], [2.5, 1, 0]]
    found = [[problem.evaluate(x, [level, 0]) for level in ("coarse", 1)] for x in problem.space.rows]
    np.testing.assert_array_equal(np.array(found)[:, :, 0], VALUES[0])
    np.testing.assert_array_equal(np.array(found)[:, 0, 1], VALUES[1])


@pytest.mark.parametrize("text", [WIDE, LONG])
def test_a_file_has_a_column_or_a_row_for_each_fidelity(tmp_path, text):
    (tmp_path / "runs.csv").write_text(text)
    check(mf.problems.from_table(tmp_path / "runs.csv", OBJECTIVES))


def test_a_dataframe_keeps_its_names_and_rows_may_hold_text():
    frame = pd.DataFrame(ROWS, columns=["span", "material"])
    check(mf.problems.from_table(frame.rename_axis("run"), OBJECTIVES, VALUES))
    check(mf.problems.from_table(ROWS, OBJECTIVES, VALUES, input_names=["span", "material"]))
    check(mf.problems.from_table(frame.set_axis(["a", "b"], axis=1), OBJECTIVES, VALUES, input_names=list(frame)))
    frame[["low", "high"]], frame["kg"], frame["operator"] = VALUES[0], VALUES[1], "B"
    check(mf.problems.from_table(frame, OBJECTIVES, [["low", "high"], "kg"], input_names=["span", "material"]))


def test_the_reference_of_an_objective_with_a_target_is_a_distance():
    objectives = [mf.Objective("ph", target=7), mf.Objective("price")]
    problem = mf.problems.from_table([[0], [1], [2]], objectives, [[7.5, 5, 1], [3, 1, 2]])
    assert problem.reference == pytest.approx([2.15, 3.2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG.replace("1,2.5,", "1,2.S,"), "row 3: column 'span': '2.S' is not a number"),
        (LONG.replace("1,2.5,", "1,,"), "row 3: the input 'span' needs a finite number"),
        (LONG.replace("fidelity", "mesh"), r"needs the columns \['drag_coarse', 'drag_fine'\]"),
        (LONG.replace("mass", "weight"), "no column 'mass'"),
        (LONG.replace("8,fine", "8,finest"), "row 6: fidelity of 'drag'"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_place_and_the_cause(tmp_path, text, message):
    (tmp_path / "runs.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        mf.problems.from_table(tmp_path / "runs.csv", OBJECTIVES)
