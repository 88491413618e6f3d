"""Results whose model is the simulator's own formula, so that nothing is compiled and every answer is known."""

import dataclasses

import moocore
import numpy as np
from scipy.stats import norm

import mfosemo_jax as mf
from mfosemo_jax._host import conversion
from mfosemo_jax._host.engine import Engine
from mfosemo_jax._space import layout_of

OBJECTIVES = ["mass", "deflection", "price", "drag", "noise", "fatigue"]
WIDTH = 0.04  # half of each 90% interval on the page, as a share of the value
LIMIT, TOLERANCE = 250, 0.1


@dataclasses.dataclass
class KnownModel:
    """`formula` takes a batch of designs' numbers, and its front is the best of `candidates`."""

    setup: object
    trials: list
    formula: object
    candidates: object
    width: float
    suspects: tuple

    def predict(self, xs, fidelity=None):
        y = self.formula(xs)
        return mf.Prediction(y, self.width * np.abs(y) / norm.ppf(0.95))

    def quantiles(self, xs, probabilities, fidelity=None):
        y, std = self.predict(xs)
        return y + np.multiply.outer(norm.ppf(probabilities), std)

    def front(self, constraints=None):
        problem, layout = self.setup.problem, layout_of(self.setup.problem.space)
        count, (y, std) = len(problem.objectives), self.predict(layout.from_matrix(self.candidates))
        rows = np.arange(len(y))
        for column, limit in enumerate(constraints or problem.constraints, count):
            rows = rows[y[rows, column] <= limit.upper]
        if len(rows):
            each = zip(problem.objectives, y[rows].T, strict=False)
            loss = np.transpose([own if goal.target is None else abs(own - goal.target) for goal, own in each])
            rows = rows[moocore.is_nondominated(np.pad(loss, [(0, 0), (0, 1)]))]
        xs, yes = layout.from_matrix(self.candidates[rows]), np.ones(len(rows), bool)
        if layout.named:
            xs = {
                name: xs[name].astype(float if axis.dtype is np.float64 else int) for name, axis in layout.axes.items()
            }
        return mf.Front(
            layout.with_values(xs), y[rows, :count], std[rows, :count], yes, ~yes, 0.97 * yes, problem.reference
        )

    def rows(self):
        rows = conversion.evaluations(self.setup, self.trials)
        rows.suspect[np.isin(rows.id, self.suspects), 0] = True
        return rows

    def leave_one_out(self):
        rows = self.rows()
        guess = guessed(rows.y, rows.id[:, None], helped=np.isfinite(rows.y[rows.fidelity == 0]).any())
        guess[rows.suspect] /= 50
        return np.multiply.outer([1, 1 - WIDTH, 1 + WIDTH], guess)

    def correlation(self):
        return np.tile([0.98] * (self.setup.spec.scheme.levels - 1) + [1], (self.setup.spec.outputs, 1))

    def earning(self):
        outputs = self.setup.spec.outputs
        return np.arange(outputs)[:, None] < [outputs - 1] * self.setup.spec.scheme.levels


def guessed(y, trial, helped=True):
    """What the model predicts for a value that is left out. Without cheap values it errs three times as much."""
    return y * (1 + (0.05 if helped else 0.15) * np.sin(trial))


def known(problem, formula, xs=(), candidates=None, width=0.0, trials=None, suspects=(), trusted=True):
    """A result of these trials, or of measuring the rows of numbers `xs`.

    A `trusted` formula shows the effects of inputs that the trials do not vary.
    """
    layout, engine = layout_of(problem.space), Engine(mf.optimizer(problem), 0)
    if trials is None:
        ys, top = formula(layout.from_matrix(np.array(xs, float))), np.array(problem.top_fidelity)
        trials = [mf.Trial(at, layout.unflatten(x), top, 1.0, "complete", ys[at]) for at, x in enumerate(xs)]
    candidates = np.array(xs if candidates is None else candidates, float)
    engine.suspects = lambda _: tuple((trial, problem.outputs[0].name) for trial in suspects)
    engine.model = lambda given, _: KnownModel(engine.setup, given, formula, candidates, width, suspects)
    result = mf.Result(engine, trials, None, mf.Status.OK)
    if trusted:
        result._unseen = np.zeros(len(layout.axes), bool)
    return result


def truth(columns, count):
    """Objectives on a sphere that the first inputs go round, and that the wrong material inflates, then a stress."""
    columns = [np.asarray(column, float) for column in columns]
    *shares, taper, ribs, material = columns[: count + 2]
    angles = np.pi / 2 * np.reshape(shares, (count - 1, len(ribs)))
    radius = 1 + 2 * (taper - 0.3) ** 2 + 0.02 * (ribs - 4) ** 2 + 0.25 * (material != (columns[0] >= 0.5))
    cosines = np.cumprod([np.ones(len(ribs)), *np.cos(angles)], axis=0)
    y = (0.2 + radius * cosines * [*np.sin(angles), np.ones(len(ribs))]) * 10.0 ** (np.arange(count)[:, None] % 3)
    return np.column_stack([*y, 200 + 40 * columns[0] + 100 * taper - 5 * ribs])


def bracket(count, size, odd="", idle=1, noise=None, limit=LIMIT):
    """Every fourth trial is at the top fidelity, and every twelfth on the true front.

    Trial 4 is wild, trial 5 failed, trial 9 is trial 8's design at the cheap fidelity, and the last is pending. With
    noise, trial 20 repeats trial 12. `odd` goes into a name of each kind, and into the failure's message.
    """
    shares = {name: mf.Real(0, 1) for name in [f"width{odd}", "height", "sweep", "camber", "twist"][: count - 1]}
    more = {"ribs": mf.Integer(0, 6), "material": mf.Choice(["steel", "alu", f"{odd}wood"])}
    rates = {f"rate{at or ''}": mf.Real(1e-4, 1, log=True) for at in range(idle)}
    space = mf.Space(**shares, taper=mf.Real(0, 1, tolerance=TOLERANCE), **more, **rates)
    costs = {f"{odd}coarse": 1, f"{odd}fine": 10}
    objectives = [mf.Objective(f"{odd}{name}", costs, noise=noise) for name in OBJECTIVES[:count]]
    fields = {"constraints": [mf.Constraint("stress", costs, upper=limit)], "coupled": True, "normalize_costs": False}
    problem = mf.Problem(space, objectives, None, 2 * 10.0 ** (np.arange(count) % 3), name=f"{odd}bracket", **fields)

    def sample(rng, size, ideal):
        whole = rng.integers(0, [7, 3], (size, 2))
        xs = np.hstack([rng.random((size, count)), whole, 10 ** (-4 * rng.random((size, idle)))])
        xs[ideal, count - 1 : count + 1] = 0.3, 4
        xs[ideal, count + 1] = xs[ideal, 0] >= 0.5
        return xs

    xs, trials = sample(np.random.default_rng(0), size, slice(0, None, 12)), []
    xs[9], xs[20] = xs[8], xs[12 if noise else 20]
    for at, (x, y) in enumerate(zip(xs.tolist(), truth(xs.T, count), strict=True)):
        level, status, message = int(at % 4 == 0), "complete", ""
        y = y * (1 if level else 0.93)
        y[0] *= 50 if at == 4 else 1.02 if noise and at == 20 else 1
        if at in (5, size - 1):
            y, status, message = y * np.nan, "failed" if at == 5 else "pending", f"No licence{odd}.\nAsk again later."
        x[count : count + 2] = map(int, x[count : count + 2])
        design = layout_of(space).unflatten(x)
        trials.append(mf.Trial(at, design, np.full(count + 1, level), 1.0 + 9 * level, status, y, message))
    candidates = sample(np.random.default_rng(1), 300, slice(None))
    return known(problem, lambda xs: truth(xs.values(), count), (), candidates, WIDTH, trials, (4,), trusted=False)


def aimed_and_control(side=1):
    """The same trials for an objective with a target of 7, and for a plain one that is the distance from 7."""
    xs = np.random.default_rng(0).uniform([1, 1], [5, 2], (240, 2))
    space = mf.Space(acid=mf.Real(1, 5, tolerance=0.1), water=mf.Real(1, 2))

    def result(target, shown):
        problem = mf.Problem(space, [mf.Objective("ph", target=target), mf.Objective("price")], reference=[2, 9])

        def formula(xs):
            return np.column_stack([shown(7 + side * (xs["acid"] - 3)), xs["acid"] + xs["water"] - 1])

        return known(problem, formula, xs[:40].tolist(), xs[40:])

    return result(7, lambda y: y), result(None, lambda y: abs(y - 7))
