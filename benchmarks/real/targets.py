"""The figures that the project holds itself to, from stored scores."""

import math
from collections.abc import Sequence

import numpy as np

from benchmarks.real import scores, suite
from benchmarks.real.results import Results

# A table's front can be found exactly, and one ratio of 0 would decide a geometric mean. So less counts as this much.
LEAST_REGRET = 0.001
_HALF_POINT = 0.005


def geometric_mean(values: Sequence[float]) -> float:
    """NaN if a value is missing."""
    return math.prod(values) ** (1 / len(values))


def excess(results: Results, problem: str, method: str, cost: float = suite.MAIN_COST) -> float:
    """What the ten picks miss beyond ten well-chosen points of the true front, plus half a point."""
    beyond = results.median(problem, method, cost, "picks") - results.floor(problem, scores.PICKS)
    return float(np.maximum(beyond, 0)) + _HALF_POINT


def over_rivals(results: Results, problem: str, cost: float, method: str = "default") -> float:
    """What a method's measured designs miss, over what those of the better of qLogNEHVI and Optuna miss."""
    regrets = results.median(problem, method, cost, "measured"), results.best(problem, suite.RIVALS, cost, "measured")
    ours, theirs = np.maximum(regrets, LEAST_REGRET)
    return float(ours / theirs)
