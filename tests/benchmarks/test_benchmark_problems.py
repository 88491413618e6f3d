"""The benchmark's formulas and tables, against their sources."""

from pathlib import Path

import numpy as np
import pytest
from moocore import is_nondominated
from pymoo.problems import get_problem
from scipy.integrate import quad

import mfosemo_jax as mf
from benchmarks import problems, scoring, split, store, suites, truth
from benchmarks.problems import tabulate, variants

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def sample(case, count=200):
    return np.random.default_rng(0).random((count, case.inputs))


def cheap_and_true(name):
    case = problems.load(name)
    x = sample(case, 4096) if case.rows is None else case.rows
    return case, case.values(x, case.ladder[0]), case.values(x)


def test_the_welded_beam_is_pymoos():
    case, theirs = problems.load("welded-beam"), get_problem("welded_beam")
    x = sample(case)
    objectives, violations = theirs.evaluate(theirs.xl + x * (theirs.xu - theirs.xl))
    y = case.values(x)
    bounds = [item.lower if item.upper is None else item.upper for item in case.problem.constraints]
    np.testing.assert_allclose(y[:, :2], objectives)
    np.testing.assert_allclose((y[:, 2:] - bounds) / [13600, 30000, 4.875, -6000], violations, atol=1e-9)
    np.testing.assert_array_equal(np.isfinite(case.losses(y)[:, 0]), (violations <= 0).all(axis=1))


def test_the_truss_is_pymoos_and_so_is_its_true_hypervolume():
    case, theirs = problems.load("two-bar-truss"), get_problem("truss2d")
    x, lower = sample(case), np.array([1e-5, 1e-5, 1])
    np.testing.assert_allclose(case.values(x), theirs.evaluate(lower + x * (theirs.xu - lower))[0])
    front = theirs.pareto_front()
    np.testing.assert_allclose(case.problem.reference, front.max(axis=0) + 0.1 * np.ptp(front, axis=0), rtol=0.005)
    stored = store.truths()["two-bar-truss"]["hypervolume"]
    assert scoring.hypervolume(case, front) == pytest.approx(stored, rel=0.002)


@pytest.mark.parametrize(("name", "source"), [("disc-brake", "DiscBrake"), ("vehicle-crash", "VehicleSafety")])
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_the_brake_and_the_vehicle_are_botorchs(name, source):
    theirs = getattr(pytest.importorskip("botorch.test_functions.multi_objective"), source)()
    case, (lower, upper) = problems.load(name), theirs.bounds
    x = sample(case)
    y, designs = case.values(x), lower + lower.new_tensor(x) * (upper - lower)
    np.testing.assert_allclose(y[:, : len(case.problem.objectives)], theirs.evaluate_true(designs))
    if case.problem.constraints:
        slack = [
            item.upper - column if item.lower is None else column - item.lower
            for item, column in zip(case.problem.constraints, y.T[2:], strict=True)
        ]
        np.testing.assert_allclose(np.transpose(slack), theirs.evaluate_slack_true(designs), atol=1e-9)


def test_the_fine_mesh_bends_as_beam_theory_says_and_the_coarse_one_locks():
    designs, values = variants.read_table("cantilever")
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
    simulator, (designs, values) = tabulate.SIMULATORS[name], variants.read_table(name)
    np.testing.assert_allclose(designs, simulator.designs(), rtol=1e-4)
    found = [simulator.run(designs[7], fidelity) for fidelity in simulator.fidelities]
    np.testing.assert_allclose(np.transpose(found), values[:, 7], rtol=1e-4)


def test_the_battery_models_agree_at_low_current_and_not_at_high():
    designs, values = variants.read_table("battery")
    ratio = values[0, :, 1] / values[0, :, 0]
    assert np.nanmedian(ratio[designs[:, -1] < 0.6]) == pytest.approx(1, abs=0.03)
    assert np.nanmedian(ratio[designs[:, -1] > 1.4]) < 0.5


@pytest.mark.parametrize("name", [name for name in suites.SUITES["sources"].problems if name != variants.base(name)])
def test_a_bad_source_is_bad_in_its_own_way_and_leaves_the_truth_alone(name):
    (case, cheap, true), (base, sound, expected) = cheap_and_true(name), cheap_and_true(variants.base(name))
    np.testing.assert_allclose(true, expected)
    assert case.problem.reference == base.problem.reference
    correlations = np.array([np.corrcoef(*pair)[0, 1] for pair in zip(cheap.T, true.T, strict=True)])

    def missed_by_trusting(source):
        return 1 - scoring.hypervolume(case, true[is_nondominated(source)]) / scoring.hypervolume(case, true)

    if name.endswith("useless"):
        assert np.all(np.abs(correlations) < 0.25)
    elif name.endswith("misleading"):
        assert np.all(correlations > 0.85)
        assert missed_by_trusting(cheap) > 3 * missed_by_trusting(sound)
    elif name.endswith("dear"):
        np.testing.assert_allclose(cheap, sound)
        assert case.price([0, 0]) == pytest.approx(0.8)
    else:
        assert len(case.ladder) == 1


@pytest.mark.parametrize("name", ["battery", "cantilever", "forest", "disc-brake", "welded-beam", "zdt3"])
def test_the_stored_truth_is_for_todays_reference(name):
    np.testing.assert_allclose(store.truths()[name]["reference"], problems.load(name).problem.reference)


def test_the_search_for_a_front_finds_branin_currins_published_hypervolume():
    assert truth.find(problems.load("branin-currin"))["hypervolume"] == pytest.approx(59.36, rel=2e-3)


def test_the_split_is_the_one_that_was_fixed_before_any_run():
    sealed = split.sealed(split.LCBENCH)
    assert split.sealed(split.SIMULATORS) == ("coating", "converter", "hopper")
    assert len(sealed) == len(split.tuning(split.LCBENCH)) == 17 and "lcbench-168330" not in sealed
    assert sum(int(name.partition("-")[2]) for name in sealed) == 2_712_763
    others = {problem for name, suite in suites.SUITES.items() if "sealed" not in name for problem in suite.problems}
    assert not others & {*sealed, *split.sealed(split.SIMULATORS)}


@pytest.mark.skipif(not (DATA / "lcbench").is_dir(), reason="LCBench is not in ../shared/data")
def test_a_task_that_shares_its_program_has_its_own_values_and_scales():
    case = problems.load("lcbench-168330", DATA)
    own = mf.problems.lcbench(DATA / "lcbench", 168330)
    x = case.from_unit(np.array([[0.5, 1 / 3, 0, 1, 0.99, 0.25, 0.5]]))
    np.testing.assert_allclose(x, [[(16 * 512) ** 0.5, 1e-3, 0.1, 0.1, 5, 128, 0.5]])
    np.testing.assert_allclose(case.from_unit(case.to_unit(x)), x)
    design = dict(zip(own.space.names, x[0], strict=True))
    np.testing.assert_allclose(case.values(x, case.ladder[2])[0], own.evaluate(design, [7, 7]), rtol=1e-3)
    assert case.problem.reference == own.reference and np.isnan(own.evaluate(design, [7, 7], args=1)).all()


@pytest.mark.parametrize("name", ["branin-currin-constrained", "cantilever"])
def test_a_case_without_its_cheap_fidelities_gives_the_same_truth_at_its_only_level(name):
    case = problems.load(name)
    alone, x = variants.top_only(case), sample(case, 5) if case.rows is None else case.rows[:5]
    assert alone.ladder.tolist() == [[0] * len(case.problem.outputs)]
    assert alone.problem.full_cost == case.problem.full_cost
    np.testing.assert_allclose(alone.values(x), case.values(x), rtol=1e-6)
