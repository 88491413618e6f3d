"""Ranges of fidelities and skipped outputs, as a problem describes them."""

import dataclasses
import pickle

import numpy as np
import pytest

import mfosemo_jax as mf
from mfosemo_jax._problem import levels, schema

BOX = mf.Box([0], [1])
CELLS = mf.FidelityRange(16, 256, costs=(1, 256), log=True, integer=True)
SHARE = mf.FidelityRange(0.1, 0.7, costs=(2, 18))
PROBLEM = mf.Problem(
    BOX,
    [mf.Objective("drag", CELLS, noise=[0.3, 0.1]), mf.Objective("lift", SHARE)],
    constraints=[mf.Constraint("heat", {"rough": 1, "exact": 5}, upper=3)],
    normalize_costs=False,
    decoupled=True,
)


@pytest.mark.parametrize(
    ("fidelity", "cost"),
    [
        ([16, 0.1, "rough"], 1 + 2 + 1),
        ([100, 0.4, 1], (100 / 16) ** 2 + 6 + 5),
        ([mf.SKIP, 0.25, "skip"], 2 * 3**0.5),
        ([256, np.float32(0.7), "exact"], 256 + 18 + 5),
    ],
)
def test_costs_are_geometric_between_the_ends_and_nothing_where_skipped(fidelity, cost):
    assert PROBLEM.cost(fidelity) == pytest.approx(cost, rel=1e-12)


def test_normalised_and_shared_ranges_cost_shares_of_a_full_evaluation():
    apart = mf.Problem(BOX, [mf.Objective("a", CELLS), mf.Objective("b", CELLS)])
    assert (apart.top_fidelity, apart.full_cost) == ((256, 256), 2)
    assert apart.cost([128, 64]) == pytest.approx(1 / 4 + 1 / 16)
    assert dataclasses.replace(apart, coupled=True).cost([128, 128]) == pytest.approx(1 / 4)


def test_any_range_has_ordered_rungs_that_survive_float32_and_only_its_top_is_the_truth():
    rng = np.random.default_rng(0)
    for _ in range(300):
        integer, log = rng.random(2) < 0.5
        lower = int(rng.integers(1, 50)) if integer else 10 ** rng.uniform(-9, 6)
        upper = lower + (int(10 ** rng.uniform(0, 6)) if integer else lower * 10 ** rng.uniform(-2.5, 5))
        span = mf.FidelityRange(lower, upper, (1, 10 ** rng.uniform(0, 6)), bool(log), bool(integer))
        output = mf.Objective("f", span)
        assert (span.rungs[0], span.rungs[-1]) == (lower, upper) and np.all(np.diff(np.float32(span.rungs)) > 0)
        assert [levels.level_index(output, np.float32(rung)) for rung in span.rungs] == list(range(len(span.rungs)))
        assert levels.level_index(output, upper - (1 if integer else 1e-5 * upper)) == len(span.rungs) - 2
        np.testing.assert_allclose([output.costs[0], output.costs[-1]], span.costs)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.FidelityRange(1e-2, 1e-8, (1, 9)), "use its reciprocal"),
        (lambda: mf.FidelityRange(0, 1, (1, 9), log=True), "positive lower bound"),
        (lambda: mf.FidelityRange(0.5, 4, (1, 9), integer=True), "whole number"),
        (lambda: mf.FidelityRange(0, np.inf, (1, 9)), "upper bound"),
        (lambda: mf.FidelityRange(1e9, 1e9 + 1, (1, 9)), "float32 cannot resolve"),
        (lambda: mf.FidelityRange(1, 2, (9, 1)), "the cheaper first"),
        (lambda: mf.FidelityRange(1, 2, (1, 2, 3)), "two ends"),
        (lambda: mf.Objective("f", CELLS, noise=[1, 2, 3]), "each end of its range"),
        (lambda: dataclasses.replace(PROBLEM.objectives[0], costs=[1, 2]), "no other costs"),
        (lambda: dataclasses.replace(PROBLEM, coupled=True), "none can be skipped"),
        (lambda: dataclasses.replace(PROBLEM, coupled=True, decoupled=False), "costs must be the same"),
        (lambda: mf.Problem(BOX, [mf.Objective("f", mf.FidelityRange(-2, 0, (1, 9)))], decoupled=True), "off -1"),
        (lambda: mf.Problem(BOX, [mf.Objective("f", {"Skip": 1, "run": 2})], decoupled=True), "may be called"),
        (lambda: PROBLEM.cost([16.5, 0.1, 0]), "a whole number from 16 to 256, not 16.5"),
        (lambda: PROBLEM.cost([16, 0.71, 0]), "a number from 0.1 to 0.7, not 0.71"),
        (lambda: PROBLEM.cost([16, np.nan, 0]), "not nan"),
        (lambda: PROBLEM.cost([mf.SKIP] * 3), "cannot skip every output"),
        (lambda: dataclasses.replace(PROBLEM, decoupled=False).cost([mf.SKIP, 0.1, 0]), "decoupled=True skips"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_description_and_a_copy_keep_ranges_and_the_flag():
    assert schema.rebuild(schema.describe(PROBLEM)) == PROBLEM == pickle.loads(pickle.dumps(PROBLEM))
    assert dataclasses.replace(PROBLEM.objectives[0], maximize=True).fidelity_range == CELLS
    assert "1 at fidelity 16 to 256 at 256" in repr(PROBLEM) and "may skip outputs" in repr(PROBLEM)
