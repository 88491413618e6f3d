"""An objective with a target, against a control whose plain objective is the distance from it."""

import numpy as np
import pytest
from known_model import aimed_and_control
from matplotlib.figure import Figure

import mfosemo_jax as mf
from mfosemo_jax._host import hinting


def test_a_target_ranks_as_its_distance_and_shows_the_raw_value():
    aimed, control = aimed_and_control()
    front, table = aimed.measured, aimed.to_dataframe("measured")
    np.testing.assert_array_equal(front.x["acid"], control.measured.x["acid"])
    np.testing.assert_allclose(abs(table.ph - 7), control.measured.mean[:, 0])
    assert table.ph.min() < 7 < table.ph.max() and aimed.hypervolume == pytest.approx(control.hypervolume)
    for best, limits in ((None, {}), ("ph", {}), ("price", {}), ("ph", {"price": 2})):
        picked = aimed.pick(best, at_most=limits)
        assert picked.trials == control.pick(best, at_most=limits).trials
        assert picked.y["ph"] == aimed.trials[picked.trials[0]].y[0]
    band = aimed.pick("price", at_least={"ph": 6.5}, at_most={"ph": 7.5})
    assert band.trials == control.pick("price", at_most={"ph": 0.5}).trials
    assert aimed.pick("ph", predicted=True).x == control.pick("ph", predicted=True).x
    said = [result.summary(full=True).split("hypervolume:")[1].splitlines()[:2] for result in (aimed, control)]
    assert (
        said[0] == said[1] and aimed._answers["Would more budget help?"] == control._answers["Would more budget help?"]
    )
    assert "reference: 2 from 7, 9" in aimed.summary()
    ys = [np.array([trial.y for trial in result.trials]) for result in (aimed, control)]
    kept = [hinting._thinned(result._engine.setup, y, 8) for result, y in zip((aimed, control), ys, strict=True)]
    np.testing.assert_array_equal(*kept)


def test_plots_score_the_distance_and_draw_the_raw_value():
    aimed, control = aimed_and_control()
    curves = [mf.plotting.regret(each, each.front.mean, Figure().add_subplot()).lines[0] for each in (aimed, control)]
    np.testing.assert_allclose(*(curve.get_xydata() for curve in curves))
    ax = mf.plotting.front(aimed, Figure().add_subplot())
    lines = {line.get_label(): line for line in ax.lines}
    np.testing.assert_array_equal(lines["measured"].get_xydata(), aimed.measured.mean)
    assert ax.get_xlabel() == "ph (target 7)" and lines["target"].get_xdata() == [7, 7]


@pytest.mark.parametrize("side", [1, -1])
def test_relaxing_brings_a_value_nearer_from_either_side_and_never_past_its_target(side):
    aimed, _ = aimed_and_control(side)
    x = {"acid": 2.0, "water": 1.0}  # the ph is 1 from its target, and the price is 2
    assert aimed.bottlenecks(x).set_index("name").gain["water"] == pytest.approx(0.1, abs=0.005)
    assert "bring ph nearer to 7 by about 0.1 (10%)" in aimed.explain(x)
    assert not aimed.bottlenecks(x, at_most={"price": 4}).gain.any()  # the target is then within reach
    assert "may already bring ph nearer to 7 by about 1." in aimed.explain(x, at_most={"price": 4})
    assert "may already lower price by about 2 (50%)" in aimed.explain({"acid": 4.0, "water": 1.0}, "price")


def test_an_inferred_reference_is_a_distance_just_beyond_the_front(tmp_path):
    problem = mf.Problem(mf.Box([0], [1]), [mf.Objective("ph", target=7), mf.Objective("price")])
    study = mf.Study(tmp_path / "s.db", problem)
    for x in np.linspace(0, 1, 11):
        study.observe([x], [0, 0], [10 - 5 * x, x])
    result = study.result()
    assert result.measured.mean[:, 0].tolist() == pytest.approx([7, 7.5, 8, 8.5, 9, 9.5, 10])
    assert 3 < result.reference[0] < 4 and np.ptp(result.front.mean[:, 0]) == pytest.approx(3, abs=0.1)
    distances = abs(result.measured.mean - [7, 0])
    assert result.hypervolume == pytest.approx(mf.pareto.hypervolume(distances, result.reference))
