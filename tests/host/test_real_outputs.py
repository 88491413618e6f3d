"""Skewed, broken and misleading values, on fixed data. `benchmarks/checks` judges whole runs on such simulators."""

import dataclasses

import jax
import numpy as np
import pytest
from campaign_problems import BOWLS, LINE, bowls, missed, truth, with_evaluate

import mfosemo_jax as mf

pytestmark = pytest.mark.optimised

SEEDS = range(5)


def study_of(path, evaluate, problem=BOWLS, count=60):
    study = mf.Study(path / "study.db", problem)
    for x in np.random.default_rng(0).random((count, 2)):
        study.observe(x, [1] * len(problem.outputs), evaluate(x))
    return study


@pytest.mark.parametrize("value", [np.nan, 1e50])
def test_the_predicted_front_keeps_out_of_a_region_of_failures_or_penalties(tmp_path, value):
    front = study_of(tmp_path, lambda x: bowls(x, [1, 1]) if x[0] < 0.6 else [value, value]).result().front
    assert 0.5 < front.x[:, 0].max() < 0.62 and front.feasibility.min() > 0.94


@pytest.mark.parametrize("value", [np.nan, 50, -50])
def test_a_lone_mishap_on_the_front_leaves_only_a_small_hole_in_it(tmp_path, value):
    study = study_of(tmp_path, lambda x: bowls(x, [1, 1]), count=16)
    study.observe([0.5, 0.5], [1, 1], [value, 0.18 + 0 * value])
    result = study.result()
    assert missed(result.front.x) < 0.02 and result.suspects == (() if np.isnan(value) else ((16, "near"),))


def test_objectives_that_are_left_at_zero_where_a_constraint_is_broken_mislead_nothing(tmp_path):
    problem = dataclasses.replace(BOWLS, constraints=[mf.Constraint("width", [1, 10], upper=0.7)], evaluate=None)
    result = study_of(tmp_path, lambda x: [*bowls(x, [1, 1]) * (x[0] <= 0.7), x[0]], problem).result()
    np.testing.assert_allclose(result.predict(LINE[:160]).mean[:, :2], truth(LINE[:160]), atol=0.01)


def test_values_that_span_decades_stay_above_zero_though_a_cheap_source_is_far_off(tmp_path):
    def decades(x, level):
        return [10 ** (8 * bowls(x, [level, level])[0] - 5), x[0]]

    study = study_of(tmp_path, lambda x: decades(x, 1), count=8)
    for x in np.random.default_rng(1).random((30, 2)):
        study.observe(x, [0, 0], decades(x, 0))
    assert study.result().quantiles(LINE, [0.001])[..., 0].min() > 0


def test_the_summary_leads_with_what_was_measured_or_says_that_the_reference_is_out_of_reach():
    good, far = mf.run(BOWLS, 8), mf.run(with_evaluate(lambda x, f: bowls(x, f) + 10), 8)
    text = good.summary()
    assert text.index("Front measured") < text.index(f"{good.hypervolume:.6g}") < text.index("left to gain")
    assert good.hypervolume == pytest.approx(mf.pareto.hypervolume(truth(good.measured.x), [18, 6]))
    assert far.hypervolume == 0 and "reaches the reference" in far.summary()


def test_a_stopping_rule_ends_a_run():
    result = mf.run(BOWLS, 60, stop=mf.policy.Stall(0.5))
    assert result.status == mf.Status.CONVERGED and 10 <= result.cost < 30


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


def test_a_model_that_predicts_badly_is_reported_and_two_designs_give_no_correlation(tmp_path):
    study, rng = mf.Study(tmp_path / "study.db", BOWLS), np.random.default_rng(0)
    for number, x in enumerate(rng.random((40, 2))):
        study.observe(x, [number > 1] * 2, [rng.random(), bowls(x, [1, 1])[1]])
    result = study.result()
    text, table = result.summary(), result.validate().query("output == 'far' and fidelity == 1")
    assert "predicts 'near' badly" in text and "predicts 'far'" not in text
    assert result.sources.correlation.isna().all() and "too few designs" in text
    assert 0 < np.abs(table.observed - table.predicted).median() < 0.02 and table.trial.tolist() == list(range(2, 40))


def test_a_callback_sees_each_result_and_may_end_the_run():
    seen = []
    result = mf.run(BOWLS, 100, callback=lambda result: seen.append(len(result.trials)) or result.cost > 4)
    assert result.status == mf.Status.STOPPED and seen == list(range(1, len(result.trials) + 1))
    assert result.cost - result.trials[-1].cost <= 4 < result.cost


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


def test_an_extreme_value_is_believed_if_the_cheap_fidelity_sees_it_too(tmp_path):
    def exact(x):
        return (6 * x - 2) ** 2 * np.sin(12 * x - 4)

    def cheap(x):
        return exact(x) / 2 + 10 * (x - 0.5) - 5

    study = mf.Study(tmp_path / "study.db", BOWLS)
    for level, function, xs in ((0, cheap, np.linspace(0, 1, 11)), (1, exact, [0, 0.4, 0.6, 1])):
        for x in xs:
            study.observe([x, 0.5], [level, level], [100 + function(x), x])
    assert study.result().suspects == ()
