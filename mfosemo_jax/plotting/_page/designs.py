"""The designs on the page, each of one kind: measured, predicted, dominated, infeasible, suspect or cheap."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._results import picking
from mfosemo_jax._results.result import Result
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial
from mfosemo_jax.plotting._common import fidelity_name, level_name

Design = dict[str, Any]

INTERVAL = (0.05, 0.5, 0.95)
_MOST_PREDICTED = 200


def inputs_of(problem: Problem, trial: Trial) -> tuple[Any, ...]:
    """A trial's design as numbers, with `None` for an input that does not matter in it."""
    return picking.design_key(problem, values.flatten(problem, trial.x))


def fidelity_words(problem: Problem, trial: Trial) -> str:
    """A trial's fidelity, told once if all outputs share it."""
    each = zip(problem.outputs, levels.check_fidelity(problem, trial.fidelity), strict=True)
    wanted = values.wanted_names(problem, trial.fidelity)
    names = [fidelity_name(output, number) if output.name in wanted else "skipped" for output, number in each]
    if len(set(names)) == 1:
        return names[0]
    return ", ".join(f"{name} for {output.name}" for output, name in zip(problem.outputs, names, strict=True))


def evaluated(result: Result) -> list[Design]:
    """The measured front, with repeats averaged, then every other trial that has a value."""
    problem, count = result.problem, len(result.problem.objectives)
    suspects = {trial for trial, _ in result.suspects}
    keys = [picking.design_key(problem, numbers) for numbers in picking.front_numbers(problem, result.measured)]
    on_front: dict[tuple[Any, ...], list[tuple[int, NDArray[np.float64]]]] = {key: [] for key in keys}
    in_parts: dict[tuple[Any, ...], list[tuple[int, NDArray[np.float64]]]] = {}
    others = []
    for trial in filter(values.has_values, result.trials):
        key, used = inputs_of(problem, trial), levels.fidelity_indices(problem, trial.fidelity)
        counts = picking.top_values(result, trial)
        if key in on_front and counts.any():
            on_front[key].append((trial.id, np.where(counts, trial.y, np.nan)))
        if trial.id in suspects:
            kind = "suspect"
        elif ((used != levels.top_levels(problem)) & (used != levels.SKIP)).any():
            kind = "cheap"
        elif counts.all() and key not in on_front:
            kind = "dominated"
        else:  # it is on the front, or it lacks a value
            if key not in on_front:
                in_parts.setdefault(key, []).append((trial.id, np.where(counts, trial.y, np.nan)))
            continue
        design = {"kind": kind, "x": key, "y": trial.y.tolist(), "trials": [trial.id]}
        others.append(design | {"fidelity": fidelity_words(problem, trial)})
    top = {level_name(output, len(output.costs) - 1) for output in problem.outputs}
    words = next(iter(top)) if len(top) == 1 else "top fidelity"
    for key, parts in in_parts.items():
        ids, found = zip(*parts, strict=True)
        if np.isfinite(found).any(axis=0).all():
            y = np.nanmean(found, axis=0).tolist()
            others.append({"kind": "dominated", "x": key, "y": y, "trials": ids, "fidelity": words})
    _mark_infeasible(result, [design for design in others if design["kind"] == "dominated"])
    front = []
    for key, mean in zip(keys, np.asarray(result.measured.mean).tolist(), strict=True):
        ids, found = zip(*on_front[key], strict=True)
        y = [*mean, *np.nanmean(found, axis=0)[count:].tolist()]
        front.append({"kind": "measured", "x": key, "y": y, "trials": ids, "fidelity": words})
    return front + others


def predicted(result: Result) -> list[Design]:
    """Designs spread over the predicted front, with an interval for each output."""
    problem, front = result.problem, result.front
    mean = np.asarray(front.mean)
    if not len(mean):
        return []
    rows, numbers = _spread(mean), picking.front_numbers(problem, front)
    xs = layout_of(problem.space).stack([values.unflatten(problem, numbers[row]) for row in rows])
    lower, median, upper = np.asarray(result.quantiles(xs, INTERVAL)).tolist()
    return [
        {
            "kind": "predicted",
            "x": picking.design_key(problem, numbers[row]),
            "y": [*mean[row].tolist(), *median[at][mean.shape[1] :]],
            "trials": [],
            "lower": lower[at],
            "upper": upper[at],
            "feasibility": float(front.feasibility[row]),
        }
        for at, row in enumerate(rows)
    ]


def _spread(mean: NDArray[np.float64]) -> list[int]:
    """Rows far apart, found by taking the farthest from those taken so far, in the order of the first objective."""
    span = np.ptp(mean, axis=0)
    unit = mean / np.where(span > 0, span, 1.0)
    rows: list[int] = []
    distance = np.full(len(mean), np.inf)
    row = int(np.argmin(mean[:, 0]))
    while len(rows) < min(len(mean), _MOST_PREDICTED):
        rows.append(row)
        distance = np.minimum(distance, np.linalg.norm(unit - unit[row], axis=1))
        distance[row] = -1
        row = int(np.argmax(distance))
    return sorted(rows, key=lambda row: mean[row, 0])


def _mark_infeasible(result: Result, designs: list[Design]) -> None:
    """Tell apart, of the designs that are off the front, those that break a constraint or lie outside the space."""
    problem, count = result.problem, len(result.problem.objectives)
    axes = layout_of(problem.space).axes.values()
    sign = np.array([-1.0 if objective.maximize else 1.0 for objective in problem.objectives])
    front = sign * np.asarray(result.measured.mean)
    noisy = any(objective.noise for objective in problem.objectives)
    for design in designs:
        outside = any(
            x is not None and not axis.first <= x <= axis.last for x, axis in zip(design["x"], axes, strict=True)
        )
        breaks = any(
            (bound.lower is not None and y < bound.lower) or (bound.upper is not None and y > bound.upper)
            for bound, y in zip(problem.constraints, design["y"][count:], strict=True)
        )
        # Nothing beats it, so a rule on the inputs keeps it off the front. Under noise its repeats may be what does.
        unbeaten = not noisy and not (front <= sign * design["y"][:count]).all(axis=1).any()
        if outside or breaks or unbeaten:
            design["kind"] = "infeasible"
