"""The hypervolume of a run's fronts at each cost."""

from collections.abc import Callable
from typing import Any

import jax
import moocore
import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfosemo_jax import _checks, pareto
from mfosemo_jax._optimizer.setup import NOT_TRACEABLE
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._results.result import Result
from mfosemo_jax._space import layout_of

Floats = NDArray[np.float64]
Truth = Callable[[Any], ArrayLike]

_MOST_STEPS = 1000
_MOST_TRIAL_VISITS = 200_000  # each step of a measured curve goes through the trials up to it
_MOST_EXACT_OBJECTIVES = 5  # beyond this, the exact volume of a thousand points takes minutes
_DIRECTIONS = 2**15
_BATCH = 1024  # the most designs that a result's front has


def volumes_by_cost(
    runs: list[Result],
    reference: ArrayLike | None,
    points: int,
    predicted: bool,
    truth: Truth | None,
    at: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Costs, or those given as `at`, and each run's hypervolume at each. A run that has ended keeps its last value."""
    points, problem = _checks.integer("points", points, 1), runs[0].problem
    corner = reference_of(runs, reference)
    spent = [np.cumsum([t.cost if t.status in ("complete", "failed") else 0.0 for t in run.trials]) for run in runs]
    costs = np.unique(np.concatenate([[0.0], *spent]))
    steps = min(_MOST_STEPS, max(20, _MOST_TRIAL_VISITS // max(1, *(len(run.trials) for run in runs))))
    if predicted or len(costs) > steps:
        costs = np.unique(np.linspace(0, costs[-1], 1 + (points if predicted else steps))[int(predicted) :])
    costs = costs if at is None else at
    volumes = np.zeros((len(runs), len(costs)))
    for row, run, totals in zip(volumes, runs, spent, strict=True):
        counts = np.searchsorted(totals, costs * (1 + 1e-12), side="right")
        # Only a trial with a value, and for the measured front one at the top fidelity, can move a front.
        at_top = levels.at_top(run.problem, [t.fidelity for t in run.trials])
        news = [np.isfinite(t.y) & (predicted | top) for t, top in zip(run.trials, at_top, strict=True)]
        seen = np.cumsum([0, *map(np.any, news)])[counts]
        for stage in np.unique(seen[seen > 0]):
            count = int(counts[seen == stage].max())
            found = run._after(count).front if predicted else run._measured(corner, count)
            y = found.mean if truth is None or not len(found.mean) else _true_values(truth, found)
            row[seen == stage] = volume(problem, np.asarray(y), corner)
    return costs, volumes


def reference_of(runs: list[Result], given: ArrayLike | None) -> Floats:
    """The given reference point, or the worst of the runs' own."""
    objectives = runs[0].problem.objectives
    if given is not None:
        corner = np.array(_checks.vector("reference", given))
        if len(corner) != len(objectives):
            raise ValueError(f"reference needs one value for each of {len(objectives)} objectives, not {len(corner)}.")
        return corner
    corners = np.array([run.reference for run in runs])
    return np.where([objective.maximize for objective in objectives], corners.min(axis=0), corners.max(axis=0))


def simulated(problem: Problem) -> Truth:
    """The top values of the objectives by the problem's compiled `evaluate`, or NaN where a constraint is broken."""
    if problem.evaluate is None or problem.stochastic:
        raise ValueError("predicted=True needs an evaluate without noise. Give truth=, a function of the designs.")
    top, count, layout = np.array(problem.top_fidelity), len(problem.objectives), layout_of(problem.space)
    many = jax.jit(jax.vmap(lambda x: problem.evaluate(x, top)))  # type: ignore[misc]

    def truth(xs: Any) -> Floats:
        xs = layout.with_numbers(xs)
        size = len(jax.tree.leaves(xs)[0])
        try:  # one size compiles once
            y = np.array(many(jax.tree.map(lambda x: np.resize(x, (max(size, _BATCH), *x.shape[1:])), xs)), float)
        except NOT_TRACEABLE as error:
            raise TypeError("predicted=True compiles evaluate. For one that is not JAX code, give truth=.") from error
        for column, limit in zip(y.T[count:], problem.constraints, strict=True):
            lower, upper = (
                side if bound is None else bound for side, bound in ((-np.inf, limit.lower), (np.inf, limit.upper))
            )
            y[(column < lower) | (column > upper)] = np.nan
        return y[:size, :count]

    return truth


def _true_values(truth: Truth, front: Any) -> Floats:
    y = np.asarray(truth(front.x), np.float64)
    if y.shape != front.mean.shape:
        raise ValueError(f"truth must return a row of objectives per design, shape {front.mean.shape}, not {y.shape}.")
    return y


def volume(problem: Problem, y: Floats, corner: Floats) -> float:
    """Exact, but for many objectives."""
    maximize = [bool(objective.maximize) for objective in problem.objectives]
    if len(maximize) <= _MOST_EXACT_OBJECTIVES:
        return pareto.hypervolume(y, corner, maximize)
    gains = np.where(maximize, y - corner, corner - y)
    gains = gains[((gains > 0) & np.isfinite(gains)).all(axis=1)]
    if not len(gains):
        return 0.0
    scale = gains.max(axis=0)  # the estimate samples directions, so it needs the objectives in like units
    return float(moocore.hv_approx(-gains / scale, ref=np.zeros(len(scale)), nsamples=_DIRECTIONS) * scale.prod())
