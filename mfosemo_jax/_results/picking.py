"""From a front to one design."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._results.findings import Findings
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials import values, wording
from mfosemo_jax._trials.trial import Trial

if TYPE_CHECKING:
    from mfosemo_jax._core.records import Front

Limits = Mapping[str, float] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Pick:
    """One design of a front.

    Attributes:
        x: Its inputs, in the form of `Trial.x`.
        y: Each objective and constraint by name, at the top fidelity.
        measured: Whether `y` was measured. If not, it is the model's prediction.
        std: The standard deviation of each prediction, or 0 for a measured value.
        feasibility: The chance that the design keeps its constraints, or 1 if it was measured.
        trials: The ids of the trials that measured it.
    """

    x: Any
    y: dict[str, float]
    measured: bool
    std: dict[str, float]
    feasibility: float
    trials: tuple[int, ...]


def pick(result: Findings, best: str | None, at_most: Limits, at_least: Limits, predicted: bool) -> Pick:
    """See `Result.pick`."""
    problem = result.problem
    names = [objective.name for objective in problem.objectives]
    column = None if best is None else names.index(_checks.option("objective", best, names))
    lower, upper = _bounds("at_least", at_least, names, -math.inf), _bounds("at_most", at_most, names, math.inf)
    if not any(map(values.has_values, result.trials)):
        raise ValueError("There is nothing to pick: nothing has been measured.")
    seen = []
    for measured in (False,) if _checks.flag("predicted", predicted) else (True, False):
        front = result.measured if measured else result.front
        y = np.asarray(front.mean)
        # What was measured outside the limits does not get within them by a prediction.
        offered = np.ones(len(y), bool) if measured or predicted else ~np.asarray(front.measured)
        if len(rows := np.flatnonzero(offered & ((lower <= y) & (y <= upper)).all(axis=1))):
            row = rows[best_row(problem, y[rows], column)]
            return (_measured if measured else _predicted)(result, front, row)
        seen.append(y[offered])
    raise ValueError(_out_of_reach(names, np.concatenate(seen), lower, upper))


def best_row(problem: Problem, y: NDArray[np.float64], column: int | None) -> int:
    """The row that is best in one objective or, with `None`, whose worst shortfall is least.

    A shortfall is the distance from an objective's best value, as a share of its range among the rows, so units do not
    matter. Rows beyond the problem's reference point are of no interest to a compromise, unless there are no others.
    """
    sign = np.array([-1.0 if objective.maximize else 1.0 for objective in problem.objectives])
    loss, rows = sign * y, np.arange(len(y))
    if column is None and problem.reference is not None:
        inside = (loss < sign * problem.reference).all(axis=1)
        rows = rows[inside] if inside.any() else rows
    span = np.ptp(loss[rows], axis=0)
    shortfall = (loss[rows] - loss[rows].min(axis=0)) / np.where(span > 0, span, 1.0)
    first = shortfall.max(axis=1) if column is None else loss[rows, column]
    return int(rows[np.lexsort([shortfall.sum(axis=1), first])[0]])


def top_values(result: Findings, trial: Trial) -> NDArray[np.bool_]:
    """Which of a trial's values count for the measured front."""
    problem = result.problem
    trusted = [(trial.id, output.name) not in result.suspects for output in problem.outputs]
    return levels.at_top(problem, trial.fidelity) & np.isfinite(trial.y) & trusted


def front_numbers(problem: Problem, front: "Front") -> list[tuple[Any, ...]]:
    """Each design of a front as one number per input."""
    layout = layout_of(problem.space)
    columns = layout.columns(front.x)
    return list(zip(*(axis.numbers(name, columns[name]).tolist() for name, axis in layout.axes.items()), strict=True))


def design_key(problem: Problem, numbers: Any) -> tuple[Any, ...]:
    """What makes two designs the same: their numbers, with `None` for an input that does not matter in them."""
    layout = layout_of(problem.space)
    if not layout.conditions:
        return tuple(numbers)
    active = layout.active(dict(zip(layout.axes, numbers, strict=True)))
    return tuple(number if matters else None for number, matters in zip(numbers, active.values(), strict=True))


def _bounds(what: str, limits: Limits, names: list[str], free: float) -> NDArray[np.float64]:
    if limits is not None and not isinstance(limits, Mapping):
        raise TypeError(f"{what} must be a dict such as {{{names[-1]!r}: 2.5}}, not {limits!r:.80}.")
    bounds = np.full(len(names), free)
    for name, limit in (limits or {}).items():
        bounds[names.index(_checks.option("objective", name, names))] = _checks.number(f"The limit on {name!r}", limit)
    return bounds


def _measured(result: Findings, front: "Front", row: int) -> Pick:
    problem = result.problem
    numbers = front_numbers(problem, front)[row]
    key, ids, found = design_key(problem, numbers), [], []
    for trial in result.trials:
        if design_key(problem, values.flatten(problem, trial.x)) == key and (counts := top_values(result, trial)).any():
            ids.append(trial.id)
            found.append(np.where(counts, trial.y, np.nan))
    y = [*np.asarray(front.mean)[row], *np.nanmean(found, axis=0)[len(problem.objectives) :]]
    by_name = _by_name(problem, y)
    return Pick(values.unflatten(problem, numbers), by_name, True, dict.fromkeys(by_name, 0.0), 1.0, tuple(ids))


def _predicted(result: Findings, front: "Front", row: int) -> Pick:
    problem, count = result.problem, len(result.problem.objectives)
    x = values.unflatten(problem, front_numbers(problem, front)[row])
    mean, std = [*np.asarray(front.mean)[row]], [*np.asarray(front.std)[row]]
    if problem.constraints:
        prediction = result.predict(layout_of(problem.space).stack([x]))
        mean, std = [*mean, *prediction.mean[0, count:]], [*std, *prediction.std[0, count:]]
    return Pick(x, _by_name(problem, mean), False, _by_name(problem, std), float(front.feasibility[row]), ())


def _by_name(problem: Problem, y: Any) -> dict[str, float]:
    return {output.name: float(value) for output, value in zip(problem.outputs, y, strict=True)}


def _out_of_reach(names: list[str], y: NDArray[np.float64], lower: Any, upper: Any) -> str:
    if not len(y):
        return "There is nothing to pick: no design is known to be feasible, or likely to be. Spend more first."
    ranges = [
        f"{wording.printable(name)} runs from {column.min():.6g} to {column.max():.6g}"
        for name, column, low, high in zip(names, y.T, lower, upper, strict=True)
        if math.isfinite(low) or math.isfinite(high)
    ]
    return f"No design of the front is within all of these limits. On the front, {' and '.join(ranges)}."
