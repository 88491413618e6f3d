"""What an import did, or would do, in words."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from mfosemo_jax._problem import Problem
from mfosemo_jax._space import layout_of
from mfosemo_jax._tables import matching
from mfosemo_jax._tables.importing import Table
from mfosemo_jax._tables.matching import Decision
from mfosemo_jax._trials import values, wording
from mfosemo_jax._trials.trial import Trial


class Imported(tuple[Trial, ...]):
    """The trials that an import settled or added. Printing it says what became of the table's rows and columns.

    Attributes:
        settled: The study's own trials that got their results.
        added: The new trials.
        skipped: Where each other row is, and why it was skipped.
        ignored: The headers of the columns that were not read.
    """

    settled: tuple[Trial, ...]
    added: tuple[Trial, ...]
    skipped: tuple[tuple[str, str], ...]
    ignored: tuple[str, ...]
    _lines: list[str]

    def __repr__(self) -> str:
        return "\n".join(map(wording.printable, self._lines))


def report(
    problem: Problem, table: Table, decided: matching.Decisions, *, dry_run: bool = False, depth: int = 1
) -> Imported:
    """Describe an import, and warn of what the user may not have meant. `depth` counts the callers that are ours."""
    decisions, doubts = decided
    changed = [
        (decision.action, decision.trial) for decision in decisions if decision.trial and decision.action != "skipped"
    ]
    imported = Imported(trial for _, trial in changed)
    imported.settled = tuple(trial for action, trial in changed if action == "settled")
    imported.added = tuple(trial for action, trial in changed if action == "added")
    imported.skipped = tuple((row.where, row.reason) for row in decisions if row.action == "skipped")
    imported.ignored = tuple(header for header, name in table.columns.meanings() if name is None)
    reasons = defaultdict(list)
    for where, reason in imported.skipped:
        reasons[reason].append(where.removeprefix("row "))
    skips = {
        reason: f"{'row' if len(rows) == 1 else 'rows'} {_some(rows)} ({reason})" for reason, rows in reasons.items()
    }
    lines = [
        f"{'Would import' if dry_run else 'Imported'} {len(imported)} of {len(decisions)} rows: "
        f"{len(imported.settled)} settled, {len(imported.added)} added, {len(imported.skipped)} skipped."
    ]
    for action, trials in (("settled", imported.settled), ("added", imported.added)):
        if trials:
            lines.append(
                f"  {action}: {'trial' if len(trials) == 1 else 'trials'} {_some(trial.id for trial in trials)}"
            )
    lines += [f"  skipped: {text}" for text in skips.values()]
    lines += [
        f"  column {header!r} is {name!r}"
        for header, name in table.columns.meanings()
        if name not in (None, header) and not dry_run
    ]
    if imported.ignored:
        lines.append(f"  ignored columns: {_some(map(repr, imported.ignored))}")
    absent = table.columns.absent if imported.added else []
    if absent:
        lines.append(f"  {_absent(absent)}")
    imported._lines = [*_details(problem, table, decisions), *lines] if dry_run else lines

    notes = [*(table.doubts if imported.added else ()), *doubts[:3]]
    if absent and table.columns.unknown:
        notes.append(f"The table has {_absent(absent)}, and its columns {table.columns.unknown} were ignored.")
    if unusual := [text for reason, text in skips.items() if reason not in (matching.HELD, matching.WAITING)]:
        notes.append(f"Skipped {'; '.join(unusual)}.")
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=2 + depth)
    return imported


def _absent(names: list[str]) -> str:
    return (
        f"no column {names} (an output without one is not measured, and a value without a fidelity is at the top one)"
    )


def _some(items: Iterable[Any], most: int = 10) -> str:
    found = list(map(str, items))
    return ", ".join(found[:most]) + (f" and {len(found) - most} more" if len(found) > most else "")


def _details(problem: Problem, table: Table, decisions: Sequence[Decision]) -> list[str]:
    layout = layout_of(problem.space)
    kinds = dict.fromkeys(layout.axes, "the input ") | {output.name: "the output " for output in problem.outputs}
    lines = ["Columns:"]
    for header, name in table.columns.meanings():
        lines.append(f"  {header!r}: " + ("ignored" if name is None else f"{kinds.get(name, '')}{name!r}"))
    lines.append("Rows:")
    for where, action, trial, reason in decisions:
        if action == "skipped" or trial is None:
            lines.append(f"  {where}: skipped, {reason}" + (f" (trial {trial.id})" if trial else ""))
            continue
        numbers = dict(zip(layout.axes, layout.flatten(trial.x), strict=True))
        active = layout.active(numbers)
        inputs = [
            f"{name}={axis.text(axis.value(numbers[name]))}" for name, axis in layout.axes.items() if active[name]
        ]
        outputs = [
            f"{output.name}={value!r}" + (f" (fidelity {level})" if len(output.costs) > 1 else "")
            for output, value, level in zip(problem.outputs, trial.y.tolist(), trial.fidelity.tolist(), strict=True)
            if output.name in values.wanted_names(problem, trial.fidelity)
        ]
        verb = "settles trial" if action == "settled" else "adds trial"
        lines.append(
            f"  {where}: {verb} {trial.id}, {trial.status}: {', '.join(inputs + outputs)}, cost {trial.cost:g}"
        )
    return lines
