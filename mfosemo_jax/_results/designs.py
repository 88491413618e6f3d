"""Designs as the rows of a matrix of numbers, and what was measured of them."""

from collections import defaultdict
from typing import Any

import numpy as np

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._results.findings import Findings, Floats, Key, Measurement, intervals
from mfosemo_jax._space import layout_of


def matrix(problem: Problem, xs: Any) -> Floats:
    """Check a batch of designs, as in `front.x`, and return their numbers."""
    layout = layout_of(problem.space)
    numbers = layout.to_matrix(layout.with_numbers(xs))
    for (name, axis), column in zip(layout.axes.items(), numbers.T, strict=True):
        for extreme in (column.min(), column.max()) if len(column) and not axis.labels else ():
            axis.number(name, extreme)
    return numbers


def typed(problem: Problem, numbers: Any) -> list[Any]:
    """A design's numbers, with an int for each whole number and choice."""
    axes = layout_of(problem.space).axes.values()
    return [float(at) if axis.dtype is np.float64 else int(at) for axis, at in zip(axes, numbers, strict=True)]


def key(problem: Problem, numbers: Any) -> Key:
    """What makes two designs the same: their numbers, with `None` for an input that does not matter in them."""
    layout, numbers = layout_of(problem.space), typed(problem, numbers)
    active = layout.active(dict(zip(layout.axes, numbers, strict=True)))
    return tuple(number if matters else None for number, matters in zip(numbers, active.values(), strict=True))


def measurements(result: Findings) -> dict[Key, Measurement]:
    """Each design that has any value at the top fidelity. Suspect values do not count."""
    problem, suspects = result.problem, set(result.suspects)
    at_top = levels.at_top(problem, [trial.fidelity for trial in result.trials])
    found = defaultdict(list)
    for trial, top in zip(result.trials, at_top, strict=True):
        trusted = [(trial.id, output.name) not in suspects for output in problem.outputs]
        if (counts := top & np.isfinite(trial.y) & trusted).any():
            numbers = layout_of(problem.space).flatten(trial.x)
            found[key(problem, numbers)].append((numbers, np.where(counts, trial.y, np.nan), trial.id))
    merged = {}
    for design, repeats in found.items():
        each, ys, ids = zip(*repeats, strict=True)
        with np.errstate(invalid="ignore"):
            mean = np.nansum(ys, axis=0) / np.isfinite(ys).sum(axis=0)
        merged[design] = Measurement(each[0], mean, ids, np.fmax.reduce(ys) - np.fmin.reduce(ys))
    return merged


def measured_at(result: Findings, numbers: Floats) -> tuple[Floats, list[tuple[int, ...]]]:
    """What was measured of these designs, or NaN, and in which trials."""
    shape = (len(numbers), len(result.problem.outputs))
    nothing = Measurement([], np.full(shape[1], np.nan), (), np.zeros(shape[1]))
    found = [result._measurements.get(key(result.problem, row), nothing) for row in numbers]
    return np.reshape([each.y for each in found], shape), [each.trials for each in found]


def best_known(result: Findings, numbers: Floats) -> Floats:
    """Like `intervals`, but a measured value that a repeat would give again replaces the model's, with no doubt."""
    measured = measured_at(result, numbers)[0]
    return np.where(result._noisy | np.isnan(measured), intervals(result, numbers), measured)


def far_apart(y: Floats, most: int) -> list[int]:
    """Up to `most` rows, each the farthest from those taken before it, in the order of the first column."""
    if not len(y):
        return []
    span = np.ptp(y, axis=0)
    unit = y / np.where(span > 0, span, 1.0)
    rows: list[int] = []
    distance, row = np.full(len(y), np.inf), int(np.argmin(y[:, 0]))
    while len(rows) < min(len(y), most):
        rows.append(row)
        distance = np.minimum(distance, np.linalg.norm(unit - unit[row], axis=1))
        distance[row] = -1
        row = int(np.argmax(distance))
    return sorted(rows, key=lambda row: y[row, 0])
