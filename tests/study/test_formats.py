"""Files of every format. Never regenerate those in tests/data: they stand for users' files."""

import contextlib
import dataclasses
import functools
import shutil
import sqlite3

import numpy as np
import pytest
from campaign_problems import MIXED, ROOT, fingerprint

import mfosemo_jax as mf


def copy(version, folder):
    return shutil.copy(ROOT / "tests" / "data" / f"study-v{version}.db", folder / "s.db")


def query(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        return connection.execute(statement).fetchall()


def test_format_1_is_read_without_write_access(tmp_path, monkeypatch):
    path, connect = copy(1, tmp_path), sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda name, **settings: connect(name.replace("=rw", "=ro"), **settings))
    study = mf.Study(path, MIXED)
    assert (len(study.to_dataframe()), study.budget, study.amendments, study.trials[0].noise) == (6, None, (), None)
    with pytest.raises(OSError, match="readonly"):
        study.tell(4, [1, 2, 3])


def test_the_first_write_migrates_format_1_whole(tmp_path):
    path = copy(1, tmp_path)
    study, other = mf.Study(path), mf.Study(path)
    before, warm_start = fingerprint(study.trials), query(path, "SELECT * FROM memory ORDER BY name")
    study.tell(4, [1, 2, 3], noise={"heat": 0.5})
    again = mf.Study(path)
    assert query(path, "PRAGMA user_version") == [(2,)]
    assert (again.problem, again.seed, again.options) == (MIXED, 7, other.options)
    assert [at for at, line in enumerate(fingerprint(again.trials)) if line != before[at]] == [4]
    assert query(path, "SELECT * FROM warm_start ORDER BY name") == warm_start != []
    assert other.trials[4].noise[2] == 0.5  # it was opened before the migration


def test_a_migration_that_fails_at_any_statement_leaves_format_1(tmp_path, monkeypatch):
    path, left = copy(1, tmp_path), [0]
    study, before = mf.Study(path), path.read_bytes()

    class Connection(sqlite3.Connection):
        def execute(self, *arguments):
            left[0] -= 1
            if left[0] == 0:
                raise KeyboardInterrupt
            return super().execute(*arguments)

    monkeypatch.setattr(sqlite3, "connect", functools.partial(sqlite3.connect, factory=Connection))
    for statement in range(1, 1000):
        left[0] = statement
        with contextlib.suppress(KeyboardInterrupt):
            study.tell(4, [1, 2, 3])
            break
        assert path.read_bytes() == before
    left[0] = 0
    assert statement > 25 and study.trials[4].status == "complete"


def test_format_2_still_reads(tmp_path):
    study = mf.Study(copy(2, tmp_path))
    assert (study.seed, study.budget, study.problem.objectives[0].levels) == (7, 40, ("coarse", "fine"))
    assert [trial.status for trial in study.trials] == ["complete", "complete", "failed", "pending"]
    first, dropped, failed, _ = study.trials
    assert (first.x, first.fidelity.tolist()) == ({"width": 0.15, "kind": "steel"}, ["fine", 0])
    assert (first.y.tolist(), first.noise[0], first.cost) == ([0.1 + 0.2, 2], 0.25, 1.5)
    assert (dropped.x["kind"], study.problem.space.parameters["kind"].values) == ("wood", ("alu", "steel"))
    np.testing.assert_array_equal(failed.y, [np.inf, np.nan])
    (amendment,) = study.amendments
    assert (amendment.before.y.tolist(), amendment.before.x, amendment.reason) == ([300, 2], first.x, "in grams")
    assert study.tell(3, [1, 2]).status == "complete"


@pytest.mark.parametrize("file", sorted((ROOT / "tests" / "data").glob("study-v*.db")), ids=lambda file: file.stem)
def test_a_stored_study_keeps_every_trial_through_a_change_and_back(tmp_path, file):
    study = mf.Study(shutil.copy(file, tmp_path / "s.db"))
    before, problem = fingerprint([*study.trials, *(each.before for each in study.amendments)]), study.problem
    earlier = len(study.changes)
    assert before and earlier == ("a145a4f" in file.stem)
    more = dataclasses.replace(problem.outputs[0], name="more")
    other = dataclasses.replace(problem, objectives=[more, *problem.objectives[::-1]], reference=None)
    for old, new in zip(study.trials, mf.Study(study.path, other).trials, strict=True):
        count = len(problem.objectives)
        np.testing.assert_array_equal(new.y, [np.nan, *old.y[:count][::-1], *old.y[count:]])
    back = mf.Study(study.path, problem)
    assert fingerprint([*back.trials, *(each.before for each in back.amendments)]) == before
    assert "more is a new output" in back.changes[earlier].differences and len(back.changes) == earlier + 2


def test_a_commit_reaches_the_drive_itself_on_macos(tmp_path):
    with mf.Study(copy(2, tmp_path))._log.transaction(write=True) as tables:
        assert tables.connection.execute("PRAGMA fullfsync").fetchall() == [(1,)]


def with_inputs(**inputs):
    return dataclasses.replace(MIXED, space=mf.Space(**{**MIXED.space.parameters, **inputs}))


def test_other_bounds_and_choices_need_a_flag_and_keep_every_trial(tmp_path):
    stale = mf.Study(path := copy(1, tmp_path))
    stale.amend(5, cost=2)
    before, content = fingerprint(stale.trials), path.read_bytes()
    changed = with_inputs(depth=mf.Integer(4, 9000), kind=mf.Choice(["new", None, "plain"]))
    with pytest.raises(ValueError, match=r"different problem: .*depth.*change_space=True"):
        mf.Study(path, changed)
    with pytest.raises(ValueError, match="more than a change of bounds"):
        mf.Study(path, dataclasses.replace(changed, normalize_costs=False), change_space=True)
    with pytest.raises(ValueError, match="began with seed"):
        mf.Study(path, changed, seed=1, change_space=True)
    assert path.read_bytes() == content
    for study in (mf.Study(path, changed, change_space=True), mf.Study(path, changed), mf.Study(path)):
        assert fingerprint(study.trials) == before
        assert study.amendments[0].before.x["kind"] == (64, 64)
        assert study.problem.space.parameters["kind"].values == ("new", None, "plain")
    assert study.import_table(study.to_dataframe()) == ()
    assert query(path, "SELECT * FROM warm_start") == []
    with pytest.raises(ValueError, match="has changed since it was opened"):
        stale.tell(4, [1, 2, 3])
    assert fingerprint(mf.Study(path, MIXED, change_space=True).trials) == before
