"""The designs on the page, each of one kind: measured, predicted, dominated, infeasible, suspect or cheap."""

from typing import Any

import numpy as np

from mfosemo_jax._host.measured import in_space
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._results import designs, noise, relaxing, scatter, verdicts
from mfosemo_jax._results.findings import Floats, intervals
from mfosemo_jax._results.limits import limits_of
from mfosemo_jax._results.result import Result
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial
from mfosemo_jax.plotting._common import fidelity_name, level_name

Design = dict[str, Any]

_MOST_PREDICTED = 200
_MOST_PREDICTIONS = 100_000  # for finding what holds designs back


def inputs_of(problem: Problem, trial: Trial) -> tuple[Any, ...]:
    """A trial's design as numbers, with `None` for an input that does not matter in it."""
    return designs.key(problem, values.flatten(problem, trial.x))


def numbers_of(problem: Problem, shown: list[Design]) -> Floats:
    """The designs as a matrix, in which an input that does not matter has its first value."""
    first = layout_of(problem.space).gather("first")
    numbers = np.array([design["x"] for design in shown], float).reshape(-1, len(first))
    return np.where(np.isnan(numbers), first, numbers)


def fidelity_words(problem: Problem, trial: Trial) -> str:
    """A trial's fidelity, told once if all outputs share it."""
    each = zip(problem.outputs, levels.check_fidelity(problem, trial.fidelity), strict=True)
    wanted = values.wanted_names(problem, trial.fidelity)
    names = [fidelity_name(output, number) if output.name in wanted else "skipped" for output, number in each]
    if len(set(names)) == 1:
        return names[0]
    return ", ".join(f"{name} for {output.name}" for output, name in zip(problem.outputs, names, strict=True))


def measured(result: Result) -> tuple[list[Design], list[Design]]:
    """The designs measured in full, with estimates where there is noise: those of the front, and the others."""
    problem, limits = result.problem, limits_of(result.problem)
    top = {level_name(output, len(output.costs) - 1) for output in problem.outputs}
    fidelity = next(iter(top)) if len(top) == 1 else "top fidelity"
    found: dict[Any, Design] = {
        key: {"kind": "measured", "x": key, "y": each.y.tolist(), "trials": each.trials, "fidelity": fidelity}
        for key, each in result._measurements.items()
        if np.isfinite(each.y).all()
    }
    if result._noisy.any() and found:
        numbers = numbers_of(problem, shown := list(found.values()))
        ends = designs.best_known(result, numbers)
        estimated = noise.estimates(result, numbers, np.array([design["y"] for design in shown])).y
        for design, y, lower, upper in zip(shown, estimated.tolist(), ends[0].tolist(), ends[2].tolist(), strict=True):
            design |= {"y": y, "lower": lower, "upper": upper}
    keys = (designs.key(problem, numbers) for numbers in designs.matrix(problem, result.measured.x))
    front, others = [found.pop(key) for key in keys if key in found], list(found.values())
    numbers = numbers_of(problem, others)
    for design, row, inside in zip(others, numbers, in_space(result._engine.setup, numbers), strict=True):
        y = np.array(design["y"])
        if inside and limits.kept(y).all():
            design["kind"] = "dominated"
        else:
            design |= {"kind": "infeasible", "breaches": verdicts.breaches(problem, row, y, limits, y, inside)}
    return front, others


def set_aside(result: Result) -> list[Design]:
    """The trials that have a cheap or a suspect value."""
    problem, suspects, found = result.problem, {trial for trial, _ in result.suspects}, []
    for trial in filter(values.has_values, result.trials):
        used = levels.fidelity_indices(problem, trial.fidelity)
        if trial.id in suspects or ((used != levels.top_levels(problem)) & (used != levels.SKIP)).any():
            kind = "suspect" if trial.id in suspects else "cheap"
            design = {"kind": kind, "x": inputs_of(problem, trial), "y": trial.y.tolist(), "trials": [trial.id]}
            found.append(design | {"fidelity": fidelity_words(problem, trial)})
    return found


def predicted(result: Result) -> list[Design]:
    """Designs spread over the predicted front, with an interval for each output. Measured ones are shown as such."""
    problem, front = result.problem, result.front
    mean, unmeasured = np.asarray(front.mean), np.flatnonzero(~np.asarray(front.measured))
    rows = unmeasured[designs.far_apart(mean[unmeasured], _MOST_PREDICTED)]
    numbers = designs.matrix(problem, front.x)[rows]
    lower, median, upper = intervals(result, numbers).tolist()
    return [
        {
            "kind": "predicted",
            "x": designs.key(problem, numbers[at]),
            "y": [*mean[row].tolist(), *median[at][mean.shape[1] :]],
            "trials": [],
            "lower": lower[at],
            "upper": upper[at],
            "feasibility": float(front.feasibility[row]),
        }
        for at, row in enumerate(rows)
    ]


def add_yields(result: Result, shown: list[Design]) -> None:
    """Say of each design whether it will hold when it is made, if the inputs have tolerances."""
    problem, limits = result.problem, limits_of(result.problem)
    if scatter.has_tolerances(problem):
        found = scatter.yields(result, numbers_of(problem, shown), limits)
        for row, design in enumerate(shown):
            design["made"] = verdicts.when_made(problem, found, row, limits)
            if problem.constraints:
                design["yield"] = float(100 * scatter.rounded_down(found.expected[row]))


def add_bottlenecks(result: Result, shown: list[Design]) -> None:
    """Say what holds each design back, from the first on, for as many as that is quick to find."""
    problem, limits = result.problem, limits_of(result.problem)
    rooms = relaxing.rooms(result, numbers_of(problem, shown), 0, limits, _MOST_PREDICTIONS) if shown else []
    for design, room in zip(shown, rooms, strict=False):
        design["held"] = verdicts.held_back(problem, room, 0, limits)
