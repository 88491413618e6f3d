"""Results for the tests of what is shown and chosen."""

import numpy as np

import mfosemo_jax as mf
from mfosemo_jax._host.engine import Engine


def made_up(ys, fidelities=None, mean=None, names=None, maximize=False, reference=4.0):
    """A result with these values and this predicted front, for which no model has to be compiled."""
    count = len(ys[0])
    objectives = [mf.Objective(name, [1, 10], maximize) for name in names or [f"f{k}" for k in range(count)]]
    problem = mf.Problem(mf.Box([0], [99]), objectives, reference=[reference] * count)
    levels = np.ones((len(ys), count), int) if fidelities is None else np.array(fidelities)
    trials = [
        mf.Trial(at, np.array([at], float), level, problem.cost(level), "complete", np.array(y, float))
        for at, (y, level) in enumerate(zip(ys, levels, strict=True))
    ]
    result = mf.Result(Engine(mf.optimizer(problem), 0), trials, None, mf.Status.OK)
    result.suspects = ()
    mean = np.array(ys if mean is None else mean, float).reshape(-1, count)
    x, yes = np.arange(len(mean))[:, None] + 0.5, np.ones(len(mean), bool)
    result.front = mf.Front(x, mean, np.full_like(mean, 0.25), yes, ~yes, 1.0 * yes, result.reference)
    return result
