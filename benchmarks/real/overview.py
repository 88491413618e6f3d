"""The compact table that ends a run: a method's medians beside the release's, the best peer's and the floors."""

import math
from collections.abc import Sequence

import numpy as np

from benchmarks.real import scores, suite, targets
from benchmarks.real.results import Results

_HEADER = (
    "measured worst release peer floor ratio | picks release peer floor ratio | front release | cover designs cheap s"
)
_RATIOS = (5, 11)


def _row(results: Results, problem: str, method: str, cost: float) -> list[float | str]:
    def percent(name: str, score: str) -> float:
        return 100 * results.median(problem, name, cost, score)

    return [
        percent(method, "measured"),
        100 * max(results.values(problem, method, cost, "measured"), default=math.nan),
        percent("released", "measured"),
        100 * results.best(problem, suite.RIVALS, cost, "measured"),
        100 * results.floor(problem, cost),
        targets.over_rivals(results, problem, cost, method),
        "|",
        percent(method, "picks"),
        percent("released", "picks"),
        100 * results.best(problem, suite.RIVALS, cost, "picks"),
        100 * results.floor(problem, scores.PICKS),
        targets.excess(results, problem, method, cost) / targets.excess(results, problem, "released", cost),
        "|",
        percent(method, "front"),
        percent("released", "front"),
        "|",
        100 * results.mean(problem, method, cost, "coverage"),
        results.median(problem, method, cost, "designs"),
        percent(method, "cheap"),
        results.median(problem, method, cost, "seconds"),
    ]


def _text(cell: float | str) -> str:
    return cell if isinstance(cell, str) else "-" if math.isnan(cell) else f"{cell:.{2 if abs(cell) < 10 else 1}f}"


def table(results: Results, problems: Sequence[str], method: str, cost: float) -> str:
    """Percentages missed. The first ratio is over the best peer, the second is `targets.excess` over the release's."""
    rows = [_row(results, problem, method, cost) for problem in problems]
    means = [
        targets.geometric_mean([row[column] for row in rows]) if column in _RATIOS else ""
        for column in range(len(rows[0]))
    ]
    cells = np.array(
        [
            [f"{method}, cost {cost:g}", *_HEADER.split()],
            *(
                [name, *map(_text, row)]
                for name, row in zip([*problems, "geometric mean"], [*rows, means], strict=True)
            ),
        ]
    )
    widths = np.char.str_len(cells).max(axis=0)
    return "\n".join(" ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells)
