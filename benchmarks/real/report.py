"""Markdown tables of the stored scores, and the blocks of a page that show them."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from benchmarks.real import scores, suite, targets
from benchmarks.real.results import Results

_ABSENT = "not run"
_BLOCK = re.compile(r"<!-- real:(\S+) -->.*?<!-- /real -->", re.DOTALL)
_TOP_FIDELITY_PEERS = (*suite.RIVALS, "sobol")
_SETS = {problem: group for group in ("reporting", "built-in", "tuning") for problem in suite.GROUPS[group]}


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _number(value: float) -> str:
    digits = 3 if abs(value) >= 1 else 2
    return _ABSENT if math.isnan(value) else np.format_float_positional(value, digits, fractional=False, trim="-")


def _percent(share: float) -> str:
    return _ABSENT if math.isnan(share) else f"{100 * share:.{1 if share >= 0.01 else 2}f}%"


def _medians(results: Results, problem: str, methods: Sequence[str], cost: float, score: str) -> list[str]:
    return [_percent(results.median(problem, method, cost, score)) for method in methods]


def _measured(results: Results, cost: int) -> str:
    methods = ["default", *["released"] * (cost == suite.MAIN_COST), *_TOP_FIDELITY_PEERS]
    rows = [
        [
            problem,
            group,
            *_medians(results, problem, methods, cost, "measured"),
            _percent(results.floor(problem, cost)),
            _number(targets.over_rivals(results, problem, cost)),
        ]
        for problem, group in _SETS.items()
    ]
    return _table(["problem", "set", *methods, f"{cost} true points", "default over the better rival"], rows)


def _mean(results: Results, problem: str, method: str, cost: float) -> str:
    """The measured designs' mean regret, and its 95% bootstrap interval."""
    values = np.array(results.values(problem, method, cost, "measured"))
    if not len(values):
        return _ABSENT
    low, high = 100 * np.quantile(np.random.default_rng(0).choice(values, (4000, len(values))).mean(1), [0.025, 0.975])
    return f"{_percent(values.mean())} ({low:.1f} to {high:.1f})"


def _headline(results: Results) -> str:
    """The problems that no setting was tuned on."""
    methods = ["default", *_TOP_FIDELITY_PEERS]
    rows = [[name, *(_mean(results, name, method, suite.MAIN_COST) for method in methods)] for name in suite.REPORTING]
    return _table(["problem", "mfosemo_jax", "BoTorch's qLogNEHVI", "Optuna's GPSampler", "Sobol or random"], rows)


def _baselines(results: Results) -> str:
    methods, cases = ("ehvi", "parego", "qlognehvi"), itertools.product(*suite.BASELINE_CASES)
    rows = [[name, str(cost), *(_mean(results, name, method, cost) for method in methods)] for name, cost in cases]
    return _table(["problem", "cost", *methods], rows)


def _recommended(results: Results, score: str, count: int) -> str:
    methods = ["default", "predicted", "released", *_TOP_FIDELITY_PEERS]
    rows = [
        [name, group, *_medians(results, name, methods, suite.MAIN_COST, score), _percent(results.floor(name, count))]
        for name, group in _SETS.items()
    ]
    return _table(["problem", "set", *methods, f"{count:,} true points"], rows)


def _spending(results: Results) -> str:
    def row(problem: str) -> list[str]:
        run = (problem, "default", suite.MAIN_COST)
        return [
            problem,
            _number(results.median(*run, "designs")),
            _percent(results.median(*run, "cheap")),
            _percent(max(results.values(*run, "measured"), default=math.nan)),
            _percent(results.mean(*run, "coverage")),
            _percent(results.mean(*run, "coverage_unmeasured")),
            _percent(results.mean(problem, "released", suite.MAIN_COST, "coverage")),
        ]

    header = ["problem", "measured designs", "cheap share", "worst seed misses", "coverage", "of unmeasured designs"]
    return _table([*header, "coverage, released"], map(row, _SETS))


def _bad_sources(results: Results) -> str:
    def cell(problem: str, cost: int) -> str:
        without = results.median(problem, "top-only", suite.NO_SOURCE_SHARE * cost, "measured")
        return f"{_percent(results.median(problem, 'default', cost, 'measured'))} ({_percent(without)})"

    rows = [[problem, *(cell(problem, cost) for cost in suite.BAD_SOURCE_COSTS)] for problem in suite.BAD_SOURCES]
    return _table(["problem", *(f"cost {cost} (no source)" for cost in suite.BAD_SOURCE_COSTS)], rows)


def _multi_fidelity(results: Results) -> str:
    def cell(problem: str, method: str) -> str:
        values = results.values(problem, method, suite.MULTI_FIDELITY_COST, "measured")
        return f"{_percent(np.median(values))} ({len(values)})" if len(values) else _ABSENT

    methods = ["default", *suite.MULTI_FIDELITY_PEERS]
    rows = [[problem, *(cell(problem, method) for method in methods)] for problem in suite.MULTI_FIDELITY_PROBLEMS]
    return _table(["problem", *(f"{method} (seeds)" for method in methods)], rows)


def _zdt3(results: Results) -> str:
    rows = [
        [method, *(_percent(results.median("zdt3", method, 12, score)) for score in ("measured", "picks", "front"))]
        for method in ("default", "predicted", "released")
    ]
    return _table(["method", "measured designs", "ten picks", "predicted front"], rows)


def _seeds(results: Results) -> str:
    def cell(method: str, cost: int) -> str:
        counts = sorted({len(results.runs(problem, method, cost)) for problem in suite.SOUND})
        return f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else str(counts[0])

    methods = ("default", "predicted", "released", *_TOP_FIDELITY_PEERS)
    rows = [[str(cost), *(cell(method, cost) for method in methods)] for cost in suite.COSTS]
    return _table(["cost", *methods], rows)


def _targets(results: Results) -> str:
    def row(target: targets.Target) -> list[str]:
        figure = _number(target.figure) + (f" ({target.where})" if target.where else "")
        if math.isinf(target.most):
            return [target.title, figure, "none", ""]
        bounds = f"at most {target.most:g}" if math.isinf(target.least) else f"{target.least:g} to {target.most:g}"
        met = "" if math.isnan(target.figure) else "yes" if target.least <= target.figure <= target.most else "**no**"
        return [target.title, figure, bounds, met]

    return _table(["figure", "value", "target", "met"], map(row, targets.targets(results)))


def blocks(results: Results) -> dict[str, str]:
    """Every table, by name. A cell is a median over seeds, but a coverage is a mean."""
    return {
        **{f"measured-{cost}": _measured(results, cost) for cost in suite.COSTS},
        "headline": _headline(results),
        "baselines": _baselines(results),
        "picks": _recommended(results, "picks", scores.PICKS),
        "front": _recommended(results, "front", scores.FRONT_SIZE),
        "spending": _spending(results),
        "bad-sources": _bad_sources(results),
        "multi-fidelity": _multi_fidelity(results),
        "zdt3-12": _zdt3(results),
        "seeds": _seeds(results),
        "targets": _targets(results),
    }


def marked(name: str, table: str) -> str:
    """A table between the comments by which `rewritten` finds it."""
    return f"<!-- real:{name} -->\n\n{table}\n\n<!-- /real -->"


def rewritten(page: str, tables: Mapping[str, str]) -> str:
    """The page with each of its marked blocks brought up to date."""
    names = re.findall(r"<!-- real:(\S+) -->", page)
    if unknown := [name for name in names if name not in tables]:
        raise ValueError(f"There are no tables named {unknown}. The names are {list(tables)}.")
    if len(_BLOCK.findall(page)) != len(names):
        raise ValueError("Each block must end with <!-- /real --> before the next begins.")
    return _BLOCK.sub(lambda block: marked(block[1], tables[block[1]]), page)
