"""Earlier studies and tables as hints. Runs have one hint and the bowls' shape, and so share their programs."""

import dataclasses
import shutil

import numpy as np
import pandas as pd
import pytest
from campaign_problems import BOWLS, MIXED, bowls
from scipy import stats

import mfosemo_jax as mf
from mfosemo_jax._study import hints as stored
from mfosemo_jax.cli import main

pytestmark = pytest.mark.optimised

NAMES = list(BOWLS.space.names)
PROBLEM = dataclasses.replace(BOWLS, reference=[0.8, 0.8])
LINE = np.linspace(0.2, 0.8, 200)[:, None] * np.ones(2)


def truth(xs):
    return np.array([bowls(x, [1, 1]) for x in xs])


def table(change=lambda y: 3 * y + 7, lower=-0.5, upper=1.5):
    """Of a like problem with wider bounds and other units."""
    x = np.random.default_rng(0).uniform(lower, upper, (60, 2))
    return pd.DataFrame(np.hstack([x, change(truth(x + 0.03))]), columns=[*NAMES, "near", "far"])


def missed(result):
    return 1 - result.hypervolume / mf.pareto.hypervolume(truth(LINE), [0.8, 0.8])


def test_a_hint_guides_the_first_measurement_and_is_never_a_trial_a_cost_or_on_a_front():
    for result in (mf.run(PROBLEM, 3.1, seed, hints=[table()]) for seed in range(2)):
        assert np.abs(result.measured.x - 0.5).max() < 0.2
        assert len(result.trials) <= 11 and result.cost == pytest.approx(3, abs=0.11)
        np.testing.assert_allclose(result.measured.mean, truth(result.measured.x))


def test_a_hint_sharpens_the_model_of_a_few_values_and_a_shuffled_one_leaves_it_alone(tmp_path):
    def waves(x):  # five values fix a bowl without any hint
        return np.column_stack([np.sin(5 * x[:, 0]) + x[:, 1] * np.cos(3 * x[:, 0]), np.cos(x @ [4, 3])])

    def error(seed, name, *hints):
        study = mf.Study(tmp_path / f"{seed}-{name}.db", PROBLEM, hints=list(hints))
        x = np.random.default_rng(seed).random((105, 2))
        for design, y in zip(x[:5], waves(x[:5]), strict=True):
            study.observe(design, [1, 1], y)
        return np.abs(study.result().predict(x[5:]).mean - waves(x[5:])).mean()

    x = (rng := np.random.default_rng(9)).random((60, 2))
    y = 3 * waves(x + 0.03) + 7
    sound, shuffled = (pd.DataFrame(np.c_[x, own], columns=[*NAMES, "near", "far"]) for own in (y, rng.permutation(y)))
    errors = np.array(
        [[error(at, "none"), error(at, "sound", sound), error(at, "shuffled", shuffled)] for at in range(3)]
    )
    ratios = np.median(errors / errors[:, :1], axis=0)
    assert ratios[1] < 0.9 and ratios[2] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_hint_is_believed_as_far_as_it_correlates_with_the_truth_even_in_reverse(sign):
    results = [mf.run(PROBLEM, 20, seed, hints=[table(lambda y: sign * y)]) for seed in range(3)]
    assert np.median(list(map(missed, results))) < 0.15
    found, trials = results[0].hints, [trial for trial in results[0].trials if trial.fidelity[0] == 1]
    x = np.array([trial.x for trial in trials])
    expected = stats.kendalltau(sign * truth(x + 0.03)[:, 0], truth(x)[:, 0]).statistic
    assert found.output.tolist() == ["near", "far"] and found.belief.between(0.7, 1).all()
    assert found.compared[0] == len(trials) and found.agreement[0] == pytest.approx(expected, abs=0.15)
    assert f"table 1, for near: believed {found.belief[0]:.0%}" in results[0].summary()


def test_a_study_keeps_its_own_copy_of_a_study_that_lacks_an_input_and_an_output(tmp_path):
    like = mf.Problem(mf.Space(**{NAMES[0]: mf.Real(0, 2), "other": mf.Integer(0, 3)}), [mf.Objective("near", [1, 5])])
    old = mf.Study(tmp_path / "old.db", like)
    for number, x in enumerate(np.linspace(0, 2, 21)):
        old.observe({NAMES[0]: x, "other": number % 4}, [number % 2], [(x - 0.3) ** 2 + 9 * (number % 2)])
    content, path = old.path.read_bytes(), tmp_path / "new.db"
    assert mf.Study(path, PROBLEM, hints=[old.path]).ask().id == 0 and old.path.read_bytes() == content
    old.path.unlink()
    for hints in (None, [old.path]):
        assert mf.Study(path, hints=hints).result().hints[["hint", "output"]].to_numpy().tolist() == [
            ["old.db", "near"]
        ]
    assert mf.Study(path, hints=[]).result().hints.empty


def test_a_table_may_have_other_choices_and_lack_inputs(tmp_path):
    (file := tmp_path / "old.csv").write_text("Kind;depth;wall time\nplain;9000;1,5\noak;3;2,5\n")
    (hint,) = stored.read([file], MIXED, None, None)
    assert hint.x == {"depth": ["9000", "3"], "kind": ["plain", "oak"]} and hint.y == {"wall time": [1.5, 2.5]}


def test_a_bad_hint_is_named_and_changes_nothing(tmp_path, capsys):
    study = mf.Study(tmp_path / "study.db", PROBLEM, hints=[table()])
    study.observe([0.5, 0.5], [1, 1], [1, 2])
    content, other = study.path.read_bytes(), mf.Study(tmp_path / "other.db", MIXED)
    other.observe({"rate": 0.1, "depth": 1, "kind": "plain"}, [1, 0, 2], [1, 2, 3])
    (tmp_path / "cut.db").write_bytes(content[: len(content) // 2])
    (tmp_path / "link.db").hardlink_to(study.path)
    (tmp_path / "words.csv").write_text(f"{NAMES[0]},near\n0.5,1\nhalf,2\n")
    bad = [
        (other.path, "no input in common"),
        (pd.DataFrame({"width": [1], "near": [2]}), "no input in common"),
        (table().drop(columns=["near", "far"]), "no column for any of the outputs"),
        (tmp_path / "cut.db", "damaged"),
        (tmp_path / "words.csv", "row 3"),
        (tmp_path / "link.db", "the study itself"),
        (study, "the study itself"),
        (mf.Study(tmp_path / "empty.db", PROBLEM), "no values"),
        (tmp_path / "absent.db", "no such file"),
    ]
    for hint, cause in bad:
        with pytest.raises((ValueError, FileNotFoundError), match=f"cannot be a hint.*{cause}"):
            mf.run(PROBLEM, 10, study=study.path, hints=[table(), hint])
    for hints, cause in [("old.db", "must be a list"), ([3], "must be a study"), ([table()] * 17, "limit is 16")]:
        with pytest.raises((TypeError, ValueError), match=cause):
            mf.Study(tmp_path / "new.db", PROBLEM, hints=hints)
    assert main(["ask", str(study.path), "--hint", str(study.path)]) == 2 and "itself" in capsys.readouterr().err
    assert study.path.read_bytes() == content and not (tmp_path / "new.db").exists()


def test_a_problem_file_s_hints_are_kept_and_results_that_are_set_aside_become_one(tmp_path):
    text = 'hints = ["old.csv"]\ncommand = ["echo", "{w}", "1"]\ninputs.w = { lower = 0, upper = 1 }\nobjectives.f = {}'
    (file := tmp_path / "part.toml").write_text(text)
    (tmp_path / "old.csv").write_text("w,f\n0.1,4\n")
    mf.Study(tmp_path / "part.db", file).observe({"w": 0.5}, [0], [7])
    shutil.move(tmp_path / "old.csv", tmp_path / "moved.csv")
    file.write_text(text.replace('"1"', '"2"'))
    study = mf.Study(tmp_path / "part.db", file, old_results="set-aside")
    found = [(hint.name, hint.y) for hint in stored.of(study._log)]
    assert found == [("old.csv", {"f": [4]}), ("set aside by change 1", {"f": [7]})]


def test_a_table_is_read_as_for_an_import_and_one_absurd_cell_spoils_nothing(tmp_path):
    with pytest.warns(UserWarning, match=r"Most values of 'x0'.*another unit"):
        mf.Study(tmp_path / "mm.db", PROBLEM, hints=[table(lower=1000, upper=3000).assign(x1=0.5)])
    (tmp_path / "doubtful.csv").write_text("x0;x1;near\n1,500;2,250;3,375\n")
    with pytest.raises(ValueError, match=r"is ambiguous.*import it into a study of its own"):
        mf.Study(tmp_path / "doubtful.db", PROBLEM, hints=[tmp_path / "doubtful.csv"])
    (absurd := table()).loc[3, "x0"] = 9.9e37
    result = mf.run(PROBLEM, 3.1, hints=[absurd])
    assert mf.policy.Reason.FALLBACK not in [trial.reason for trial in result.trials]
    assert np.abs(result.measured.x - 0.5).max() < 0.2
