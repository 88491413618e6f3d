"""The text of `Result.summary`: what was measured, what the model expects beyond it, and what to be wary of."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np

from mfosemo_jax._results import answers, assessment, fronts, scatter
from mfosemo_jax._results.findings import Findings
from mfosemo_jax._results.hints import hint_lines
from mfosemo_jax._tables import export
from mfosemo_jax._trials import wording


def _table(result: Findings, title: str, rows: int, *, predicted: bool, full: bool) -> list[str]:
    problem, front = result.problem, result.front if predicted else result.measured
    size, name = len(front.mean), export.front_namer(problem)
    lines = ["", f"{title}: {f'{rows} of ' if size > rows else ''}{size} design{'' if size == 1 else 's'}"]
    if size:
        columns = fronts.front_columns(result, predicted=predicted, full=full, most=rows)
        unsaid = ["measured", "yield_lower", "yield_upper", *(f"{each.name}_std" for each in problem.constraints)]
        unsaid += [f"{each.name}_observed" for each in problem.outputs]
        unsaid += ["feasibility"] * bool(not problem.constraints and np.all(front.feasibility == 1))
        unsaid += [f"{each.name}_spread" for each in problem.objectives if predicted]
        unsaid += ["trials"] * (not any(columns[name("trials")]))
        columns = {key: column for key, column in columns.items() if key not in map(name, unsaid)}
        if name("yield") in columns:
            columns[name("yield")] = scatter.rounded_down(columns[name("yield")])
        lines += wording.table_lines(columns, np.arange(min(rows, size), dtype=float), rows)
    return lines


def _volumes(result: Findings) -> list[str]:
    """The hypervolume, and what the predicted front would add to it."""
    reference = ", ".join(f"{value:.6g}" for value in result.reference)
    lines = [f"  reference{' (inferred)' * (result.problem.reference is None)}: {reference}"]
    if not (both := answers.volumes(result)):
        return lines
    held, hoped = both
    lines.append(f"  hypervolume: {held:.6g}")
    if held:
        lines.append(f"  left to gain: about {hoped / held - 1:.1%} more, if the whole predicted front were measured")
    elif hoped:
        lines.append(f"  No measured design is within the reference yet. The predicted front would give {hoped:.6g}.")
    elif len(result.front.mean):
        lines.append("  No design, measured or predicted, reaches the reference, so the whole front was searched for.")
    return lines


def lines(result: Findings, rows: int, full: bool) -> list[str]:
    """What follows the result's `repr`, with up to `rows` designs of each front."""
    found = _table(result, "Front measured at the top fidelity", rows, predicted=False, full=full)
    if noisy := [repr(output.name) for output, flag in zip(result.problem.outputs, result._noisy, strict=True) if flag]:
        found.append(
            wording.printable(f"  Because of noise, the values of {answers.listed(noisy)} are the model's estimates.")
        )
    found += _volumes(result) + _table(result, "Predicted front", rows, predicted=True, full=full)
    if verdicts := assessment.source_lines(result._sources):
        found += ["", "Cheap fidelities:", *verdicts]
    if beliefs := hint_lines(result):
        found += ["", "Hints:", *beliefs]
    for warning in assessment.warnings(result.problem, result._checks):
        found += ["", textwrap.fill(warning, 120)]
    return found


def answered(questions: Mapping[str, Sequence[str]]) -> str:
    """Questions with their answers, ready for a terminal."""
    indents = {"initial_indent": "  ", "subsequent_indent": "    "}
    wrap = textwrap.TextWrapper(118, break_on_hyphens=False, break_long_words=False, **indents).fill  # type: ignore[arg-type]
    return "\n\n".join(
        "\n".join([question, *(wrap(wording.printable(line)) for line in said)]) for question, said in questions.items()
    )
