"""What a trial becomes when its problem changes, and what it leaves to another problem as a hint."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfosemo_jax import _units
from mfosemo_jax._problem import SKIP, Output, Problem, levels
from mfosemo_jax._problem.schema import Revision
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials import outcomes, values
from mfosemo_jax._trials.trial import Trial

SET_ASIDE = "Set aside, because the problem or its programs changed."


def without(problem: Problem, trial: Trial, outputs: Collection[int]) -> Trial:
    """A trial without some outputs. With nothing left it is cancelled, and it has failed only if another output did."""
    gone = np.isin(np.arange(len(trial.y)), list(outputs))
    left = dataclasses.replace(trial, y=np.where(gone, np.nan, trial.y))
    if not values.has_values(left):
        return outcomes.cancelled(left, SET_ASIDE)
    if (np.isfinite(left.y) | gone | levels.skipped(problem, trial.fidelity)).all():
        return dataclasses.replace(left, status="complete", message="")
    return left


def rescaled(trial: Trial, output: int, power: int, *, value: bool) -> Trial:
    """A trial whose standard error of an output, and perhaps its `value`, is taken to a unit with another prefix."""

    def moved(vector: Any) -> Any:
        return np.array([_units.scaled(each, power * (at == output)) for at, each in enumerate(vector.tolist())])

    noise = None if trial.noise is None else moved(trial.noise)
    return dataclasses.replace(trial, y=moved(trial.y) if value else trial.y, noise=noise)


def converted(old: Problem, revised: Revision, trial: Trial) -> tuple[Trial, bool]:
    """A trial of the new problem, and whether it has lost a value on the way."""
    new, names = revised.problem, [output.name for output in old.outputs]
    numbers = dict(zip(names, levels.check_fidelity(old, trial.fidelity), strict=True))
    skipped = {name for name in names if old.decoupled and numbers[name] == SKIP}
    kept = [output for output in new.outputs if output.name in names]
    found = {
        output.name: SKIP if new.decoupled else levels.level_numbers(output)[-1]
        for output in kept
        if output.name in skipped
    } | {output.name: revised.level(output, numbers[output.name]) for output in kept if output.name not in skipped}
    gone = [name for name, number in found.items() if number is None]
    fidelity = [_level(output, kept, found) for output in new.outputs]
    if new.decoupled and set(fidelity) == {SKIP}:
        fidelity = list(new.top_fidelity)

    def moved(vector: Any) -> Any:
        by_name = {name: value for name, value in zip(names, vector.tolist(), strict=True) if name not in gone}
        return np.array([by_name.get(output.name, np.nan) for output in new.outputs])

    x = values.unflatten(new, revised.convert(values.flatten(old, trial.x)))
    values.flatten(new, x)  # a scale that is now logarithmic may not hold it
    noise = None if trial.noise is None or np.isnan(moved(trial.noise)).all() else moved(trial.noise)
    shown = levels.as_shown(new, fidelity)
    result = dataclasses.replace(trial, x=x, fidelity=shown, y=moved(trial.y), noise=noise)
    lost = bool(np.isfinite(result.y).sum() < np.isfinite(trial.y).sum())
    if gone or lost:
        added = [at for at, output in enumerate(new.outputs) if found.get(output.name) is None]
        result = without(new, result, added) if trial.status != "cancelled" else result
    return result, lost or bool(gone and trial.status != "cancelled")


def _level(output: Output, kept: list[Output], found: Mapping[str, float | None]) -> float:
    """An output's fidelity in an old trial. A new output takes that of one with the same levels, or else its top."""
    for other in [output] if output.name in found else kept:
        alike = (other.levels, other.fidelity_range) == (output.levels, output.fidelity_range)
        if alike and len(other.costs) == len(output.costs) and (number := found[other.name]) is not None:
            return number
    return levels.level_numbers(output)[-1]


class Hint(NamedTuple):
    """Evaluations of a like problem, as JSON holds them.

    Attributes:
        x: Each input's values, as text.
        y: Each output's values, with `None` where there is none.
        below: For each of those, how far its fidelity lay below the top: from 0 to 1, by the logarithm of its cost.
    """

    name: str
    x: dict[str, list[str]]
    y: dict[str, list[float | None]]
    below: dict[str, list[float]]


def hint_of(name: str, problem: Problem, trials: Sequence[Trial]) -> Hint:
    """The trials of a problem that have values."""
    layout, kept = layout_of(problem.space), list(filter(values.has_values, trials))
    numbers = zip(*(layout.flatten(trial.x) for trial in kept), strict=True) if kept else [()] * len(layout.axes)
    x = {
        key: [axis.text(axis.value(number)) for number in column]
        for (key, axis), column in zip(layout.axes.items(), numbers, strict=True)
    }
    hint, indices = Hint(name, x, {}, {}), levels.fidelity_indices(problem, [trial.fidelity for trial in kept])
    for at, output in enumerate(problem.outputs):
        y = [float(trial.y[at]) if math.isfinite(trial.y[at]) else None for trial in kept]
        if any(value is not None for value in y):
            depth = np.log(output.costs[-1] / np.array(output.costs))
            depth = depth / depth[0] if depth[0] else np.linspace(1, 0, len(depth)) * (len(depth) > 1)
            hint.y[output.name], hint.below[output.name] = y, depth[indices[:, at]].tolist()
    return hint
