"""What goes on the page, checked against the formula that made the trials."""

import sys

import numpy as np
import pytest
from known_model import WIDTH, known_model, truth
from pymoo.indicators.hv import HV

import mfosemo_jax as mf
from mfosemo_jax.plotting._page.record import describe


@pytest.fixture(scope="module")
def result():
    return known_model(3, 80)


@pytest.fixture(scope="module")
def record(result):
    return describe(result)


def true_values(record, x):
    pairs = zip(record["inputs"], x, strict=True)
    return truth({kind["name"]: [kind["labels"][at] if kind["labels"] else at] for kind, at in pairs}, 3)[0]


def feasible_at_top(trials):
    return {t.id: t.y[:3] for t in trials if t.status == "complete" and t.id % 4 == 0 and t.id != 4 and t.y[3] <= 280}


def test_each_evaluation_is_shown_once_as_its_kind(result, record):
    good, expected = feasible_at_top(result.trials), {4: "suspect"}
    for trial in result.trials:
        if trial.id in good:
            expected[trial.id] = "dominated" if any((y < trial.y[:3]).all() for y in good.values()) else "measured"
        elif trial.status == "complete" and trial.id != 4:
            expected[trial.id] = "cheap" if trial.id % 4 else "infeasible"
    shown = [(trial, design["kind"]) for design in record["designs"] for trial in design["trials"]]
    assert sorted(shown) == sorted(expected.items()) and len(set(expected.values())) == 5


def test_designs_keep_their_inputs_beside_their_values(record):
    fronts = [design for design in record["designs"] if design["kind"] in ("measured", "predicted")]
    for design in fronts:
        np.testing.assert_allclose(design["y"], true_values(record, design["x"]))
    predicted = [design for design in fronts if design["kind"] == "predicted"]
    np.testing.assert_allclose(predicted[7]["upper"], np.multiply(predicted[7]["y"], 1 + WIDTH))
    assert len({design["x"] for design in predicted}) == 200


def test_effects_move_one_input_of_the_picked_design(result, record):
    balanced = record["effects"][0]
    start = record["designs"][balanced["design"]]
    assert start["trials"] == result.pick().trials and record["picked"] == balanced["design"]
    for effect in record["effects"]:
        x = record["designs"][effect["design"]]["x"]
        for curve in effect["curves"]:
            moved = [[*x[: curve["input"]], value, *x[curve["input"] + 1 :]] for value in curve["x"]]
            np.testing.assert_allclose(np.transpose(curve["median"]), [true_values(record, x)[:3] for x in moved])
    assert [curve["x"] for curve in balanced["curves"] if curve["input"] == 3] == [[0, 1, 2, 3, 4, 5, 6]]
    names = [record["inputs"][curve["input"]]["name"] for curve in balanced["curves"]]
    assert names[0] == "width" and set(names[-2:]) == {"ribs", "material"}  # these two change the radius by a quarter


def test_progress_is_the_measured_hypervolume_at_each_cost(result, record):
    volume = HV(ref_point=result.reference)
    for count in (20, 79):
        cost = sum(trial.cost for trial in result.trials[:count])
        found = record["progress"]["hypervolume"][record["progress"]["cost"].index(cost)]
        assert found == pytest.approx(volume(np.array(list(feasible_at_top(result.trials[:count]).values()))))


def test_sources_failures_and_suspects(record):
    source = record["sources"][0]
    assert (source["fidelity"], source["evaluations"], source["cost"]) == ("coarse", 59, pytest.approx(59))
    assert source["share"] == pytest.approx(59 / 259)
    assert [(row["trial"], row["fidelity"]) for row in record["failures"]] == [(5, "coarse")]
    assert [(row["trial"], row["output"]) for row in record["suspects"]] == [(4, "mass")]


def test_5000_trials_are_all_shown_and_validated():
    record = describe(known_model(2, 5000))
    assert sum(len(design["trials"]) for design in record["designs"]) == 4998
    assert len({row["trial"] for row in record["validation"]}) == 4998
    assert len(record["progress"]["cost"]) <= 41


def test_without_plotly_the_error_says_how_to_get_it(result, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[report\]'"):
        mf.plotting.save_page(result, tmp_path / "page.html")


def test_a_page_replaces_no_other_kind_of_file(result, tmp_path):
    with pytest.raises(ValueError, match=r"must end in \.html"):
        mf.plotting.save_page(result, tmp_path / "study.db")
