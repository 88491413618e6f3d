"""Evaluations that continue an earlier one. All problems here have the example's shape, and so share its programs."""

import dataclasses
import json
import re
import runpy
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from campaign_problems import ROOT

import mfosemo_jax as mf
from mfosemo_jax.cli import main

SCRIPT = ROOT / "examples" / "resumable_training.py"
EXAMPLE = runpy.run_path(str(SCRIPT))["PROBLEM"]
SIZES, PASSED = [4, 8, 16, 32, 64, 128], mf.policy.Reason.PASSED


def curve(rate, size, epochs, xp=np):
    return xp.stack([(xp.log10(rate) + 2) ** 2 / 8 + 1 / size + 0.5 / epochs, 1.0 * size])


def simulate(x, fidelity, *, earlier):
    passed = {epochs: curve(x["rate"], x["units"], epochs) for epochs in range(1, fidelity[0] + 1)}
    return passed[fidelity[0]], passed


class Nested(mf.policy.Lattice):
    """One design, at each level in turn."""

    def schedule(self, top, inputs):
        return np.zeros(top.max() + 1, int), np.minimum.outer(np.arange(top.max() + 1), top)


def having(evaluate):
    return dataclasses.replace(EXAMPLE, evaluate=evaluate)


def check_accounts(trials, budget):
    """Each trial pays for the epochs that it added, and none is continued twice. Returns the continuations."""
    live = [trial for trial in trials if trial.status != "cancelled"]
    continuing = [trial for trial in live if trial.earlier is not None]
    assert len({trial.earlier for trial in continuing}) == len(continuing)
    for trial in live:
        before = None if trial.earlier is None else trials[trial.earlier]
        epochs = trial.fidelity[0] - (before.fidelity[0] if before else 0)
        assert trial.cost == pytest.approx(0 if trial.reason == PASSED else epochs / 16) and epochs > 0
        assert before is None or (before.x == trial.x and before.status == "complete" and before.reason != PASSED)
    assert budget - 1 < sum(trial.cost for trial in live) <= budget * (1 + 1e-12)
    return continuing


def test_a_run_pays_for_the_epochs_that_it_trains_and_keeps_one_passed_value_for_each_rung(tmp_path):
    trained = []

    def counting(x, fidelity, *, earlier):
        trained.append(fidelity[0] - (earlier.fidelity[0] if earlier else 0))
        return simulate(x, fidelity, earlier=earlier)

    results = [mf.run(having(counting), 6, seed, study=tmp_path / f"{seed}.db") for seed in range(2)]
    assert sum(trained) / 16 == pytest.approx(sum(result.cost for result in results))
    assert [trial for result in results for trial in check_accounts(result.trials, 6)]
    free = [trial for trial in results[0].trials if trial.reason == PASSED]
    assert free and {trial.fidelity[0] for trial in free} <= set(EXAMPLE.objectives[0].fidelity_range.rungs[:-1])
    for trial in free:
        np.testing.assert_array_equal(trial.y, curve(trial.x["rate"], trial.x["units"], trial.fidelity[0]))
    stored = mf.Study(tmp_path / "0.db")
    assert stored.to_dataframe().earlier.tolist() == [trial.earlier for trial in results[0].trials]
    stored.to_csv(tmp_path / "trials.csv")
    assert not stored.import_table(tmp_path / "trials.csv")


def test_workers_never_continue_one_trial_at_once():
    running, lock, clashes = set(), threading.Lock(), []

    def evaluate(x, fidelity, *, earlier):
        with lock:
            clashes.append(earlier is not None and earlier.id in running)
            running.add(earlier and earlier.id)
        return simulate(x, fidelity, earlier=earlier)

    with ThreadPoolExecutor(3) as pool:
        assert check_accounts(mf.run(having(evaluate), 4, executor=pool).trials, 4) and not any(clashes)


def test_without_its_checkpoint_a_design_runs_from_the_start_at_the_full_price(caplog):
    def forgetful(x, fidelity, *, earlier):
        if earlier is not None:
            raise FileNotFoundError("model.ckpt")
        return simulate(x, fidelity, earlier=None)[0]

    trials = mf.run(having(forgetful), 4).trials
    lost = [trial for trial in trials if trial.status == "cancelled"]
    assert not check_accounts(trials, 4) and len({trial.earlier for trial in lost}) == len(lost) > 0
    again = trials[lost[0].id + 1]
    assert (again.x, again.fidelity[0], again.status) == (lost[0].x, lost[0].fidelity[0], "complete")
    assert "model.ckpt" in caplog.text and "failed" not in {trial.status for trial in trials}


def test_ask_and_tell_charge_a_stop_on_the_way_and_refuse_a_lower_fidelity(tmp_path):
    study = mf.Study(tmp_path / "study.db", having(None), method=mf.Method(design=Nested()))
    while (trial := study.ask()).earlier is None:
        study.tell(trial.id, [1, 2], fidelity=[3, 3] if trial.id == 0 else None)
    assert (trial.earlier, trial.fidelity[0], trial.cost) == (0, 16, pytest.approx(13 / 16))
    study.cancel(trial.id)
    trial = study.ask()
    assert trial.earlier == 0
    for wrong, cause in [({"fidelity": [2, 2]}, "lower 2"), ({"passed": {40: [1, 2]}}, "from 1 to 16")]:
        with pytest.raises(ValueError, match=cause):
            study.tell(trial.id, [1, 2], **wrong)
    assert study.trials[-1].status == "pending"
    assert study.tell(trial.id, [1, 2], fidelity=[12, 12]).cost == pytest.approx(9 / 16)
    with pytest.raises(ValueError, match="lower 1"):
        study.amend(trial.id, fidelity=[1, 1])


def test_the_compiled_step_resumes_under_vmap():
    def evaluate(x, fidelity, *, earlier):
        size, start = jnp.array(SIZES)[x["units"]], 0 if earlier is None else earlier.fidelity[0]
        passed = {epochs: curve(x["rate"], size, epochs, jnp) for epochs in (1, 2, 3, 6)}
        return curve(x["rate"], size, fidelity[0], jnp).at[1].add(start / 1024), passed

    for result in mf.sweep(having(evaluate), 3, 2):
        assert check_accounts(result.trials, 3) and any(trial.reason == PASSED for trial in result.trials)
        for trial in result.trials:  # the simulator was told where to go on from
            start = 0 if trial.earlier is None else result.trials[trial.earlier].fidelity[0]
            expected = curve(trial.x["rate"], trial.x["units"], trial.fidelity[0]) + np.array([0, start / 1024])
            np.testing.assert_allclose(trial.y, expected, rtol=1e-5)


def test_the_pure_functions_charge_the_difference_and_a_cancelled_continuation_frees_its_checkpoint():
    objectives = [mf.Objective("loss", [1, 4, 10], resumable=True), mf.Objective("size", [2])]
    problem = mf.Problem(mf.Box([0], [1]), objectives, normalize_costs=False)
    small = {
        "model": mf.models.GP(mf.models.Additive(), steps=1),
        "screen": None,
        "warp": mf.models.BoxCox(learned=False),
    }
    opt = mf.optimizer(problem, capacity=8, method=mf.Method(design=Nested(), policy=(), **small))
    state, first = opt.ask(opt.init(key := jax.random.key(0)), key)
    state, second = opt.ask(opt.tell(state, first, [1, 1]), key)
    assert (first.cost, opt.earlier(state, first), second.cost, opt.earlier(state, second)) == (3, -1, 5, 0)
    state, second = opt.ask(opt.cancel(state, second), key)
    state, third = opt.ask(opt.tell(state, second, [1, 1]), key)
    assert (second.cost, third.cost, opt.earlier(state, third)) == (5, 8, second.id)
    with pytest.raises(ValueError, match="lower 0"):
        opt.tell(state, third, [1, 1], fidelity=[0, 0])
    assert opt.history(opt.tell(state, third, [1, 1], fidelity=[2, 0])).cost[:3].tolist() == [3, 5, 8]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mf.Objective("loss", resumable=True), "one fidelity"),
        (lambda: dataclasses.replace(EXAMPLE, coupled=False, decoupled=True), "cannot be resumable"),
        (lambda: mf.run(having(lambda x, fidelity: [1, 2]), 5), "unexpected keyword argument 'earlier'"),
    ],
)
def test_mistakes_are_named(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()


def test_values_below_a_level_that_costs_a_seventh_of_the_top_are_not_kept():
    def evaluate(x, fidelity, *, earlier):
        return x / fidelity, {epochs: x / epochs for epochs in (1, 3, 9)}

    epochs, sobol = mf.FidelityRange(1, 27, costs=(1, 27), log=True, integer=True), mf.Method.baseline("sobol")
    problem = mf.Problem(mf.Box([0], [1]), [mf.Objective("loss", epochs, resumable=True)], evaluate)
    for result in (mf.run(problem, 1, method=sobol), *mf.sweep(problem, 1, 1, method=sobol)):
        assert [trial.fidelity[0] for trial in result.trials] == [27, 3, 9]


PROGRAM = """
[ -z "$3" ] && from=0 || from=$(cat "$3/epochs") || exit 66
echo $2 > epochs
echo '{"6": {"loss": 0.75}}' > passed.json
echo "loss = $1"; echo "size = $from"
"""
FILE = """
command = ["sh", "{file_folder}/train.sh", "{rate}", "{fidelity}", "{earlier_folder}", "{units}"]
directory = "{trial_folder}"
normalize_costs = true
fidelities = { lower = 1, upper = 16, costs = [1, 16], log = true, integer = true, resumable = true }
inputs.rate = { lower = 1e-4, upper = 0.3, log = true }
inputs.units = { values = [4, 8, 16, 32, 64, 128], ordered = true }
objectives = { loss = { reference = 1 }, size = { reference = 150 } }
"""


NESTED = mf.Method(design=Nested(), thrifty=False)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "train.sh").write_text(PROGRAM)
    (tmp_path / "train.toml").write_text(FILE)
    return tmp_path / "train.toml"


@pytest.mark.parametrize("study", ["train.db", None])
def test_a_program_gets_the_earlier_folder_and_a_lost_study_is_rebuilt_at_the_same_cost(file, study):
    trials = mf.run(file, 1.07, study=study and file.with_name(study), method=NESTED).trials
    (last,) = check_accounts(trials, 1.07)
    assert last.y[1] == 1 and trials[last.id + 1].y[0] == 0.75 and trials[last.id + 1].fidelity[0] == 6
    if study:
        file.with_name(study).unlink()
        assert main(["reread", str(file)]) == 0
        rebuilt = mf.Study(file.with_name(study)).trials[last.id]
        assert (rebuilt.earlier, rebuilt.cost) == (last.earlier, last.cost)


@pytest.mark.parametrize("lost", ["0", "0/epochs"])
def test_a_program_whose_folder_or_checkpoint_is_gone_starts_afresh(file, lost):
    def lose(result):
        if len(result.trials) == 1:
            path = file.with_name("train-trials") / lost
            shutil.rmtree(path) if path.is_dir() else path.unlink()

    trials = mf.run(file, 1.07, study=file.with_suffix(".db"), callback=lose, method=NESTED).trials
    assert [(trial.status, trial.cost) for trial in trials[1:3]] == [("cancelled", 0), ("complete", 1)]
    assert trials[2].y[1] == 0


def test_what_went_on_from_a_result_that_is_set_aside_goes_with_it(file):
    levels = "{ resumable = true, short = { cost = 1, n = 1 }, long = { cost = 16, n = 16 } }"
    text = re.sub("fidelities = .*", f"fidelities = {levels}", FILE).replace("{fidelity}", "{n}")
    file.write_text(text)
    study = mf.Study(file.with_suffix(".db"), file, method=NESTED)
    assert [study.tell(study.ask().id, [1, 2]).earlier for _ in range(2)][-1] == 0
    file.write_text(text.replace("n = 1 ", "n = 2 "))
    assert {trial.status for trial in mf.Study(study.path, file, old_results="set-aside").trials} == {"cancelled"}


def test_a_queue_s_folder_continues_the_earlier_one(file, capsys):
    file.write_text(
        FILE.replace("lower = 1e-4, upper = 0.3, log = true", "values = [0.1]").replace(", 16, 32, 64, 128", "")
    )
    asked = {"earlier": None}
    while asked["earlier"] is None:  # of two designs, one must soon go on
        assert main(["ask", str(file), "--folders"]) == 0
        asked = json.loads(capsys.readouterr().out.splitlines()[-1])
        subprocess.run(["sh", f"{asked['folder']}/trial.sh"], check=True)
        assert main(["tell", str(file), str(asked["id"]), "--folder"]) == 0
    trials = mf.Study(file.with_suffix(".db")).trials
    assert trials[asked["id"]].y[1] == trials[asked["earlier"]].fidelity[0] > 0


KILLED = """
import os, runpy, signal, sys
from sklearn.neural_network import MLPClassifier as Network
def dying(*_, **__):
    os.kill(os.getpid(), signal.SIGKILL)
Network.__setstate__ = dying  # as the first continuation loads its checkpoint
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


def test_the_example_survives_a_kill_between_two_stages_without_paying_twice(tmp_path, monkeypatch):
    from sklearn.neural_network import MLPClassifier

    arguments = ["--budget", "4", "--folder", str(tmp_path)]
    assert subprocess.run([sys.executable, "-c", KILLED, SCRIPT, *arguments], check=False).returncode == -9
    before = mf.Study(tmp_path / "study.db")
    (waiting,), paid, epochs, fit = before.pending, before.cost, [], MLPClassifier.partial_fit
    monkeypatch.setattr(MLPClassifier, "partial_fit", lambda *given, **named: epochs.append(fit(*given, **named)))
    monkeypatch.setattr(sys, "argv", ["", *arguments])
    result = runpy.run_path(str(SCRIPT), run_name="__main__")["result"]
    assert waiting.earlier is not None and waiting.id in [trial.id for trial in check_accounts(result.trials, 4)]
    assert len(epochs) / 16 == pytest.approx(result.cost - paid) and result.measured.mean[:, 0].min() < 1
