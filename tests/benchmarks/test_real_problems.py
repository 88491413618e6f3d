"""The problems of the real suite, against their sources."""

import numpy as np
import pytest
from moocore import is_nondominated
from pymoo.problems import get_problem
from scipy.integrate import quad

from benchmarks.real import problems, suite, tabulate
from benchmarks.real.results import Results
from benchmarks.regret import scorer
from benchmarks.regret.trajectory import evaluate


def sample(problem, count=200):
    return np.random.default_rng(0).random((count, len(problem.space.names)))


def cheap_and_true(name):
    problem = problems.load(name)
    x = problem.space.rows if hasattr(problem.space, "rows") else sample(problem, 4096)
    return problem, evaluate(problem, x, np.zeros(len(problem.outputs))), evaluate(problem, x)


def test_the_welded_beam_is_pymoos():
    problem, theirs = problems.load("welded-beam"), get_problem("welded_beam")
    x = sample(problem)
    objectives, violations = theirs.evaluate(theirs.xl + x * (theirs.xu - theirs.xl))
    y = evaluate(problem, x)
    bounds = [item.lower if item.upper is None else item.upper for item in problem.constraints]
    np.testing.assert_allclose(y[:, :2], objectives)
    np.testing.assert_allclose((y[:, 2:] - bounds) / [13600, 30000, 4.875, -6000], violations, atol=1e-9)
    np.testing.assert_array_equal(np.isfinite(scorer.losses(problem, y)[:, 0]), (violations <= 0).all(axis=1))


def test_the_truss_is_pymoos_and_so_is_its_true_hypervolume():
    problem, theirs = problems.load("two-bar-truss"), get_problem("truss2d")
    x, lower = sample(problem), np.array([1e-5, 1e-5, 1])
    np.testing.assert_allclose(evaluate(problem, x), theirs.evaluate(lower + x * (theirs.xu - lower))[0])
    front = theirs.pareto_front()
    np.testing.assert_allclose(problem.reference, front.max(axis=0) + 0.1 * np.ptp(front, axis=0), rtol=0.005)
    stored = Results().truth["two-bar-truss"]["hypervolume"]
    assert scorer.hypervolume(problem, front) == pytest.approx(stored, rel=0.002)


@pytest.mark.parametrize(("name", "source"), [("disc-brake", "DiscBrake"), ("vehicle-crash", "VehicleSafety")])
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_the_brake_and_the_vehicle_are_botorchs(name, source):
    theirs = getattr(pytest.importorskip("botorch.test_functions.multi_objective"), source)()
    problem, (lower, upper) = problems.load(name), theirs.bounds
    x = sample(problem)
    y, designs = evaluate(problem, x), lower + lower.new_tensor(x) * (upper - lower)
    np.testing.assert_allclose(y[:, : len(problem.objectives)], theirs.evaluate_true(designs))
    if problem.constraints:
        slack = [
            item.upper - column if item.lower is None else column - item.lower
            for item, column in zip(problem.constraints, y.T[2:], strict=True)
        ]
        np.testing.assert_allclose(np.transpose(slack), theirs.evaluate_slack_true(designs), atol=1e-9)


def test_the_fine_mesh_bends_as_beam_theory_says_and_the_coarse_one_locks():
    designs, values = problems.read_table("cantilever")
    slender = np.ptp(designs, axis=1).argmin()

    def curvature_moment(x):
        height = np.interp(x, np.linspace(0, 600, 5), designs[slender])
        return 1000 * (600 - x) ** 2 / (210e3 * 10 * height**3 / 12)

    coarse, fine = values[1, slender]
    assert fine == pytest.approx(quad(curvature_moment, 0, 600, points=[150, 300, 450])[0], rel=0.03)
    assert coarse < 0.8 * fine


@pytest.mark.parametrize(("name", "package"), [("cantilever", "skfem"), ("forest", "sklearn")])
def test_a_table_holds_what_its_simulator_gives(name, package):
    pytest.importorskip(package)
    simulator, (designs, values) = tabulate.SIMULATORS[name], problems.read_table(name)
    np.testing.assert_allclose(designs, simulator.designs(), rtol=1e-4)
    found = [simulator.run(designs[7], fidelity) for fidelity in simulator.fidelities]
    np.testing.assert_allclose(np.transpose(found), values[:, 7], rtol=1e-4)


def test_the_battery_models_agree_at_low_current_and_not_at_high():
    designs, values = problems.read_table("battery")
    ratio = values[0, :, 1] / values[0, :, 0]
    assert np.nanmedian(ratio[designs[:, -1] < 0.6]) == pytest.approx(1, abs=0.03)
    assert np.nanmedian(ratio[designs[:, -1] > 1.4]) < 0.5


@pytest.mark.parametrize("name", suite.BAD_SOURCES)
def test_a_bad_source_is_bad_in_its_own_way_and_leaves_the_truth_alone(name):
    (problem, cheap, truth), (base, sound, expected) = cheap_and_true(name), cheap_and_true(suite.base(name))
    np.testing.assert_allclose(truth, expected)
    assert problem.reference == base.reference
    correlations = np.array([np.corrcoef(*pair)[0, 1] for pair in zip(cheap.T, truth.T, strict=True)])

    def missed_by_trusting(source):
        return 1 - scorer.hypervolume(problem, truth[is_nondominated(source)]) / scorer.hypervolume(problem, truth)

    if name.endswith("useless"):
        assert np.all(np.abs(correlations) < 0.25)
    elif name.endswith("misleading"):
        assert np.all(correlations > 0.85)
        assert missed_by_trusting(cheap) > 3 * missed_by_trusting(sound)
    else:
        np.testing.assert_allclose(cheap, sound)
        assert problem.cost([0, 0]) == pytest.approx(0.8 * problem.full_cost)


@pytest.mark.parametrize("name", [name for name in suite.SOUND if name not in suite.MEASURED_TABLES])
def test_the_stored_truth_is_for_todays_reference(name):
    np.testing.assert_allclose(Results().truth[name]["reference"], problems.load(name).reference)
