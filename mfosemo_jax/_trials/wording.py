"""Short text about trials and fronts."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._problem import SKIP, Output, Problem
from mfosemo_jax._problem.levels import fidelity_indices, fidelity_numbers, level_numbers
from mfosemo_jax._problem.problem import bill
from mfosemo_jax._space.text import printable
from mfosemo_jax._status import Reason
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial


def headline(message: str) -> str:
    """The first line of a message, ready for a terminal."""
    return printable(message.strip().partition("\n")[0][:200])


def spend(problem: Problem, trials: Sequence[Trial]) -> dict[str, NDArray[np.float64]]:
    """The cost of the told trials by output and fidelity. Outputs split a bill as they split the nominal one."""
    totals = [np.zeros(len(output.costs)) for output in problem.outputs]
    for trial in trials:
        if trial.status in ("complete", "failed"):
            levels, shares = fidelity_indices(problem, trial.fidelity), bill(problem, trial.fidelity)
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
    numbers = fidelity_numbers(problem, [trial.fidelity for trial in told])
    for output, (name, costs), values_used, used in zip(
        problem.outputs, spent, numbers.T, fidelity_indices(problem, numbers).T, strict=False
    ):
        parts = [
            f"{_label(output, level, values_used[used == level])}: {cost:.4g} ({np.sum(used == level)})"
            for level, cost in enumerate(costs)
            if level in used or not output.fidelity_grid
        ]
        parts += [f"skipped ({np.sum(used == SKIP)})"] * problem.decoupled
        gap = "\n      " if output.fidelity_grid else " "  # its settings have commas, and there may be many
        lines.append(f"    {printable(name)}:{gap}{(gap if output.fidelity_grid else ', ').join(parts)}")
    return lines + _reason_lines(told)


def _reason_lines(told: Sequence[Trial]) -> list[str]:
    bills = {reason: [trial.cost for trial in told if trial.reason == reason] for reason in Reason if reason}
    parts = [f"{reason.name.lower()}: {sum(costs):.4g} ({len(costs)})" for reason, costs in bills.items() if costs]
    return [f"  spend per reason: {', '.join(parts)}"] if parts else []


def _label(output: Output, level: int, used: NDArray[Any]) -> str:
    """A level in words. A rung of a range stands for the values that were used around it."""
    if len(set(used.tolist())) > 1:
        return f"fidelity {used.min():.10g} to {used.max():.10g}"
    number = used[0] if len(used) else level_numbers(output)[level]
    return printable(output.levels[level]) if output.levels else f"fidelity {number:.10g}"


def table_lines(columns: Mapping[str, Sequence[Any]]) -> list[str]:
    """Aligned columns."""
    cells = [[printable(name), *_format(list(column))] for name, column in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    return ["  " + "  ".join(map(str.rjust, line, widths)) for line in zip(*cells, strict=True)]


def _format(column: list[Any]) -> list[str]:
    if not all(isinstance(value, float) for value in column):
        return [printable(str(value)) for value in column]
    # Small differences on a large offset need more digits.
    spread, size = max(column) - min(column), max(map(abs, column))
    digits = 5 if not 0 < spread < size / 100 else min(17, 4 + int(np.log10(size / spread)))
    return [f"{value:.{digits}g}" for value in column]
