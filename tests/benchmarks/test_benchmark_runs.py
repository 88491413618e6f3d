"""The runner, the store and the report, as a user meets them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import mfosemo_jax as mf
from benchmarks import problems, report, runner, store, suites
from benchmarks.__main__ import main
from benchmarks.ledger import Ledger
from benchmarks.methods import ours, plain
from benchmarks.paper import predicted
from benchmarks.problems.case import Case


def test_a_run_is_stored_with_its_commit_and_resumes_after_a_torn_line(tmp_path, capsys):
    command = ["run", "baselines", "--methods", "sobol", "--results", str(tmp_path), "--seeds"]
    main([*command, "1"])
    path = tmp_path / "runs" / "sobol.jsonl"
    path.write_text(path.read_text()[:-20])
    main([*command, "2"])
    printed, records = capsys.readouterr(), store.read(path)
    assert "2 runs to make" in printed.err and "3 runs to make" in printed.err
    assert [(record["evaluations"], record["commit"]) for record in records] == [(20, store.commit())] * 4
    missed = [1 - record["volume"][-1] / (1.1**3 - np.pi / 6) for record in records if record["problem"] == "dtlz2"]
    assert f"| dtlz2 | 20 | **{100 * np.mean(missed):.0f}**" in printed.out

    main(["report", "baselines", "--results", str(tmp_path)])
    assert capsys.readouterr().out.strip() == "Left out: baselines lacks ehvi on branin-currin at cost 10 with seed 0."


@pytest.mark.parametrize(
    ("arguments", "said"),
    [(["nothing"], "no suite 'nothing'"), (["sealed-lcbench"], "--data"), (["momf", "--methods", "typo"], "typo")],
)
def test_a_wrong_command_says_what_to_change(arguments, said, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["run", *arguments, "--results", str(tmp_path)])
    assert said in capsys.readouterr().err


def test_runs_of_another_search_are_named_and_made_again_but_a_rivals_are_not(tmp_path):
    kept, suite = store.Store(tmp_path), suites.Suite(["zdt3"], {"default": 1, "sobol": 1}, [10])
    run = {"problem": "zdt3", "seed": 0, "budget": 10, "score": "measured", "cost": [3], "volume": [0.5]}
    kept.add(run | {"method": "sobol", "anytime": True, "commit": "aaaaaaa", "budget": 50})
    kept.add(run | {"method": "default", "anytime": False, "commit": "bbbbbbb", "search": "older"})
    assert "Out of date: versus small has runs of bbbbbbb," in report.of_suites(kept, {"small": suite})
    assert runner.missing([suite], kept) == [[store.Job("zdt3", "default", 0, 10)]]

    kept.add(run | {"method": "default", "anytime": False, "commit": "ccccccc", "search": store.search()})
    kept.compact()
    assert len(store.read(tmp_path / "runs" / "default.jsonl")) == 1
    assert "Out of date" not in report.of_suites(store.Store(tmp_path), {"small": suite})
    assert not runner.missing([suite], kept) and len(runner.missing([suite], kept, again=True)) == 1
    assert len(runner.missing([suite._replace(costs=[5])], kept)) == 1  # the default's run knew its budget


def test_a_variant_is_known_by_its_code_and_not_by_its_comments(tmp_path):
    path, labels = tmp_path / "mine.py", []
    for text in ("few = mf.Method(samples=2)", "few = mf.Method(samples=3)", "few = mf.Method(samples=3)  # more"):
        path.write_text(f'"""{text}"""\nimport mfosemo_jax as mf\n{text}')
        labels.append(runner.label(f"{path}:few"))
    assert labels[0] != labels[1] == labels[2] and ours.method_of(f"{path}:few").samples == 3
    with pytest.raises(ValueError, match="no Method called 'mf'"):
        ours.method_of(f"{path}:mf")


def test_the_model_of_a_run_knows_only_its_first_evaluations():
    ledger = plain.sobol(problems.load("branin-currin"), 0, 12)
    errors = np.abs(predicted.own_model(mf.Method())(ledger, 8, ledger.x) - ledger.y) / ledger.y.std(axis=0)
    assert errors[:8].max() < 0.03 < errors[8:].max()


def test_one_sweep_gives_each_task_its_own_values_seed_and_budget(monkeypatch):
    def evaluate(x, fidelity, *, args):
        return jnp.stack([x[0] + args, 1 - x[0]]) + 0.1 * (fidelity == 0)

    monkeypatch.setattr(ours, "_WIDTHS", {16: 2, 32: 2})
    objectives = [mf.Objective(name, [1, 10]) for name in "ab"]
    problem = mf.Problem(mf.Box([0], [1]), objectives, evaluate, [2, 2])
    cases = [Case(dataclasses.replace(problem, reference=[2 + shift, 2]), args=shift) for shift in (0.0, 5.0)]
    jobs = [(cases[0], 0, 3), (cases[1], 1, 18), (cases[1], 0, 5)]
    found = dict(ours.sweep(mf.Method.baseline("sobol"), jobs))
    for position, (case, _, budget) in enumerate(jobs):
        ledger = found[position]
        assert ledger.cost == len(np.unique(ledger.x)) == budget
        np.testing.assert_allclose(ledger.y, np.column_stack([ledger.x + case.args, 1 - ledger.x]), atol=1e-6)
    assert np.array_equal(found[0].x, found[2].x[:3]) and not np.array_equal(found[0].x, found[1].x[:3])


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_the_two_stages_split_the_budget_and_start_from_the_cheap_front():
    pytest.importorskip("optuna", reason="Optuna comes with the benchmarks extra")
    from benchmarks.methods import with_optuna

    ledger = with_optuna.two_stage(problems.load("branin-currin"), 0, 2.5)
    assert ledger.fidelity[:, 0].tolist() == [0] * 10 + [1]
    source = ledger.y[:10][(ledger.x[:10] == ledger.x[10]).all(axis=1)]
    assert len(source) == 1 and not (ledger.y[:10] < source).all(axis=1).any()

    known = Ledger(problems.load("branin-currin-constrained"))
    for y in ([0, 0, 70], [0, 0, 60], [5, 5, 0], [1, 8, 0], [4, 4, 0], [9, 1, 0]):  # the constraint's limit is 50
        known.add(np.zeros(2), np.zeros(3, int), np.array(y))
    assert with_optuna.best_designs(known, 5) == [4, 5, 3, 2, 1]


@pytest.mark.filterwarnings("ignore")
def test_botorch_is_told_that_an_exact_function_is_exact():
    pytest.importorskip("botorch", reason="BoTorch comes with the benchmarks extra")
    from benchmarks.methods import with_botorch

    x, y = np.random.default_rng(0).random((2, 12, 1))
    errors = [
        np.abs(with_botorch.fitted(x, y, exact).posterior(with_botorch.torch.tensor(x)).mean.detach().numpy() - y).max()
        for exact in (True, False)
    ]
    assert errors[0] < 0.1 * errors[1]


@pytest.mark.parametrize(
    "page", [page for page in report.PAGES if "<!-- table" in page.read_text()], ids=lambda p: p.name
)
def test_a_page_shows_the_stored_results(page):
    assert page.read_text() == report.filled(page.read_text(), store.Store(), []), "python -m benchmarks report"
