"""A hint as a study keeps it: columns by name, so that it outlives its file and any change of the problem."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial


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
