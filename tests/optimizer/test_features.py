"""Spaces, constraints, failures and parallel queries, in random mixes and one by one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from branin_runs import like_branin_currin, run

import mfosemo_jax as mf

pytestmark = pytest.mark.optimised

KEYS = jax.random.split(jax.random.key(0), 128)
BRANIN_CURRIN = mf.problems.branin_currin()
TABLE = np.random.default_rng(0).random((40, 3)).astype(np.float32)
# Each space, and how to map its designs near the unit cube.
SPACES = [
    (mf.Box([-1e6, 1e-9], [1e6, 3e-9]), lambda x: [x[0] / 2e6 + 0.5, (x[1] - 1e-9) / 2e-9]),
    (
        mf.Space(rate=mf.Real(1e-12, 1e3, log=True), depth=mf.Integer(-3, 40), kind=mf.Choice(["a", "b", "c"])),
        lambda x: [(jnp.log10(x["rate"]) + 12) / 15, (x["depth"] + 3) / 43, x["kind"] / 2],
    ),
    (mf.Space(depth=mf.Integer(1, 12), kind=mf.Choice(list("abcd"))), lambda x: [x["depth"] / 12, x["kind"] / 3]),
    (mf.Candidates(TABLE), list),
]


def within_bounds(space, x):
    if isinstance(space, mf.Candidates):
        return (x == TABLE).all(axis=1).any()
    if isinstance(space, mf.Box):
        return np.all((space.lower <= x.astype(float)) & (x.astype(float) <= space.upper))
    return all(
        (0 <= x[name] < len(p.values) if isinstance(p, mf.Choice) else p.lower <= float(x[name]) <= p.upper)
        and (isinstance(p, mf.Real) or x[name].dtype.kind == "i")
        for name, p in space.parameters.items()
    )


def random_mix(case):
    """The cases cycle through the spaces and rules; the other features are drawn."""
    rng, (space, unit) = np.random.default_rng(case), SPACES[case % len(SPACES)]
    coupled, constrained, screened = rng.random(3) < [0.3, 0.6, 0.6]

    def costs():
        return [1, 4] if coupled else [1, 3, 9][: rng.integers(1, 4)]

    objectives = [mf.Objective(f"f{i}", costs(), maximize=rng.random() < 0.5) for i in range(rng.integers(1, 4))]
    problem = mf.Problem(
        space,
        objectives,
        constraints=[mf.Constraint("g", costs(), lower=-0.5, upper=0.5)] * int(constrained),
        feasible=(lambda x: unit(x)[0] + unit(x)[1] < 1.2) if screened else None,
        coupled=bool(coupled),
        normalize_costs=bool(rng.random() < 0.5),
    )
    if case == 2:
        return mf.paper_optimizer(problem, "tg", capacity=64, samples=2), unit, rng
    rule, aim = {0: ("ni", "predicted"), 1: ("blend", "measured"), 3: ("front", "measured")}[case]
    return mf.optimizer(problem, rule, capacity=64, aim=aim, confirm=float(rng.choice([0, 0.3]))), unit, rng


@pytest.mark.parametrize("case", range(4))
@pytest.mark.optimised(False)
def test_any_mix_of_features_gives_sound_queries_and_keeps_every_value(case):
    opt, unit, rng = random_mix(case)
    problem, budget = opt.problem, opt.initial_cost + 15 * opt.problem.full_cost
    for seed in range(2):
        state, pending, told, seen, modelled = opt.init(KEYS[seed], budget), [], [], [], 0
        for key in KEYS[:50]:
            state, query = opt.ask(state, key)
            query = jax.device_get(query)
            if query.status < mf.Status.FULL:
                point = np.array(unit(query.x), float)
                assert within_bounds(problem.space, query.x) and np.isfinite(point).all()
                assert problem.feasible is None or problem.feasible(query.x)
                same = [levels for other, levels in seen if np.abs(other - point).max() < 1e-6]
                assert not np.any(np.reshape(same, (-1, len(problem.outputs))) == query.fidelity, axis=0).all()
                assert query.cost == pytest.approx(problem.cost(query.fidelity))
                seen.append((point, query.fidelity))
                pending.append((query, seen[-1]))
                modelled += query.status == mf.Status.OK
            while pending and rng.random() < 0.6:
                query, entry = pending.pop(rng.integers(len(pending)))
                if rng.random() < 0.1:
                    state, seen = opt.cancel(state, query), [other for other in seen if other is not entry]
                    continue
                y = np.sin((3 + np.arange(len(problem.outputs))) * entry[0].sum()) + 0.1 * query.fidelity
                y = np.where(rng.random(len(y)) < 0.1, rng.choice([np.nan, np.inf, -np.inf]), y).astype(np.float32)
                told.append((query.id, y, query.cost * np.float32(rng.uniform(0.5, 1))))
                state = opt.tell(state, query, y, cost=told[-1][2])
        history, (_, values, costs) = jax.device_get(opt.history(state)), zip(*sorted(told), strict=True)
        np.testing.assert_array_equal(history.y[history.valid], values)
        np.testing.assert_array_equal(history.cost[history.valid], costs)
        assert sum(costs) + sum(query.cost for query, _ in pending) <= budget * (1 + 1e-5)
        assert modelled > 12


@pytest.mark.optimised(False)
def test_a_mixed_problem_with_failures_runs_under_vmap():
    space, unit = SPACES[1]
    problem = mf.Problem(
        space,
        [mf.Objective("f", [1, 4]), mf.Objective("g", maximize=True)],
        lambda x, fidelity: jnp.where(x["depth"] < 35, jnp.sin(3 * jnp.array(unit(x))) + 0.1 * fidelity, jnp.nan),
        constraints=[mf.Constraint("h", [1, 2, 4], upper=0.9)],
        feasible=lambda x: x["rate"] < 1,
    )
    opt = mf.optimizer(problem, capacity=24)
    step, states, infos = jax.jit(jax.vmap(opt.step)), jax.vmap(opt.init)(KEYS[:3]), []
    for keys in KEYS[:72].reshape(24, 3):
        states, info = step(states, keys)
        infos.append(info)
    found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *infos)
    assert all(within_bounds(space, jax.tree.map(lambda leaf, i=i: leaf[i], found.x)) for i in range(72))
    assert np.all(found.x["rate"] < 1)
    assert (found.x["depth"] >= 35).any()
    np.testing.assert_array_equal(found.status, np.where(found.x["depth"] < 35, mf.Status.OK, mf.Status.FAILED))


@pytest.mark.parametrize(("offset", "ends"), [(0, [0.3, 0.7]), (5, [0, 1])])
@pytest.mark.optimised(False)
def test_the_front_ends_at_a_given_reference_unless_nothing_reaches_it(offset, ends):
    opt = mf.optimizer(mf.Problem(mf.Box([0], [1]), [mf.Objective("a"), mf.Objective("b")], reference=[0.7, 0.7]))
    x = np.linspace(0, 1, 12)[:, None]
    state = opt.observe(opt.init(KEYS[0]), x, np.zeros((12, 2), int), offset + np.hstack([x, 1 - x]))
    front = jax.device_get(opt.recommend(state, KEYS[0], size=64))
    np.testing.assert_allclose([front.x[front.valid].min(), front.x[front.valid].max()], ends, atol=0.05)


@pytest.mark.optimised(False)
def test_a_batch_is_spread_out_and_told_at_once():
    opt = like_branin_currin(BRANIN_CURRIN.evaluate)
    nearest = []
    for key in KEYS[:5]:
        state, batch = opt.ask_batch(run(opt, count=12, state=opt.init(key))[0], KEYS[50], 4)
        rows = np.column_stack([batch.x, batch.fidelity])
        nearest.append(np.sort(np.linalg.norm(rows[:, None] - rows[None], axis=2))[:, 1].min())
        y = jax.vmap(opt.problem.evaluate)(batch.x, batch.fidelity)
        np.testing.assert_array_equal(opt.history(opt.tell(state, batch, y)).y[12:16], y)
    assert min(nearest) > 0 and np.median(nearest) > 0.01


@pytest.mark.parametrize(
    "change",
    [lambda y: 0 * y + 3, lambda y: y.at[0].set(0), lambda y: 1e-12 * y, lambda y: 1e12 * y, lambda y: 1e5 + y],
    ids=["constant", "one constant", "tiny", "huge", "offset"],
)
def test_degenerate_values_give_finite_new_queries_and_good_predictions(change):
    opt = like_branin_currin(lambda x, fidelity: change(BRANIN_CURRIN.evaluate(x, fidelity)))
    state, history, statuses = run(opt, count=24)
    assert set(statuses) <= {mf.Status.OK, mf.Status.FALLBACK}
    assert len(np.unique(np.column_stack([history.x, history.fidelity]), axis=0)) == 24
    found, cheap = opt.predict(state, history.x, [0, 0]), history.fidelity == 0
    assert np.isfinite(found.std).all()
    assert np.all((np.abs(found.mean - history.y) <= 0.02 * np.ptp(history.y, axis=0) + 1e-30) | ~cheap)


def test_old_data_may_repeat_lack_values_and_lie_outside_the_bounds():
    opt = like_branin_currin(BRANIN_CURRIN.evaluate)
    x = np.vstack([np.random.default_rng(0).random((20, 2)), [[0.5, 0.5]] * 5, [[1.2, 1.1]]])
    y = np.array(jax.vmap(BRANIN_CURRIN.evaluate, (0, None))(x, jnp.zeros(2, int)))
    y[::3, 0] = np.nan
    state = opt.observe(opt.init(KEYS[0]), x, [0, 0], y)
    assert np.isfinite(opt.predict(state, np.zeros((40, 2))).mean).all()  # with no top-fidelity data yet
    state, history, statuses = run(opt, count=10, state=state)
    np.testing.assert_array_equal(history.y[:26], y)
    assert set(statuses) == {mf.Status.OK} and np.all((history.x[26:] >= 0) & (history.x[26:] <= 1))
    assert not (opt.result(state).to_dataframe().reason == "design").any()  # the old data stand in for the design


@pytest.mark.parametrize(("slope", "expected"), [(-1.0, -1), (1000.0, 1), (0.0, 0)])
def test_the_correlation_of_a_cheap_source_is_learned(slope, expected):
    opt, rng = like_branin_currin(None), np.random.default_rng(0)
    x, probes, level = rng.random((60, 2)), rng.random((40, 2)), np.repeat([0, 1], [45, 15])
    truth, truth_at_probes = (np.sin(3 * p[:, :1]) + p[:, 1:] ** 2 for p in (x, probes))
    y = np.where(level[:, None], truth, 7 + slope * truth + (slope == 0) * np.cos(9 * x[:, 1:] - 5 * x[:, :1]))
    state = opt.observe(opt.init(KEYS[0]), x, np.tile(level[:, None], 2), np.tile(y, 2))
    np.testing.assert_allclose(opt.correlation(state)[:, 0], expected, atol=0.05 if expected else 0.35)
    assert np.abs(opt.predict(state, probes).mean - truth_at_probes).mean() < 0.05


@pytest.mark.optimised(False)
def test_units_offsets_and_signs_of_the_objectives_change_nothing():
    def scores(scale, offset):
        objectives = [mf.Objective("a", [1, 10], maximize=scale[0] < 0), mf.Objective("b", [1, 10])]
        opt = mf.optimizer(mf.Problem(BRANIN_CURRIN.space, objectives), capacity=24)
        x, fidelity = np.random.default_rng(0).random((44, 2)), np.repeat([[0, 0], [1, 1]], [20, 4], axis=0)
        y = np.asarray(jax.vmap(BRANIN_CURRIN.evaluate)(x[:24], fidelity)) * scale + offset
        return np.asarray(opt.score(opt.observe(opt.init(KEYS[0]), x[:24], fidelity, y), x[24:], KEYS[1]))

    with jax.enable_x64(True):
        # Without an offset the first objective spans decades, and is rightly taken never to cross zero.
        plain, changed = scores([1.0, 1.0], [1e3, 0]), scores([-1e6, 1e-4], [3e7, -5.0])
    np.testing.assert_allclose(changed / plain.max(), plain / plain.max(), atol=1e-3)


@pytest.mark.optimised(False)
def test_a_flat_or_broken_rule_falls_back_on_one_input_one_objective_and_one_fidelity():
    def rule(belief):
        return jnp.where(belief.mean > 0, jnp.nan, 1.0)

    problem = mf.Problem(
        mf.Box([0], [1]), [mf.Objective("f")], lambda x, _: jnp.sin(9 * x), feasible=lambda x: x[0] < 0.5
    )
    _, history, statuses = run(mf.optimizer(problem, rule, capacity=16), count=16)
    assert statuses == [mf.Status.OK] * 3 + [mf.Status.FALLBACK] * 13
    assert history.x.max() < 0.5 and np.diff(np.sort(history.x[:, 0])).max() < 0.07


@pytest.mark.optimised(False)
def test_known_noise_allows_repeats_and_is_averaged_away():
    rng = np.random.default_rng(0)
    objectives = [mf.Objective("given", noise=0.3), mf.Objective("learned", noise="learn")]
    problem = mf.Problem(
        mf.Space(n=mf.Integer(0, 3)), objectives, lambda x, _: np.array([1, -1]) * x["n"] + 0.3 * rng.normal(size=2)
    )
    opt = mf.optimizer(problem, capacity=64)
    each = []
    for key in KEYS[:3]:
        state, history, _ = run(opt, state=opt.init(key))
        found = opt.predict(state, {"n": np.arange(4)})
        assert len(history.y) == 40
        each.append([np.max(np.abs(found.mean - np.outer(range(4), [1, -1])) / found.std), np.median(found.std)])
    error, std = np.median(each, axis=0)
    assert error < 4 and std < 0.15
