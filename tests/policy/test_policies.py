"""Each policy on made-up situations, and one contract for all of them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfosemo_jax as mf
from mfosemo_jax import policy
from mfosemo_jax._host.engine import Engine
from mfosemo_jax._problem.rough import outdone

CHEAP, TOP = [[True, False]] * 2, [[False, True]] * 2
POLICIES = [policy.Measure(), policy.Explore(), policy.Escalate(), policy.Verify(), policy.Confirm(0.3), policy.Stall()]


def belief(spread, reducible):
    """At four targets that vary as one, with `spread` as a share of the extent, of which cheap values see a part."""
    ones, std = jnp.ones((2, 2, 4)), jnp.full((2, 2, 4), spread)
    correlation = ones * jnp.array([reducible**0.5, 1])[None, :, None]
    fronts = mf.acquisition.SampledFronts(ones[0], ones[0], jnp.ones(2), jnp.ones((0, 4)))
    covariance = (correlation * spread**2)[..., None] * jnp.ones((1, 1, 1, 4))
    return mf.acquisition.Belief(ones, std, ones[0], std[0], std, correlation, covariance, jnp.ones((0, 4)), fronts)


def situation(history, budget=20, *, cheap=0.1, correlation=0.95, spread=0.2, reducible=0.5, gain=0.1, odd=None):
    """`history` has a dot for each cheap query and a T for each full one. The budget is in full evaluations."""
    costs, level = np.array([[cheap, 1.0]] * 2), np.array([mark == "T" for mark in history.ljust(256)], int)
    used = np.arange(256) < len(history)
    return policy.Situation(
        costs=costs,
        top=np.array([1, 1]),
        coupled=False,
        budget=jnp.asarray(2.0 * budget),
        remaining=jnp.asarray(2 * budget + 1e-5 - 2 * costs[0, level[used]].sum()),
        fidelity=jnp.asarray(np.column_stack([level, level])),
        bought=jnp.asarray(np.column_stack([used, used])),
        asked=jnp.asarray(used),
        measured=jnp.int32(history.count("T")),
        correlation=jnp.array([[correlation, 1.0]] * 2),
        unverified=jnp.asarray(np.column_stack([np.arange(256) == odd] * 2)),
        unpaired=jnp.zeros(256, bool),
        prices=jnp.asarray(costs),
        belief=lambda: belief(spread, reducible),
        improvement=lambda: jnp.full(4, gain),
    )


def decide(link, now, **earlier):
    return link(now, policy.Decision(allowed=jnp.ones((2, 2), bool), limit=now.remaining, **earlier))


@pytest.mark.parametrize("link", POLICIES, ids=lambda link: type(link).__name__)
def test_a_policy_traces_keeps_within_the_budget_and_leaves_a_choice(link, dtype):
    now = situation(".....T....T")

    def one(budget):
        decision = decide(link, dataclasses.replace(now, budget=budget, remaining=budget - 5.8))
        return decision.allowed, decision.limit, decision.stop

    budgets = jnp.array([6.5, 9, 40, jnp.inf])
    allowed, limit, stop = jax.jit(jax.vmap(one))(budgets)
    assert allowed.shape == (4, 2, 2) and allowed.any(axis=2).all() and not stop.any()
    assert limit.dtype == dtype and np.all((limit >= 0.2) & (limit <= budgets - 5.8 + 1e-5))


TRUSTED = "." * 10 + "TTTT"


@pytest.mark.parametrize(
    ("now", "measures"),
    [
        (situation(TRUSTED), False),
        (situation(TRUSTED, np.inf), False),
        (situation(TRUSTED, spread=0.002), True),
        (situation(TRUSTED, reducible=0.02), True),
        (situation(TRUSTED, correlation=0.3), True),
        (situation(TRUSTED, correlation=-0.95), False),
        (situation(".....TTTT", cheap=0.8, reducible=1), True),
        (situation("." * 14 + "T"), True),
        (situation("." * 100 + "TTTTT", 20), True),
        (situation("." * 110 + "TTTTT", np.inf), True),
        (situation(TRUSTED, 6), True),
        (situation(TRUSTED, 6.5, spread=0.002), False),
        (situation(TRUSTED + "." * 100, cheap=0.001), False),
        (situation(TRUSTED + "." * 100, cheap=0.001, reducible=0.005), True),
    ],
    ids=[
        "much to learn",
        "much to learn, and no budget",
        "the front is known",
        "only the top can tell",
        "useless",
        "reversed",
        "nearly as dear",
        "not yet trusted",
        "its share is spent",
        "far ahead of the measurements",
        "the last full evaluation",
        "the odd change is free",
        "nearly free",
        "nearly free, and exhausted",
    ],
)
def test_measure_buys_cheap_values_only_while_they_earn_their_cost(now, measures):
    decision = decide(policy.Measure(), now)
    assert (bool(decision.measure), decision.allowed.tolist()) == (measures, TOP if measures else CHEAP)


def test_a_nearly_free_source_counts_as_a_twentieth_of_a_full_evaluation():
    runs = [situation("TTTTTT" + "." * count, cheap=0.001) for count in (199, 200)]  # half of the budget of 20
    assert [bool(decide(policy.Measure(), now).measure) for now in runs] == [False, True]
    assert not decide(policy.Measure(least_price=0.01), runs[1]).measure


def test_a_level_is_passed_over_if_a_better_one_is_cheap_too():
    problem = mf.Problem(mf.Box([0], [1]), [mf.Objective("f", [1, 6, 30, 180, 1000])])
    assert np.argwhere(outdone(np.array([[1, 6, 30, 180, 1e3], [1, 50, 100, 100, 100]]))).tolist() == [[0, 0], [0, 1]]
    opt, least = mf.optimizer(problem, capacity=16), 1.221  # each level once, and the lowest five times

    def design(budget):
        engine, trials = Engine(problem, 0), []
        while len(trials) < 7:
            query = engine.propose(trials, None, budget)
            trials.append(mf.Trial(len(trials), query.x, query.fidelity, query.cost, "complete", query.x))
        return [list(trial.fidelity) for trial in trials], sum(trial.cost for trial in trials)

    assert design(20) == ([[2]] * 5 + [[3], [4]], pytest.approx(opt.initial_cost))
    assert design(least)[0] == [[0]] * 5 + [[3], [4]]


def test_a_setting_whose_mechanism_is_gone_warns_at_the_users_line():
    with pytest.warns(UserWarning, match="Measure.pairs no longer has any effect") as caught:
        assert policy.Measure(pairs=2) == policy.Measure()
    assert [warning.filename for warning in caught] == [__file__]


def test_measure_judges_sources_by_their_real_prices():
    now = situation(TRUSTED)
    assert decide(policy.Measure(), dataclasses.replace(now, prices=jnp.array([[0.9, 1]] * 2))).measure


def test_confirm_keeps_whole_evaluations_for_the_end():
    early, late = (decide(policy.Confirm(0.25), situation("." * count, 10)) for count in (75, 80))
    assert not early.measure and early.limit == pytest.approx(1, abs=1e-3)  # 2 of the 10 are kept
    assert late.measure and late.allowed.tolist() == TOP and late.limit == pytest.approx(4, abs=1e-3)
    assert not decide(policy.Confirm(0.25), situation("." * 80, np.inf)).measure


def test_escalate_sends_outputs_to_the_top_after_two_top_costs_or_many_queries():
    def forced(count, cheap):
        return not decide(policy.Escalate(), situation("...T" + "." * count, cheap=cheap)).allowed[:, 0].any()

    assert [forced(19, 0.1), forced(20, 0.1), forced(23, 0.001), forced(24, 0.001)] == [False, True, False, True]


def test_explore_is_periodic_and_gives_way_to_measuring():
    assert [count for count in range(1, 30) if decide(policy.Explore(), situation("." * count)).explore] == [11, 22]
    assert not decide(policy.Explore(), situation("." * 11), measure=True).explore


def test_verify_repeats_a_suspects_fidelities_if_it_can_pay():
    decision = decide(policy.Verify(), situation(".....T..", odd=5))
    assert decision.retry == 5 and decision.allowed.tolist() == TOP
    assert decide(policy.Verify(), situation(".....T..", 2, odd=5)).retry == -1
    assert decide(policy.Verify(), situation(".....T..")).retry == -1


def test_stall_stops_when_little_is_left_and_enough_is_known():
    def stops(history, aim="measured", **state):
        return bool(decide(policy.Stall(0.02), situation(history, **state), aim=aim).stop)

    assert [stops("TTTTT", gain=0.001), stops("TTTTT", gain=0.003), stops("TTTT", gain=0.001)] == [True, False, False]
    assert [stops("TTTTT", "predicted", spread=spread) for spread in (0.005, 0.02)] == [True, False]


@pytest.mark.parametrize(
    ("refit", "expected"),
    [(policy.Periodic(), [6, 11, 16, 21, 26, 31]), (policy.OnGrowth(0.25), [6, 7, 8, 10, 12, 15, 18, 22, 27, 33])],
    ids=repr,
)
def test_a_refit_schedule_starts_in_full_and_never_fits_the_same_data_twice(refit, expected):
    fits, efforts, schedule = [0], [], jax.jit(refit, static_argnums=2)
    for count in range(6, 34):
        if effort := schedule(jnp.array([[count]]), jnp.array([[fits[-1]]]), False):
            fits.append(count)
            efforts.append(effort)
    assert fits[1:] == expected and efforts[0] == 1 == max(efforts)
    assert not schedule(jnp.array([[9]]), jnp.array([[9]]), True)


def test_a_new_costly_value_is_fitted_at_once_among_many_cheap_ones():
    fitted = jnp.array([[100, 3]])
    assert (
        policy.OnGrowth()(jnp.array([[100, 4]]), fitted, False)
        > 0
        == policy.OnGrowth()(fitted.at[0, 0].add(1), fitted, False)
    )


@pytest.mark.parametrize("design", [policy.NestedSobol(), policy.Sobol()], ids=repr)
def test_a_design_visits_every_level_at_stratified_points(design):
    number, fidelity = design.schedule(np.array([2, 0, 1]), 3)
    assert [sorted(set(column)) for column in fidelity.T.tolist()] == [[0, 1, 2], [0], [0, 1]]
    assert fidelity[-1].tolist() == [2, 0, 1] and len(np.unique(np.column_stack([number, fidelity]), axis=0)) == len(
        number
    )
    points = np.asarray(jax.jit(design.points, static_argnums=(1, 2))(jax.random.key(0), 8, 3))
    assert np.all(np.arange(8) == np.sort(np.floor(8 * points), axis=0).T)


@jax.jit
def chance(x, failed, probes):
    return policy.FailureRisk().chance(x, failed, jnp.ones(len(x), bool))(probes)


def test_the_chance_of_success_is_calibrated_for_failing_regions():
    rng, stated, worked = np.random.default_rng(0), [], []
    for _ in range(60):
        x, normal = rng.random((240, 2)), rng.normal(size=2)
        failed = (x - 0.5) @ normal / np.linalg.norm(normal) > rng.uniform(0, 0.3)
        stated.append(chance(x[:40], failed[:40], x[40:]))
        worked.append(~failed[40:])
    stated, worked = np.concatenate(stated), np.concatenate(worked)
    for low, high in ((0, 0.2), (0.35, 0.65), (0.95, 1)):
        chosen = (low <= stated) & (stated <= high)
        assert worked[chosen].mean() == pytest.approx(stated[chosen].mean(), abs=0.07)
    assert np.mean(stated[worked] > 0.95) > 0.7 and worked[stated > 0.95].mean() > 0.99


def test_failures_at_random_give_their_rate_everywhere():
    x = np.random.default_rng(1).random((240, 2))
    np.testing.assert_allclose(chance(x[:40], np.arange(40) % 8 == 0, x[40:]), 0.875, atol=0.1)


@pytest.mark.parametrize("top_failed_too", [False, True])
def test_cheap_failures_keep_the_top_fidelity_out_only_once_it_has_failed_there_too(top_failed_too):
    x, level = np.array([0.1, 0.2, 0.3, 0.8, 0.85, 0.9, 0.88]), np.array([1, 0, 0, 0, 0, 0, 1])
    failed, risk = (x > 0.5) & ((level == 0) | top_failed_too), policy.FailureRisk()
    squares, at_level = jnp.asarray((x[:, None] - np.array([[0.15, 0.8]])) ** 2), level[None] == np.arange(2)[:, None]
    ratio = risk.ratio(squares, at_level[None], (x < 0.5)[None], failed[None], 1)
    (cheap_far, cheap_near), (top_far, top_near) = risk.discount(ratio)[0]
    assert min(cheap_far, top_far) > 0.9 and cheap_near < 1e-6
    assert top_near < 1e-6 if top_failed_too else top_near == pytest.approx(1 - risk.transfer, rel=1e-3)
