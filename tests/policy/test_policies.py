"""The weights that policies set, against their definitions, and the initial designs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mfosemo_jax import policy


def weights(*chain, budget=20, measured=3, cheap=2, trust=1, left=0.5, remaining=None):
    numbers = budget, budget - measured - cheap if remaining is None else remaining, measured, cheap, 0.1, trust
    found, progress = policy.Weights(), policy.Progress(2, *map(jnp.float32, numbers), lambda measuring: left)
    for link in chain:
        found = link(progress, found)
    return found


def test_a_full_evaluation_counts_for_what_the_last_affordable_one_will_add():
    assert weights(policy.Measure(urgency=3.0)).urgency == pytest.approx(3 * (4 / 18) ** 2)
    assert weights(policy.Measure(urgency=3.0), budget=np.inf).urgency == pytest.approx(3 * (4 / 9) ** 2)
    assert weights(policy.Measure()).measuring and not weights(policy.Escalate()).measuring


@pytest.mark.parametrize(
    ("share", "now", "room"),
    [(0.5, {}, 8), (0.2, {}, 2), (0.0, {}, -2), (0.5, {"measured": 15}, 2), (0.5, {"budget": np.inf}, 3)],
)
def test_cheap_queries_keep_to_their_share_and_leave_a_full_evaluation(share, now, room):
    assert weights(policy.Measure(share=share), **now).room == pytest.approx(room, abs=1e-3)


def test_what_is_left_over_is_spent_before_the_last_full_evaluations():
    early, late = (weights(policy.Measure(), measured=count, cheap=2.6) for count in (10, 15))
    assert early.urgency > 1 and late.urgency < 1e-3 and late.room == pytest.approx(0.4, abs=1e-3)


@pytest.mark.parametrize("link", [policy.Escalate(1.0), policy.Measure(allowance=1.0)])
@pytest.mark.parametrize(
    ("cheap", "trust", "due"), [(7.9, 1, False), (8.1, 1, True), (2, 0.2, True), (1.5, 0.2, False)]
)
def test_a_full_evaluation_is_due_sooner_if_the_source_is_not_trusted(link, cheap, trust, due):
    assert (weights(link, cheap=cheap, trust=trust).room == 0) == due


def test_confirm_keeps_whole_evaluations_for_the_end():
    chain = policy.Escalate(), policy.Confirm(0.24)
    before, after = weights(*chain, remaining=5.5), weights(*chain, remaining=4.05)
    assert before.room == pytest.approx(1.5, abs=1e-3) and not before.measuring and after.room < 0.1 and after.measuring
    assert weights(*chain, budget=np.inf).room == np.inf


@pytest.mark.parametrize(("left", "measured", "stops"), [(9e-4, 5, True), (2e-3, 5, False), (9e-4, 4, False)])
def test_stall_stops_when_little_is_left_and_enough_is_known(left, measured, stops):
    assert weights(policy.Stall(0.01), left=left, measured=measured).stop == stops


@pytest.mark.parametrize("design", [policy.Lattice(), policy.Sobol(), policy.TopSobol()])
def test_a_design_spreads_its_first_points_over_every_input(design):
    points = np.asarray(design.points(jax.random.key(0), 16, 3))
    assert all(np.histogram(column, 4, (0, 1))[0].min() >= 2 for column in points.T)
    assert not np.allclose(points, design.points(jax.random.key(1), 16, 3))


@pytest.mark.parametrize(("top", "inputs", "count"), [((1, 0), 2, 5), ((2, 2), 7, 12), ((0, 0), 2, 4), ((0,), 20, 8)])
def test_the_default_design_is_at_the_lowest_level_and_short_where_that_is_the_top(top, inputs, count):
    number, fidelity = policy.Lattice().schedule(np.array(top), inputs)
    assert number.tolist() == list(range(count)) and not fidelity.any()
