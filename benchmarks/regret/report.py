"""Markdown tables of the stored results."""

import math
import statistics
from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.regret import cells, claims, suite
from benchmarks.regret.results import Results

_LAST = suite.CHECKPOINTS[-1]
_MEASURES = {"mean": "posterior-mean Pareto set", "observed": "top-fidelity observations"}


def _table(title: str, note: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n\n".join(filter(None, [f"### {title}", note, cells.table(header, rows)]))


def _cost(cost: float) -> str:
    return cells.ABSENT if math.isnan(cost) else f"> {_LAST}" if math.isinf(cost) else f"{cost:g}"


def _regret(results: Results, cost: int, measure: str) -> str:
    methods = [name for name in suite.OURS + suite.PEERS if name not in ("random", *suite.PAPER[2:])]
    methods = [name for name in methods if name != suite.default_rule()]
    problems = [name for name in (*suite.SUITE, suite.USELESS) if any(results.runs(name, each) for each in methods)]
    rows = [
        [name, *(cells.spread(results.at(problem, name, cost, measure)) for problem in problems)] for name in methods
    ]
    kept = (row for row in rows if set(row[1:]) != {cells.ABSENT})
    return _table(f"Missed at cost {cost} by the {_MEASURES[measure]}", "", ["method", *problems], kept)


def _against_qlognehvi(results: Results) -> str:
    rows, costs = [], []
    for problem in suite.SUITE:
        target = results.median(problem, "qlognehvi", _LAST)
        ours, theirs = (results.cost_to_reach(problem, method, target) for method in ("default", "qlognehvi"))
        rows.append([problem, cells.spread(results.at(problem, "qlognehvi", _LAST)), _cost(ours), _cost(theirs)])
        costs += [] if math.isnan(ours) else [ours]
    if costs:
        mean = statistics.geometric_mean(min(cost, _LAST) for cost in costs)
        bound = "> " if math.inf in costs else ""
        summary = f"{bound}{mean:.1f}, or {bound}{mean / _LAST:.2f} of {_LAST}"
        rows.append([f"geometric mean of {len(costs)}", "", summary, ""])
    note = "The first checkpoint from which a method's median stays at or below that regret."
    header = ["problem", f"qlognehvi at {_LAST}", "cost for default", "cost for qlognehvi itself"]
    return _table(f"Cost to reach qLogNEHVI's median regret at cost {_LAST}", note, header, rows)


def _against_multi_fidelity(results: Results) -> str:
    rows = []
    for problem in suite.SLOW_PEER_PROBLEMS:
        row = [problem, cells.spread(results.at(problem, "default", 8))]
        for peer in ("mf-hvkg", "momf"):
            ratio = results.median(problem, "default", 8) / results.median(problem, peer, 8)
            row += [
                cells.spread(results.at(problem, peer, 8)),
                cells.ABSENT if math.isnan(ratio) else cells.digits(ratio),
            ]
        rows.append(row)
    header = ["problem", "default", "mf-hvkg", "ratio", "momf", "ratio"]
    return _table("Against the multi-fidelity peers at cost 8", "A ratio is our median over theirs.", header, rows)


def _rules(results: Results) -> str:
    rows = []
    for rule in suite.RULES:
        method = "default" if rule == suite.default_rule() else rule
        medians = [[results.median(problem, method, cost) for problem in suite.RULE_PROBLEMS] for cost in (12, 8)]
        found = [cells.spread(results.at(problem, method, 12)) for problem in suite.RULE_PROBLEMS]
        rows.append([rule, *found, *(cells.percent(math.prod(row) ** (1 / len(row))) for row in medians)])
    header = ["rule", *suite.RULE_PROBLEMS, "geometric mean", "the same at cost 8"]
    return _table("Rules at cost 12, on the default model", "", header, rows)


def _against_no_model(results: Results, problems: Sequence[str], peer: str) -> tuple[list[str], list[list[str]]]:
    columns = [(method, measure) for measure in _MEASURES for method in ("default", peer)]
    rows = [
        [problem, str(cost), *(cells.spread(results.at(problem, method, cost, measure)) for method, measure in columns)]
        for problem in problems
        for cost in (12, _LAST)
    ]
    return ["problem", "cost", *(f"{method}, {measure}" for method, measure in columns)], rows


def _failures(results: Results) -> str:
    rows = [
        [method, cells.spread([run["late_failures"] for run in results.runs("branin-currin-failing", method)])]
        for method in ("default", "sobol")
    ]
    return _table("Share of the second half of the spend that failed", "", ["method", "branin-currin-failing"], rows)


def _unfinished(results: Results) -> str:
    rows = []
    for problem in suite.PROBLEMS:
        for method in suite.OURS + suite.PEERS:
            runs = results.runs(problem, method)
            if short := [run["spent"] for run in runs if run["spent"] < run["budget"] - 1]:
                rows.append([problem, method, f"{len(short)} of {len(runs)}", f"{np.median(short):.3g}"])
    note = (
        f"A run ends after at most {suite.MOST_EVALUATIONS} evaluations, or when nothing is left to buy. "
        "Its last score stands at the later checkpoints."
    )
    return _table("Runs that left budget unspent", note, ["problem", "method", "runs", "spent"], rows) if rows else ""


def _floors(results: Results) -> str:
    rows = [
        [name, f"{entry['hypervolume']:.6g}", entry["source"], cells.percent(entry["floor"])]
        for name, entry in results.truth.items()
    ]
    note = "The floor is what the scorer misses when it is handed the true function as the mean."
    return _table("True hypervolumes", note, ["problem", "hypervolume", "from", "floor"], rows)


def markdown(results: Results) -> str:
    """Every table."""
    sections = [
        "Regret is the share of the true hypervolume missed. Cost is in full evaluations, initial design included. "
        f"A cell is the median over seeds (worst seed; number of seeds). The default rule is {suite.default_rule()!r}.",
        *(_regret(results, cost, "mean") for cost in (8, 12, 20, _LAST)),
        _regret(results, _LAST, "observed"),
        _against_qlognehvi(results),
        _against_multi_fidelity(results),
        _rules(results),
        *(f"### The paper's claims: {name}\n\n{table}" for name, table in claims.blocks(results).items()),
        _table("Measured tables", "", *_against_no_model(results, suite.TABLES, "random")),
        _table("Constraints and failures", "", *_against_no_model(results, suite.TROUBLED, "sobol")),
        _failures(results),
        _unfinished(results),
        _floors(results),
    ]
    return "\n\n".join(filter(None, sections))
