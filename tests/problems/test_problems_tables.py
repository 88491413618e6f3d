"""Problems from tables of measurements."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import mfosemo_jax as mf
from mfosemo_jax import problems

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the measured tables are not in ../shared/data")

ROWS = [[2, 0.1], [1, 0.3], [2, 0.1], [3, 0.7]]
OBJECTIVES = [mf.Objective("loss", costs=[1, 5]), mf.Objective("speed", maximize=True)]
LOSS = [[10, 1], [20, 4], [30, np.nan], [40, 6]]
SPEED = [1, 7, 3, 5]


def table(**changes):
    return problems.from_table(**{"rows": ROWS, "objectives": OBJECTIVES, "values": [LOSS, SPEED]} | changes)


def everything(problem, fidelity=None):
    return np.array([problem.evaluate(x, fidelity or problem.top_fidelity) for x in problem.space.rows])


def test_repeated_rows_become_one_design_with_the_mean_of_finite_values(dtype):
    problem = table()
    assert problem.space.rows.tolist() == [[2, 0.1], [1, 0.3], [3, 0.7]]
    look_up = jax.jit(jax.vmap(problem.evaluate, (0, None)))
    cheap, top = (look_up(problem.space.rows.astype(dtype), np.array([level, 0])) for level in (0, 1))
    assert top.dtype == dtype
    assert (cheap.tolist(), top.tolist()) == ([[20, 2], [20, 7], [40, 5]], [[1, 2], [4, 7], [6, 5]])


def test_a_design_that_is_not_in_the_table_fails():
    assert np.isnan(table().evaluate([2, 0.3], [1, 0])).all()


def test_numpy_arguments_keep_what_float32_would_lose():
    problem = problems.from_table([[1e9], [1e9 + 1]], [mf.Objective("y")], [[1e12 + 1, 1e12 + 2]])
    assert everything(problem).tolist() == [[1e12 + 1], [1e12 + 2]]


def test_the_default_reference_lies_a_tenth_beyond_the_feasible_front():
    assert table().reference == pytest.approx((4.3, 1.5))
    assert table(reference=[9, 0]).reference == (9, 0)
    constrained = table(values=[LOSS, SPEED, [0, 1, 0, 0]], constraints=[mf.Constraint("heat", upper=0.5)])
    assert constrained.reference == pytest.approx((6.5, 1.7))


def test_equal_tables_are_equal_problems():
    assert table() == table() and hash(table()) == hash(table())
    assert table(reference=[9, 0]) != table(reference=[9, 0], values=[LOSS, [1, 7, 3, 6]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": [LOSS]}, "list of 2 arrays"),
        ({"values": [SPEED, SPEED]}, r"values of 'loss' must have shape \(4, 2\)"),
        ({"values": [LOSS, list("abcd")]}, "values of 'speed' must be numbers"),
        ({"values": [LOSS, [np.nan] * 4]}, "give a reference"),
        ({"rows": [[np.nan, 0], *ROWS[1:]]}, "row 0, column 0"),
    ],
)
def test_a_bad_table_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        table(**changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a readable CSV"),
        ("Width,Fifo\n1,2\n", "lacks the columns .*'Complexity'"),
        ("Width,Complexity,Fifo,Multiplier,Energy-,Inv_runtime-\n", "no rows"),
        ("Width,Complexity,Fifo,Multiplier,Energy-,Inv_runtime-\n1,1,deep,1,1,1\n", "Column 'Fifo'"),
    ],
)
def test_a_bad_file_names_its_cause(tmp_path, text, message):
    (tmp_path / "noc.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        problems.noc(tmp_path / "noc.csv")


def test_hls_turns_directives_into_indicators(tmp_path):
    header = "x.fixed,x.unroll,x.style,LATENCY.Latency,HLS.LUT,SYN.LUT,IMPL.LUT,HLS.CP,SYN.CP,IMPL.CP"
    rows = ["a,0,,10,1,10,100,1,10,100", "a,2,stp,100,10,10,10,1,1,1", "a,2,flp,1000,0,1,1,1,1,10"]
    (tmp_path / "tiny.csv").write_text("\n".join([header, *rows]))
    problem = problems.hls(tmp_path / "tiny.csv")
    assert problem.space.names == ("unroll=2", "style=flp", "style=inactive", "style=stp")
    assert problem.space.rows.tolist() == [[0, 0, 1, 0], [1, 0, 0, 1], [1, 1, 0, 0]]
    np.testing.assert_allclose(everything(problem), [[2, 3], [1, 2], [0, 4]])
    np.testing.assert_allclose(everything(problem, [0, 0]), [[0, 1], [1, 2], [np.nan, 3]])
    assert problem.cost([1, 1]) == pytest.approx(8 / 23)


@needs_data
@pytest.mark.parametrize(("pair", "rows", "front"), [("sw-en", 767, 13), ("so-en", 604, 15)])
def test_nmt_has_its_known_front(pair, rows, front):
    problem = problems.nmt(DATA / "nmt" / f"{pair}.csv")
    y = everything(problem)
    dominated = ((y[:, None] >= y).all(axis=2) & (y[:, None] > y).any(axis=2)).any(axis=1)
    assert (len(y), np.sum(~dominated), problem.full_cost, problem.cost([0, 0])) == (rows, front, 21, 2)


@needs_data
def test_bleu_has_minus_the_first_perplexity_as_its_cheap_source():
    problem, raw = problems.nmt(DATA / "nmt" / "sw-en.csv", "bleu"), pd.read_csv(DATA / "nmt" / "sw-en.csv")
    assert problem.objectives[0].maximize
    np.testing.assert_array_equal(everything(problem), raw[["bleu", "decode_time"]])
    np.testing.assert_array_equal(everything(problem, [0, 0])[:, 0], -raw["ppl_ckpt1"])


@needs_data
@pytest.mark.parametrize("kernel", ["aes", "gemm", "viterbi"])
def test_hls_has_a_design_for_each_distinct_set_of_directives(kernel):
    problem, raw = problems.hls(DATA / "hls" / f"{kernel}.csv"), pd.read_csv(DATA / "hls" / f"{kernel}.csv")
    groups = np.log10(raw["IMPL.LUT"]).groupby([raw[name] for name in raw.filter(like="x.")], dropna=False, sort=False)
    np.testing.assert_allclose(everything(problem)[:, 0], groups.mean())


@needs_data
def test_noc_maximises_inverse_run_time():
    problem = problems.noc(DATA / "noc" / "noc.csv")
    assert [objective.maximize for objective in problem.objectives] == [False, True]
    np.testing.assert_array_equal(everything(problem), pd.read_csv(DATA / "noc" / "noc.csv").iloc[:, 4:])
