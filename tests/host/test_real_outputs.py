"""Whole runs on skewed, broken and misleading simulators. All share their compiled programs."""

import dataclasses

import jax
import numpy as np
import pytest
from campaign_problems import BOWLS, bowls, with_evaluate

import mfosemo_jax as mf
from benchmarks import problems as real_problems

pytestmark = pytest.mark.optimised

# A run is chaotic: another CPU rounds differently and takes another path. So quality is judged over seeds.
SEEDS = range(5)
LINE = np.linspace(0.2, 0.8, 200)[:, None] * np.ones(2)


def truth(xs):
    return np.array([bowls(x, [1, 1]) for x in xs])


def missed(xs):
    """Of the bowls' hypervolume up to (0.8, 0.8)."""
    return 1 - mf.pareto.hypervolume(truth(xs), [0.8, 0.8]) / mf.pareto.hypervolume(truth(LINE), [0.8, 0.8])


def glitch(level, size):
    calls = []

    def evaluate(x, fidelity):
        calls.append(fidelity[0])
        return bowls(x, fidelity) + np.array([size if calls[-1] == level and calls.count(level) == 3 else 0, 0])

    return with_evaluate(evaluate)


@pytest.mark.parametrize(("level", "size"), [(0, 1e4), (1, 50), (1, -50)])
def test_one_wrong_value_is_named_and_does_no_harm(level, size):
    results = [mf.run(glitch(level, size), 20, seed) for seed in SEEDS]
    named = [result for result in results if result.suspects]
    assert len(named) >= 4 and np.median([missed(result.front.x) for result in results]) < 0.02
    for result in named:
        wrong = [trial.id for trial in result.trials if abs(trial.y[0]) > 10]
        assert result.suspects == ((wrong[0], "near"),) and f"trial {wrong[0]} (" in result.summary()
        assert np.abs(result.measured.mean).max() < 2
        assert result.validate().query("suspect").trial.tolist() == wrong
    if size > 0:  # a value that looks too good is tried again, so that run takes another path than a crash's
        with pytest.warns(RuntimeWarning, match="failed"):
            crashed = np.median([missed(mf.run(glitch(level, np.nan), 20, seed).front.x) for seed in SEEDS])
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


def test_a_true_narrow_optimum_is_tried_again_and_believed(tmp_path):
    def evaluate(x, fidelity):
        return bowls(x, fidelity) - [8 * np.exp(-np.sum((x - 0.5) ** 2) / 0.02**2), 0]

    study = mf.Study(tmp_path / "study.db", with_evaluate(evaluate))
    for x in [*np.random.default_rng(0).random((12, 2)), np.array([0.5, 0.5])]:
        study.observe(x, [1, 1], evaluate(x, [1, 1]))
        study.observe(x, [0, 0], bowls(x, [0, 0]))
    assert study.result().suspects == ((24, "near"),)
    trial = study.ask()
    assert np.abs(trial.x - 0.5).max() < 0.005 and trial.fidelity.tolist() == [1, 1]
    study.tell(trial.id, evaluate(trial.x, trial.fidelity))
    assert not study.result().suspects and study.result().measured.mean[0, 0] < -7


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


def test_the_pure_functions_keep_the_digits_of_an_offset():
    opt, x = mf.optimizer(BOWLS, capacity=64), np.random.default_rng(0).random((20, 2))
    y = truth(x) * [0.01, 1] + [1e6, 0]  # float32 counts in steps of 0.06 there
    front = opt.recommend(opt.observe(opt.init(jax.random.key(0)), x, [1, 1], y), jax.random.key(0))
    assert missed(np.asarray(front.x[front.valid])) < 0.02


def test_a_results_own_error_weakens_it(tmp_path):
    errors = []
    for noise in (None, [0.5, 0.5]):
        study = mf.Study(tmp_path / f"{noise}.db", BOWLS)
        for x in np.random.default_rng(0).random((15, 2)):
            study.observe(x, [1, 1], bowls(x, [1, 1]))
        study.observe([0.5, 0.5], [1, 1], [0.48, 0.48], noise=noise)
        errors.append(study.result().predict([[0.5, 0.5]]).mean[0, 0] - 0.18)
    assert abs(errors[1]) < 0.03 < 0.1 < errors[0]


def test_recommended_designs_keep_out_of_a_crashing_region():
    problem = with_evaluate(lambda x, fidelity: bowls(x, fidelity) * (np.nan if x[0] > 0.6 else 1))
    with pytest.warns(RuntimeWarning, match="failed"):
        fronts = [mf.run(problem, 20, seed).front for seed in SEEDS]
    each = [(np.mean(front.x[:, 0] > 0.6), front.x[:, 0].max(), front.feasibility.min()) for front in fronts]
    crashing, furthest, feasibility = np.median(each, axis=0)
    assert crashing < 0.05 and furthest > 0.5 and 0.94 < feasibility < 1


def test_a_useless_source_is_given_up_and_the_summary_says_so(tmp_path):
    def useless(x, fidelity):
        return 0.5 + 0.4 * np.sin([17 * x[0] - 9 * x[1], 13 * x[1] + 5 * x[0]])

    def in_use(cheap, seed):
        study = mf.Study(tmp_path / f"{cheap.__name__}{seed}.db", BOWLS)
        for number, x in enumerate(np.random.default_rng(seed).random((40, 2))):
            study.observe(x, [0, 0], cheap(x, [0, 0]))
            if number < 20:
                study.observe(x, [1, 1], bowls(x, [1, 1]))
        result = study.result()
        assert seed > 1 or ("given up" in result.summary()) == (not result.sources.in_use.all())
        return result.sources.in_use

    assert np.mean([in_use(useless, seed) for seed in SEEDS]) < 0.35
    assert np.mean([in_use(bowls, seed) for seed in SEEDS]) > 0.65


def test_a_source_that_is_wrong_on_the_front_alone_does_not_hide_it():
    problem = with_evaluate(real_problems.load("branin-currin-misleading").problem.evaluate)
    volumes = [mf.run(problem, 40, seed).hypervolume for seed in range(3)]
    assert np.median(volumes) > 0.75 * 59.36  # the true front's, as published with BoTorch


def test_a_model_that_predicts_badly_is_reported_and_two_designs_give_no_correlation(tmp_path):
    study, rng = mf.Study(tmp_path / "study.db", BOWLS), np.random.default_rng(0)
    for number, x in enumerate(rng.random((40, 2))):
        study.observe(x, [number > 1] * 2, [rng.random(), bowls(x, [1, 1])[1]])
    result = study.result()
    text, table = result.summary(), result.validate().query("output == 'far' and fidelity == 1")
    assert "predicts 'near' badly" in text and "predicts 'far'" not in text
    assert result.sources.correlation.isna().all() and "too few designs" in text
    assert 0 < np.abs(table.observed - table.predicted).median() < 0.02 and table.trial.tolist() == list(range(2, 40))


def test_a_front_of_one_corner_is_not_bought_again_and_again():
    """The corner and two or three neighbours are, until the model is sure that those are worse. Then it must stop."""
    problem = with_evaluate(lambda x, f: np.array([x[0] + x[1], x[0] + 2 * x[1]]) + 0.2 * (f == 0))
    results = [mf.run(problem, 24, seed) for seed in SEEDS]
    near = [[trial.x.max() < 0.01 for trial in result.trials if trial.fidelity.all()] for result in results]
    assert np.median([result.measured.mean.min() for result in results]) < 0.01
    assert np.median([sum(own[-4:]) for own in near]) == 0


def test_the_summary_leads_with_what_was_measured_or_says_that_the_reference_is_out_of_reach():
    good, far = mf.run(BOWLS, 16), [mf.run(with_evaluate(lambda x, f: bowls(x, f) + 10), 16, seed) for seed in range(3)]
    text = good.summary()
    assert text.index("Front measured") < text.index(f"{good.hypervolume:.6g}") < text.index("left to gain")
    assert good.hypervolume == pytest.approx(mf.pareto.hypervolume(truth(good.measured.x), [18, 6]))
    assert far[0].hypervolume == 0 and "reaches the reference" in far[0].summary()
    assert np.median([missed(result.front.x) for result in far]) < 0.03


def test_a_callback_sees_each_result_and_may_end_the_run():
    seen = []
    result = mf.run(BOWLS, 100, callback=lambda result: seen.append(len(result.trials)) or result.cost > 4)
    assert result.status == mf.Status.STOPPED and seen == list(range(1, len(result.trials) + 1))
    assert result.cost - result.trials[-1].cost <= 4 < result.cost


def test_a_stopping_rule_ends_the_run_once_little_is_left():
    scaled = with_evaluate(lambda x, fidelity: bowls(x, fidelity) * [18 / 0.8, 6 / 0.8])
    results = [mf.run(scaled, 200, seed, stop=mf.policy.Stall(0.05)) for seed in range(3)]
    assert all(result.status == mf.Status.CONVERGED for result in results)
    assert np.median([result.cost for result in results]) < 60
    assert np.median([missed(result.measured.x) for result in results]) < 0.05


def test_the_aim_and_confirm_may_change_when_a_study_is_resumed(tmp_path):
    path = tmp_path / "study.db"
    assert mf.Study(path, BOWLS, aim="predicted", confirm=0.2).options["aim"] == "predicted"
    resumed, fresh = mf.run(BOWLS, 16, study=path, aim="measured", confirm=0), mf.run(BOWLS, 16)
    assert [trial.x.tolist() for trial in resumed.trials] == [trial.x.tolist() for trial in fresh.trials]
    assert (mf.Study(path).options["aim"], mf.Study(path).options["confirm"]) == ("measured", 0)
    with pytest.raises(ValueError, match="Unknown aim"):
        mf.Study(path, aim="both")


def test_a_study_keeps_its_method(tmp_path):
    path, method = tmp_path / "ours.db", dataclasses.replace(mf.Method.paper("tg"), policy=mf.policy.Confirm(0.2))
    mf.Study(path, BOWLS, method=method)
    assert mf.Study(path).result().optimizer.method == method
    with pytest.raises(ValueError, match=r"another method: method.fields.samples is 10 in the study and 3 here"):
        mf.Study(path, method=dataclasses.replace(method, samples=3))
    with pytest.raises(ValueError, match="began with a method="):
        mf.Study(path, aim="measured")

    def lazy(progress, weights):
        return weights

    mf.Study(tmp_path / "own.db", BOWLS, method=mf.Method(policy=lazy))
    with pytest.raises(ValueError, match="uses your own method, lazy"):
        mf.Study(tmp_path / "own.db").ask()


@pytest.mark.parametrize("cheap_sees_it", [True, False])
def test_an_extreme_value_is_believed_if_the_cheap_fidelity_sees_it_too(tmp_path, cheap_sees_it):
    def exact(x):
        return (6 * x - 2) ** 2 * np.sin(12 * x - 4)

    def cheap(x):
        return exact(x) / 2 + 10 * (x - 0.5) - 5 if cheap_sees_it else exact(min(x, 0.7)) / 2

    study = mf.Study(tmp_path / "study.db", BOWLS)
    for level, function, xs in ((0, cheap, np.linspace(0, 1, 11)), (1, exact, [0, 0.4, 0.6, 1])):
        for x in xs:
            study.observe([x, 0.5], [level, level], [100 + function(x), x])
    result, grid = study.result(), np.linspace(0, 1, 50)
    assert result.suspects == (() if cheap_sees_it else ((14, "near"),))
    if cheap_sees_it:
        assert np.std(result.predict(np.c_[grid, 0 * grid + 0.5]).mean[:, 0] - exact(grid)) < 0.5
