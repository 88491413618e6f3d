"""How far a result can be trusted, what its cheap sources and hints were worth, and which inputs matter.

Users' names in the answers are not yet `printable`.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mfosemo_jax import _ranking
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._problem.levels import fidelity_indices, shown_level, written
from mfosemo_jax._results.findings import Findings, intervals
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.text import printable
from mfosemo_jax._trials import values, wording

if TYPE_CHECKING:
    from mfosemo_jax._host.model import TrialsModel

# A correlation is stated only if both fidelities have this many designs. Any two points lie on a line.
LEAST_DESIGNS = 3
_LEAST_TO_JUDGE = 6
MOST_SETTINGS = 6  # the cheap settings of a grid that are shown one by one
_LEAST_RANK_CORRELATION, _LEAST_COVERAGE = 0.5, 0.6
_SAMPLES = 4096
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


class Check(NamedTuple):
    """One value beside what the other values predict for it, with a 90% interval."""

    trial: int
    output: str
    fidelity: Any
    observed: float
    predicted: float
    lower: float
    upper: float
    suspect: bool


class Source(NamedTuple):
    """One cheap fidelity of one output. `paired` counts the designs that were run both at it and at the top one."""

    output: str
    fidelity: Any
    evaluations: int
    cost: float
    correlation: float
    paired: int
    in_use: bool


class Accuracy(NamedTuple):
    """How well an output's top-fidelity values are predicted, each from all other values.

    Attributes:
        error, span: The median size of the errors, and the range of the values.
        inside: How many of the `values` lie in their 90% intervals.
        agreement: The rank correlation of the values with their predictions.
    """

    values: int
    error: float
    span: float
    inside: int
    agreement: float

    @property
    def judged(self) -> bool:
        return self.values >= _LEAST_TO_JUDGE

    @property
    def bad(self) -> bool:
        wrong = self.agreement < _LEAST_RANK_CORRELATION or self.inside < _LEAST_COVERAGE * self.values
        return self.judged and self.span > 0 and wrong


def checks(problem: Problem, model: "TrialsModel") -> list[Check]:
    """A leave-one-out prediction for each value that came back as a number."""
    rows, (predicted, lower, upper) = model.rows(), model.leave_one_out()
    return [
        Check(
            trial=int(rows.id[row]),
            output=problem.outputs[index].name,
            fidelity=written(problem.outputs[index], rows.stated[row, index]),
            observed=float(rows.y[row, index]),
            predicted=float(predicted[row, index]),
            lower=float(lower[row, index]),
            upper=float(upper[row, index]),
            suspect=bool(rows.suspect[row, index]),
        )
        for row, index in np.argwhere(rows.finite)
    ]


def sources(result: Findings) -> list[Source]:
    """A row for each output and cheap fidelity."""
    if not any(levels.top_levels(result.problem)):
        return []
    problem, trials, model = result.problem, result.trials, result._model
    rows, correlation, earning = model.rows(), model.correlation(), model.earning()
    spend, found = wording.spend(problem, trials), []
    observed = fidelity_indices(problem, [trial.fidelity for trial in trials if trial.status in ("complete", "failed")])
    for index, output in enumerate(problem.outputs):
        at = (rows.usable[:, index] & (rows.fidelity[:, index] == level) for level in range(len(output.costs)))
        designs = [set(map(tuple, rows.point[which].tolist())) for which in at]
        for level in range(len(output.costs) - 1):
            enough = min(len(designs[level]), len(designs[-1])) >= LEAST_DESIGNS
            found.append(
                Source(
                    output=output.name,
                    fidelity=shown_level(output, level),
                    evaluations=int(np.sum(observed[:, index] == level)),
                    cost=float(spend[output.name][level]),
                    correlation=float(correlation[index, level]) if enough else np.nan,
                    paired=len(designs[level] & designs[-1]),
                    in_use=bool(earning[index, level]),
                )
            )
    return found


def main_sources(result: Findings) -> list[Source]:
    """The `sources` worth showing. Of a grid's many settings, those are the few that the most was spent on."""
    found, shown = sources(result), []
    for output in result.problem.outputs:
        own = [source for source in found if source.output == output.name]
        used = sorted((source for source in own if source.evaluations), key=lambda source: -source.cost)
        shown += [source for source in own if not output.fidelity_grid or source in used[:MOST_SETTINGS]]
    return shown


def source_lines(result: Findings) -> list[str]:
    """What each of the `main_sources` was worth, in words."""
    lines = []
    for source in main_sources(result):
        level = source.fidelity if isinstance(source.fidelity, str) else f"fidelity {source.fidelity}"
        if np.isnan(source.correlation):
            verdict = "too few designs to tell how it correlates with the top fidelity"
        else:
            verdict = f"correlation {source.correlation:.2f} with the top fidelity"
        if not (source.in_use or source.evaluations):
            verdict = "not used, as another fidelity tells more for its cost"
        elif not source.in_use:
            verdict += "; given up, as it tells too little for its cost"
        lines.append(wording.printable(f"  {source.output}, {level}: {verdict}"))
    return lines


def _rank_correlation(*columns: Any) -> float:
    """Spearman's. Every summary needs it, and importing SciPy's would add a tenth to a short run."""
    first, second = (
        np.searchsorted(np.sort(column), column) + np.searchsorted(np.sort(column), column, "right") - len(column) * 1.0
        for column in columns
    )
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1))


def accuracies(problem: Problem, found: Sequence[Check]) -> dict[str, Accuracy]:
    """Each output's accuracy by name. Suspect values do not count."""
    each = {}
    for output in problem.outputs:
        top = (output.name, shown_level(output, len(output.costs) - 1), False)
        table = [check[3:7] for check in found if (check.output, check.fidelity, check.suspect) == top]
        if not table:
            each[output.name] = Accuracy(0, np.nan, np.nan, 0, np.nan)
            continue
        observed, predicted, lower, upper = np.transpose(table)
        error, inside = np.median(np.abs(observed - predicted)), np.sum((lower <= observed) & (observed <= upper))
        agreement = _rank_correlation(observed, predicted)
        each[output.name] = Accuracy(len(table), float(error), float(np.ptp(observed)), int(inside), agreement)
    return each


def warnings(problem: Problem, found: Sequence[Check]) -> list[str]:
    """The suspect values, and the outputs that the model predicts badly at the top fidelity."""
    lines = []
    for name, accuracy in accuracies(problem, found).items():
        if suspects := [check for check in found if check.output == name and check.suspect]:
            listed = ", ".join(f"trial {check.trial} ({check.observed:.4g})" for check in suspects[:8])
            more = f" and {len(suspects) - 8} more" if len(suspects) > 8 else ""
            lines.append(
                f"Suspect values of {name!r}: {listed}{more}. They look like penalties or mistakes, and "
                "count as failures. Check them, and correct any with amend."
            )
        if accuracy.bad:
            lines.append(
                f"The model predicts {name!r} badly. Left out one at a time, its {accuracy.values} top-fidelity "
                f"values have a rank correlation of {accuracy.agreement:.2f} with their predictions, and "
                f"{accuracy.inside / accuracy.values:.0%} lie in their 90% intervals. Trust the measured designs only."
            )
    return list(map(wording.printable, lines))


class Believed(NamedTuple):
    """A row of `Result.hints`."""

    hint: str
    output: str
    belief: float
    agreement: float
    compared: int


def believed(result: Findings) -> list[Believed]:
    """Every hint's outputs that the problem has too."""
    if not (hints := result._engine.hints):
        return []
    from scipy.stats import kendalltau  # slow to import

    rows, spec, found = result._model.rows(), result._engine.setup.spec, []
    for hint, level in hints:
        correlation, expected = result._model.hinted(level)
        for at, output in enumerate(result.problem.outputs):
            if output.name in hint.y:
                top = np.flatnonzero(rows.usable[:, at] & (rows.fidelity[:, at] == spec.scheme.top[at]))
                tau = kendalltau(expected[at, top], spec.signs[at] * rows.y[top, at])[0] if len(top) > 1 else math.nan
                found.append(Believed(hint.name, output.name, abs(float(correlation[at])), float(tau), len(top)))
    return found


def hint_lines(result: Findings) -> list[str]:
    """How far each hint was believed, in words."""
    lines = []
    for row in believed(result):
        evidence = f"it orders {(1 + row.agreement) / 2:.0%} of the pairs of {row.compared} measured values rightly"
        said = evidence if math.isfinite(row.agreement) else "too few values are measured to test it"
        lines.append(printable(f"  {row.hint}, for {row.output}: believed {row.belief:.0%}; {said}"))
    return lines


class Share(NamedTuple):
    """An input's share of an output's variance over the space: by itself, and with all its interactions."""

    output: str
    input: str
    first_order: float
    total: float


def shares(result: Findings) -> list[Share]:
    """Sobol' indices of the model's median: a row for each output and input, each output's greatest `total` first."""
    from scipy import stats  # slow to import

    layout, encoding = layout_of(result.problem.space), result._engine.setup.spec.domain.encoding
    count = len(layout.axes)
    first, second = np.split(stats.qmc.Sobol(2 * count, seed=0).random(_SAMPLES), 2, axis=1)
    mixed = np.where(np.eye(count, dtype=bool)[:, None], second, first)
    xs = layout.decode(encoding.snap(np.concatenate([first, second, *mixed]), np), np)
    y = intervals(result, layout.to_matrix(xs))[1].reshape(count + 2, _SAMPLES, -1).swapaxes(1, 2)
    y -= np.median(y[0], axis=1, keepdims=True)
    y /= np.maximum(np.abs(y).max(axis=(0, 2)), np.finfo(float).tiny)[:, None]
    # These are the estimators of Saltelli (2010). A constant output has no variance to share.
    change, variance = y[2:] - y[0], np.maximum(y[:2].var(axis=(0, 2)), np.finfo(float).tiny)
    total = np.minimum(np.mean(change**2, axis=2) / 2, variance) / variance
    alone = np.clip(np.mean(y[1] * change, axis=2), 0, total * variance) / variance
    names = list(layout.axes)
    return [
        Share(output.name, names[column], float(alone[column, row]), float(total[column, row]))
        for row, output in enumerate(result.problem.outputs)
        for column in np.argsort(-total[:, row], kind="stable")
    ]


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
