"""What each plot draws, read back from its artists."""

import dataclasses

import matplotlib
import matplotlib.image
import numpy as np
import pytest
from campaign_problems import BOWLS, bowls
from made_up import made_up
from matplotlib import pyplot
from matplotlib.figure import Figure
from pymoo.indicators.hv import HV

import mfosemo_jax as mf
from mfosemo_jax import plotting
from mfosemo_jax._host.engine import Engine
from mfosemo_jax.plotting._curves import simulated

pytestmark = pytest.mark.optimised

matplotlib.use("agg")


@pytest.fixture(scope="module")
def result():
    return mf.run(BOWLS, budget=8, seed=1)


def new_axes(projection=None):
    return Figure().add_subplot(projection=projection)


def drawn(ax, label):
    return [line for line in ax.lines if line.get_label().startswith(label)]


def test_the_front_shows_predictions_with_their_uncertainty_apart_from_measurements():
    ax = new_axes()
    assert plotting.front(made_up([[1, 3], [2, 2], [3, 3]], mean=[[0.5, 3], [2, 1]]), ax) is ax
    assert drawn(ax, "predicted")[0].get_xydata().tolist() == [[0.5, 3], [2, 1]]
    assert drawn(ax, "measured")[0].get_xydata().tolist() == [[1, 3], [2, 2]]
    np.testing.assert_allclose(ax.collections[0].get_widths(), 1.0)  # twice two deviations
    assert ax.get_xlim()[0] <= 0 and ax.get_xlabel() == "f0 (minimise)"


def test_three_objectives_get_three_dimensions_on_a_new_figure():
    ax = plotting.front(made_up([[1, 2, 3], [3, 2, 1]], mean=[[0, 1, 2]], maximize=True))
    pyplot.close(ax.figure)
    assert np.transpose(drawn(ax, "measured")[0].get_data_3d()).tolist() == [[3, 2, 1], [1, 2, 3]]
    assert np.ravel(drawn(ax, "predicted")[0].get_data_3d()).tolist() == [0, 1, 2]
    assert ax.get_zlabel() == "f2 (maximise)"


def test_more_objectives_get_parallel_coordinates_or_a_chosen_pair():
    result = made_up([[1, 30, 5, 7], [3, 10, 6, 7]], mean=[[2, 15, 7, 7]])
    ax = plotting.front(result, new_axes())
    assert [line.get_ydata().tolist() for line in drawn(ax, "measured")] == [[0, 1, 0, 0], [1, 0, 0.5, 0]]
    assert drawn(ax, "predicted")[0].get_ydata().tolist() == [0.5, 0.25, 1, 0]
    assert ax.get_xticklabels()[1].get_text().split() == ["f1", "(minimise)", "10", "to", "30"]
    pair = plotting.front(result, new_axes(), objectives=["f2", "f0"])
    assert drawn(pair, "predicted")[0].get_xydata().tolist() == [[7, 2]]


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_empty_fronts_are_drawn_and_say_so(count):
    result = made_up([[1] * count], [[0] * count], mean=[])
    ax = plotting.front(result, new_axes("3d" if count == 3 else None))
    ax.figure.draw_without_rendering()
    assert [text.get_text().endswith("(none)") for text in ax.get_legend().get_texts()] == [True, False, True]


@pytest.mark.parametrize("count", [2, 3, 4])
def test_names_are_not_formulas(count):
    name = r"$\nonsense{ and $"
    result = made_up([[1] * count], names=[name, *"bcd"[: count - 1]])
    for ax in (
        plotting.front(result, new_axes("3d" if count == 3 else None)),
        plotting.spend(result, new_axes(), output=name),
        plotting.hypervolume(result, new_axes(), label=name),
    ):
        ax.figure.draw_without_rendering()  # raises on a formula that does not parse
        texts = ax.figure.findobj(matplotlib.text.Text)
        assert any(name in text.get_text().replace(r"\$", "$") for text in texts)


@pytest.mark.parametrize("sign", [1, -1])
def test_hypervolume_counts_only_what_was_measured_in_full_by_each_cost(sign):
    ys, levels = sign * np.array([[0, 0], [2, 3], [0, 0], [3, 1]]), [[0, 0], [1, 1], [1, 0], [1, 1]]
    result = made_up(ys, levels, maximize=sign < 0, reference=4 * sign)
    (line,) = plotting.hypervolume(result, new_axes()).lines
    np.testing.assert_allclose(line.get_xydata(), [[0, 0], [0.2, 0], [2.2, 2], [3.3, 2], [5.3, 4]])
    ax = plotting.regret(result, 8, new_axes())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [1, 1, 0.75, 0.75, 0.5])
    assert ax.get_yscale() == "log"


def test_the_cost_to_reach_a_regret_is_where_the_mean_comes_down_to_it():
    runs = [made_up([[3, 3], [2, 2], [0, 0]]), made_up([[3, 3], [3, 3], [2, 2]])]  # volumes 1, 4, 16 and 1, 1, 4
    assert [plotting.cost_to_reach(runs, 16, share).cost[0] for share in (0.95, 0.85, 0.5, 0.3)] == [2, 4, 6, np.inf]
    assert plotting.cost_to_reach(runs, 16, 0.8).loc[0, ["low", "high"]].tolist() == [4, 6]


def test_seeds_give_a_median_and_a_band_of_quartiles():
    ax = plotting.hypervolume([made_up([[4 - volume, 3]]) for volume in (1, 2, 3, 4, 50)], new_axes())
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [2, 3]]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {0, 2, 4}


def test_the_hypervolume_of_many_objectives_is_estimated_closely():
    units = 10.0 ** np.arange(6)
    ys = np.random.default_rng(0).dirichlet(np.ones(6), 20) * units
    ax = plotting.hypervolume(made_up(ys), new_axes(), reference=units)
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(HV(ref_point=units)(ys), rel=0.02)


def test_predicted_curves_end_at_the_result_and_use_only_earlier_trials(result):
    def truth(xs):
        return np.array([bowls(x, [1, 1]) for x in xs])

    volume = HV(ref_point=np.array(BOWLS.reference))
    (line,) = plotting.hypervolume(result, new_axes(), predicted=True, points=2).lines
    np.testing.assert_allclose(line.get_xdata(), [result.cost / 2, result.cost])
    assert line.get_ydata()[0] != line.get_ydata()[1] == pytest.approx(volume(result.front.mean))
    (line,) = plotting.regret(result, 120, new_axes(), truth=truth, points=1).lines
    assert line.get_ydata() == pytest.approx([missed := 1 - volume(truth(result.front.x)) / 120])
    assert plotting.regret_table(result, 120, truth=truth)["mean"][0] == pytest.approx(missed)
    with pytest.raises(TypeError, match="not JAX code, give truth="):
        plotting.regret_table(result, 120, predicted=True)


def test_true_values_come_from_a_resumable_simulator_too():
    def train(x, fidelity, *, earlier):
        return x + fidelity, {0: x}

    objectives = [mf.Objective(name, costs=[1, 3], resumable=True) for name in "ab"]
    truth = simulated(mf.Problem(mf.Box([0, 0], [1, 1]), objectives, train, coupled=True))
    assert truth([[0.25, 0.5]]).tolist() == [[1.25, 1.5]]


def test_spend_stacks_the_fidelities():
    def tops(ax):
        return [layer.get_paths()[0].vertices[:, 1].max() for layer in ax.collections]

    result = made_up([[1, 1]] * 3, [[0, 0], [0, 1], [0, 1]])
    assert tops(plotting.spend(result, new_axes())) == pytest.approx([0.4, 2.4])
    assert tops(plotting.spend(result, new_axes(), output="f1")) == pytest.approx([0.1, 2.1])
    assert tops(plotting.spend([result, made_up([[1, 1]])], new_axes())) == pytest.approx([0.2, 2.2])


def test_levels_are_shown_by_their_names(result):
    objectives = [mf.Objective(objective.name, {"coarse": 1, "fine": 10}) for objective in BOWLS.objectives]
    names = np.array(["coarse", "fine"], object)
    trials = [dataclasses.replace(trial, fidelity=names[trial.fidelity]) for trial in result.trials]
    named = mf.Result(
        Engine(mf.optimizer(dataclasses.replace(BOWLS, objectives=objectives)), 0), trials, None, mf.Status.OK
    )
    assert [text.get_text() for text in plotting.spend(named, new_axes()).get_legend().get_texts()] == [
        "fine",
        "coarse",
    ]
    volumes = [plotting.hypervolume(either, new_axes()).lines[0].get_xydata().tolist() for either in (named, result)]
    assert volumes[0] == volumes[1]
    ax = plotting.fidelity(named, new_axes(), level="coarse")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("coarse, at 10% of the cost", "fine")
    assert sum(len(line.get_xdata()) for line in ax.lines) == len({trial.x.tobytes() for trial in trials})


def test_a_cheap_fidelity_is_drawn_against_the_truth(result):
    ax = plotting.fidelity(result, new_axes(), output="far")
    points = np.concatenate([line.get_xydata() for line in ax.lines])
    for trial in result.trials:
        assert trial.y[1] in points[:, trial.fidelity[1]]
    cheap = [trial for trial in result.trials if trial.y[1] in drawn(ax, "top predicted")[0].get_xdata()]
    expected = result.predict([trial.x for trial in cheap]).mean[:, 1]
    np.testing.assert_allclose(drawn(ax, "top predicted")[0].get_ydata(), expected, atol=1e-4)
    assert ax.get_title() == f"far: learned correlation {result.correlation[1, 0]:.3f}"
    assert "10% of the cost" in ax.get_xlabel()


def test_a_report_writes_every_picture_and_leaves_no_figure_open(result, tmp_path):
    paths = plotting.save_report([result, result], tmp_path / "new" / "report")
    assert [path.stem for path in paths] == ["front", "hypervolume", "spend", "fidelities"]
    assert all(matplotlib.image.imread(path).std() > 0.02 for path in paths)
    assert pyplot.get_fignums() == []


def without_reference(result):
    return mf.Result(
        Engine(mf.optimizer(dataclasses.replace(BOWLS, reference=None)), 0), result.trials, None, mf.Status.OK
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: plotting.front([r]), "one Result"),
        (lambda r: plotting.front(r, "left"), "ax must be"),
        (lambda r: plotting.front(r, new_axes("3d")), "projection='rectilinear'"),
        (lambda r: plotting.front(r, objectives="near"), "list of names"),
        (lambda r: plotting.front(r, objectives=["near", "fra"]), "Unknown objective 'fra'"),
        (lambda r: plotting.front(made_up([[np.nan, np.nan]])), "nothing has been measured"),
        (lambda r: plotting.hypervolume([]), "results must be"),
        (lambda r: plotting.hypervolume([r, made_up([[1, 1]])]), "different objectives"),
        (lambda r: plotting.hypervolume(r, reference=[1]), "one value for each of 2"),
        (lambda r: plotting.regret(r, 0), "best must be positive"),
        (lambda r: plotting.regret(without_reference(r), 1), "give reference="),
        (lambda r: plotting.regret(r, 1, truth=lambda xs: xs[0], points=1), "truth must return a row"),
        (lambda r: plotting.spend(r, output="x0"), "Unknown output 'x0'"),
        (lambda r: plotting.fidelity(r, level=1), "'near' has no cheap fidelity 1"),
        (lambda r: plotting.save_report(r, __file__), "is a file"),
    ],
)
@pytest.mark.optimised(False)
def test_misuse_names_its_cause_and_opens_no_figure(result, call, message):
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        call(result)
    assert pyplot.get_fignums() == []
