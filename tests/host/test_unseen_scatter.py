"""Scatter whose effect the results cannot show gives no yield, until the solver has been run with the input varied."""

import json

import numpy as np
import pandas as pd
import pytest
from known_model import known
from scipy import stats

import mfosemo_jax as mf
from mfosemo_jax.cli import main


def rod(w, h, load):
    return np.transpose([w * h, 10 * load / (w * h**3), 6 * load / (w * h**2)])


def rod_problem(load, costs=(1,), **fields):
    space = mf.Space(w=mf.Real(1, 3, tolerance=0.01), h=mf.Real(1, 5, tolerance=0.01), load=load)
    objectives, stress = (
        [mf.Objective(name, costs) for name in ("mass", "sag")],
        mf.Constraint("stress", costs, None, 15),
    )
    return mf.Problem(space, objectives, None, [99, 99], constraints=[stress], **fields)


def true_yield(x):
    parts = np.random.default_rng(0).normal(list(x.values()), [0.01, 0.01, 2], (200_000, 3))
    return np.mean(rod(*parts.T)[:, 2] <= 15)


SIZES = [[1, 2.06], [1, 2.3], [1, 2.55], [1, 2.9], *(stats.qmc.Halton(2, seed=0).random(20) * [2, 4] + 1).tolist()]
ANY = np.random.default_rng(0).random(len(SIZES))


def result_of(problem, xs):
    return known(problem, lambda xs: rod(**xs), xs, trusted=False)


@pytest.mark.parametrize(
    ("load", "loads", "rules", "unseen"),
    [
        (mf.Real(10, 10, tolerance=2), 10, [], ["load"]),
        (mf.Real(10, 10, True, tolerance=2), 10, [], ["load"]),
        (mf.Real(1, 20, tolerance=2), 10, [], ["load"]),
        (mf.Real(9, 11, tolerance=2), 9 + 2 * ANY, [], ["load"]),
        (
            mf.Real(1, 20, tolerance=0.1),
            12 - np.array(SIZES)[:, 1],
            [mf.Linear({"h": 1, "load": 1}, 12, 12)],
            ["h", "load"],
        ),
        (mf.Real(1, 20, tolerance=2), 1 + 19 * ANY, [], []),
    ],
    ids=["pinned", "pinned on a log scale", "never varied", "narrow bounds", "tied to another", "varied"],
)
def test_a_yield_waits_for_the_runs_that_it_offers(load, loads, rules, unseen):
    problem, xs = rod_problem(load, linear=rules), np.column_stack([SIZES, np.broadcast_to(loads, len(SIZES))]).tolist()
    result = result_of(problem, xs)
    picked = result.pick("mass")
    runs, table = result.yield_runs(picked.x), result.to_dataframe("measured")
    assert [name for run in runs[::2] for name in run if run[name] != picked.x[name]] == unseen
    assert (
        (picked.expected_yield is None) == bool(unseen) == table["yield"].isna().all() == table.sag_spread.isna().all()
    )
    if unseen:
        assert "no yield yet" in result.explain(picked.x) and "Its yield" not in result.explain(picked.x)
        with pytest.raises(ValueError, match=f"scatter in {', '.join(unseen)} does(.|\n)*load={runs[0]['load']}"):
            result.pick("mass", least_yield=0.5)
        assert result.yield_runs(picked.x | {"w": 1.5})[-1] == picked.x | {"w": 1.5}  # which has not been measured
    more = [list(run.values()) for run in runs]
    assert result_of(problem, xs + more).pick("mass", least_yield=0.5).expected_yield >= 0.5
    assert not runs or result_of(problem, xs + more[:-1]).yield_runs(picked.x)


def test_an_input_that_does_not_matter_in_a_design_needs_no_runs():
    space = mf.Space(kind=mf.Choice(["a", "b"]), gap=mf.Real(1, 1, when={"kind": "b"}, tolerance=0.1))
    problem = mf.Problem(space, [mf.Objective("f")], reference=[9])
    result = known(problem, lambda xs: xs["kind"][:, None] + 1.0, [[0, 1.0], [1, 1.0]], trusted=False)
    table = result.yields({"kind": ["a", "b"], "gap": [1, 1]}, at_most={"f": 3})
    np.testing.assert_array_equal(table["yield"], [1, np.nan])


@pytest.mark.filterwarnings("ignore:.*outside its bounds")
def test_the_table_of_runs_is_filled_in_and_imported_and_the_yield_is_then_right(tmp_path, monkeypatch, capsys):
    def mfosemo(line, code=0):
        assert main(line.split()) == code
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    study = mf.Study("rod.db", rod_problem(mf.Real(10, 10, tolerance=2), {"coarse": 1, "fine": 9}, coupled=True))
    for w, h in SIZES:
        study.observe({"w": w, "h": h, "load": 10}, ["fine"] * 3, rod(w, h, 10))
    assert "w=1.0, h=2.06, load=14.0" in mfosemo("pick rod.db mass --least-yield 0.99", code=2)
    mfosemo("pick rod.db mass --yield-runs runs.csv")
    table = pd.read_csv("runs.csv")
    table[["mass", "sag", "stress"]] = rod(table.w, table.h, table.load)
    table.to_csv("runs.csv", index=False)
    assert "may hold results" in mfosemo("predict rod.db w=1 h=2 --yield-runs runs.csv", code=2)
    assert "2 added" in mfosemo("import rod.db runs.csv")
    result = study.result()
    lightest, safe = result.pick("mass"), result.pick("mass", least_yield=0.99)
    assert lightest.x["h"] == 2.06 and lightest.expected_yield == pytest.approx(true_yield(lightest.x), abs=0.03)
    assert safe.x["h"] == 2.55 and true_yield(safe.x) >= 0.99
    limited = json.loads(mfosemo("predict rod.db w=1 h=2.55 --at-most stress=9.3 --json"))
    assert limited["expected_yield"] == pytest.approx(0.515, abs=0.03)
