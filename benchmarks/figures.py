"""From stored runs to figures: regrets, their bootstrap intervals, and ratios against rivals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks import runner, scoring, store
from benchmarks.problems import variants
from benchmarks.store import Job, Store
from benchmarks.suites import Suite

# A table's front can be found exactly, and one ratio of 0 would decide a geometric mean. So less counts as this much.
LEAST_REGRET = 0.001
TIE = 1.1  # regrets that are within this factor of each other
_DRAWS = 4000


class Missing(LookupError):
    """A table needs a run or a timing that is not stored."""


def curves(kept: Store, suite: Suite, method: str, budget: float, costs: Sequence[float]) -> np.ndarray:
    """The share of the true hypervolume that runs with this budget miss at these costs: `[problems, seeds, costs]`."""
    truths, name = store.truths(), runner.label(method)
    found = np.empty((len(suite.problems), suite.seeds[method], len(costs)))
    for row, seed in np.ndindex(found.shape[:2]):
        if not (record := kept.find(Job(problem := suite.problems[row], name, seed, budget, suite.score))):
            raise Missing(f"{method} on {problem} at cost {budget:g} with seed {seed}")
        scoring.check(record)
        found[row, seed] = [scoring.volume_at(record, cost) for cost in costs]
        found[row, seed] /= truths[variants.base(problem)]["hypervolume"]
    return 1 - found


def regrets(kept: Store, suite: Suite, method: str, cost: float) -> np.ndarray:
    """What runs with this budget miss in the end: `[problems, seeds]`."""
    return curves(kept, suite, method, cost, [cost])[..., 0]


class Estimate(NamedTuple):
    """A figure and its 95% bootstrap interval."""

    value: float
    low: float
    high: float


def _resampled(samples: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Each problem's mean over seeds that are drawn with replacement: `[draws, problems]`."""
    return np.column_stack([rng.choice(own, (_DRAWS, len(own))).mean(axis=1) for own in samples])


def _over_problems(values: np.ndarray, draws: np.ndarray, rng: np.random.Generator) -> Estimate:
    drawn = np.take_along_axis(draws, rng.integers(len(values), size=draws.shape), axis=1).mean(axis=1)
    return Estimate(values.mean(), *np.quantile(drawn, [0.025, 0.975]))


def mean(samples: np.ndarray) -> Estimate:
    """The mean of `[problems, seeds]`. The bootstrap draws both."""
    rng = np.random.default_rng(0)
    return _over_problems(samples.mean(axis=1), _resampled(samples, rng), rng)


def worst_tenth(samples: np.ndarray) -> float:
    """The mean of the worst tenth of the runs, which is the worst run of up to ten."""
    return np.sort(samples, axis=None)[-math.ceil(samples.size / 10) :].mean()


def best(rivals: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each problem, the seeds of the rival with the least mean on it."""
    return [min(own, key=np.mean) for own in zip(*rivals, strict=True)]


def versus(ours: Sequence[np.ndarray], theirs: Sequence[np.ndarray]) -> tuple[Estimate, tuple[int, int, int]]:
    """The geometric mean over problems of the ratio of mean regrets, and our wins, ties and losses."""
    rng = np.random.default_rng(0)

    def log_ratio(above: Sequence[float], below: Sequence[float]) -> np.ndarray:
        return np.log(np.maximum(above, LEAST_REGRET) / np.maximum(below, LEAST_REGRET))

    logs = log_ratio([own.mean() for own in ours], [own.mean() for own in theirs])
    estimate = _over_problems(logs, log_ratio(_resampled(ours, rng), _resampled(theirs, rng)), rng)
    wins, losses = int(np.sum(logs < -math.log(TIE))), int(np.sum(logs > math.log(TIE)))
    return Estimate(*np.exp(estimate)), (wins, len(logs) - wins - losses, losses)


def cost_to_match(ours: np.ndarray, budgets: Sequence[float], theirs: Sequence[np.ndarray]) -> Estimate:
    """The budget at which the geometric mean over problems of our mean regret over a rival's comes down to 1.

    `ours` is `[problems, seeds, budgets]`. Between two budgets the logarithms are interpolated. The result is 0 if the
    least budget is enough, and infinite if the greatest is not.
    """
    rng, logs = np.random.default_rng(0), np.log(budgets)

    def crossing(mine: np.ndarray, other: np.ndarray) -> float:
        lead = np.log(np.maximum(mine, LEAST_REGRET) / np.maximum(other, LEAST_REGRET)[:, None]).mean(axis=0)
        if not (behind := np.flatnonzero(lead > 0)).size or behind[-1] == len(lead) - 1:
            return math.inf if behind.size else 0.0
        pair = [behind[-1] + 1, behind[-1]]
        return math.exp(np.interp(0, lead[pair], logs[pair]))

    def drawn() -> float:
        chosen = rng.integers(len(ours), size=len(ours))
        mine = ours[chosen[:, None], rng.integers(ours.shape[1], size=ours.shape[:2])].mean(axis=1)
        return crossing(mine, others[rng.integers(_DRAWS), chosen])

    others = _resampled(theirs, rng)
    low, high = np.quantile([drawn() for _ in range(_DRAWS // 4)], [0.025, 0.975], method="nearest")
    return Estimate(crossing(ours.mean(axis=1), np.array([own.mean() for own in theirs])), low, high)


def convergence(regrets: np.ndarray, costs: Sequence[float], level: float) -> float:
    """The first cost from which the median of `[seeds, costs]` stays at or below a level, or infinity."""
    above = np.flatnonzero(np.median(regrets, axis=0) > level)
    return [*costs, math.inf][above[-1] + 1 if len(above) else 0]
