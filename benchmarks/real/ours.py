"""Our runs: the compiled step in JAX's default precision. Each cost is a run of its own, which knows its budget."""

import functools
import runpy
import statistics
from collections.abc import Callable

import jax
import numpy as np

import mfosemo_jax as mf
from benchmarks.real import scores
from benchmarks.regret.ours import cut_to_top, steps
from benchmarks.regret.trajectory import Trajectory, evaluate

_LEVELS = (0.05, 0.95)
# As in `mf.run`, a small buffer comes first, since its steps are faster.
_make = functools.partial(mf.optimizer, capacity=64)
_FACTORIES: dict[str, Callable[[mf.Problem], mf.Optimizer]] = {
    "default": _make,
    "predicted": functools.partial(_make, aim="predicted"),
    "top-only": lambda problem: _make(cut_to_top(problem)),
    "ehvi": functools.partial(_make, method=mf.Method.baseline("ehvi")),
    "parego": functools.partial(_make, method=mf.Method.baseline("parego")),
}


@functools.cache
def _optimizer(method: str, problem: mf.Problem) -> mf.Optimizer:
    if method in _FACTORIES:
        return _FACTORIES[method](problem)
    path, _, function = method.rpartition(":")
    return runpy.run_path(path)[function](problem)


def _intervals(optimizer: mf.Optimizer, state: object, front: mf.Front) -> np.ndarray:
    """The objectives' 90% intervals, `[2, n, objectives]`. Release 0.1 has no quantiles: its posterior is normal."""
    if hasattr(optimizer, "quantiles"):
        return np.asarray(optimizer.quantiles(state, front.x, list(_LEVELS)))[:, :, : front.mean.shape[1]]
    return np.array([front.mean + statistics.NormalDist().inv_cdf(level) * front.std for level in _LEVELS])


def _score_recommendation(
    problem: mf.Problem, optimizer: mf.Optimizer, state: object, seed: int, volume: float
) -> dict[str, float]:
    state = optimizer.fit(state)
    front = jax.device_get(optimizer.recommend(state, jax.random.key(seed), scores.FRONT_SIZE))
    y = evaluate(problem, front.x[front.valid])
    record = scores.of_recommended(problem, front.mean[front.valid].astype(float), y, volume)
    table = np.stack([*_intervals(optimizer, state, front)[:, front.valid], y[:, : len(problem.objectives)]])
    for name, rows in (("coverage", table), ("coverage_unmeasured", table[:, ~front.measured[front.valid]])):
        if rows.size:
            record[name] = scores.coverage(*rows)
    return record | {"recommended": len(y)}


def run(method: str, problem: mf.Problem, seed: int, cost: float, volume: float, predict: bool) -> dict[str, float]:
    """Run and score. `method` is a name or `file.py:function`, where the function makes a problem's optimiser."""
    optimizer = _optimizer(method, problem)
    *bought, (state, _, _) = steps(optimizer, problem, seed, cost)
    data = Trajectory.buy(problem, np.array([x for _, x, _ in bought]), np.array([levels for *_, levels in bought]))
    record = scores.of_measured(problem, data, volume)
    return record | _score_recommendation(problem, optimizer, state, seed, volume) if predict else record
