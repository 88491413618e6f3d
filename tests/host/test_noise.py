"""With noise, what is said of measured designs rests on the model, and the raw values stay in the tables."""

import numpy as np
import pytest
from campaign_problems import BOWLS, bowls
from known_model import known
from scipy import stats

import mfosemo_jax as mf
from mfosemo_jax.cli._choosing import _measured_lines


def formula(xs):
    x = np.asarray(xs)[:, 0]
    return np.column_stack([1 + x, 3 - x + 5 * (x > 0.8), 4 + 2 * x])


def result_of(rows, noise, own=None):
    """Each row is a design and what is added to its first objective and its constraint."""
    objectives, limit = [mf.Objective("f", noise=noise), mf.Objective("g")], mf.Constraint("c", upper=5, noise=noise)
    problem, trials = mf.Problem(mf.Box([0], [1]), objectives, None, [9, 9], constraints=[limit]), []
    for x, luck in rows:
        y = formula([[x]])[0] + [luck, 0, luck]
        trials.append(mf.Trial(len(trials), np.array([x]), np.zeros(3, int), 1.0, "complete", y, noise=own))
    return known(problem, formula, [[0.0]], width=0.05, trials=trials)


ROWS = [(0.1, 0.9), (0.4, 0), (0.6, -0.5), (0.9, -1.5)]


@pytest.mark.parametrize(
    ("noise", "own", "repeats"),
    [("learn", None, []), (0.5, None, []), (None, np.array([0.5, np.nan, 0.5]), []), (None, None, [(0.1, -0.2)])],
    ids=["learned", "declared", "stated with each result", "seen in a repeat"],
)
def test_luck_puts_no_design_on_the_front_and_keeps_none_off_it(noise, own, repeats):
    result = result_of(ROWS + repeats, noise, own)
    front, table, picked = result.measured, result.to_dataframe("measured"), result.pick("g")
    assert front.x.ravel().tolist() == [0.1, 0.4] and np.all(front.std[:, 0] > 0) and not front.std[:, 1].any()
    assert result.hypervolume == pytest.approx(7.9 * 6.1 + 7.6 * 0.3)
    assert table.f.tolist() == [1.1, 1.4] and table.f_observed[0] == pytest.approx(1.45 if repeats else 2)
    assert "g_std" not in table and result.to_dataframe().f[0] == 2 and "the model's estimates" in result.summary()
    assert (picked.measured, picked.y["c"], picked.trials) == (True, 4.8, (1,))
    assert picked.feasibility == table.feasibility[1] == pytest.approx(stats.norm.cdf(0.2 / picked.std["c"]))
    assert "estimated from noisy values" in _measured_lines(picked.y, picked.trials, picked.std)[1]


@pytest.mark.parametrize(("noise", "repeat"), [(None, (0.4, 1e-9)), (0, (0.4, 0.2))])
def test_exact_values_are_not_blurred(noise, repeat):
    result = result_of([*ROWS, repeat], noise)
    assert result.measured.x.ravel().tolist() == [0.9, 0.6] and not result.measured.std.any()
    assert result.pick("f").y["f"] == pytest.approx(0.4) and "f_std" not in result.to_dataframe("measured")


def test_the_stated_hypervolume_of_noisy_values_is_what_their_designs_hold(tmp_path):
    objectives = [mf.Objective(each.name, each.costs, noise="learn") for each in BOWLS.objectives]
    problem, ratios = mf.Problem(BOWLS.space, objectives, None, [0.8, 0.8], coupled=BOWLS.coupled), []
    for seed in range(3):
        study, rng = mf.Study(tmp_path / f"{seed}.db", problem), np.random.default_rng(seed)
        for x in rng.random((50, 2)):
            study.observe(x, [1, 1], bowls(x, [1, 1]) + 0.1 * rng.normal(size=2))
        result = study.result()
        held = mf.pareto.hypervolume([bowls(x, [1, 1]) for x in result.measured.x], [0.8, 0.8])
        ratios.append(np.array([result.hypervolume, mf.pareto.hypervolume(result.history.y, [0.8, 0.8])]) / held)
    stated, raw = np.median(ratios, axis=0)
    assert abs(stated - 1) < 0.1 and raw > 1.2
