"""The tables of a suite, as rows of text whose first is the header."""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks import figures, problems
from benchmarks.methods.ours import CHECKPOINTS
from benchmarks.store import Store
from benchmarks.suites import Suite

Rows = Iterator[list[str]]

_TITLES = {
    **{"qlognehvi": "qLogNEHVI", "optuna": "Optuna", "two-stage": "Optuna in two stages", "sobol": "Sobol"},
    **{"top-only": "default, top fidelity alone", "halving": "successive halving", "shuffled": "shuffled hints"},
    **{"coarse": "coarse runs as a hint", "coarse-shuffled": "the same, shuffled"},
    **{"momf": "MOMF", "ehvi": "EHVI", "parego": "ParEGO", "pesmo": "PESMO", "smsego": "SMSego", "sur": "SUR"},
    **{f"paper-{rule}": rule.upper() for rule in ("ni", "tg")},
    **{f"paper-{rule}-{samples}": f"{rule.upper()}, S = {samples}" for rule in ("ni", "tg") for samples in (1, 100)},
}
_CONVERGED = 0.05


def title(method: str) -> str:
    return _TITLES.get(method, method.rpartition(":")[2])


def families(suite: Suite) -> dict[str, Suite]:
    """The suite, split so that the tasks of LCBench stay together."""
    names = dict.fromkeys(map(problems.family, suite.problems))
    return {name: suite._replace(problems=[p for p in suite.problems if problems.family(p) == name]) for name in names}


def _percent(share: float) -> str:
    return f"{100 * share:.{0 if share >= 0.0995 else 1 if share >= 0.00995 else 2}f}"


def _cell(regrets: np.ndarray) -> str:
    value, low, high = map(_percent, figures.mean(regrets))
    return (
        f"**{value}** ({low}–{high}) {_percent(figures.worst_tenth(regrets))}" if regrets.size > 1 else f"**{value}**"
    )


def means(kept: Store, suite: Suite) -> Rows:
    """In percent: the mean regret, its interval, and the mean of the worst tenth."""
    yield ["Problem", "Cost", *(f"{title(method)} ({seeds})" for method, seeds in suite.seeds.items())]
    for name, part in families(suite).items():
        for cost in suite.costs:
            yield [name, f"{cost:g}", *(_cell(figures.regrets(kept, part, method, cost)) for method in suite.seeds)]


def versus(kept: Store, suite: Suite) -> Rows:
    """The first method's regret over each other's: the geometric mean, its interval, and wins, ties and losses."""
    _, *others = suite.seeds
    yield ["Cost", *["The best rival on each problem"] * (len(others) > 1), *map(title, others)]
    for cost in suite.costs:
        ours, *rivals = (figures.regrets(kept, suite, method, cost) for method in suite.seeds)
        found = [figures.versus(ours, theirs) for theirs in [figures.best(rivals)] * (len(others) > 1) + rivals]
        yield [f"{cost:g}", *("**{:.2f}** ({:.2f}–{:.2f}) {}/{}/{}".format(*ratio, *tally) for ratio, tally in found)]


def convergence(kept: Store, suite: Suite) -> Rows:
    """The cost from which each method's median regret stays within 5%."""
    costs = [cost for cost in CHECKPOINTS if cost <= max(suite.costs)]
    yield ["Problem", *map(title, suite.seeds)]
    for name, part in families(suite).items():
        runs = (figures.curves(kept, part, method, costs[-1], costs)[0] for method in suite.seeds)
        reached = (figures.convergence(regrets, costs, _CONVERGED) for regrets in runs)
        yield [name, *(f"{cost:g}" if math.isfinite(cost) else f"over {costs[-1]:g}" for cost in reached)]
