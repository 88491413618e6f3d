"""Inputs that are held for one query, designs that were made otherwise than planned, and objectives with a target."""

import functools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import mfosemo_jax as mf

KEY, BOX = jax.random.key(0), mf.Box([100, 0], [200, 1], names=["heat", "dose"])
HEATS, TARGET = [112.0, 150.0, 188.0], 7.0


def designs(seed, count):
    return [[100, 0]] + np.random.default_rng(seed).random((count, 2)) * [[100, 1]]


def valley(xs):
    """The best dose rises with the heat."""
    heat, dose = np.asarray(xs).T / np.array([[100], [1]]) - np.array([[1], [0]])
    return np.column_stack([heat, 1 - heat]) + 3 * (dose - heat)[:, None] ** 2


OPT = mf.optimizer(mf.Problem(BOX, [mf.Objective("a"), mf.Objective("b")], reference=[1.5, 1.5]), capacity=32)


@functools.cache
def observed():
    return OPT.observe(OPT.init(KEY), xs := designs(0, 20), [0, 0], valley(xs))


def score(xs):
    return np.asarray(OPT.score(observed(), xs, KEY))[:, 0]


def test_a_held_input_keeps_its_value_and_the_rest_is_chosen_for_it():
    free = OPT.ask(observed(), KEY)[1].x
    held = np.array([OPT.ask(observed(), KEY, fixed={"heat": heat})[1].x for heat in HEATS])
    np.testing.assert_allclose(held[:, 0], HEATS, rtol=1e-6)
    slices = np.stack(np.meshgrid(HEATS, np.linspace(0, 1, 101), indexing="ij"), axis=-1)
    assert (score(held) > 0.95 * score(slices.reshape(-1, 2)).reshape(3, -1).max(axis=1)).all()
    assert score(held).sum() > 1.5 * score(np.column_stack([HEATS, np.full(3, free[1])])).sum()


def test_a_batch_holds_the_input_in_every_query():
    free = np.asarray(OPT.ask_batch(observed(), KEY, 3)[1].x)
    heat = HEATS[np.abs(np.subtract.outer(HEATS, free[:, 0])).sum(axis=1).argmax()]
    queries = OPT.ask_batch(observed(), KEY, 3, fixed={"heat": heat})[1]
    np.testing.assert_allclose(queries.x[:, 0], heat, rtol=1e-6)
    assert (queries.status < mf.Status.FULL).all() and len(np.unique(queries.x[:, 1])) == 3
    assert score(queries.x).sum() > 1.5 * score(np.column_stack([np.full(3, heat), free[:, 1]])).sum()


def test_the_initial_design_holds_the_input_too():
    queries = OPT.ask_batch(OPT.init(KEY), KEY, 3, fixed={"heat": 130.0})[1]
    np.testing.assert_allclose(queries.x[:, 0], 130, rtol=1e-6)
    np.testing.assert_array_equal(queries.x[:, 1], OPT.ask_batch(OPT.init(KEY), KEY, 3)[1].x[:, 1])


def test_another_held_value_or_input_compiles_nothing():
    state, events = observed(), []
    OPT.ask(state, KEY, fixed={"heat": 120.0})
    OPT.ask_batch(state, KEY, 3, fixed={"heat": 120.0})
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    for fixed in ({"heat": 171}, {"dose": 0.25}, None):
        OPT.ask(state, KEY, fixed=fixed)
        OPT.ask_batch(state, KEY, 3, fixed=fixed)
    assert not [event for event in events if "compile" in event]


def test_a_held_value_may_be_traced():
    found = jax.eval_shape(jax.vmap(lambda heat: OPT.ask(observed(), KEY, {"heat": heat})[1].x), jnp.array(HEATS))
    assert found.shape == (3, 2)


def test_a_listed_space_holds_an_integer_and_a_choice():
    space = mf.Space(layers=mf.Integer(1, 6), kind=mf.Choice(["a", "b", "c"]), width=mf.Integer(1, 9))
    opt = mf.optimizer(mf.Problem(space, [mf.Objective("a"), mf.Objective("b")]), capacity=32)
    x = np.random.default_rng(0).integers([1, 0, 1], [7, 2, 10], (8, 3))
    state = opt.observe(opt.init(KEY), dict(zip(space.names, x.T, strict=True)), [0, 0], x[:, ::2] * [[1, -1]])
    queries = []
    for _ in range(10):
        state, query = opt.ask(state, KEY, fixed={"layers": 4, "kind": 2})
        queries.append((int(query.x["layers"]), int(query.x["kind"]), int(query.x["width"])))
    assert sorted(queries[:9]) == [(4, 2, width) for width in range(1, 10)] and query.status == mf.Status.EXHAUSTED
    for fixed in ({"layers": 2.5}, {"layers": 7}, {"kind": 3}):
        with pytest.raises(ValueError, match="not among its values"):
            opt.ask(state, KEY, fixed=fixed)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"haet": 150}, "Unknown input to fix 'haet'. Choose from 'heat', 'dose'"),
        ({"heat": 250}, "'heat' cannot be fixed at 250"),
        ({"heat": np.nan}, r"fixed\['heat'\] must be finite"),
        ({"heat": "hot"}, r"fixed\['heat'\] must be a number"),
        ({"heat": [120, 130]}, r"fixed\['heat'\] must be a number"),
        ([150, None], "fixed must be a dict"),
    ],
)
def test_a_wrong_held_input_is_named(fixed, message):
    for ask in (OPT.ask, functools.partial(OPT.ask_batch, size=3)):
        with pytest.raises((TypeError, ValueError), match=message):
            ask(observed(), KEY, fixed=fixed)


def test_the_model_uses_the_design_as_it_was_made():
    state, queries = OPT.ask_batch(observed(), KEY, 3)
    made = np.asarray(queries.x) + np.where(queries.x[:, 1:] < 0.5, 1, -1) * np.array([[0, 0.3]])
    corrected, control = (OPT.tell(state, queries, valley(made), x=x) for x in (made, None))
    history, probes = OPT.history(corrected), np.vstack([made, queries.x])
    np.testing.assert_allclose(history.x[20:23], made, rtol=1e-6)
    assert history.valid.sum() == 23 and history.cost.sum() == OPT.history(control).cost.sum()
    ours, theirs = (np.abs(OPT.predict(each, probes).mean - valley(probes)).mean() for each in (corrected, control))
    assert ours < 0.01 and theirs > 5 * ours


def test_one_design_as_made_is_recorded_once_and_checked():
    state, query = OPT.ask(observed(), KEY)
    for _ in range(2):
        state = OPT.tell(state, query, [1.0, 2.0], x=[205.0, 0.5])  # it may have left the bounds
    history = OPT.history(state)
    assert history.valid.sum() == 21 and history.x[20].tolist() == [205, 0.5]
    with pytest.raises(ValueError, match="x must be finite"):
        OPT.tell(state, query, [1.0, 2.0], x=[np.nan, 0.5])
    with pytest.raises(ValueError, match="x must have shape"):
        OPT.tell(state, query, [1.0, 2.0], x=[150.0])
    with pytest.raises(ValueError, match="a design for each of the 3 queries"):
        OPT.tell(*OPT.ask_batch(observed(), KEY, 3), np.ones((3, 2)), x=designs(0, 2))


def bath(xs):
    """A pH that crosses its target along a line, and a cost that is least at a middling heat."""
    heat, dose = np.asarray(xs).T / np.array([[100], [1]]) - np.array([[1], [0]])
    return np.column_stack([3 + 6 * dose + 2 * heat, (heat - 0.5) ** 2])


def distances(xs):
    return np.abs(bath(xs) - [[TARGET, 0]])


@functools.cache
def baths(target):
    """An optimiser with this target, or without one the control that is given distances, and some states."""
    objectives = [mf.Objective("ph", target=target), mf.Objective("cost")]
    opt = mf.optimizer(mf.Problem(BOX, objectives, reference=[1.0, 0.3]), capacity=32)
    values, tables = distances if target is None else bath, [designs(seed, 8) for seed in range(6)]
    return opt, [opt.observe(opt.init(KEY), xs, [0, 0], values(xs)) for xs in tables]


def test_a_target_leaves_the_raw_value_to_the_model_and_the_history():
    (opt, states), (control, others), probes = baths(TARGET), baths(None), designs(9, 64)
    np.testing.assert_allclose(opt.history(states[0]).y[:8], bath(designs(0, 8)), rtol=1e-6)
    ours = np.mean([np.abs(opt.predict(each, probes).mean - bath(probes))[:, 0] for each in states])
    theirs = np.mean([np.abs(control.predict(each, probes).mean - distances(probes))[:, 0] for each in others])
    assert ours < 0.1 and theirs > 3 * ours


def test_queries_come_nearer_a_target_than_by_a_model_of_the_distance():
    def missed(opt, states):
        return distances([opt.ask(state, KEY)[1].x for state in states])[:, 0].mean()

    assert missed(*baths(TARGET)) < min(0.15, 0.5 * missed(*baths(None)))


def test_with_a_target_the_hypervolume_and_the_reference_are_of_distances():
    opt, states = baths(TARGET)
    for seed, state in enumerate(states):
        for reference in (None, [2.0, 0.5]):
            expected = moocore.hypervolume(distances(designs(seed, 8)), ref=reference or [1.0, 0.3])
            assert opt.hypervolume(state, reference=reference) == pytest.approx(expected, abs=1e-5)
    front = jax.device_get(opt.recommend(states[0], KEY, size=16))
    np.testing.assert_allclose(front.reference, [1.0, 0.3], rtol=1e-5)
    np.testing.assert_allclose(front.mean[0, 0], TARGET, atol=0.02)
    np.testing.assert_allclose(bath(front.x[:1])[0, 0], TARGET, atol=0.15)


def test_an_acquisition_function_of_sampled_maxima_refuses_a_target():
    opt = mf.paper_optimizer(baths(TARGET)[0].problem, capacity=32)
    with pytest.raises(ValueError, match="no objective can have a target"):
        jax.eval_shape(lambda key: opt.ask(opt.init(key), key), KEY)
