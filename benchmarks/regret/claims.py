"""The tables that test the paper's claims. `*` marks runs that ended before the cost, and `†` an earlier release's."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from benchmarks.regret import cells, suite
from benchmarks.regret.results import Results

_VARIANTS = suite.PAPER[:2]
_LAST = suite.CHECKPOINTS[-1]
_CONVERGED = 0.05
_FEWEST_SEEDS = 3
_BLOCK = re.compile(r"(<!-- claims:(\S+) -->).*?(<!-- /claims -->)", re.DOTALL)


def _reach(results: Results, problem: str, method: str) -> float:
    """The cost up to which no run was ended by a limit on its evaluations."""
    return min(
        (run["spent"] if "stopped_at" in run else run["budget"] for run in results.runs(problem, method)), default=0
    )


def _marks(results: Results, problem: str, method: str, cost: float) -> str:
    runs = results.runs(problem, method)
    ended = any("stopped_at" in run and run["spent"] < cost for run in runs)
    return " \\*" * ended + " †" * any("release" in run for run in runs)


def _regret(results: Results, problem: str, method: str, cost: int) -> str:
    return cells.spread(results.at(problem, method, cost)) + _marks(results, problem, method, cost)


def _span(values: Sequence[float]) -> str:
    least, most = cells.digits(min(values)), cells.digits(max(values))
    return least if least == most else f"{least} to {most}"


def _runs(results: Results) -> str:
    rows = []
    for problem in suite.PAPER_PROBLEMS:
        for method in _VARIANTS:
            if runs := results.runs(problem, method):
                counts = [len(runs), sum("stopped_at" in run for run in runs)]
                spans = [_span([run["evaluations"][-1] for run in runs]), _span([run["spent"] for run in runs])]
                rows.append([problem, method + _marks(results, problem, method, 0), *map(str, counts), *spans])
    return cells.table(["problem", "method", "seeds", "ended early", "evaluations", "cost reached"], rows)


def _against_baselines(results: Results, cost: int) -> str:
    rows = [
        [method, *(_regret(results, problem, method, cost) for problem in suite.PAPER_PROBLEMS)]
        for method in (*_VARIANTS, *suite.PAPER_BASELINES)
    ]
    return cells.table(["method", *suite.PAPER_PROBLEMS], rows)


class _Convergence(NamedTuple):
    """A method converged at `cost`, or else had not converged by then."""

    cost: float
    reached: bool

    def __str__(self) -> str:
        return f"{'' if self.reached else '> '}{self.cost:g}"


def _convergence(results: Results, problem: str, method: str) -> _Convergence | None:
    if len(results.at(problem, method, _LAST)) < _FEWEST_SEEDS:
        return None
    cost = results.cost_to_reach(problem, method, results.truth[problem]["floor"] + _CONVERGED)
    if math.isfinite(cost):
        return _Convergence(cost, True)
    reach = _reach(results, problem, method)
    return _Convergence(max((cost for cost in suite.CHECKPOINTS if cost <= reach), default=0), False)


def _reduction(variants: Sequence[_Convergence], baseline: _Convergence) -> str:
    """1 − λ/λ_B for the slower variant, as far as the runs settle it."""
    slowest, reached = max(each.cost for each in variants), all(each.reached for each in variants)
    if baseline.reached and slowest >= baseline.cost:
        return "none"
    if not reached:
        return "unknown"
    return f"{'' if baseline.reached else '> '}{1 - slowest / baseline.cost:.0%}"


def _cost_reduction(results: Results) -> str:
    rows = []
    for problem in suite.PAPER_PROBLEMS:
        found = {
            name: each for name in _VARIANTS + suite.PAPER_BASELINES if (each := _convergence(results, problem, name))
        }
        baselines = {name: found[name] for name in suite.PAPER_BASELINES if name in found}
        if not baselines or not set(_VARIANTS) <= set(found):
            rows.append([problem, *[cells.ABSENT] * 4])
            continue
        best = min(baselines.values(), key=lambda each: (not each.reached, each.cost))
        names = f" ({', '.join(name for name in baselines if baselines[name] == best)})" * best.reached
        variants = [f"{found[name]}{_marks(results, problem, name, _LAST)}" for name in _VARIANTS]
        rows.append([problem, f"{best}{names}", *variants, _reduction([found[name] for name in _VARIANTS], best)])
    return cells.table(["problem", "fastest baseline (λ_B)", *_VARIANTS, "reduction (Λ)"], rows)


def _samples(results: Results) -> str:
    rows = [
        [problem, rule, *(_regret(results, problem, f"paper-{rule}-{samples}", 12) for samples in (1, 10, 100))]
        for problem in suite.SAMPLE_PROBLEMS
        for rule in ("tg", "ni")
    ]
    return cells.table(["problem", "rule", "S = 1", "S = 10", "S = 100"], rows)


def blocks(results: Results) -> dict[str, str]:
    """Each table, by the name that marks it in a page."""
    return {
        "runs": _runs(results),
        **{f"cost-{cost}": _against_baselines(results, cost) for cost in (8, _LAST)},
        "reduction": _cost_reduction(results),
        "samples": _samples(results),
    }


def rewritten(page: str, results: Results) -> str:
    """The page with the tables between `<!-- claims:NAME -->` and `<!-- /claims -->` brought up to date."""
    tables, names = blocks(results), re.findall(r"<!-- claims:(\S+) -->", page)
    if len(_BLOCK.findall(page)) != len(names) or not set(names) <= set(tables):
        raise ValueError(f"Each block needs a name from {list(tables)}, and must end before the next begins.")
    return _BLOCK.sub(lambda block: f"{block[1]}\n\n{tables[block[2]]}\n\n{block[3]}", page)
