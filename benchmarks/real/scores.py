"""The three scores of a run, and what as many points of the true front would miss. All are shares of hypervolume."""

import functools
from typing import Any

import moocore
import numpy as np

import mfosemo_jax as mf
from benchmarks.real import subsets
from benchmarks.regret import scorer, search
from benchmarks.regret.trajectory import Trajectory, evaluate, signs

PICKS = 10
FRONT_SIZE = 1024
_FLOOR_COUNTS = (8, PICKS, 12, 20, 30)


def _missed(problem: mf.Problem, y: np.ndarray, volume: float) -> float:
    return 1 - scorer.hypervolume(problem, y) / volume


def _cheap_share(problem: mf.Problem, data: Trajectory) -> float:
    """The share of the spend that bought values below their top fidelity."""
    prices = np.column_stack(
        [
            np.take(output.costs, levels) / (output.costs[-1] if problem.normalize_costs else 1)
            for output, levels in zip(problem.outputs, data.fidelity.T, strict=True)
        ]
    )
    return prices[data.fidelity != problem.top_fidelity].sum() / prices.sum()


def of_measured(problem: mf.Problem, data: Trajectory, volume: float) -> dict[str, float]:
    """What the designs measured in full miss, how many there are, and where the money went."""
    designs = scorer.measured_designs(problem, data)
    return {
        "measured": _missed(problem, evaluate(problem, designs), volume),
        "designs": len(designs),
        "cheap": _cheap_share(problem, data),
        "evaluations": len(data.x),
        "spent": data.costs(problem).sum(),
    }


def of_recommended(problem: mf.Problem, mean: np.ndarray, y: np.ndarray, volume: float) -> dict[str, float]:
    """What the ten best-looking designs miss, and all of them, given predicted objectives and true outputs."""
    picks = subsets.greedy(signs(problem) * mean, signs(problem) * problem.reference, PICKS)
    return {"picks": _missed(problem, y[picks], volume), "front": _missed(problem, y, volume)}


def coverage(lower: np.ndarray, upper: np.ndarray, y: np.ndarray) -> float:
    """The share of values inside their intervals, give or take the rounding of float32."""
    rounding = np.finfo(np.float32).eps * np.abs(y)
    return np.mean((lower - rounding <= y) & (y <= upper + rounding))


def true_front(problem: mf.Problem, batch: int = 8192) -> np.ndarray:
    """Losses of the true front: a table's own, or up to 4,096 points found by search."""
    if isinstance(problem.space, mf.Candidates):
        designs = problem.space.rows
    else:
        designs = scorer.pareto_set(problem, functools.partial(evaluate, problem), size=4096, batch=batch)
    losses = scorer.losses(problem, evaluate(problem, designs))
    return moocore.filter_dominated(losses[np.isfinite(losses).all(axis=1)])


def truth(problem: mf.Problem) -> dict[str, Any]:
    """The true hypervolume, and the floors: what well-chosen points of the true front miss, by their number."""
    volume, source = scorer.true_hypervolume(problem)
    front, reference = true_front(problem), signs(problem) * problem.reference
    front = front[np.all(front < reference, axis=1)]
    chosen = {count: subsets.well_chosen(front, reference, count) for count in _FLOOR_COUNTS}
    chosen[FRONT_SIZE] = search.thin(front, FRONT_SIZE)
    floors = {
        str(count): round(1 - moocore.hypervolume(front[rows], ref=reference) / volume, 6) + 0.0
        for count, rows in chosen.items()
    }
    return {"hypervolume": volume, "source": source, "reference": problem.reference, "floors": floors}
