"""Failures that are not the design's fault."""

import itertools
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from campaign_problems import BOWLS, bowls, fingerprint, search_at_random, with_evaluate

import mfosemo_jax as mf
from mfosemo_jax._run import loop

pytestmark = pytest.mark.optimised

PROBLEM = """
command = ["sh", "-c", "echo >> calls; [ $(wc -l < calls) -gt 3 ] || exit {code}; echo mass = {t}"]
retry_codes = [75]
fidelities = { only = { cost = 1, code = 75 } }
inputs.t = { lower = 0, upper = 1 }
objectives.mass = {}
"""


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(loop, "FIRST_WAIT", 0.001)


def without_licence_on(calls):
    counter = itertools.count()

    def evaluate(x, fidelity):
        if next(counter) in calls:
            raise mf.TransientError("no licence")
        return bowls(x, fidelity)

    return with_evaluate(evaluate)


def test_an_outage_leaves_no_trace_in_the_trials_and_the_waits_grow(caplog):
    result = mf.run(without_licence_on({1, *range(12, 17)}), 6)
    assert fingerprint(result.trials) == fingerprint(mf.run(BOWLS, 6).trials)
    assert re.findall(r"again in (\S+) s: no licence", caplog.text) == [
        "0.001",
        "0.001",
        "0.002",
        "0.004",
        "0.008",
        "0.016",
    ]


def test_an_outage_that_lasts_stops_the_run_and_costs_nothing(tmp_path, monkeypatch):
    search_at_random(monkeypatch.setattr)
    with ThreadPoolExecutor(2) as pool, pytest.raises(RuntimeError, match=r"(?s)attempts.*not charged.*no licence"):
        mf.run(without_licence_on(range(10**6)), 6, study=tmp_path / "s.db", executor=pool, max_failures=3)
    study = mf.Study(tmp_path / "s.db")
    assert (study.cost, len(study.trials), len(study.pending)) == (0, 2, 2)
    assert {trial.status for trial in mf.run(BOWLS, 6, study=study).trials} == {"complete"}


def test_a_trial_waits_for_as_long_as_another_holds_the_only_licence(monkeypatch):
    search_at_random(monkeypatch.setattr)
    licence, refusals, enough = threading.Lock(), itertools.count(), threading.Event()

    def evaluate(x, fidelity):
        if not licence.acquire(blocking=False):
            if next(refusals) == 5:
                enough.set()
            raise mf.TransientError
        assert enough.wait(600)
        licence.release()
        return bowls(x, fidelity)

    with ThreadPoolExecutor(2) as pool:
        trials = mf.run(with_evaluate(evaluate), 2.3, executor=pool, max_failures=3).trials
    assert [trial.status for trial in trials] == ["complete"] * 2


@pytest.mark.filterwarnings("ignore:3 of 5 evaluations failed")
@pytest.mark.parametrize(("code", "failed"), [(75, 0), (1, 3)])
def test_only_the_listed_exit_codes_are_tried_again(tmp_path, monkeypatch, code, failed):
    search_at_random(monkeypatch.setattr)
    (tmp_path / "p.toml").write_text(PROBLEM.replace("code = 75", f"code = {code}"))
    trials = mf.run(tmp_path / "p.toml", 5).trials
    assert [trial.status for trial in trials] == ["failed"] * failed + ["complete"] * (5 - failed)
    assert len((tmp_path / "calls").read_text()) == 8 - failed
