import csv
import dataclasses
import io
import random
import re

import numpy as np
import pandas as pd
import pytest
from campaign_problems import BOWLS, MIXED, fingerprint
from table_helpers import read_trials

import mfosemo_jax as mf
from mfosemo_jax._sheets import cells

CLEAN = """\
rate,depth,kind,wall time,cost,heat,fidelity_wall time,fidelity_heat
0.001,3,plain,1.234,-2.5,80.5,0,2
1e-05,1200,"Stahl, geglüht",1234.5,7,,1,0
"""
EXPECTED = [
    ({"rate": 0.001, "depth": 3, "kind": "plain"}, [0, 0, 2], [1.234, -2.5, 80.5]),
    ({"rate": 1e-5, "depth": 1200, "kind": "Stahl, geglüht"}, [1, 0, 0], [1234.5, 7.0, np.nan]),
]


def rewritten(delimiter=",", comma=False, **settings):
    rows = [[cell.replace(".", ",") if comma else cell for cell in row] for row in csv.reader(io.StringIO(CLEAN))]
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter, **settings).writerows(rows)
    return stream.getvalue()


def with_header(change):
    header, body = CLEAN.split("\n", 1)
    return ",".join(map(change, header.split(","))) + "\n" + body


GERMAN = rewritten(";", comma=True)
FORMS = {
    "clean": CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("cp1252", "cp1250")},
    "decomposed accents": CLEAN.replace("ü", "u\u0308").encode(),
    "semicolons": rewritten(";").encode(),
    "semicolons and decimal commas": GERMAN.encode("cp1252"),
    "quoted decimal commas": rewritten(comma=True).encode(),
    "Excel's Unicode text": rewritten("\t").encode("utf-16"),
    "bars": rewritten("|").encode(),
    "all quoted": rewritten(quoting=csv.QUOTE_ALL).encode(),
    "carriage returns": CLEAN.replace("\n", "\r").encode(),
    "no last newline": CLEAN.rstrip().encode(),
    "upper case": with_header(str.upper).encode(),
    "spaces in headers": with_header(lambda name: f" {name.replace('_', ' ').title()}\xa0").encode(),
    "underscores in headers": with_header(lambda name: name.replace(" ", "_")).encode(),
    "NumPy's header": f"# {CLEAN}".encode(),
    "empty rows": ("\n" + CLEAN.replace("\n", "\n\n,,,,,,,\n  \n")).encode(),
    "title": f"Trials, rate and depth; 2024\n\n{CLEAN}".encode(),
    "padded title and sep line": f"sep=;\nVersuche, März;;;;;;;\n{GERMAN}".encode("cp1252"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n").encode(),
    "pandas index": "".join(f"{at or ''},{row}\n" for at, row in enumerate(CLEAN.splitlines())).encode(),
    "repeated header": CLEAN.replace("\n1e", f"\n{CLEAN.splitlines()[0]}\n1e").encode(),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("1200", '"1,200"').encode(),
    "German thousands": GERMAN.replace("1234,5", "1.234,5").replace("1200", "1.200").encode(),
    "French thousands": GERMAN.replace("1234,5", "1\u202f234,5").encode(),
    "typeset and Fortran numbers": CLEAN.replace("-2.5", "−2.5").replace("1e-05", "1.0D-05").encode(),
    "words for missing": CLEAN.replace("7,,", "7,#N/A,").encode(),
    "other case in a choice": CLEAN.replace("plain", " Plain ").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, problem=MIXED, **settings):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trials(problem, tmp_path / "table.csv", **settings)

    return read


def check(trials):
    assert [(trial.x, trial.fidelity.tolist(), trial.status) for trial in trials] == [
        (x, fidelity, "complete") for x, fidelity, _ in EXPECTED
    ]
    np.testing.assert_array_equal([trial.y for trial in trials], [y for *_, y in EXPECTED])


@pytest.mark.parametrize("form", FORMS)
def test_awkward_forms_read_like_the_clean_one(read, form):
    check(read(FORMS[form]))


def test_dataframe_reads_like_the_file():
    frame = pd.read_csv(io.StringIO(CLEAN))
    for form in (
        frame,
        frame.convert_dtypes(),
        frame.set_index("kind"),
        frame.astype(object).rename(columns=str.upper),
    ):
        check(read_trials(MIXED, form))
    with pytest.raises(ValueError, match="row 1: column 'depth'"):
        read_trials(MIXED, frame.assign(depth=[1, 2.5]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("80.5", "hot"), "row 2: column 'heat': 'hot' is not a number"),
        (CLEAN.replace("80.5", "80%"), "row 2: column 'heat'"),
        (CLEAN.replace("80.5", "8_0"), "row 2: column 'heat'"),
        (CLEAN.replace("80.5", "10²"), "row 2: column 'heat'"),
        (CLEAN.replace("80.5", "#DIV/0!"), "row 2: column 'heat'"),
        ("Title\n\n" + CLEAN.replace("1200", ""), "row 5: column 'depth': the cell is empty"),
        (CLEAN.replace("1200", '"1,200"'), "row 3: column 'depth': '1,200' is ambiguous"),
        (GERMAN.replace("1200", "1.200"), "row 3: column 'depth': '1.200' is ambiguous"),
        (CLEAN.replace("80.5", "80,5"), "row 2: it has 9 cells and the header has 8"),
        (CLEAN[:-5], "row 3: it has 6 cells"),
        (CLEAN.replace("plain", "plane"), "row 2: column 'kind': 'plane' is not one of"),
        (CLEAN.replace("0.001", "0"), "row 2: column 'rate'.*log scale"),
        (CLEAN.replace(",0,2", ",0,3"), "row 2: fidelity of 'heat' must be from 0 to 2"),
        (CLEAN.replace(",0,2", ",0.5,2"), "row 2: fidelity of 'wall time'"),
        (CLEAN.replace(",0,2", ",,2"), "row 2: 'wall time' has a value, but no fidelity"),
        (CLEAN.replace('geglüht"', "geglüht"), "row 3 is not valid CSV"),
        (CLEAN.replace("depth", "height"), "no column for the input 'depth'"),
        (CLEAN.replace(",heat,", ",heat max,"), "no column 'heat', but there is 'heat max'"),
        (CLEAN.replace(",heat,", ",heat (coarse),"), "seems to name a fidelity"),
        (CLEAN.replace(",wall time,", ",wall tiem,"), "no column 'wall time', but there is 'wall tiem'"),
        (CLEAN.replace("fidelity_heat", "level"), "'heat' has a value, but no fidelity"),
        (CLEAN.encode("cp850"), "not valid utf-8.*--encoding"),
        (CLEAN.encode("mac_roman"), "column 'kind'.*--encoding"),
        (CLEAN.replace("fidelity_heat", "Heat"), "two columns could be 'heat'"),
        ("\n".join(reversed(CLEAN.splitlines())), "row 1 looks like data"),
        ("", "the file is empty"),
        ("1,2,3\n", "no row is a header"),
        (b"PK\3\4rest", "not a CSV file"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_doubtful_tables_are_refused_with_the_place_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_decimal_settles_what_the_file_does_not(read):
    text = "x0;x1;near;far\n0;1;1,234;2\n"
    with pytest.raises(ValueError, match=r"row 2.*ambiguous.*decimal="):
        read(text, BOWLS)
    assert read(text, BOWLS, decimal=",")[0].y[0] == 1.234
    assert read(text, BOWLS, decimal=".")[0].y[0] == 1234


def test_another_code_page_is_asked_for(read):
    problem = mf.Problem(mf.Box([0], [1], ["ширина"]), [mf.Objective("масса")])
    data = "ширина;масса;message\n0,5;2;да\n".encode("cp1251")
    with pytest.raises(ValueError, match="--encoding"):
        read(data, problem)
    assert read(data, problem, encoding="cp1251")[0].message == "да"


def test_names_that_differ_only_in_case_stay_apart(read):
    problem = mf.Problem(mf.Box([0, 0], [9, 9], ["T", "t"]), [mf.Objective("y")])
    assert read("t,T,Y\n1,2,3\n", problem)[0].x.tolist() == [2, 1]


def test_old_data_may_lack_objectives_and_leave_the_bounds(read):
    partial, infinite, nan = read("x0,x1,near\n-3,7,1.5\n0,0,inf\n1,1,NaN\n", BOWLS)
    assert (partial.x.tolist(), partial.fidelity.tolist(), partial.status) == ([-3, 7], [1, 1], "complete")
    np.testing.assert_array_equal(partial.y, [1.5, np.nan])
    assert (infinite.status, nan.status, partial.cost) == ("failed", "failed", 0)
    with pytest.warns(UserWarning, match=r"no column \['far'.*\['operator'\] were ignored"):
        read("x0,x1,near,operator\n0,0,1,B\n", BOWLS)


def test_one_fidelity_column_serves_all_outputs(read):
    coupled = dataclasses.replace(BOWLS, coupled=True)
    assert read("x0,x1,near,far,Fidelity\n0,0,1,2,0\n", coupled)[0].fidelity.tolist() == [0, 0]


def test_import_is_all_or_nothing_and_adds_nothing_twice(tmp_path):
    study, table = mf.Study(tmp_path / "s.db", MIXED), tmp_path / "table.csv"
    table.write_text(CLEAN + "0.5,1,plain,oops,1,1,0,0\n", encoding="utf-8")
    with pytest.raises(ValueError, match=r"Nothing was imported.*row 4"):
        study.import_table(table)
    assert study.trials == ()
    table.write_text(CLEAN + CLEAN.splitlines()[1], encoding="utf-8")
    assert [trial.id for trial in study.import_table(table)] == [0, 1, 2]
    assert study.import_table(table) == ()
    assert len(study.trials) == 3


@pytest.fixture
def varied(tmp_path):
    """A study with every status, awkward numbers, and text that a spreadsheet would run."""
    rng, study = np.random.default_rng(0), mf.Study(tmp_path / "varied.db", MIXED)
    kinds = MIXED.space.parameters["kind"].values
    messages = [
        "=SUM(A1)",
        "+1",
        "-1",
        "@x",
        "\t=1",
        "'=1",
        "'a",
        'a;=1\r\n"b", é',
        " x ",
        "Robert'); DROP TABLE trials",
    ]
    study.import_table(
        pd.DataFrame(
            {
                "status": ["failed"] * 10 + ["pending", "cancelled"],
                "rate": rng.random(12),
                "depth": 1234,
                "kind": pd.Series([kinds[index % 5] for index in range(12)], dtype=object),
                "cost": np.nan,
                "fidelity": 1,
                "message": [*messages, "", ""],
            }
        )
    )
    for y in ([5e-324, -0.0, 1e12 + 1e-3], [np.inf, 1.234, -np.inf], [np.nan, 0.1 + 0.2, 1.7976931348623157e308]):
        study.observe({"rate": rng.random(), "depth": -7, "kind": None}, [1, 0, 1], y, cost=rng.random())
    return study


def test_export_then_import_is_exact(varied, tmp_path):
    varied.to_csv(tmp_path / "out.csv")
    for name, table in (("file.db", tmp_path / "out.csv"), ("frame.db", varied.to_dataframe())):
        copy = mf.Study(tmp_path / name, MIXED)
        copy.import_table(table)
        assert fingerprint(copy.trials) == fingerprint(varied.trials)
        assert varied.import_table(table) == ()


def test_a_filled_in_row_settles_its_pending_trial(varied):
    frame = varied.to_dataframe()
    frame.loc[10, ["wall time", "cost", "heat"]] = [1.0, 2.0, 3.0]
    assert [trial.id for trial in varied.import_table(frame)] == [10]
    assert (varied.pending, varied.trials[10].y.tolist()) == ((), [1, 2, 3])


def test_users_names_win_over_ours(varied):
    frame = varied.to_dataframe()
    assert list(frame.columns[:8]) == ["id", "status", "rate", "depth", "kind", "wall time", "cost", "heat"]
    assert frame["cost"][13] == 1.234
    assert frame["trial_cost"].tolist() == [trial.cost for trial in varied.trials]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_exported_cell_is_a_formula(varied, tmp_path, delimiter):
    varied.to_csv(tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="", encoding="utf-8-sig") as stream:
        found = [cell for row in csv.reader(stream, delimiter=delimiter) for cell in row]
    assert any("SUM" in cell for cell in found)
    assert [cell for cell in found if re.match(r"\s*[=+@-]", cell) and cell not in ("-7", "-0.0", "-inf")] == []


def test_a_name_like_a_formula_is_escaped_and_read_back(tmp_path):
    study = mf.Study(tmp_path / "s.db", mf.Problem(mf.Box([0], [1], ["=x"]), [mf.Objective("-y")]))
    study.observe([0.5], [0], [-2.0])
    study.to_csv(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().startswith("id,status,'=x,'-y,")
    assert read_trials(study.problem, tmp_path / "out.csv")[0].y == -2


def test_escaping_is_reversible():
    rng, pieces = random.Random(0), [*"'=-;\t\n \"a_\x1b", "x001B", "x005F"]
    for _ in range(20_000):
        text = "".join(rng.choices(pieces, k=rng.randrange(8)))
        assert cells.unescape(cells.escape(text)) == text


def test_export_never_overwrites_a_study(varied):
    before = varied.path.read_bytes()
    with pytest.raises(FileExistsError, match="not overwritten"):
        varied.to_csv(varied.path)
    assert varied.path.read_bytes() == before


def test_a_workbook_is_exact_and_holds_no_formula(varied, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    varied.observe({"rate": 0.1 + 0.2, "depth": 1, "kind": "=1+1"}, [0, 0, 0], [1, 2, 3])
    varied.fail(10, "\x1b[2J_x001B_")
    varied.to_excel(tmp_path / "out.xlsx")
    assert fingerprint(read_trials(MIXED, tmp_path / "out.xlsx")) == fingerprint(varied.trials)
    rows = list(openpyxl.load_workbook(tmp_path / "out.xlsx").active.rows)
    assert {cell.data_type for row in rows for cell in row} == {"s", "n"}
    assert [cell.value for cell in rows[-1][2:5]] == [0.1 + 0.2, 1, "=1+1"]


def test_no_terminal_escape_leaves_through_an_export_or_a_report(tmp_path):
    name = "\x1b]0;title\x07\x9b2J"
    problem = mf.Problem(
        mf.Space(**{name: mf.Choice([name, "b"])}), [mf.Objective(f"y{name}", {name: 1, "b": 2})], name=name
    )
    study = mf.Study(tmp_path / "s.db", problem)
    study.observe({name: name}, [name], [1.0])
    study.to_csv(tmp_path / "out.csv")
    copy = mf.Study(tmp_path / "copy.db", problem)
    texts = [(tmp_path / "out.csv").read_text(), copy.import_table(tmp_path / "out.csv", dry_run=True), problem, study]
    assert all(line.isprintable() for text in texts for line in str(text).split("\n"))
    assert fingerprint(copy.import_table(tmp_path / "out.csv")) == fingerprint(study.trials)
