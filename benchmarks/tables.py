"""The tables of a suite, as rows of text whose first is the header."""

import itertools
from collections.abc import Iterator

import numpy as np

from benchmarks import figures, problems
from benchmarks.store import Store
from benchmarks.suites import Suite, sealed

Rows = Iterator[list[str]]

_TITLES = {
    **{"qlognehvi": "qLogNEHVI", "optuna": "Optuna", "two-stage": "Optuna in two stages", "sobol": "Sobol"},
    **{"top-only": "default, top fidelity alone", "halving": "successive halving", "shuffled": "shuffled hints"},
    **{"coarse": "coarse runs as a hint", "coarse-shuffled": "the same, shuffled"},
    **{"momf": "MOMF", "ehvi": "EHVI", "parego": "ParEGO", "pesmo": "PESMO", "smsego": "SMSego", "sur": "SUR"},
    **{"hvkg": "HVKG, compiled", "own-momf": "MOMF, compiled"},
    **{"knowles": "ParEGO", "ehi": "EHI", "paper-ni": "NI", "paper-tg": "TG"},
}
_RIVALS_BUDGETS = (20, 50)


def title(method: str) -> str:
    """A method's name in a table. A number at its end is that of its samples."""
    name, _, samples = method.rpartition("-")
    if samples.isdigit():
        return f"{title(name)}, S = {samples}"
    return _TITLES.get(method, method.rpartition(":")[2])


def families(suite: Suite) -> dict[str, Suite]:
    """The suite, split so that the tasks of LCBench stay together."""
    names = dict.fromkeys(map(problems.family, suite.problems))
    return {name: suite._replace(problems=[p for p in suite.problems if problems.family(p) == name]) for name in names}


def percent(share: float) -> str:
    """With two digits, and no sign."""
    return f"{100 * share:z.{0 if share >= 0.0995 else 1 if share >= 0.00995 else 2}f}"


def estimate(regrets: np.ndarray) -> str:
    """The mean in percent, and if there are several runs, its interval."""
    value, low, high = map(percent, figures.mean(regrets))
    return f"**{value}**" + f" ({low}–{high})" * (regrets.size > 1)


def _cell(regrets: np.ndarray) -> str:
    return estimate(regrets) + f" {percent(figures.worst_tenth(regrets))}" * (regrets.size > 1)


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


def knobs(kept: Store, suite: Suite) -> Rows:
    """The regret with a whole grid, beside those with its best, its median and its worst cheap setting alone."""
    yield ["Simulator", "The grid", "The best setting", "The median one", "The worst one"]
    found = dict(zip(suite.problems, figures.regrets(kept, suite, "default", suite.costs[0])[:, None], strict=True))
    for name in (name for name in found if "@" not in name):
        alone = sorted((own for title, own in found.items() if title.startswith(f"{name}@")), key=np.mean)
        yield [name, *map(estimate, (found[name], alone[0], alone[(len(alone) - 1) // 2], alone[-1]))]


def share(kept: Store, suite: Suite) -> Rows:
    """The share of a rival's budget that the suite's method needs for as good a front, in all and by kind."""
    (ours,), others = suite.seeds, ("qlognehvi", "optuna", "two-stage")
    yield ["Problems", "The rival's budget", *map(title, others)]
    tasks = [name for name in suite.problems if problems.family(name) != name]
    kinds = {"All": suite.problems, "LCBench": tasks, "Simulators": [p for p in suite.problems if p not in tasks]}
    for (kind, names), budget in itertools.product(kinds.items(), _RIVALS_BUDGETS):
        curve = np.stack([figures.regrets(kept, suite._replace(problems=names), ours, c) for c in suite.costs], -1)
        cells = []
        for rival in others:
            theirs = [figures.regrets(kept, sealed(name), rival, budget)[0] for name in names]
            found = figures.cost_to_match(curve, suite.costs, theirs)
            cells.append("**{}** ({}–{})".format(*(_share(float(cost), budget, suite) for cost in found)))
        yield [f"{kind} ({len(names)})", f"{budget:g}", *cells]


def _share(cost: float, budget: float, suite: Suite) -> str:
    """A match outside our own budgets is known only by a bound."""
    least, most = suite.costs[0], suite.costs[-1]
    return f"{'under ' * (cost < least)}{'over ' * (cost > most)}{np.clip(cost, least, most) / budget:.2f}"
