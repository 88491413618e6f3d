"""Rules of one's own: what they see, that they decide, and the reason and surface of each query."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.figure
import moocore
import numpy as np
import pytest

import mfosemo_jax as mf
from mfosemo_jax._status import Reason

KEY, BOX, PEAKS = jax.random.key(0), mf.Box([0, 0], [1, 1]), {"learn": [0.8, 0.2], "measure": [0.3, 0.6]}
SEEN = []


def bowls(x, fidelity):
    return jnp.stack([jnp.sum((x - 0.2) ** 2), jnp.sum((x - 0.8) ** 2)]) + 0.1 * (fidelity == 0)


def problem_of(costs, space=BOX):
    return mf.Problem(space, [mf.Objective(name, costs=costs) for name in "ab"], bowls, reference=[1, 1])


def peak(name, x):
    return jnp.exp(-jnp.sum((x - jnp.array([PEAKS[name]])) ** 2, axis=1))


def rule(belief, context):
    drawn = context.paths(context.data.x)
    fields = context.data.y, context.measured, context.on_front, context.reference, drawn
    gains = context.improvement(context.measured), context.improvement(context.measured + 0.5)
    jax.debug.callback(lambda *values: SEEN.append(values), jax.random.key_data(context.key), *fields, *gains)
    gain = jnp.where(context.measuring, peak("measure", context.x), peak("learn", context.x))
    return gain * jnp.where(context.data.mask[0, 11], -1, 1) * ~(context.data.mask[0, 6] & ~context.data.mask[0, 7])


def in_turn(progress, weights):
    """After the design: one measurement, cheap queries until there are seven, and then measurements."""
    cheap = (progress.measured > 0) & (progress.cheap < 0.65)
    return weights._replace(measuring=True, room=jnp.where(cheap, 0.2, 0), urgency=jnp.where(cheap, 1e-6, 1))


@functools.cache
def queries():
    """The optimiser, and each query with the state and key that it was made from, its reason, and what was seen."""
    method = mf.Method(acquisition=rule, policy=in_turn, warp=mf.models.BoxCox(learned=False), screen=None)
    opt, found = mf.optimizer(problem_of([1, 10]), capacity=16, method=method), []
    state = opt.init(KEY)
    assert opt.diagnostics(state).reason == Reason.NONE
    for key in jax.random.split(KEY, 13):
        asked, query = opt.ask(state, key)
        before, state = state, opt.tell(asked, query, bowls(query.x, query.fidelity))
        found.append((before, key, query, Reason(int(opt.diagnostics(state).reason)), SEEN[-2:]))
    return opt, found, state


def test_one_rule_chooses_every_query_and_each_query_says_why():
    opt, found, state = queries()
    later = [Reason.MEASURE, Reason.LEARN, Reason.EXPLORE, *[Reason.MEASURE] * 4, Reason.FALLBACK]
    assert [row[3] for row in found] == [Reason.DESIGN] * 5 + later
    np.testing.assert_allclose([found[5][2].x, found[6][2].x], [PEAKS["measure"], PEAKS["learn"]], atol=0.05)
    assert found[-1][2].status == mf.Status.FALLBACK  # the rule's values were all negative
    assert list(opt.result(state).to_dataframe()["reason"]) == [row[3].name.lower() for row in found]


def test_a_rule_sees_the_data_the_measured_front_drawn_functions_and_a_key():
    opt, found, _ = queries()
    history, (earlier, (key, y, measured, on_front, reference, drawn, added, better)) = (
        opt.history(found[11][0]),
        found[11][4],
    )
    top = np.flatnonzero(history.valid & history.fidelity.all(axis=1))
    assert list(np.flatnonzero(on_front)) == list(top[moocore.is_nondominated(history.y[top], keep_weakly=True)])
    assert np.corrcoef(y[0, top], history.y[top, 0])[0, 1] < -0.999 and np.all(reference[:, None] < y[:, top])
    np.testing.assert_allclose(measured[:, top], y[:, top], atol=1e-5)
    np.testing.assert_allclose(drawn[:, :, top], np.broadcast_to(y[:, None, top], drawn[:, :, top].shape), atol=0.1)
    assert drawn[:, :, -1].std(axis=1).min() > 0 and added[top].max() < 1e-5 < 0.01 < better[on_front].min()
    assert (key == earlier[0]).all() and (key != found[10][4][0][0]).any()


@pytest.mark.parametrize("number", [5, 6, 7])
def test_a_query_lies_on_the_peak_of_its_surface_which_the_plot_shows(number):
    opt, found, _ = queries()
    state, key, query, reason, _ = found[number]
    xs = np.vstack([query.x, np.random.default_rng(0).random((255, 2))])
    column = np.flatnonzero((opt.fidelity_vectors == np.asarray(query.fidelity)[None]).all(axis=1))[0]
    surface = np.asarray(opt.score(state, xs, key, reason))[:, column]
    assert surface[0] > np.quantile(surface, 0.97) > 1.1 * surface.min()
    if reason != Reason.EXPLORE:
        np.testing.assert_allclose(surface * query.cost, peak(reason.name.lower(), xs), rtol=1e-3)
    ax = mf.plotting.score(opt, state, key, matplotlib.figure.Figure().add_subplot(), points=16)
    assert reason.name.lower() in ax.get_title() and np.allclose(ax.lines[1].get_xydata(), query.x[None])
    cells = ax.collections[0]
    np.testing.assert_allclose(
        cells.get_array(), opt.score(state, cells.get_offsets().data, key, reason)[:, column], 1e-4
    )


def test_a_states_hypervolume_and_result_agree_with_its_history():
    opt, _, state = queries()
    state, pending = opt.ask(opt.observe(state, [0.4, 0.4], [1, 1], [0.08, 0.32], 0.25, noise=[0.5, np.nan]), KEY)
    history, result = jax.device_get(opt.history(state)), opt.result(state)
    top = history.valid & history.fidelity.all(axis=1)
    assert opt.hypervolume(state) == pytest.approx(moocore.hypervolume(history.y[top], ref=[1, 1]), 1e-5)
    other = opt.hypervolume(state, y=history.y / 2, reference=[2, 3])
    assert other == pytest.approx(moocore.hypervolume(history.y[top] / 2, ref=[2, 3]), 1e-5)
    assert [trial.status for trial in result.trials] == ["complete"] * 14 + ["pending"]
    observed = result.trials[13]
    assert (observed.cost, observed.noise[0], observed.reason) == (0.25, 0.5, Reason.NONE)
    np.testing.assert_allclose([*observed.y, *result.trials[14].x], [0.08, 0.32, *pending.x], 1e-12)
    batch = opt.result(jax.tree.map(lambda leaf: np.broadcast_to(leaf, (2, 3, *leaf.shape)), state))
    assert len(batch) == 6 and batch[5].cost == result.cost
    with pytest.raises(TypeError, match="on the host"):
        jax.eval_shape(opt.result, state)
    with pytest.raises(ValueError, match="a row for each row"):
        opt.hypervolume(state, y=history.y[:3])


def test_hypervolume_counts_feasible_designs_whose_outputs_came_in_several_rows():
    objectives = [mf.Objective("a", [1, 2], maximize=True), mf.Objective("b", [1, 2])]
    problem = mf.Problem(BOX, objectives, None, [0, 4], constraints=[mf.Constraint("c", upper=0)], decoupled=True)
    opt, skip = mf.optimizer(problem, capacity=16), mf.SKIP
    rows = [
        (0.1, [1, skip, 0], [2, 0, -1]),
        (0.1, [skip, 1, skip], [0, 1, 0]),
        (0.2, [1, 1, 0], [9, 0, 1]),  # infeasible
        (0.3, [1, 0, 0], [9, 0, -1]),  # one value is cheap
        (1.5, [1, 1, 0], [9, 0, -1]),  # outside the box
        (0.4, [1, 1, 0], [2, 3, -1]),
        (0.4, [1, 1, 0], [4, 3, -1]),  # repeats are averaged
    ]
    x, fidelity, y = map(np.array, zip(*rows, strict=True))
    assert opt.hypervolume(opt.observe(opt.init(KEY), np.column_stack([x, x]), fidelity, y)) == 2 * 3 + 1


def test_recommend_asks_the_methods_solver_for_a_thorough_search():
    def solver(task, key):
        asked.append((task.thorough, task.evaluate(task.start, 0)[1].shape[1:]))
        return mf.pareto.StrategySolver()(task, key)

    asked, opt = [], mf.optimizer(problem_of([1]), capacity=8, method=mf.Method(solver=solver))
    jax.eval_shape(lambda key: opt.recommend(opt.init(key), key), KEY)
    assert asked == [(True, (2,))]
