"""A baseline from the command line, and the reasons that a study keeps."""

import pandas as pd

import mfosemo_jax as mf


def test_a_baseline_is_named_kept_and_its_reasons_are_shown(mfosemo):
    assert "sobol, random" in mfosemo("run", "branin-currin", "--budget", 8, "--method", "nsga", code=2).replace(
        "'", ""
    )
    mfosemo("ask", "s.db", "--problem", "branin-currin", "--method", "sobol", "--budget", 8)
    mfosemo("tell", "s.db", 0, 1.5, 2.5)
    mfosemo("ask", "s.db")
    mfosemo("export", "s.db", "s.csv")
    table = pd.read_csv("s.csv")
    assert list(table["reason"]) == ["design"] * 2 and (table["fidelity_branin"] == 1).all()
    assert "spend per reason: design: 2 (1)" in repr(mf.Study("s.db").result())
