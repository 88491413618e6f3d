"""One run of a method, scored by the shares of the true hypervolume that its two fronts miss."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

import mfosemo_jax as mf
from benchmarks.fidelities import problems
from benchmarks.regret import scorer, store
from benchmarks.regret.trajectory import evaluate

_FRONT_SIZE = 1024
# MOMF seldom asks for exactly the top fidelity, so its designs count as measured from here on.
_NEARLY_TOP = 0.9


@functools.cache
def _volume(name: str) -> float:
    return scorer.true_hypervolume(problems.truth(name))[0]


def _missed(name: str, designs: np.ndarray) -> float:
    problem = problems.truth(name)
    return round(1 - scorer.hypervolume(problem, evaluate(problem, designs)) / _volume(name), 6)


@functools.cache
def _optimizer(name: str, description: str, aim: str) -> mf.Optimizer:
    return mf.optimizer(problems.load(name, description), aim=aim)


def _scores(name: str, optimizer: mf.Optimizer, state: Any, seed: int) -> dict[str, Any]:
    history = jax.device_get(optimizer.history(state))
    x, fidelity = history.x[history.valid], history.fidelity[history.valid]
    designs, index = np.unique(x, axis=0, return_inverse=True)
    known = np.zeros((len(designs), fidelity.shape[1]), bool)
    np.logical_or.at(known, index.ravel(), fidelity == optimizer.problem.top_fidelity)
    front = jax.device_get(optimizer.recommend(state, jax.random.key(seed), _FRONT_SIZE))
    return {
        "measured": _missed(name, designs[known.all(axis=1)]),
        "predicted": _missed(name, front.x[front.valid]),
        "bought": [
            {f"{value:g}": int(np.sum(column == value)) for value in np.unique(column)} for column in fidelity.T
        ],
    }


def ours(name: str, description: str, aim: str, seed: int, costs: tuple[float, ...]) -> dict[str, Any]:
    """The scores at each cost, in full evaluations. The run knows the last as its budget, and passes the others."""
    optimizer = _optimizer(name, description, aim)
    full, (first, keys) = optimizer.problem.full_cost, jax.random.split(jax.random.key(seed))
    state, capacity, spent, count, found = optimizer.init(first, costs[-1] * full), optimizer.capacity, 0.0, 0, {}
    for cost in costs:
        while True:
            later, info = optimizer.step(state, jax.random.fold_in(keys, count))
            if info.status == mf.Status.FULL:
                state = optimizer.grow(state, capacity := 2 * capacity)
            elif info.status > mf.Status.FULL or spent + float(info.cost) > cost * full * (1 + 1e-5):
                break
            else:
                state, spent, count = later, spent + float(info.cost), count + 1
        found[f"{cost:g}"] = _scores(name, optimizer, state, seed)
    return found


def peer(seed: int, cost: float, results: Path) -> dict[str, Any]:
    """MOMF's scores on Branin-Currin. Its evaluations are stored, since they take minutes."""
    from benchmarks.fidelities import momf  # needs torch

    path, problem = results / "runs" / "momf.json", problems.truth("branin-currin")
    if store.read(path).get(str(seed), {}).get("budget") != cost:
        store.put(path, str(seed), {"budget": cost, "run": momf.search(seed, cost).round(8).tolist()})
    run = np.array(store.read(path)[str(seed)]["run"])
    np.testing.assert_allclose(  # the two libraries face the same function
        jax.vmap(problems.load("branin-currin", "range").evaluate)(run[:, :2], run[:, [2, 2]]),
        momf.values(run),
        atol=1e-4,
    )
    scores = {
        "measured": _missed("branin-currin", run[run[:, 2] >= _NEARLY_TOP, :2]),
        "predicted": _missed("branin-currin", scorer.recommended(problem, momf.top_mean(run), _FRONT_SIZE)),
    }
    return {f"{cost:g}": scores}
