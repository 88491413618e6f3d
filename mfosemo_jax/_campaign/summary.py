"""Short text about trials and fronts."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._campaign import values
from mfosemo_jax._campaign.trial import Trial
from mfosemo_jax._problem import Problem, output_costs
from mfosemo_jax._problem.levels import fidelity_indices
from mfosemo_jax._space.text import printable


def headline(message: str) -> str:
    """The first line of a message, ready for a terminal."""
    return printable(message.strip().partition("\n")[0][:200])


def spend(problem: Problem, trials: Sequence[Trial]) -> dict[str, NDArray[np.float64]]:
    """The cost of the told trials by output and fidelity. Outputs split a bill as they split the nominal one."""
    nominal = output_costs(problem)
    totals = [np.zeros(len(costs)) for costs in nominal]
    for trial in trials:
        if trial.status in ("complete", "failed"):
            levels = fidelity_indices(problem, trial.fidelity)
            shares = [costs[level] for costs, level in zip(nominal, levels, strict=True)]
            for total, level, share in zip(totals, levels, shares, strict=True):
                total[level] += trial.cost * share / sum(shares)
    return {output.name: total for output, total in zip(problem.outputs, totals, strict=True)}


def trial_lines(problem: Problem, trials: Sequence[Trial]) -> list[str]:
    """How many trials there are, and what was spent on each fidelity."""
    counts = Counter(trial.status for trial in trials)
    kinds = ", ".join(
        f"{counts[kind]} {kind}" for kind in ("complete", "failed", "pending", "cancelled") if counts[kind]
    )
    if not trials:
        return ["  no trials"]
    cost, waiting = values.total_cost(trials, "complete", "failed"), values.total_cost(trials, "pending")
    full = f" ({round(cost / problem.full_cost, 1):g} full evaluations)"
    lines = [f"  trials: {kinds}", f"  cost: {cost:.6g}{full}" + (f", and {waiting:.6g} pending" if waiting else "")]
    told = [trial for trial in trials if trial.status in ("complete", "failed")]
    spent = list(spend(problem, told).items())
    if problem.coupled:
        spent = [("all outputs", np.sum([costs for _, costs in spent], axis=0))]
    lines.append("  spend per fidelity (evaluations):")
    for index, (name, costs) in enumerate(spent):
        used = Counter(fidelity_indices(problem, [trial.fidelity for trial in told])[:, index].tolist())
        labels = problem.outputs[index].levels or [f"fidelity {level}" for level in range(len(costs))]
        parts = (f"{printable(labels[level])}: {cost:.4g} ({used[level]})" for level, cost in enumerate(costs))
        lines.append(f"    {printable(name)}: {', '.join(parts)}")
    return lines


def table_lines(columns: Mapping[str, Sequence[Any]], order: NDArray[np.float64], rows: int) -> list[str]:
    """Aligned columns, sorted by `order` and thinned evenly to at most `rows` rows."""
    ranked = np.argsort(order, kind="stable")
    shown = ranked[np.linspace(0, len(ranked) - 1, min(rows, len(ranked))).round().astype(int)]
    cells = [[printable(name), *_format([column[row] for row in shown])] for name, column in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    return ["  " + "  ".join(map(str.rjust, line, widths)) for line in zip(*cells, strict=True)]


def _format(column: list[Any]) -> list[str]:
    if not all(isinstance(value, float) for value in column):
        return [printable(str(value)) for value in column]
    # Small differences on a large offset need more digits.
    spread, size = max(column) - min(column), max(map(abs, column))
    digits = 5 if not 0 < spread < size / 100 else min(17, 4 + int(np.log10(size / spread)))
    return [f"{value:.{digits}g}" for value in column]
