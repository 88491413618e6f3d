"""A cheap fidelity against the truth."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._problem import levels
from mfosemo_jax._results.result import Result
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials import values
from mfosemo_jax.plotting import _common
from mfosemo_jax.plotting._common import DEVIATIONS, MEASURED, PREDICTED, UNCERTAIN


def fidelity(result: Result, ax: Axes | None = None, *, output: str | None = None, level: float | str = 0) -> Axes:
    """Draw one cheap fidelity against the top one, with the correlation that the model has learned.

    Each point is a design that was measured at either. The model supplies the other value, with ±2 deviations.

    Args:
        output: The name of an objective or constraint. By default the first that has a cheap fidelity.
        level: Which of its cheap fidelities, by name or by number. For a range it is a value, of which the nearest
            rung is drawn, and by default the cheapest.
    """
    outputs = _common.one_result(result).problem.outputs
    if output is None:
        output = next((candidate for candidate in outputs if len(candidate.costs) > 1), outputs[0]).name
    index = _common.position("output", output, outputs)
    costs, top = outputs[index].costs, len(outputs[index].costs) - 1
    if span := outputs[index].fidelity_range:
        level = 0 if level == 0 and not span.lower <= 0 <= span.upper else levels.level_index(outputs[index], level)
        if level == top:
            raise ValueError(f"{span.upper:g} is the top fidelity of {output!r}. Choose a value below it.")
    level = levels.level_index(outputs[index], level) if isinstance(level, str) else _checks.integer("level", level, 0)
    if level >= top:
        known = f"Its cheap levels run from 0 to {top - 1}." if top else "It has only the top one."
        raise ValueError(f"{output!r} has no cheap fidelity {level}. {known}")
    value, error, known_at = _pairs(result, index, (level, top))
    ax = _common.axes(ax)
    groups: list[tuple[Any, str, dict[str, Any]]] = [
        (~known_at[1], "top predicted", {"color": PREDICTED, "marker": "."}),
        (~known_at[0], "cheap predicted", {"color": MEASURED, "marker": "D", "markerfacecolor": "white"}),
        (known_at.all(axis=0), "both measured", {"color": MEASURED, "marker": "D"}),
    ]
    ax.errorbar(*value, xerr=error[0], yerr=error[1], fmt="none", ecolor=UNCERTAIN, zorder=1)
    for rows, name, style in groups:
        if rows.any():
            ax.plot(*value[:, rows], linestyle="none", markersize=5, label=f"{name} ({rows.sum()})", **style)
    if value.size:
        ax.legend(fontsize="small")
    ax.set_title(f"{_common.plain(output)}: learned correlation {result.correlation[index, level]:.3f}", size="medium")
    cheap, truth = (_common.plain(_common.level_name(outputs[index], shown)) for shown in (level, top))
    ax.set(xlabel=f"{cheap}, at {100 * costs[level] / costs[top]:.3g}% of the cost", ylabel=truth)
    return ax


def _pairs(result: Result, index: int, pair: tuple[int, int]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Values, their errors and whether they were measured, each as `[the two levels, designs]`."""
    problem = result.problem
    designs: dict[tuple[float, ...], list[tuple[int, float]]] = {}
    wanted = {levels.level_numbers(problem.outputs[index])[level]: level for level in pair}
    for trial in result.trials:
        level = wanted.get(levels.check_fidelity(problem, trial.fidelity)[index])
        if np.isfinite(trial.y[index]) and level is not None:
            designs.setdefault(tuple(values.flatten(problem, trial.x)), []).append((level, trial.y[index]))
    value, error = np.zeros((2, 2, len(designs)))
    measured = np.zeros(value.shape, bool)
    if not designs:
        return value, error, measured
    xs = layout_of(problem.space).stack([values.unflatten(problem, numbers) for numbers in designs])
    for side, level in enumerate(pair):
        prediction = result.predict(xs, levels.at_levels(problem, np.minimum(level, levels.top_levels(problem))))
        value[side], error[side] = prediction.mean[:, index], DEVIATIONS * prediction.std[:, index]
        for column, found in enumerate(designs.values()):
            if repeats := [y for its_level, y in found if its_level == level]:
                value[side, column], error[side, column], measured[side, column] = np.mean(repeats), 0, True
    return value, error, measured
