"""Budgets in seconds, on a clock that only the simulator moves."""

import dataclasses
import types

import numpy as np
import pytest
from campaign_problems import BOWLS, bowls

import mfosemo_jax as mf
from mfosemo_jax._host import pacing as timing
from mfosemo_jax._run import jobs

pytestmark = pytest.mark.optimised

IN_SECONDS = dataclasses.replace(BOWLS, normalize_costs=False)


@pytest.fixture
def slow(monkeypatch):
    """The problem, with a simulator that takes three times the declared seconds, and then crashes once."""
    clock = types.SimpleNamespace(now=0.0, calls=0)
    monkeypatch.setattr(jobs, "time", types.SimpleNamespace(perf_counter=lambda: clock.now))

    def evaluate(x, fidelity):
        clock.calls += 1
        clock.now += 0.25 if clock.calls == 2 else 3 * IN_SECONDS.cost(fidelity)
        if clock.calls == 2:
            raise RuntimeError("no licence")
        return bowls(x, fidelity)

    return dataclasses.replace(IN_SECONDS, evaluate=evaluate)


def test_a_run_is_charged_its_seconds_and_keeps_to_the_budget_although_the_guesses_are_low(slow):
    with pytest.warns(RuntimeWarning, match="1 of .* failed"):
        result = mf.run(slow, 400, measure_time=True)
    expected = [0.25 if trial.id == 1 else 3 * slow.cost(trial.fidelity) for trial in result.trials]
    np.testing.assert_allclose([trial.cost for trial in result.trials], expected)
    assert 340 < result.cost <= 400


def test_the_pace_is_that_of_typical_full_evaluations():
    def trial(level, cost, status="complete"):
        return mf.Trial(0, np.zeros(2), np.array([level, level]), cost, status, np.zeros(2))

    others = [trial(0, 50), trial(1, 1, "failed"), trial(1, 0), trial(1, 20, "pending")]
    assert timing.pace(IN_SECONDS, others) == 1
    assert timing.pace(IN_SECONDS, [*others, trial(1, 900), trial(1, 60), trial(1, 50)]) == 3


def test_costs_that_are_shares_cannot_be_seconds():
    with pytest.raises(ValueError, match="normalize_costs=False"):
        mf.run(BOWLS, 10, measure_time=True)
