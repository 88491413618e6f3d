"""The figures that the project holds itself to, from stored scores."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.real import scores, suite
from benchmarks.real.results import Results

# A table's front can be found exactly, and one ratio of 0 would decide a geometric mean. So less counts as this much.
LEAST_REGRET = 0.001
_HALF_POINT = 0.005
_AGAINST_RIVALS = (*suite.REPORTING, *suite.BUILT_IN)
_AGAINST_RELEASE = (*suite.REPORTING, "branin-currin", "dtlz2", "shekel-park-park")


class Target(NamedTuple):
    """A figure, NaN until all its runs are stored, and its bounds. `where` names the case that sets it."""

    title: str
    figure: float
    most: float = math.inf
    least: float = -math.inf
    where: str = ""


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


def over_no_source(results: Results, problem: str, cost: float) -> float:
    """What the measured designs miss with a bad cheap source, over what they miss with none and a smaller budget."""
    without = results.median(problem, "top-only", suite.NO_SOURCE_SHARE * cost, "measured")
    ours, theirs = np.maximum([results.median(problem, "default", cost, "measured"), without], LEAST_REGRET)
    return float(ours / theirs)


def _worst(title: str, figures: Mapping[str, float], most: float) -> Target:
    where = list(figures)[np.argmax(list(figures.values()))]  # NaN counts as the largest
    return Target(title, figures[where], most, where="" if math.isnan(figures[where]) else where)


def _picks_over(results: Results, problems: Sequence[str], other: str, factor: float, slack: float) -> dict[str, float]:
    def picks(problem: str, method: str) -> float:
        return results.median(problem, method, suite.MAIN_COST, "picks")

    return {problem: picks(problem, "default") / (factor * picks(problem, other) + slack) for problem in problems}


def targets(results: Results) -> Iterator[Target]:
    """Each figure of the default. They are at the main cost unless they name another."""
    for cost in suite.COSTS:
        ratios = {problem: over_rivals(results, problem, cost) for problem in _AGAINST_RIVALS}
        title = f"Measured designs at cost {cost} over the better rival's, on the reporting half and the built-ins"
        bounds = (0.5, 1.1) if cost == suite.MAIN_COST else (math.inf, math.inf)
        yield Target(f"{title}: geometric mean", geometric_mean(list(ratios.values())), bounds[0])
        yield _worst("The same: largest", ratios, bounds[1])
    cases = [(problem, cost) for problem in suite.BAD_SOURCES for cost in suite.BAD_SOURCE_COSTS]
    ratios = {f"{problem} at cost {cost}": over_no_source(results, problem, cost) for problem, cost in cases}
    yield _worst("Measured designs with a bad source over those with none and 80% of the cost: largest", ratios, 1)

    ratios = {name: excess(results, name, "default") / excess(results, name, "released") for name in suite.REPORTING}
    title = "Ten picks, less the floor and plus half a point, over the release's, on the reporting half: geometric mean"
    yield Target(title, geometric_mean(list(ratios.values())), 0.5)
    title = "Ten picks over 1.2 times the release's plus half a point, there and on three built-ins: largest"
    yield _worst(title, _picks_over(results, _AGAINST_RELEASE, "released", 1.2, _HALF_POINT), 1)
    title = 'Ten picks over 1.5 times those of `aim="predicted"` plus a point, there and on all built-ins: largest'
    yield _worst(title, _picks_over(results, _AGAINST_RIVALS, "predicted", 1.5, 2 * _HALF_POINT), 1)

    covered = [results.mean(name, "default", suite.MAIN_COST, "coverage") for name in suite.TUNING + suite.REPORTING]
    yield Target("Share of true values inside their 90% intervals, over both halves", np.mean(covered), 0.97, 0.8)
