"""Ranges, skipping, told costs and every kind of space, drawn in combination with constraints and failures."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfosemo_jax as mf

KEYS = jax.random.split(jax.random.key(0), 128)
SHARES = ("a", "b", "c")
ROUNDS = 60
FIDELITIES = [
    mf.FidelityRange(16, 256, (1, 12), log=True, integer=True),
    mf.FidelityRange(0.1, 0.7, (1, 8)),
    {"rough": 1, "exact": 6},
    [3],
]
# Soundness does not depend on how well a query is chosen.
HASTY = {
    "model": mf.models.GP(steps=5, features=16, steps_per_query=1),
    "solver": mf.pareto.DirectionSolver(population=16, rounds=1),
    "search": mf.acquisition.Search(generations=2),
    "samples": 2,
    "targets": 8,
}


def random_problem(case):
    """The cases cycle through the ways to buy outputs. Each of them has a range, and the rest is drawn."""
    rng, buying = np.random.default_rng(case), ["decoupled", "coupled", "apart"][case % 3]
    mixture, conditional, pinned, constrained, screened = rng.random(5) < 0.7 if case else [True] * 5
    inputs = dict.fromkeys(SHARES, mf.Real(0, 1)) | {"cure": mf.Choice(["air", "oven"])}
    inputs["heat"] = mf.Real(0.1, 0.4, step=0.05, when={"cure": "oven"} if conditional else None)
    inputs |= {"gap": mf.Real(2.5, 2.5)} if pinned else {}
    first = FIDELITIES[case // 3 % 2]
    costs = [first] * 3 if buying == "coupled" else [first, *(FIDELITIES[at] for at in rng.permutation(4)[:2])]
    costs = costs if case else FIDELITIES[:3]
    problem = mf.Problem(
        mf.Space(**inputs),
        [mf.Objective(f"f{at}", costs[at], maximize=bool(rng.random() < 0.5)) for at in range(2)],
        constraints=[mf.Constraint("g", costs[2], lower=-0.8, upper=0.9)] * int(constrained),
        feasible=(lambda x: x["c"] < 0.8) if screened else None,
        linear=[mf.Linear(dict.fromkeys(SHARES, 1), 1, 1), mf.Linear({"a": 1, "b": -1}, upper=0.2)] * int(mixture),
        coupled=buying == "coupled",
        decoupled=buying == "decoupled",
        normalize_costs=bool(rng.random() < 0.5),
    )
    method = mf.optimizer(problem, **({} if case < 3 else {"aim": "predicted", "confirm": 0.3})).method
    return problem, {"method": dataclasses.replace(method, **HASTY)}, rng


def numbers(problem, fidelity):
    each = zip(problem.outputs, fidelity.tolist(), strict=True)
    return np.array([output.levels.index(level) if isinstance(level, str) else level for output, level in each])


def price(problem, fidelity):
    """From the documented rule."""
    total = 0
    for output, number in zip(problem.outputs, fidelity, strict=True):
        if number == mf.SKIP:
            continue
        if span := output.fidelity_range:
            scale = np.log if span.log else np.asarray
            cost = np.exp(np.interp(scale(number), scale([span.lower, span.upper]), np.log(span.costs)))
        else:
            cost = output.costs[int(number)]
        total += cost / (output.costs[-1] if problem.normalize_costs else 1)
    return total / (len(fidelity) if problem.coupled else 1)


class Compiled:
    """The pure functions, behind the calls of a study."""

    tolerance = 1e-5

    def __init__(self, problem, options, budget, _):
        self.opt, self.keys = mf.optimizer(problem, capacity=64, **options), iter(KEYS[1:])
        self.state = self.opt.init(KEYS[0], budget)

    def ask(self):
        self.state, query = self.opt.ask(self.state, next(self.keys))
        return jax.device_get(query) if query.status < mf.Status.FULL else None

    def tell(self, query, y, cost, fidelity):
        self.state = jax.jit(self.opt.tell)(self.state, query, y, cost, fidelity=fidelity)

    def cancel(self, query):
        self.state = self.opt.cancel(self.state, query)

    def history(self):
        history = jax.device_get(self.opt.history(self.state))
        return history.fidelity[history.valid], history.y[history.valid], history.cost[history.valid]


class Stored:
    """A study that is opened anew for each result."""

    tolerance = 1e-9

    def __init__(self, problem, options, budget, folder):
        self.study, self.budget = mf.Study(folder / "s.db", problem, **options), budget

    def ask(self):
        return self.study.ask(self.budget)

    def tell(self, trial, y, cost, fidelity):
        mf.Study(self.study.path).tell(trial.id, y, cost=cost, fidelity=fidelity)

    def cancel(self, trial):
        self.study.cancel(trial.id)

    def history(self):
        history = self.study.result().history
        return [numbers(self.study.problem, row) for row in history.fidelity], history.y, history.cost


def check_design(problem, x, tolerance):
    """Returns the inputs that matter."""
    a, b, c, heat = (float(x[name]) for name in (*SHARES, "heat"))
    oven = x["cure"] == "oven" if isinstance(x["cure"], str) else int(x["cure"])
    conditional = problem.space.parameters["heat"].when is not None
    assert min(a, b, c) >= 0 and max(a, b, c) <= 1 and float(x.get("gap", 2.5)) == 2.5
    assert not problem.linear or (abs(a + b + c - 1) < tolerance and a - b < 0.2 + tolerance)
    assert problem.feasible is None or c < 0.8
    assert np.abs(heat - np.array([0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4])).min() < 1e-2 * tolerance
    return np.array([a, b, c, oven, heat * (oven or not conditional)])


def stopped_early(problem, fidelity, rng):
    """Somewhere below the fidelity that was asked for, in each range."""
    used, share = fidelity.astype(float), rng.random()
    for at, output in enumerate(problem.outputs):
        if (span := output.fidelity_range) and used[at] != mf.SKIP:
            used[at] = np.round(span.lower + share * (used[at] - span.lower), 0 if span.integer else 3)
    return used


REPORTED = pytest.param(0, Stored, marks=pytest.mark.optimised)
CASES = [REPORTED, (1, Stored), (2, Compiled), (3, Compiled), (4, Compiled), (5, Stored)]


@pytest.mark.parametrize(
    ("case", "driver"),
    CASES,
    ids=lambda value: getattr(value, "__name__", value),
)
def test_any_mix_gives_sound_queries_and_keeps_every_value(case, driver, tmp_path):
    problem, options, rng = random_problem(case)
    budget = mf.optimizer(problem).initial_cost + 9 * problem.full_cost
    search, pending, told, bought, asked = driver(problem, options, budget, tmp_path), [], {}, {}, []
    for _ in range(ROUNDS):
        if query := search.ask():
            point, fidelity = check_design(problem, query.x, search.tolerance), numbers(problem, query.fidelity)
            known = [levels for other, levels in bought.values() if np.abs(other - point).max() < 1e-6]
            again = np.any(np.reshape(known, (-1, len(fidelity))) == fidelity[None], axis=0)
            assert not np.any(again & (fidelity != mf.SKIP)) if problem.decoupled else not again.all()
            assert query.cost == pytest.approx(price(problem, fidelity), rel=1e-5) and query.cost > 0
            assert not problem.coupled or len(set(fidelity)) == 1
            bought[int(query.id)] = point, fidelity
            pending.append(query)
            asked.append(fidelity)
        while pending and rng.random() < 0.7:
            query = pending.pop(rng.integers(len(pending)))
            point, fidelity = bought.pop(int(query.id))
            if rng.random() < 0.07:
                search.cancel(query)
                continue
            used = stopped_early(problem, fidelity, rng) if rng.random() < 0.2 else fidelity.astype(float)
            error = 1 - used / np.maximum(problem.top_fidelity, 0.5) * (np.array(problem.top_fidelity) > 0)
            y = np.sin((2 + np.arange(len(used))) * (point @ [1, 0.5, 0, 0.2, 1])) + 0.1 * error**2
            y = np.where(rng.random(len(y)) < 0.05, rng.choice([np.nan, np.inf]), y).astype(np.float32)
            cost = float(np.float32(price(problem, used) * rng.uniform(0.7, 1)))
            search.tell(query, y, cost, used)
            bought[int(query.id)], told[int(query.id)] = (
                (point, used),
                (used, np.where(used == mf.SKIP, np.nan, y), cost),
            )

    expected = list(zip(*(told[trial] for trial in sorted(told)), strict=True))
    for found, wanted in zip(search.history(), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7)
    spent = sum(expected[2]) + sum(query.cost for query in pending)
    assert spent <= budget * (1 + 1e-5) and (len(asked) == ROUNDS or spent > 0.6 * budget)
    assert np.any(np.array(asked) == mf.SKIP) == problem.decoupled
    if driver is Stored:
        result = search.study.result()
        confirms_later = case >= 3 and spent < 0.7 * budget
        assert (len(result.measured.mean) or confirms_later) and "spend per fidelity" in result.summary()
        for front in (result.front, result.measured):
            for values in zip(*front.x.values(), strict=True):
                check_design(problem, dict(zip(front.x, values, strict=True)), 1e-9)
        if case == 0:  # it has every feature
            mf.plotting.save_report(result, tmp_path / "report")


def easy_and_hard(x, fidelity):
    """Whatever comes back for a skipped output must not matter."""
    y = jnp.stack(
        [x[0] + 0.1 * x[1], 1 - x[0] + (x[1] - 0.5 - 0.3 * jnp.sin(9 * x[0])) ** 2 + 0.1 * jnp.sin(14 * x[0])]
    )
    return jnp.where(fidelity == mf.SKIP, jnp.array([jnp.inf, -50]), y)


def test_a_sweep_spends_on_the_hard_objective_and_measures_designs_in_turn():
    objectives = [mf.Objective("easy"), mf.Objective("hard")]
    problem = mf.Problem(mf.Box([0, 0], [1, 1]), objectives, easy_and_hard, [1.2, 1.5], decoupled=True)
    each = []
    for result in mf.sweep(problem, 30, 5, aim="predicted", confirm=0.3):
        bought = result.history.fidelity != mf.SKIP
        assert result.cost == bought.sum() > 28 and {trial.status for trial in result.trials} == {"complete"}
        np.testing.assert_array_equal(np.isnan(result.history.y), ~bought)
        exact = [easy_and_hard(x, np.zeros(2)) for x in result.measured.x]
        np.testing.assert_allclose(result.measured.mean, exact, atol=1e-5)
        in_full = result.history.x[bought.all(axis=1)]
        in_turn = sum(not (x == in_full).all(axis=1).any() for x in result.measured.x)
        each.append([bought[:, 1].sum() / bought[:, 0].sum(), in_turn])
    hard_to_easy, in_turn = np.median(each, axis=0)
    assert hard_to_easy > 1.3 and in_turn >= 3


def test_a_sweep_uses_the_middle_of_a_range_whose_cheap_end_is_useless():
    def simulate(x, cells):
        truth = jnp.stack([jnp.sum((x - 0.2) ** 2), jnp.sum((x - 0.8) ** 2)]) + 0.1 * jnp.sin(9 * x)
        return truth + (4 / cells) ** 3 * jnp.sin(13 * x[::-1] + 5 * x)

    cells = mf.FidelityRange(4, 64, (1, 250), log=True, integer=True)
    objectives, each = [mf.Objective(name, cells) for name in "fg"], []
    for result in mf.sweep(mf.Problem(mf.Box([0, 0], [1, 1]), objectives, simulate, [1, 1], coupled=True), 6, 3):
        used = result.history.fidelity[:, 0]
        assert set(used) <= set(cells.rungs)
        assert result.cost == pytest.approx(sum(price(result.problem, [count, count]) for count in used))
        x = result.front.x
        errors = [result.predict(x, [count] * 2).mean - jax.vmap(simulate, (0, None))(x, count) for count in (28, 64)]
        each.append([np.sum((used > 4) & (used < 64)), max(np.abs(error).mean() for error in errors)])
    in_the_middle, error = np.median(each, axis=0)
    assert in_the_middle >= 5 and error < 0.01  # 28 cells lie between two rungs, and the rungs below 21 are not bought


def test_traced_fidelities_off_the_range_are_refused_and_the_others_are_kept():
    span = FIDELITIES[1]
    opt = mf.optimizer(mf.Problem(mf.Box([0], [1]), [mf.Objective("f", span), mf.Objective("g")], decoupled=True))
    fidelity = np.array([[0.33, 0], [0.8, 0], [mf.SKIP, 0], [mf.SKIP, mf.SKIP], [np.nan, 0], [0.7, mf.SKIP]])
    x, y = np.linspace(0, 1, 6)[:, None], np.arange(12.0).reshape(6, 2)
    state = jax.jit(opt.observe)(opt.init(KEYS[0]), x, fidelity, y)
    history = jax.device_get(opt.history(state))
    assert opt.refused(state) == 3
    np.testing.assert_allclose(history.fidelity[history.valid], fidelity[[0, 2, 5]])
    np.testing.assert_array_equal(history.y[history.valid], [[0, 1], [np.nan, 5], [10, np.nan]])
    listed = list(itertools.product([mf.SKIP, *span.rungs], [mf.SKIP, 0]))[1:]
    np.testing.assert_array_equal(opt.fidelity_vectors, listed)
    assert mf.optimizer(dataclasses.replace(opt.problem, decoupled=False)).fidelity_vectors.min() == 0
