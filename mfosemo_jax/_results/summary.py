"""A result as tables and as text: its fronts, its summary, and what is said of one design."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfosemo_jax import _ranking
from mfosemo_jax._problem import Objective, Problem
from mfosemo_jax._results import assessment, findings, picking, questions, relaxing
from mfosemo_jax._results.findings import Findings, Floats, Limits, intervals, limits_of
from mfosemo_jax._space import layout_of
from mfosemo_jax._tables import export
from mfosemo_jax._trials import wording

_MOST_BOTTLENECKS = 5


def front_columns(result: Findings, *, predicted: bool, full: bool = True, most: int | None = None) -> export.Columns:
    """The table of a front, or of `most` designs from along it. Unless `full`, it asks the model nothing more."""
    problem, front = result.problem, result.front if predicted else result.measured
    count, layout, mean = len(problem.objectives), layout_of(problem.space), np.asarray(front.mean)
    rows = np.arange(len(mean))
    if most is not None:
        ranks = np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)
        rows = np.argsort(_ranking.scores(problem, mean)[:, 0], kind="stable")[ranks]
    numbers = findings.matrix(problem, front.x)[rows]
    (y, trials), name = findings.measured_at(result, numbers), export.front_namer(problem)
    columns = export.input_columns(
        problem, {key: x[rows] for key, x in front.x.items()} if layout.named else front.x[rows]
    )

    def add(index: int, values: Floats, std: Floats) -> None:
        output = problem.outputs[index].name
        columns[output] = values[:, index]
        if predicted or result._noisy[index]:
            columns[name(f"{output}_std")] = std[:, index]
        if not predicted and result._noisy[index]:
            columns[name(f"{output}_observed")] = y[:, index]

    for index in range(count):
        add(index, mean[rows], np.asarray(front.std)[rows])
    if predicted:
        columns[name("measured")] = np.asarray(front.measured)[rows]
    if predicted or result._noisy[count:].any():
        columns[name("feasibility")] = np.asarray(front.feasibility)[rows]
    if problem.constraints and (full or not predicted):
        if predicted:
            values, std = map(np.asarray, result._model.predict(layout.from_matrix(numbers), None))
        else:
            _, values, std, _ = findings.estimates(result, numbers, y)
        for index in range(count, len(problem.outputs)):
            add(index, values, std)
    if full and picking.has_tolerances(problem):
        columns |= yield_columns(result, numbers, limits_of(problem), count)
    columns[name("trials")] = [" ".join(map(str, ids)) for ids in trials]
    return columns


def yield_columns(result: Findings, numbers: Floats, limits: Limits, outputs: int | None = None) -> export.Columns:
    """The yields of some designs, and the spreads of the first few outputs."""
    found, name = picking.yields(result, numbers, limits), export.front_namer(result.problem)
    spreads = zip(result.problem.outputs[:outputs], found.spread.T, strict=False)
    return {
        name("yield"): found.expected,
        name("yield_lower"): found.lower,
        name("yield_upper"): found.upper,
        **{name(f"{output.name}_spread"): spread for output, spread in spreads},
    }


def _table(result: Findings, title: str, rows: int, *, predicted: bool, full: bool) -> list[str]:
    problem, front = result.problem, result.front if predicted else result.measured
    size, name = len(front.mean), export.front_namer(problem)
    lines = ["", f"{title}: {f'{rows} of ' if size > rows else ''}{size} design{'' if size == 1 else 's'}"]
    if size:
        columns = front_columns(result, predicted=predicted, full=full, most=rows)
        unsaid = ["measured", "yield_lower", "yield_upper", *(f"{each.name}_std" for each in problem.constraints)]
        unsaid += [f"{each.name}_observed" for each in problem.outputs]
        unsaid += ["feasibility"] * bool(not problem.constraints and np.all(front.feasibility == 1))
        unsaid += [f"{each.name}_spread" for each in problem.objectives if predicted]
        unsaid += ["trials"] * (not any(columns[name("trials")]))
        columns = {key: column for key, column in columns.items() if key not in map(name, unsaid)}
        if name("yield") in columns:
            columns[name("yield")] = picking.rounded_down(columns[name("yield")])
        lines += wording.table_lines(columns)
    return lines


def reference_words(objective: Objective, value: float) -> str:
    """One value of a reference point."""
    return f"{value:.6g}" if objective.target is None else f"{value:.6g} from {objective.target:.10g}"


def _volumes(result: Findings) -> list[str]:
    """The hypervolume, and what the predicted front would add to it."""
    reference = ", ".join(map(reference_words, result.problem.objectives, result.reference))
    lines = [f"  reference{' (inferred)' * (result.problem.reference is None)}: {reference}"]
    if not (both := questions.volumes(result)):
        return lines
    held, hoped = both
    lines.append(f"  hypervolume: {held:.6g}")
    if len(result.reference) == 1 and len(result.measured.mean):
        gain, share = questions.gain_between(result, result.measured.mean, result.front.mean)
        lines.append(f"  left to gain: about {gain:.2g} ({questions.percent(share)}), by the predicted best design")
    elif held:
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
            wording.printable(f"  Because of noise, the values of {questions.listed(noisy)} are the model's estimates.")
        )
    found += _volumes(result) + _table(result, "Predicted front", rows, predicted=True, full=full)
    if worth := assessment.source_lines(result):
        found += ["", "Cheap fidelities:", *(textwrap.fill(line, 120, subsequent_indent="    ") for line in worth)]
    if beliefs := assessment.hint_lines(result):
        found += ["", "Hints:", *beliefs]
    for warning in assessment.warnings(result.problem, assessment.checks(result.problem, result._model)):
        found += ["", textwrap.fill(warning, 120)]
    return found


def answered(questions: Mapping[str, Sequence[str]]) -> str:
    """Questions with their answers, ready for a terminal."""
    indents = {"initial_indent": "  ", "subsequent_indent": "    "}
    wrap = textwrap.TextWrapper(118, break_on_hyphens=False, break_long_words=False, **indents).fill  # type: ignore[arg-type]
    return "\n\n".join(
        "\n".join([question, *(wrap(wording.printable(line)) for line in said)]) for question, said in questions.items()
    )


def verdicts(result: Findings, numbers: Floats, target: int, limits: Limits) -> dict[str, list[str]]:
    """The answers about one design, by question. Users' names in them are not yet `printable`."""
    problem, row = result.problem, numbers[None]
    measured = np.where(result._noisy, np.nan, findings.measured_at(result, row)[0][0])
    y = np.where(np.isfinite(measured), measured, intervals(result, numbers)[1])
    inside = result._engine.in_space(row)[0]
    found = {"Which limits does it break?": breaches(problem, numbers, y, limits, measured, inside)}
    if picking.has_tolerances(problem):
        found["Will it still hold when it is made?"] = _when_made(result, numbers, limits)
    found["What holds it back?"] = held_back(problem, relaxing.rooms(result, row, target, limits)[0], target, limits)
    return {question: lines for question, lines in found.items() if lines}


def breaches(problem: Problem, numbers: Floats, y: Floats, limits: Limits, measured: Floats, inside: bool) -> list[str]:
    """Each rule and limit that a design breaks. It is `inside` if it keeps all the rules on the inputs."""
    lines = [] if inside else _outside(problem, numbers) or ["The problem's rules on the inputs do not allow it."]
    for index in np.flatnonzero(~limits.kept(y)).tolist():
        verb = "is" if np.isfinite(measured[index]) else "is predicted to be"
        lines.append(f"{problem.outputs[index].name} {verb} {y[index]:.6g}, but must be {limits.words(index)}.")
    return lines


def _outside(problem: Problem, numbers: Floats) -> list[str]:
    layout, lines = layout_of(problem.space), []
    given = dict(zip(layout.axes, findings.key(problem, numbers), strict=True))
    for name, axis in layout.axes.items():
        if (number := given[name]) is None:
            continue
        if axis.labels and number >= axis.count:
            lines.append(f"{name} is {axis.labels[number]}, which is no longer one of its choices.")
        elif not axis.first <= number <= axis.last:
            lines.append(f"{name} is {number:.10g}, outside its bounds of {axis.first:.10g} to {axis.last:.10g}.")
        elif axis.count and not axis.offers(number):
            lines.append(f"{name} is {number:.10g}, which lies between its steps.")
    for rule in problem.linear:
        if all(given[name] is not None for name in rule.coefficients):
            total, kept = rule._total(given)
            if not kept:
                lines.append(f"It breaks the rule {rule}: the sum is {total:.6g}.")
    return lines


def _yield(share: Any) -> str:
    return f"{'over ' * bool(share > picking.HIGHEST_YIELD)}{100 * picking.rounded_down(share):g}%"


def _when_made(result: Findings, design: Floats, limits: Limits) -> list[str]:
    """A design's yield, and the spread of its outputs. The page's `whenMade` says the same."""
    expected, lower, upper, each, spread = (table[0] for table in picking.yields(result, design[None], limits))
    if np.isnan(expected):
        return picking.why_no_yield(result, design)
    names, lines = [output.name for output in result.problem.outputs], []
    if limited := np.flatnonzero(limits.limited).tolist():
        kept = questions.listed([f"{names[index]} {limits.words(index)}" for index in limited])
        low, high = _yield(lower), _yield(upper)
        doubt = f" Given the model's doubt, it may be from {low} to {high}." * (low != high)
        lines.append(f"Its yield is {_yield(expected)}: that share of parts is expected to have {kept}.{doubt}")
    if len(limited) > 1 and expected <= picking.HIGHEST_YIELD:
        shares = [f"{_yield(each[index])} for {names[index]}" for index in limited]
        lines.append(f"Limit by limit, it is {questions.listed(shares)}.")
    return [*lines, spread_words(result.problem, spread)]


def spread_words(problem: Problem, spread: Floats) -> str:
    """How the outputs vary among the parts made to a design."""
    each = [f"{deviation:.2g} in {output.name}" for output, deviation in zip(problem.outputs, spread, strict=True)]
    return f"From part to part, the standard deviation is {questions.listed(each)}."


def held_back(problem: Problem, room: relaxing.Room | None, target: int, limits: Limits) -> list[str]:
    """The bounds and limits that hold a design back, and what relaxing each would gain, as in the page's `heldBack`."""
    if room is None:
        return ["The model finds no design near it that keeps every limit without being worse."]
    objective = problem.objectives[target]

    def change(gain: float) -> str:
        share = f" ({questions.percent(gain / abs(room.value))})" if gain < 0.995 * abs(room.value) else ""
        if objective.target is not None:
            return f"bring {objective.name} nearer to {objective.target:.10g} by about {gain:.2g}{share}"
        return f"{'raise' if objective.maximize else 'lower'} {objective.name} by about {gain:.2g}{share}"

    gaining = [bottleneck for bottleneck in room.bottlenecks if bottleneck.gain]
    lines = [
        f"Moving the {each.side} {each.kind} of {each.name} from {each.value:.6g} to {each.relaxed:.6g} would "
        f"{change(each.gain)}{', which is within the doubt of the model' * (each.doubt > each.gain)}."
        for each in gaining[:_MOST_BOTTLENECKS]
    ]
    if not gaining:
        lines.append(f"No bound or limit does: relaxing any one of them would not improve {objective.name}.")
    if room.gain:
        lines.append(f"With nothing relaxed, a design near it may already {change(room.gain)}.")
    others = [
        f"{other.name} {limits.words(index) if freed.any() else 'no worse'}"
        for index, other in enumerate(problem.objectives)
        if index != target
        for freed in [np.isfinite(np.array(limits)[:, index]) & np.isfinite(relaxing.no_worse(other, 0))]
    ]
    others += ["no margin for scatter"] * picking.has_tolerances(problem)
    if gaining or room.gain:
        lines.append(f"These are the model's estimates{', with ' * bool(others)}{questions.listed(others)}.")
    return lines
