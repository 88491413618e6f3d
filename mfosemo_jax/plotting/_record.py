"""Everything that the page shows, as plain data. A design's inputs are numbers, with each choice as its index.

A design is of one kind: measured, predicted, dominated, infeasible, suspect or cheap.
"""

import math
from collections import Counter
from typing import Any

import numpy as np

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._results import assessment, findings, picking, questions, relaxing, summary
from mfosemo_jax._results.findings import Floats, intervals, limits_of
from mfosemo_jax._results.result import Result
from mfosemo_jax._space import Axis, layout_of
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial
from mfosemo_jax.plotting._common import fidelity_name, goal, level_name
from mfosemo_jax.plotting._curves import volumes_by_cost

_LONGEST_MESSAGE = 2000
Design = dict[str, Any]

_MOST_PREDICTED = 200
_OFFERED = ("measured", "dominated", "predicted")  # the kinds that `pick` chooses from
_MOST_PATTERNS, _PATTERN_ERROR = 64, 2e-3  # the latter as a share of how far an output's parts vary
_MOST_PREDICTIONS = 100_000  # for finding what holds designs back
_POINTS = 21


def describe(result: Result) -> dict[str, Any]:
    """The record of a result."""
    problem = result.problem
    front, others = _measured(result)
    shown = front + others + _predicted(result) + _set_aside(result)
    anchors, validation = _anchors(result, shown), _validation(result)
    offered = [row for kind in _OFFERED for row, design in enumerate(shown) if design["kind"] == kind]
    _add_rooms(result, [shown[row] for row in dict.fromkeys([*anchors, *offered])], len({*anchors, *range(len(front))}))
    trials = {trial.id: trial for trial in result.trials}
    return {
        "title": problem.name or "Optimisation report",
        "facts": _facts(result),
        "notes": _notes(result),
        "answers": {topic: result._answers.get(question, []) for topic, question in questions.QUESTIONS.items()},
        "shares": [share._asdict() for share in result._shares],
        "rules": [{"name": rule._sum(), "text": str(rule)} for rule in problem.linear],
        "inputs": [
            {"name": name, "log": axis.log, "labels": axis.labels, "whole": axis.dtype is np.int64}
            | {"lower": axis.first, "upper": axis.last, "tolerance": axis.scatter}
            for name, axis in layout_of(problem.space).axes.items()
        ],
        "outputs": _outputs(result),
        "designs": shown,
        "patterns": _add_parts(result, [shown[row] for row in offered]),
        "inferred": problem.reference is None,
        "progress": _progress(result),
        "effects": _effects(result, shown, anchors),
        "validation": validation,
        "coupled": bool(problem.coupled),
        "sources": _sources(result),
        "failures": [
            {
                "trial": trial.id,
                "x": _inputs_of(problem, trial),
                "fidelity": _fidelity_words(problem, trial),
                "message": _shortened(trial.message),
            }
            for trial in result.trials
            if trial.status == "failed"
        ],
        "suspects": [
            row | {"x": _inputs_of(problem, trials[row["trial"]]), "output": problem.outputs[row["output"]].name}
            for row in validation
            if row["suspect"]
        ],
    }


def _outputs(result: Result) -> list[dict[str, Any]]:
    objectives = [
        {"name": objective.name, "goal": goal(objective), "target": objective.target, "reference": reference}
        for objective, reference in zip(result.problem.objectives, result.reference.tolist(), strict=True)
    ]
    return objectives + [
        {"name": each.name, "lower": each.lower, "upper": each.upper} for each in result.problem.constraints
    ]


def _facts(result: Result) -> list[tuple[str, str]]:
    counts, size = Counter(str(trial.status) for trial in result.trials), len(result.measured.mean)
    kinds = ("complete", "failed", "pending", "cancelled")
    reference = zip(result.problem.objectives, result.reference, strict=True)
    return [
        ("Measured front", f"{size:,} design{'s' * (size != 1)}"),
        ("Hypervolume", f"{result.hypervolume:.5g}"),
        ("Trials", ", ".join(f"{counts[kind]:,} {kind}" for kind in kinds if counts[kind])),
        ("Cost", f"{result.cost:.6g}, or {round(result.cost / result.problem.full_cost, 1):g} full evaluations"),
        (
            "Reference point" + " (inferred)" * (result.problem.reference is None),
            ", ".join(
                f"{objective.name} {summary.reference_words(objective, value)}" for objective, value in reference
            ),
        ),
    ]


def _notes(result: Result) -> list[str]:
    notes = []
    if not len(result.measured.mean):
        notes.append("No feasible design has been measured at the top fidelity yet, so the front is only a prediction.")
    elif not result.hypervolume:
        notes.append("No measured design is better than the reference point in every objective.")
    if result.suspects:
        notes.append("Some results are suspect. They are listed at the end of this page.")
    return notes


def _progress(result: Result) -> dict[str, Any]:
    spent, volumes = volumes_by_cost([result], None, 1, False, None)
    return {"cost": spent.tolist(), "hypervolume": volumes[0].tolist()}


def _located(problem: Problem, name: str, fidelity: Any) -> tuple[int, int]:
    index = [output.name for output in problem.outputs].index(name)
    return index, levels.level_index(problem.outputs[index], fidelity)


def _validation(result: Result) -> list[dict[str, Any]]:
    problem, rows = result.problem, []
    for row in (check._asdict() for check in assessment.checks(problem, result._model)):
        index, level = _located(problem, row["output"], row["fidelity"])
        words = fidelity_name(problem.outputs[index], levels.level_number(problem.outputs[index], row["fidelity"]))
        if all(math.isfinite(row[key]) for key in ("observed", "predicted")):
            rows.append(row | {"output": index, "fidelity": words, "top": level == levels.top_levels(problem)[index]})
    return rows


def _sources(result: Result) -> list[dict[str, Any]]:
    """Where one run gives every output, a fidelity's cost is that of the whole run."""
    problem, rows, every = result.problem, [], assessment.sources(result)
    for source in assessment.main_sources(result):
        index, level = _located(problem, source.output, source.fidelity)
        alike = [each for each in every if each.fidelity == source.fidelity] if problem.coupled else [source]
        cost = math.fsum(each.cost for each in alike)
        shown = {
            "fidelity": level_name(problem.outputs[index], level),
            "cost": cost,
            "share": cost / (result.cost or 1),
        }
        rows.append(source._asdict() | shown)
    return rows


def _shortened(message: str) -> str:
    half = _LONGEST_MESSAGE // 2
    return message if len(message) <= _LONGEST_MESSAGE else f"{message[:half]}\n[...]\n{message[-half:]}"


def _inputs_of(problem: Problem, trial: Trial) -> tuple[Any, ...]:
    """A trial's design as numbers, with `None` for an input that does not matter in it."""
    return findings.key(problem, values.flatten(problem, trial.x))


def _numbers_of(problem: Problem, shown: list[Design]) -> Floats:
    """The designs as a matrix, in which an input that does not matter has its first value."""
    first = layout_of(problem.space).gather("first")
    numbers = np.array([design["x"] for design in shown], float).reshape(-1, len(first))
    return np.where(np.isnan(numbers), first, numbers)


def _fidelity_words(problem: Problem, trial: Trial) -> str:
    """A trial's fidelity, named once if all outputs share it."""
    each = zip(problem.outputs, levels.check_fidelity(problem, trial.fidelity), strict=True)
    wanted = values.wanted_names(problem, trial.fidelity)
    names = [fidelity_name(output, number) if output.name in wanted else "skipped" for output, number in each]
    if len(set(names)) == 1:
        return names[0]
    return ", ".join(f"{name} for {output.name}" for output, name in zip(problem.outputs, names, strict=True))


def _measured(result: Result) -> tuple[list[Design], list[Design]]:
    """The designs measured in full, with estimates where there is noise: those of the front, and the others."""
    problem, limits = result.problem, limits_of(result.problem)
    top = {level_name(output, len(output.costs) - 1) for output in problem.outputs}
    fidelity = next(iter(top)) if len(top) == 1 else "top fidelity"
    measured = result._measurements
    found: dict[Any, Design] = {
        key: {"kind": "measured", "x": key, "y": y.tolist(), "trials": trials, "fidelity": fidelity}
        for (key, trials), y in zip(measured.trials.items(), measured.means(), strict=True)
        if np.isfinite(y).all()
    }
    if result._noisy.any() and found:
        numbers = _numbers_of(problem, shown := list(found.values()))
        ends = findings.best_known(result, numbers)
        estimated = findings.estimates(result, numbers, np.array([design["y"] for design in shown])).y
        for design, y, lower, upper in zip(shown, estimated.tolist(), ends[0].tolist(), ends[2].tolist(), strict=True):
            design |= {"y": y, "lower": lower, "upper": upper}
    keys = (findings.key(problem, numbers) for numbers in findings.matrix(problem, result.measured.x))
    front, others = [found.pop(key) for key in keys if key in found], list(found.values())
    numbers = _numbers_of(problem, others)
    for design, row, inside in zip(others, numbers, result._engine.in_space(numbers), strict=True):
        y = np.array(design["y"])
        if inside and limits.kept(y).all():
            design["kind"] = "dominated"
        else:
            design |= {"kind": "infeasible", "breaches": summary.breaches(problem, row, y, limits, y, inside)}
    return front, others


def _set_aside(result: Result) -> list[Design]:
    """The trials that have a cheap or a suspect value."""
    problem, suspects, found = result.problem, {trial for trial, _ in result.suspects}, []
    for trial in filter(values.has_values, result.trials):
        used = levels.fidelity_indices(problem, trial.fidelity)
        if trial.id in suspects or ((used != levels.top_levels(problem)) & (used != levels.SKIP)).any():
            kind = "suspect" if trial.id in suspects else "cheap"
            design = {"kind": kind, "x": _inputs_of(problem, trial), "y": trial.y.tolist(), "trials": [trial.id]}
            found.append(design | {"fidelity": _fidelity_words(problem, trial)})
    return found


def _predicted(result: Result) -> list[Design]:
    """Designs spread over the predicted front, with an interval for each output. Measured ones are shown as such."""
    problem, front = result.problem, result.front
    mean, unmeasured = np.asarray(front.mean), np.flatnonzero(~np.asarray(front.measured))
    rows = unmeasured[findings.far_apart(mean[unmeasured], _MOST_PREDICTED)]
    numbers = findings.matrix(problem, front.x)[rows]
    lower, median, upper = intervals(result, numbers).tolist()
    return [
        {
            "kind": "predicted",
            "x": findings.key(problem, numbers[at]),
            "y": [*mean[row].tolist(), *median[at][mean.shape[1] :]],
            "trials": [],
            "lower": lower[at],
            "upper": upper[at],
            "feasibility": float(front.feasibility[row]),
        }
        for at, row in enumerate(rows)
    ]


def _add_parts(result: Result, shown: list[Design]) -> Floats | None:
    """Give each design its parts, so that the page can find its yield under any limits, and return their patterns.

    All the parts would take many megabytes. But they vary alike around every design, so each series of them is stored
    as its mean and its weights on a few shared patterns.
    """
    if not (shown and picking.has_tolerances(result.problem)):
        return None
    numbers, made = _numbers_of(result.problem, shown), []
    for design, row, parts in zip(shown, numbers, picking.made_parts(result, numbers), strict=True):
        if np.isfinite(parts).all():
            design["made"] = [summary.spread_words(result.problem, picking.spread_of(parts))]
            made.append((design, parts.T))
        elif picking.unseen_inputs(result, row[None]).any():
            design["made"] = picking.why_no_yield(result, row)
    if not made:
        return None
    series = np.array([parts for _, parts in made]).swapaxes(2, 3)  # [designs, outputs, 3, parts]
    mean = series.mean(axis=3, keepdims=True)
    unit = np.maximum(np.abs(series - mean).max(axis=(2, 3), keepdims=True), np.finfo(float).tiny)
    flat = ((series - mean) / unit).reshape(-1, series.shape[3])
    patterns = np.linalg.eigh(flat.T @ flat)[1][:, ::-1][:, :_MOST_PATTERNS].T
    left = np.sum(flat**2, axis=1, keepdims=True) - np.cumsum((flat @ patterns.T) ** 2, axis=1)
    patterns = patterns[: 1 + np.sum(left.max(axis=0) > flat.shape[1] * _PATTERN_ERROR**2)]
    weights = (flat @ patterns.T).reshape(*series.shape[:3], -1).round(4)
    for (design, _), *own in zip(made, mean[..., 0], unit[..., 0, 0], weights, strict=True):
        design["parts"] = dict(zip(("mean", "unit", "weights"), own, strict=True))
    return patterns.round(6)


def _add_rooms(result: Result, shown: list[Design], exact: int) -> None:
    """Say what holds the first few designs back, and sketch the model around all, as far as that is quick."""
    problem, limits, numbers = result.problem, limits_of(result.problem), _numbers_of(result.problem, shown)
    rooms = relaxing.rooms(result, numbers[:exact], 0, limits, _MOST_PREDICTIONS) if exact else []
    for design, room in zip(shown, rooms, strict=False):
        design["held"] = summary.held_back(problem, room, 0, limits)
    if shown and problem.feasible is None:  # the page cannot run a predicate
        for design, sketch in zip(shown, relaxing.sketches(result, numbers, _MOST_PREDICTIONS), strict=False):
            design["sketch"] = sketch


def _anchors(result: Result, designs: list[Design]) -> dict[int, str]:
    """The balanced design and each objective's best, as positions in `designs`. They are measured if any is."""
    problem = result.problem
    kind = "measured" if len(result.measured.mean) else "predicted"
    if not (rows := [row for row, design in enumerate(designs) if design["kind"] == kind]):
        return {}
    y = np.array([designs[row]["y"] for row in rows])
    found = {rows[picking.best_row(problem, y, None)]: "the balanced design"}
    for column, objective in enumerate(problem.objectives):
        found.setdefault(rows[picking.best_row(problem, y, column)], f"the design with the best {objective.name}")
    return found


def _effects(result: Result, designs: list[Design], titles: dict[int, str]) -> list[dict[str, Any]]:
    """For each of these designs, a curve per input that can move in it."""
    axes, found = list(layout_of(result.problem.space).axes.values()), []
    for row, title in titles.items():
        x, curves = designs[row]["x"], []
        grids = {at: _grid(axis, x[at]) for at, axis in enumerate(axes) if x[at] is not None and axis.first < axis.last}
        moved = [{"x": [*x[:at], number, *x[at + 1 :]]} for at, grid in grids.items() for number in grid]
        rest = intervals(result, _numbers_of(result.problem, moved))
        for at, grid in grids.items():
            own, rest = np.split(rest, [len(grid)], axis=1)
            lower, median, upper = own.transpose(0, 2, 1).tolist()
            curves.append({"input": at, "x": grid, "lower": lower, "median": median, "upper": upper})
        found.append({"title": title, "design": row, "curves": curves})
    return [effect for effect in found if effect["curves"]]


def _grid(axis: Axis, own: Any) -> list[Any]:
    """Values across an input's range, with the design's own among them."""
    unit = (np.arange(axis.count) + 0.5) / axis.count if axis.labels else np.linspace(0, 1, _POINTS)
    return sorted({*axis.decode(unit, np).tolist(), own})
