import json
import shlex
import shutil

import pytest
from campaign_problems import ROOT

import mfosemo_jax as mf
from mfosemo_jax.cli import main


@pytest.fixture
def mfosemo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests" / "data" / "study-v2.db", "s.db")

    def call(line, code=0):
        assert main(shlex.split(line)) == code
        return capsys.readouterr()[code != 0]

    return call


def test_amend_corrects_values_fidelity_and_cost_or_withdraws(mfosemo):
    assert "mfosemo amend" in mfosemo("tell s.db 0 9 2", 2)
    trial = json.loads(mfosemo("amend s.db 0 mass=-9 --fidelity Coarse --cost 3 --noise life=0.5 --reason typo"))
    assert (trial["y"], trial["fidelity"], trial["cost"]) == ({"mass": -9, "life": 2}, {"mass": "coarse", "life": 0}, 3)
    assert mf.Study("s.db").trials[0].noise.tolist() == [0.25, 0.5]
    assert json.loads(mfosemo("amend s.db 0 --withdraw"))["y"] == {"mass": None, "life": None}
    assert [amendment.reason for amendment in mf.Study("s.db").amendments] == ["in grams", "typo", ""]
    assert "something to correct" in mfosemo("amend s.db 0", 2)
    assert "not both" in mfosemo("amend s.db 0 1 2 --withdraw", 2)
    assert "one for each" in mfosemo("amend s.db 0 --fidelity 0,0,0", 2)


def test_a_workbook_goes_out_and_comes_back_filled_in(mfosemo):
    openpyxl = pytest.importorskip("openpyxl")
    mfosemo("export s.db trials.xlsx")
    book = openpyxl.load_workbook("trials.xlsx")
    book.active["E5"], book.active["F5"] = 1.5, "7%"
    book.save("trials.xlsx")  # with 16 digits
    assert "--percent" in mfosemo("import s.db trials.xlsx", 2)
    assert "row 5: settles trial 3" in mfosemo("import s.db trials.xlsx --percent number --dry-run")
    assert "1 settled, 0 added, 3 skipped" in mfosemo("import s.db trials.xlsx --percent fraction")
    assert mf.Study("s.db").trials[3].y.tolist() == [1.5, 0.07]


def test_a_dry_run_creates_no_study_and_flags_explain_columns(mfosemo, tmp_path):
    (tmp_path / "t.csv").write_text("a,x1,near,far,mesh\n0.5,0.5,1,2,0\n")
    line = "import new.db t.csv --problem campaign_problems:BOWLS --column a=x0"
    assert "--column 'HEADER=fidelity'" in mfosemo(line, 2)
    assert "near=1.0 (fidelity 1)" in mfosemo(f"{line} --fidelity 1 --dry-run")
    assert "HEADER=NAME" in mfosemo(f"{line} --column mesh", 2)
    assert not (tmp_path / "new.db").exists()
    mfosemo(f"{line} --column mesh=fidelity")
    assert mf.Study("new.db").trials[0].fidelity.tolist() == [0, 0]
