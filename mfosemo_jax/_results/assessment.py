"""How far a result can be trusted, what its cheap sources and hints were worth, and which inputs matter."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._problem.levels import fidelity_indices, shown_level, written
from mfosemo_jax._results.findings import Findings, intervals
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.text import printable
from mfosemo_jax._trials import wording

if TYPE_CHECKING:
    from mfosemo_jax._host.model import TrialsModel

# A correlation is stated only if both fidelities have this many designs. Any two points lie on a line.
LEAST_DESIGNS = 3
_LEAST_TO_JUDGE = 6
MOST_SETTINGS = 6  # the cheap settings of a grid that are shown one by one
_LEAST_RANK_CORRELATION, _LEAST_COVERAGE = 0.5, 0.6
_SAMPLES = 4096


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
