"""The text of `Result.summary`: what was measured, what the model expects beyond it, and what to be wary of."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mfosemo_jax._results import assessment
from mfosemo_jax._results.findings import Findings, volume
from mfosemo_jax._tables import export
from mfosemo_jax._trials import wording

if TYPE_CHECKING:
    from mfosemo_jax._core.records import Front

# The exact hypervolume of more points than this takes too long in many objectives.
_MOST_POINTS = {2: 2048, 3: 2048, 4: 512, 5: 128, 6: 64}


def _table(result: Findings, title: str, front: "Front", rows: int, *, predicted: bool) -> list[str]:
    size = len(front.mean)
    lines = ["", f"{title}: {f'{rows} of ' if size > rows else ''}{size} design{'' if size == 1 else 's'}"]
    if size:
        columns = export.front_columns(result.problem, front, predicted=predicted)
        if not result.problem.constraints and np.all(front.feasibility == 1):
            columns.pop(export.front_names(result.problem)["feasibility"], None)
        lines += wording.table_lines(columns, np.asarray(front.mean)[:, 0], rows)
    return lines


def _volumes(result: Findings) -> list[str]:
    """The hypervolume, and what the predicted front would add to it."""
    reference, predicted = ", ".join(f"{value:.6g}" for value in result.reference), np.asarray(result.front.mean)
    lines = [f"  reference{' (inferred)' * (result.problem.reference is None)}: {reference}"]
    room = _MOST_POINTS.get(max(2, predicted.shape[1]), 0)
    if not room:
        return lines
    spread = predicted[np.unique(np.linspace(0, len(predicted) - 1, min(room, len(predicted))).astype(int))]
    held, hoped = volume(result, result.measured.mean), volume(result, np.vstack([result.measured.mean, spread]))
    lines.append(f"  hypervolume: {held:.6g}")
    if held:
        lines.append(f"  left to gain: about {hoped / held - 1:.1%} more, if the whole predicted front were measured")
    elif hoped:
        lines.append(f"  No measured design is within the reference yet. The predicted front would give {hoped:.6g}.")
    elif len(predicted):
        lines.append("  No design, measured or predicted, reaches the reference, so the whole front was searched for.")
    return lines


def lines(
    result: Findings, sources: Sequence[assessment.Source], checks: Sequence[assessment.Check], rows: int
) -> list[str]:
    """What follows the result's `repr`, with up to `rows` designs of each front."""
    found = _table(result, "Front measured at the top fidelity", result.measured, rows, predicted=False)
    found += _volumes(result) + _table(result, "Predicted front", result.front, rows, predicted=True)
    if verdicts := assessment.source_lines(sources):
        found += ["", "Cheap fidelities:", *verdicts]
    for warning in assessment.warnings(result.problem, checks):
        found += ["", textwrap.fill(warning, 120)]
    return found
