"""The report's questions about a study as a whole, answered in words from its `assessment`.

Users' names in the answers are not yet `printable`.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfosemo_jax import _ranking
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._results.assessment import Accuracy, Check, Share, accuracies, checks, sources
from mfosemo_jax._results.findings import Findings
from mfosemo_jax._trials import values

QUESTIONS = {
    "budget": "Would more budget help?",
    "trust": "Can the model be trusted?",
    "sources": "Did the cheap source pay?",
    "inputs": "Which inputs matter?",
}
# The exact hypervolume of more points than this takes too long in many objectives.
_MOST_POINTS = {2: 2048, 3: 2048, 4: 512, 5: 128, 6: 64}
# More budget is advised if the last quarter of it added this much, or if this much is left to gain.
_STILL_RISING, _MUCH_LEFT = 0.03, 0.05
_EXACT = 1e-3  # of an output's range: a smaller error is no better
_IDLE, _MOST_NAMED = 0.01, 4


def listed(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def percent(share: float) -> str:
    """A share to two digits, or to the unit."""
    return "under 0.01%" if 0 < share < 1e-4 else f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def gain_between(result: Findings, before: Any, after: Any) -> tuple[float, float]:
    """By how much one set of values of a lone objective betters another: in its unit, and as a share of its size.

    Its hypervolume would only compare that with the distance to the reference.
    """
    old, new = (_ranking.losses(result.problem, y).min(initial=np.inf) for y in (before, after))
    gain = max(old - new, 0)
    return gain, 1.0 if np.isinf(gain) else gain / (max(abs(old), abs(new)) or 1)


def volumes(result: Findings) -> tuple[float, float] | None:
    """The measured front's hypervolume, and that with the predicted front beside it, unless they take too long."""
    predicted = np.asarray(result.front.mean)
    if not (room := _MOST_POINTS.get(max(2, predicted.shape[1]))):
        return None
    spread = predicted[np.unique(np.linspace(0, len(predicted) - 1, min(room, len(predicted))).astype(int))]
    both = np.vstack([result.measured.mean, spread])
    return result.hypervolume, _ranking.volume(result.problem, both, result.reference)


def answers(result: Findings, shares: Sequence[Share]) -> dict[str, list[str]]:
    """The answers about the study as a whole, by question."""
    accuracy = accuracies(result.problem, checks(result.problem, result._model))
    found = {
        "budget": [_budget(result)],
        "trust": _trust(accuracy),
        "sources": [_cheap_values(result, accuracy)] if any(levels.top_levels(result.problem)) else [],
        "inputs": _influences(result.problem, shares),
    }
    return {QUESTIONS[topic]: lines for topic, lines in found.items() if lines}


def _budget(result: Findings) -> str:
    problem, measured = result.problem, result.measured.mean
    alone = len(problem.objectives) == 1
    if not (len(measured) if alone else result.hypervolume):
        inside = " inside the reference point" * (not alone)
        return f"Yes, unless the limits are out of reach: no feasible design has been measured{inside}."
    spent = np.cumsum([trial.cost * (trial.status in ("complete", "failed")) for trial in result.trials])
    what, spent = ("spending", spent) if spent[-1] else ("trials", 1 + np.arange(len(spent)))  # data may come free
    count = int(np.searchsorted(spent, 0.75 * spent[-1] * (1 + 1e-12), side="right"))
    early, left = result._measured(result.reference, count).mean, 0.0
    if alone:
        made, recent = gain_between(result, early, measured)
        hoped, left = gain_between(result, measured, result.front.mean)
        better = f"improved {problem.objectives[0].name} by {made:.2g} ({percent(recent)})"
        text = better if len(early) else "brought the first feasible design"
        text += f", and the predicted best design is better by {hoped:.2g} ({percent(left)})"
    else:
        recent = max(1 - _ranking.volume(problem, early, result.reference) / result.hypervolume, 0)
        text = f"brought {percent(recent)} of the hypervolume"
        if both := volumes(result):
            left = max(both[1] / both[0] - 1, 0)
            text += f", and measuring the whole predicted front would add {percent(left)}"
    verdict = "Probably" if recent >= _STILL_RISING or left >= _MUCH_LEFT else "Only a little"
    return f"{verdict}. The last quarter of the {what} {text}."


def _trust(accuracy: dict[str, Accuracy]) -> list[str]:
    lines = []
    for name, found in accuracy.items():
        if not found.values:
            lines.append(f"{name}: no value at the top fidelity can check the model yet.")
            continue
        verdict = "too early to tell" if not found.judged else "no, rely on measured designs" if found.bad else "yes"
        share = f" ({percent(found.error / found.span)} of the range of its values)" if found.span else ""
        lines.append(
            f"{name}: {verdict}. The typical error is {found.error:.2g}{share}, and {found.inside} of {found.values} "
            "top-fidelity values lie in their 90% intervals."
        )
    return lines


def _checks_without_cheap_values(result: Findings) -> list[Check]:
    """The cheap trials stay, without their values, so that the model has the size that is compiled already."""
    at_top = levels.at_top(result.problem, [trial.fidelity for trial in result.trials])
    each = zip(result.trials, at_top, strict=True)
    trials = [dataclasses.replace(trial, y=np.where(top, trial.y, np.nan)) for trial, top in each]
    return checks(result.problem, result._engine.model(trials, None))


def _cheap_values(result: Findings, helped: dict[str, Accuracy]) -> str:
    problem, total = result.problem, values.total_cost(result.trials, "complete", "failed")
    paid = [source for source in sources(result) if source.evaluations]
    cost, used = math.fsum(source.cost for source in paid), {source.output for source in paid}
    if not used:
        return "Nothing was evaluated at a cheap fidelity."
    text = f"The cheap evaluations cost {cost:.4g}, or {percent(cost / (total or 1))} of the spending"
    if not (names := [name for name, found in helped.items() if name in used and found.judged and found.span]):
        return f"It is too early to tell. {text}, and too few values are at the top fidelity to show what they added."
    alone = accuracies(problem, _checks_without_cheap_values(result))
    errors = np.array(
        [[max(each[name].error, _EXACT * helped[name].span) for name in names] for each in (helped, alone)]
    )
    ratio = np.exp(np.mean(np.log(errors[0] / errors[1])))
    figures = [f"{alone[name].error:.2g} instead of {helped[name].error:.2g} for {name}" for name in names]
    # Had their cost gone to the top fidelity, its error is taken to have fallen in proportion.
    verdict = "Yes" if ratio < 1 - cost / (total or 1) else "No, as far as the model's accuracy shows"
    return f"{verdict}. {text}. Without them the typical error would be {listed(figures)}."


def _influences(problem: Problem, shares: Sequence[Share]) -> list[str]:
    lines = []
    for output in problem.outputs:
        own = [share for share in shares if share.output == output.name]
        named = [f"{share.input} ({share.total:.0%})" for share in own if share.total >= _IDLE][:_MOST_NAMED]
        idle = [share.input for share in own if share.total < _IDLE]
        if not named:
            lines.append(f"{output.name}: the model sees no input change it.")
            continue
        few = listed(idle) if len(idle) <= _MOST_NAMED else f"{len(idle)} of the inputs"
        rest = f" Under 1% comes from {'each of ' * (len(idle) > 1)}{few}." if idle else ""
        lines.append(f"{output.name}: its variance comes most from {listed(named)}.{rest}")
    return lines
