"""What a result says about one design, as sentences. Users' names in them are not yet `printable`."""

import math
from typing import Any

import numpy as np

from mfosemo_jax._problem import Problem
from mfosemo_jax._results import designs, relaxing, scatter
from mfosemo_jax._results.answers import listed, percent
from mfosemo_jax._results.findings import Findings, Floats, intervals
from mfosemo_jax._results.limits import Limits
from mfosemo_jax._space import layout_of

_MOST_BOTTLENECKS = 5


def about(result: Findings, numbers: Floats, target: int, limits: Limits) -> dict[str, list[str]]:
    """The answers about one design, by question."""
    from mfosemo_jax._host.measured import in_space  # loads JAX

    problem, row = result.problem, numbers[None]
    measured = np.where(result._noisy, np.nan, designs.measured_at(result, row)[0][0])
    y = np.where(np.isfinite(measured), measured, intervals(result, numbers)[1])
    inside = in_space(result._engine.setup, row)[0]
    found = {"Which limits does it break?": breaches(problem, numbers, y, limits, measured, inside)}
    if scatter.has_tolerances(problem):
        found["Will it still hold when it is made?"] = when_made(
            problem, scatter.yields(result, row, limits), 0, limits
        )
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
    given = dict(zip(layout.axes, designs.key(problem, numbers), strict=True))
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
            terms = [weight * given[name] for name, weight in rule.coefficients.items()]
            total, rounding = math.fsum(terms), 1e-5 * max(map(abs, terms))
            lower, upper = (total if bound is None else bound for bound in (rule.lower, rule.upper))
            if not lower - rounding <= total <= upper + rounding:
                lines.append(f"It breaks the rule {rule}: the sum is {total:.6g}.")
    return lines


def _yield(share: Any) -> str:
    return f"{'over ' * bool(share > scatter.HIGHEST_YIELD)}{100 * scatter.rounded_down(share):g}%"


def when_made(problem: Problem, found: scatter.Yields, row: int, limits: Limits) -> list[str]:
    """A design's yield, and the spread of its outputs."""
    names, limited, lines = [output.name for output in problem.outputs], np.flatnonzero(limits.limited).tolist(), []
    if limited:
        expected, lower, upper = (_yield(shares[row]) for shares in found[:3])
        kept = listed([f"{names[index]} {limits.words(index)}" for index in limited])
        doubt = f" Given the model's doubt, it may be from {lower} to {upper}." * (lower != upper)
        lines.append(f"Its yield is {expected}: that share of parts is expected to have {kept}.{doubt}")
    if len(limited) > 1 and found.expected[row] <= scatter.HIGHEST_YIELD:
        each = [f"{_yield(found.each[row, index])} for {names[index]}" for index in limited]
        lines.append(f"Limit by limit, it is {listed(each)}.")
    spreads = [f"{spread:.2g} in {name}" for name, spread in zip(names, found.spread[row], strict=True)]
    return [*lines, f"From part to part, the standard deviation is {listed(spreads)}."]


def held_back(problem: Problem, room: relaxing.Room | None, target: int, limits: Limits) -> list[str]:
    """The bounds and limits that hold a design back, and what relaxing each would gain."""
    if room is None:
        return ["The model finds no design near it that keeps every limit without being worse."]
    objective = problem.objectives[target]

    def change(gain: float) -> str:
        share = f" ({percent(gain / abs(room.value))})" if gain < abs(room.value) else ""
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
        f"{other.name} {limits.words(index) if np.isfinite(limits[not other.maximize][index]) else 'no worse'}"
        for index, other in enumerate(problem.objectives)
        if index != target
    ]
    others += ["no margin for scatter"] * scatter.has_tolerances(problem)
    if gaining or room.gain:
        lines.append(f"These are the model's estimates{', with ' * bool(others)}{listed(others)}.")
    return lines
