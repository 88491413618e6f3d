import contextlib
import dataclasses
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from campaign_problems import BOWLS, MIXED, ROOT, bowls, fingerprint

import mfosemo_jax as mf

pytestmark = pytest.mark.optimised


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a study?#%41.db"


@pytest.fixture
def old(path):
    """A copy of a file written in format 1. Never regenerate it: it stands for users' files."""
    shutil.copy(ROOT / "tests" / "data" / "study-v1.db", path)
    return path


@contextlib.contextmanager
def refused(path, message, error=ValueError):
    before = path.read_bytes()
    with pytest.raises(error, match=message):
        yield
    assert path.read_bytes() == before


def edit(path, statement):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(statement)


def advance(study, steps):
    for _ in range(steps):
        trial = study.ask()
        study.tell(trial.id, bowls(trial.x, trial.fidelity))


def test_a_version_1_file_still_reads(old):
    study = mf.Study(old)
    assert (study.problem, study.seed) == (MIXED, 7)
    assert [trial.status for trial in study.trials] == [
        "complete",
        "failed",
        "failed",
        "cancelled",
        "pending",
        "complete",
    ]
    assert study.trials[0].y.tolist() == [0.1 + 0.2, 1e12 + 0.001, -5e-324]
    assert study.trials[0].cost == 1.25
    np.testing.assert_array_equal(study.trials[1].y, [np.inf, 2.0, np.nan])
    assert study.trials[2].message == "mesh did not converge: é\nline 2"
    assert study.trials[5].x == {"rate": 2.0, "depth": 3, "kind": (64, 64)}
    assert [trial.id for trial in study.pending] == [4]
    assert "2 complete, 2 failed, 1 pending, 1 cancelled" in repr(study)


@pytest.mark.optimised(False)
def test_a_version_1_file_still_resumes(old):
    study = mf.Study(old, MIXED)
    trial = study.ask()
    assert trial.id == 6
    assert (type(trial.x["rate"]), type(trial.x["depth"])) == (float, int)
    assert trial.x["kind"] in MIXED.space.parameters["kind"].values


def test_reopening_resumes_the_very_same_run(tmp_path):
    unbroken = mf.Study(tmp_path / "unbroken.db", BOWLS, seed=3)
    advance(unbroken, 20)
    mf.Study(tmp_path / "broken.db", BOWLS, seed=3)
    for _ in range(20):
        advance(mf.Study(tmp_path / "broken.db"), 1)
    assert fingerprint(mf.Study(tmp_path / "broken.db").trials) == fingerprint(unbroken.trials)
    other = mf.Study(tmp_path / "other.db", BOWLS, seed=4).ask()
    assert other.x.tolist() != unbroken.trials[0].x.tolist()


def test_a_warm_start_of_another_layout_is_replaced(path):
    study = mf.Study(path, BOWLS)
    advance(study, 14)
    with study._log.store.transaction(write=True) as tables:
        tables.save_warm_start({name: np.zeros((7, 1, 3)) for name in [*tables.warm_start(), "retired"]})
    assert mf.Study(path).ask().id == 14
    assert "retired" not in study._log.snapshot()[1]


def test_threads_share_a_study(path):
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: advance(mf.Study(path, BOWLS), 5), range(4)))
    trials = mf.Study(path).trials
    assert len({(*trial.x, *trial.fidelity) for trial in trials}) == len(trials) == 20
    assert all(trial.y.tolist() == bowls(trial.x, trial.fidelity).tolist() for trial in trials)


def test_the_budget_counts_pending_and_measured_cost_but_not_cancelled(path):
    study = mf.Study(path, BOWLS)
    with refused(path, "a full evaluation"):
        study.ask(budget=0.1)
    asked = list(iter(lambda: study.ask(budget=6), None))
    assert 5.8 - 1e-9 < sum(trial.cost for trial in asked) <= 6 + 1e-9
    assert study.cost == 0
    assert study.cancel(asked[-1].id).cost == 0
    again = study.ask(budget=6)
    study.tell(again.id, [1, 2], cost=50)
    assert study.cost == 50
    assert study.ask(budget=50) is None


@pytest.mark.parametrize(
    "y",
    [
        {"heat": 3, "wall time": 1, "cost": 2},
        (1, np.float32(2), np.array([3.0])),
        np.array([1, 2, 3]),
    ],
)
def test_values_come_in_order_or_by_name(old, y):
    mf.Study(old).tell(np.int64(4), y)
    assert mf.Study(old).trials[4].y.tolist() == [1, 2, 3]


def test_a_partial_failure_keeps_its_values_and_its_cost(old):
    study = mf.Study(old)
    cost = study.trials[4].cost
    trial = study.tell(4, [1.5, None, -np.inf])
    assert (trial.status, trial.cost, trial.y[0]) == ("failed", cost, 1.5)
    assert trial.message == "Not finite: cost = nan, heat = -inf."


def test_repeating_a_tell_is_harmless(old):
    study = mf.Study(old)
    study.tell(4, [1, 2, np.nan], cost=3)
    before = old.read_bytes()
    study.tell(4, [1, 2, np.nan], cost=3)
    study.tell(4, [1, 2, np.nan])
    assert old.read_bytes() == before


def test_a_failure_without_values_can_be_refunded(old):
    study = mf.Study(old)
    expected = study.cost - study.trials[2].cost
    study.cancel(2)
    assert study.cost == pytest.approx(expected)


def test_any_message_can_be_kept(old):
    message = mf.Study(old).fail(4, "start\0\ud800" + "x" * 10**6 + "end").message
    assert message.startswith("start\\x00\\ud800") and message.endswith("end") and len(message) < 32_767
    assert mf.Study(old).trials[4].message == message


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda study: study.tell(99, [1, 2, 3]), "Unknown trial id 99.*0 to 5"),
        (lambda study: study.tell(-1, [1, 2, 3]), "Unknown trial id -1"),
        (lambda study: study.cancel(10**30), "Unknown trial id"),
        (lambda study: study.tell("4 OR 1", [1, 2, 3]), "id must be an integer"),
        (lambda study: study.tell(0, [1, 2, 3]), "already told.*conflicts"),
        (lambda study: study.tell(0, study.trials[0].y, cost=2), "already told.*conflicts"),
        (lambda study: study.fail(0), "already told"),
        (lambda study: study.cancel(1), "cannot be cancelled"),
        (lambda study: study.tell(3, [1, 2, 3]), "was cancelled"),
        (lambda study: study.tell(4, [1, 2]), "one value for each"),
        (lambda study: study.tell(4, np.ones((3, 3))), "one value for each"),
        (lambda study: study.tell(4, {"heat": 1}), "must have the keys"),
        (lambda study: study.tell(4, [1, "2", 3]), "'cost' must be one real number"),
        (lambda study: study.tell(4, [1, 2j, 3]), "'cost' must be one real number"),
        (lambda study: study.tell(4, [1, 2, 3], cost=-1), "cost cannot be negative"),
        (lambda study: study.tell(4, [1, 2, 3], cost=np.nan), "cost must be finite"),
        (lambda study: study.observe({"rate": 1, "depth": 1, "kind": "?"}, [0, 0, 0], [1, 2, 3]), "'kind' must be one"),
        (
            lambda study: study.observe({"rate": 1, "depth": 1, "kind": None}, [0, 1, 0], [1, 2, 3]),
            "fidelity of 'cost'",
        ),
        (lambda study: study.ask(budget=0), "budget must be positive"),
        (lambda study: mf.Study(study.path, MIXED, seed=8), "began with seed 7"),
        (lambda study: mf.Study(study.path, MIXED, acquisition="tg"), "began with acquisition="),
        (lambda study: mf.Study(study.path, MIXED, aquisition="tg"), "Unknown option 'aquisition'"),
        (lambda study: mf.Study(study.path, BOWLS), "different problem: name"),
        (
            lambda study: mf.Study(
                study.path, dataclasses.replace(MIXED, constraints=[mf.Constraint("heat", [3], upper=9)])
            ),
            r"different problem: the costs of 'heat' were",
        ),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(old, action, message):
    with refused(old, message, (ValueError, TypeError)):
        action(mf.Study(old))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: edit(path, "PRAGMA user_version = 3"), "format 3.*Upgrade"),
        (lambda path: edit(path, "PRAGMA application_id = 0"), "another program's"),
        (lambda path: edit(path, "DELETE FROM trials WHERE id = 2"), "damaged.*trial 2 is missing"),
        (lambda path: edit(path, "DROP TABLE memory"), "damaged"),
        (lambda path: edit(path, "UPDATE memory SET data = x'00'"), "damaged.*warm start"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"0.30000", b"0.70000")), "damaged.*trial 0"),
        (lambda path: path.write_bytes(path.read_bytes()[:6000]), "damaged"),
        (lambda path: path.write_bytes(b"S"), "damaged"),
        (lambda path: path.write_text("x,y\n1,2\n" * 100), "not a study"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_left_alone(old, damage, message):
    damage(old)
    with refused(old, message):
        mf.Study(old, MIXED)


def test_no_damaged_byte_is_read_as_other_data(old):
    data, expected = old.read_bytes(), fingerprint(mf.Study(old).trials)
    refusals = 0
    for position in np.random.default_rng(0).choice(np.flatnonzero(np.frombuffer(data, np.uint8)), 300):
        old.write_bytes(data[:position] + bytes([data[position] ^ 0x84]) + data[position + 1 :])
        try:
            assert fingerprint(mf.Study(old).trials) == expected
        except (ValueError, OSError) as error:
            assert str(old) in str(error)
            refusals += 1
    assert refusals > 200


def test_a_refused_study_leaves_no_file(path):
    with pytest.raises(FileNotFoundError, match="no study"):
        mf.Study(path)
    with pytest.raises((ValueError, TypeError), match="colour"):
        mf.Study(path, BOWLS, colour="red")
    with pytest.raises(FileNotFoundError, match="no directory"):
        mf.Study(path / "s.db", BOWLS)
    assert not path.exists()


def test_candidates_and_objects_are_described_without_pickle(tmp_path):
    rows = dataclasses.replace(BOWLS, space=mf.Candidates([[0.1, 1 / 3], [2.0, 3.0]]), evaluate=None)
    mf.Study(tmp_path / "rows.db", rows)
    assert mf.Study(tmp_path / "rows.db").problem == rows
    objects = dataclasses.replace(BOWLS, space=mf.Space(f=mf.Choice([np.sin, np.cos, lambda: 1, lambda: 2])))
    mf.Study(tmp_path / "objects.db", objects).observe({"f": np.cos}, [0, 0], [1, 2])
    assert mf.Study(tmp_path / "objects.db", objects).trials[0].x["f"] is np.cos
    assert repr(mf.Study(tmp_path / "objects.db").trials[0].x) == "{'f': cos}"


def test_a_study_never_asks_without_its_predicate(path):
    mf.Study(path, dataclasses.replace(BOWLS, feasible=lambda x: x[0] < 0.5))
    bare = mf.Study(path)
    bare.observe([0.1, 0.1], [0, 0], [1, 2])
    for action in (bare.ask, bare.result):
        with refused(path, "feasible.*give the problem"):
            action()
    with refused(path, "different problem: feasible"):
        mf.Study(path, BOWLS)


def test_a_study_never_asks_without_its_own_rule(path):
    def my_rule(*arguments):
        raise AssertionError

    assert mf.Study(path, BOWLS, acquisition=my_rule).options["acquisition"] is my_rule
    with refused(path, "your own acquisition, my_rule"):
        mf.Study(path, BOWLS).ask()
    assert mf.Study(path, acquisition=my_rule).options["acquisition"] is my_rule
