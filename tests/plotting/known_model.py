"""A result whose model is the simulator's own formula, so that a page can be made without compiling anything."""

import functools

import moocore
import numpy as np
import pandas as pd

import mfosemo_jax as mf
from mfosemo_jax._host.engine import Engine

COSTS = {"coarse": 1, "fine": 10}
OBJECTIVES = ["mass", "deflection", "price", "drag", "noise", "fatigue"]
WIDTH = 0.04  # half of every 90% interval, as a share of the value


def truth(columns, count):
    """Objectives on a sphere that the first inputs go round, and that the wrong material inflates, then a stress."""
    *shares, ribs, material = (np.asarray(column) for column in columns.values())
    angles = np.pi / 2 * np.array(shares[: count - 1]).reshape(count - 1, len(ribs))
    radius = 1 + 2 * (shares[-1] - 0.3) ** 2 + 0.02 * (ribs - 4) ** 2 + 0.25 * (material != material_of(columns))
    cosines = np.cumprod([np.ones(len(ribs)), *np.cos(angles)], axis=0)
    y = (0.2 + radius * cosines * [*np.sin(angles), np.ones(len(ribs))]) * 10.0 ** (np.arange(count)[:, None] % 3)
    return np.column_stack([*y, 300 - 30 * ribs + 50 * shares[-1]])


def material_of(columns):
    return np.where(np.asarray(next(iter(columns.values()))) < 0.5, "steel", "alu")


def sample(problem, rng, size):
    *shares, ribs, material = problem.space.names
    columns = {name: rng.random(size) for name in shares}
    choices = np.array(problem.space.parameters[material].values, object)
    return columns | {ribs: rng.integers(0, 7, size), material: rng.choice(choices, size)}


class KnownModel(mf.Result):
    @functools.cached_property
    def front(self):
        count, xs = len(self.problem.objectives), sample(self.problem, np.random.default_rng(1), 600)
        *_, taper, ribs, material = xs
        xs |= {taper: np.full(600, 0.3), ribs: np.full(600, 4), material: material_of(xs).astype(object)}
        y = truth(xs, count)[:, :count]
        keep = moocore.is_nondominated(np.pad(y, [(0, 0), (0, 1)]))
        xs, y, yes = {name: column[keep] for name, column in xs.items()}, y[keep], keep[keep]
        return mf.Front(xs, y, 0.02 * y, yes, ~yes, 0.97 * yes, self.reference)

    def quantiles(self, xs, probabilities, fidelity=None):
        return np.multiply.outer([1 - WIDTH, 1, 1 + WIDTH], truth(xs, len(self.problem.objectives)))

    def validate(self):
        rows, rng = [], np.random.default_rng(2)
        for trial in self.trials:
            for output, level, y in zip(self.problem.outputs, trial.fidelity, trial.y, strict=True):
                suspect = (trial.id, output.name) in self.suspects
                guess = y / 50 if suspect else y * rng.normal(1, 0.025)
                rows.append((trial.id, output.name, level, y, guess, guess * (1 - WIDTH), guess * (1 + WIDTH), suspect))
        columns = ["trial", "output", "fidelity", "observed", "predicted", "lower", "upper", "suspect"]
        return pd.DataFrame(rows, columns=columns).dropna()

    @property
    def suspects(self):
        return ((4, self.problem.objectives[0].name),)

    @property
    def sources(self):
        rows = [(output.name, 0, 0, 0.0, 0.98, 6, True) for output in self.problem.outputs]
        rows[-1] = (rows[-1][0], 0, 0, 0.0, np.nan, 1, False)
        columns = ["output", "fidelity", "evaluations", "cost", "correlation", "paired", "in_use"]
        return pd.DataFrame(rows, columns=columns)


def known_model(count, size, odd=""):
    """Every fourth trial is at the top fidelity. Trial 4 is wild, trial 5 failed, and the last is pending.

    `odd` goes into a name of each kind, and into the failure's message.
    """
    shares = [f"width{odd}", "height", "sweep", "camber", "twist"][: count - 1]
    inputs = {name: mf.Real(0, 1) for name in [*shares, "taper"]}
    space = mf.Space(**inputs, ribs=mf.Integer(0, 6), material=mf.Choice(["steel", "alu", f"{odd}wood"]))
    costs = {f"{odd}{name}": cost for name, cost in COSTS.items()}
    objectives = [mf.Objective(f"{odd}{name}", costs) for name in OBJECTIVES[:count]]
    fields = {"constraints": [mf.Constraint("stress", costs, upper=280)], "coupled": True, "normalize_costs": False}
    problem = mf.Problem(space, objectives, None, 2 * 10.0 ** (np.arange(count) % 3), name=f"{odd}bracket", **fields)
    xs = sample(problem, np.random.default_rng(0), size)
    trials = []
    for at, y in enumerate(truth(xs, count)):
        level, status, message = int(at % 4 == 0), "complete", ""
        y = y * (1 if level else 0.93)
        y[0] *= 50 if at == 4 else 1
        if at in (5, size - 1):
            y, status, message = y * np.nan, "failed" if at == 5 else "pending", f"No licence{odd}.\nAsk again later."
        x = {name: column.tolist()[at] for name, column in xs.items()}
        trials.append(mf.Trial(at, x, np.full(count + 1, level), 1.0 + 9 * level, status, y, message))
    return KnownModel(Engine(problem, 0), trials, None, mf.Status.OK)
