"""How far a result can be trusted: how well its model predicts, and what its cheap sources were worth."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.levels import fidelity_indices, shown_level, written
from mfosemo_jax._trials import wording
from mfosemo_jax._trials.trial import Trial

if TYPE_CHECKING:
    from mfosemo_jax._host.model import TrialsModel

# A correlation is stated only if both fidelities have this many designs. Any two points lie on a line.
LEAST_DESIGNS = 3
_LEAST_TO_JUDGE = 6
_LEAST_RANK_CORRELATION, _LEAST_COVERAGE = 0.5, 0.6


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


def sources(problem: Problem, trials: Sequence[Trial], model: "TrialsModel") -> list[Source]:
    """A row for each output and cheap fidelity."""
    rows, correlation, earning = model.rows(), model.correlation(), model.earning()
    spend, found = wording.spend(problem, trials), []
    told = fidelity_indices(problem, [trial.fidelity for trial in trials if trial.status in ("complete", "failed")])
    for index, output in enumerate(problem.outputs):
        at = (rows.usable[:, index] & (rows.fidelity[:, index] == level) for level in range(len(output.costs)))
        designs = [set(map(tuple, rows.point[which].tolist())) for which in at]
        for level in range(len(output.costs) - 1):
            enough = min(len(designs[level]), len(designs[-1])) >= LEAST_DESIGNS
            found.append(
                Source(
                    output=output.name,
                    fidelity=shown_level(output, level),
                    evaluations=int(np.sum(told[:, index] == level)),
                    cost=float(spend[output.name][level]),
                    correlation=float(correlation[index, level]) if enough else np.nan,
                    paired=len(designs[level] & designs[-1]),
                    in_use=bool(earning[index, level]),
                )
            )
    return found


def source_lines(found: Sequence[Source]) -> list[str]:
    """What each cheap source was worth, in words."""
    lines = []
    for source in found:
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


def _rank_correlation(first: NDArray[np.float64], second: NDArray[np.float64]) -> float:
    ranks = [
        np.add(*(np.searchsorted(np.sort(column), column, side) for side in ("left", "right"))) - float(len(column))
        for column in (first, second)
    ]
    return float(ranks[0] @ ranks[1] / (np.linalg.norm(ranks[0]) * np.linalg.norm(ranks[1]) or 1))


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
