"""Everything that the page shows, as plain data. A design's inputs are numbers, with each choice as its index."""

import math
from collections import Counter
from typing import Any

import numpy as np

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._results import answers
from mfosemo_jax._results.result import Result
from mfosemo_jax._space import layout_of
from mfosemo_jax.plotting._common import fidelity_name, level_name
from mfosemo_jax.plotting._page import designs, effects
from mfosemo_jax.plotting._volumes import volumes_by_cost

_LONGEST_MESSAGE = 2000


def describe(result: Result) -> dict[str, Any]:
    """The record of a result."""
    problem = result.problem
    (front, others), predicted = designs.measured(result), designs.predicted(result)
    shown = front + predicted + others + designs.set_aside(result)
    anchors, validation = effects.anchors(result, shown), _validation(result)
    designs.add_yields(result, front + predicted)
    designs.add_bottlenecks(result, [shown[row] for row in dict.fromkeys([*anchors, *range(len(front))])])
    trials = {trial.id: trial for trial in result.trials}
    return {
        "title": problem.name or "Optimisation report",
        "facts": _facts(result),
        "notes": _notes(result),
        "answers": {topic: result._answers.get(question, []) for topic, question in answers.QUESTIONS.items()},
        "shares": [share._asdict() for share in result._shares],
        "rules": list(map(str, problem.linear)),
        "inputs": [
            {"name": name, "log": axis.log, "labels": axis.labels, "whole": axis.dtype is np.int64}
            | {"lower": axis.first, "upper": axis.last, "tolerance": axis.scatter}
            for name, axis in layout_of(problem.space).axes.items()
        ],
        "outputs": _outputs(result),
        "designs": shown,
        "picked": next(iter(anchors), None),
        "progress": _progress(result),
        "effects": effects.effects(result, shown, anchors),
        "validation": validation,
        "coupled": bool(problem.coupled),
        "sources": _sources(result),
        "failures": [
            {
                "trial": trial.id,
                "x": designs.inputs_of(problem, trial),
                "fidelity": designs.fidelity_words(problem, trial),
                "message": _shortened(trial.message),
            }
            for trial in result.trials
            if trial.status == "failed"
        ],
        "suspects": [
            row | {"x": designs.inputs_of(problem, trials[row["trial"]]), "output": problem.outputs[row["output"]].name}
            for row in validation
            if row["suspect"]
        ],
    }


def _outputs(result: Result) -> list[dict[str, Any]]:
    objectives = [
        {"name": objective.name, "goal": "maximise" if objective.maximize else "minimise", "reference": reference}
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
            ", ".join(f"{objective.name} {value:.5g}" for objective, value in reference),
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
    for row in (check._asdict() for check in result._checks):
        index, level = _located(problem, row["output"], row["fidelity"])
        words = fidelity_name(problem.outputs[index], levels.level_number(problem.outputs[index], row["fidelity"]))
        if all(math.isfinite(row[key]) for key in ("observed", "predicted")):
            rows.append(row | {"output": index, "fidelity": words, "top": level == levels.top_levels(problem)[index]})
    return rows


def _sources(result: Result) -> list[dict[str, Any]]:
    """Where one run gives every output, a fidelity's cost is that of the whole run."""
    problem, rows = result.problem, []
    for source in result._sources:
        index, level = _located(problem, source.output, source.fidelity)
        alike = [each for each in result._sources if each.fidelity == source.fidelity] if problem.coupled else [source]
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
