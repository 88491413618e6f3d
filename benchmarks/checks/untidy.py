"""Whole runs on skewed, broken and misleading simulators. A run is chaotic, so each check judges several seeds."""

import numpy as np
import pytest
from campaign_problems import BOWLS, bowls, missed, truth, with_evaluate

import mfosemo_jax as mf
from benchmarks import problems as real_problems

SEEDS = range(5)


def glitch(level, size):
    calls = []

    def evaluate(x, fidelity):
        calls.append(fidelity[0])
        return bowls(x, fidelity) + np.array([size if calls[-1] == level and calls.count(level) == 3 else 0, 0])

    return with_evaluate(evaluate)


@pytest.mark.parametrize(("level", "size"), [(0, 1e4), (1, 50), (1, -50)])
def test_one_wrong_value_is_named_and_does_no_harm(level, size):
    seeds = range(24)  # one run in ten misses over 5% with no wrong value at all, so a median of five is chance
    results = [mf.run(glitch(level, size), 20, seed) for seed in seeds]
    named = [result for result in results if result.suspects]
    assert len(named) >= 0.8 * len(seeds) and np.median([missed(result.front.x) for result in results]) < 0.02
    for result in named:
        wrong = [trial.id for trial in result.trials if abs(trial.y[0]) > 10]
        assert result.suspects == ((wrong[0], "near"),) and f"trial {wrong[0]} (" in result.summary()
        assert np.abs(result.measured.mean).max() < 2
        assert result.validate().query("suspect").trial.tolist() == wrong
    if size > 0:  # a value that looks too good is tried again, so that run takes another path than a crash's
        with pytest.warns(RuntimeWarning, match="failed"):
            crashed = np.median([missed(mf.run(glitch(level, np.nan), 20, seed).front.x) for seed in seeds])
        assert np.median([missed(result.front.x) for result in results]) < crashed + 0.01 < 0.05


def test_a_penalty_counts_as_a_failure():
    def penalised(x):
        return x[..., 1] - x[..., 0] > 0.3

    problem = with_evaluate(lambda x, fidelity: np.where(penalised(x), 1e50, bowls(x, fidelity)))
    results = [mf.run(problem, 16, seed) for seed in SEEDS]
    for result in results:
        assert {trial for trial, _ in result.suspects} == {trial.id for trial in result.trials if penalised(trial.x)}
        assert not penalised(result.measured.x).any()
    assert np.median([penalised(result.front.x).sum() for result in results]) == 0
    assert sum(bool(result.suspects) for result in results) >= 3
    assert np.median([missed(result.front.x) for result in results]) < 0.03


def test_values_that_span_decades_are_predicted_in_proportion_and_above_zero():
    def decades(y):
        return y * [0, 1] + 10 ** (8 * y[..., :1] - 5) * [1, 0]

    problem, xs, each = with_evaluate(lambda x, f: decades(bowls(x, f))), np.random.default_rng(0).random((200, 2)), []
    for seed in range(3):
        result = mf.run(problem, 20, seed)
        expected = decades(truth(result.front.x))[:, 0]
        each.append([np.median(np.abs(np.log10(result.front.mean[:, 0] / expected))), expected.min()])
    error, least = np.median(each, axis=0)
    # The least value is 1e-5. No hypervolume rests on its last doubling, so seeds end anywhere up to 2.4e-5.
    assert error < 0.2 and least < 3e-5
    (low, median, high), found = result.quantiles(xs, [0.001, 0.5, 0.999]), result.predict(xs)
    assert np.all((low[:, 0] > 0) & (low < high).all(axis=1))
    np.testing.assert_allclose(median, found.mean, rtol=1e-3, atol=1e-6)


def test_recommended_designs_keep_out_of_a_crashing_region():
    problem = with_evaluate(lambda x, fidelity: bowls(x, fidelity) * (np.nan if x[0] > 0.6 else 1))
    with pytest.warns(RuntimeWarning, match="failed"):
        fronts = [mf.run(problem, 20, seed).front for seed in SEEDS]
    each = [(np.mean(front.x[:, 0] > 0.6), front.x[:, 0].max(), front.feasibility.min()) for front in fronts]
    crashing, furthest, feasibility = np.median(each, axis=0)
    assert crashing < 0.05 and furthest > 0.5 and 0.94 < feasibility < 1


def test_a_source_that_is_wrong_on_the_front_alone_does_not_hide_it():
    problem = with_evaluate(real_problems.load("branin-currin-misleading").problem.evaluate)
    volumes = [mf.run(problem, 40, seed).hypervolume for seed in range(3)]
    assert np.median(volumes) > 0.75 * 59.36  # the true front's, as published with BoTorch


def test_a_front_of_one_corner_is_not_bought_again_and_again():
    """The corner and two or three neighbours are, until the model is sure that those are worse. Then it must stop."""
    problem = with_evaluate(lambda x, f: np.array([x[0] + x[1], x[0] + 2 * x[1]]) + 0.2 * (f == 0))
    results = [mf.run(problem, 24, seed) for seed in SEEDS]
    near = [[trial.x.max() < 0.01 for trial in result.trials if trial.fidelity.all()] for result in results]
    assert np.median([result.measured.mean.min() for result in results]) < 0.01
    assert np.median([sum(own[-4:]) for own in near]) == 0


def test_the_whole_front_is_found_if_the_reference_is_out_of_reach():
    far = [mf.run(with_evaluate(lambda x, f: bowls(x, f) + 10), 16, seed) for seed in SEEDS]
    assert np.median([missed(result.front.x) for result in far]) < 0.03


def test_a_stopping_rule_ends_the_run_once_little_is_left():
    scaled = with_evaluate(lambda x, fidelity: bowls(x, fidelity) * [18 / 0.8, 6 / 0.8])
    results = [mf.run(scaled, 200, seed, stop=mf.policy.Stall(0.05)) for seed in range(3)]
    assert all(result.status == mf.Status.CONVERGED for result in results)
    assert np.median([result.cost for result in results]) < 60
    assert np.median([missed(result.measured.x) for result in results]) < 0.05


def test_four_costly_values_and_a_halved_tilted_source_fix_forresters_function(tmp_path):
    def exact(x):
        return (6 * x - 2) ** 2 * np.sin(12 * x - 4)

    study, grid = mf.Study(tmp_path / "study.db", BOWLS), np.linspace(0, 1, 50)
    for x in np.linspace(0, 1, 11):
        study.observe([x, 0.5], [0, 0], [100 + exact(x) / 2 + 10 * (x - 0.5) - 5, x])
    for x in (0, 0.4, 0.6, 1):
        study.observe([x, 0.5], [1, 1], [100 + exact(x), x])
    assert np.std(study.result().predict(np.c_[grid, 0 * grid + 0.5]).mean[:, 0] - exact(grid)) < 0.5
