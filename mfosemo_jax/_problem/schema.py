"""A problem and its options as plain JSON, so that a study can recognise and rebuild them without pickle.

A key that format 1 lacks is written only where it differs from its default. So a problem that format 1 could hold has
the very description that it had then, and a missing key stands for its default.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfosemo_jax._problem import Constraint, FidelityGrid, FidelityRange, Objective, Output, Problem
from mfosemo_jax._space import Linear, layout_of, rebuild_space
from mfosemo_jax._space.text import Placeholder, label, printable

_DEFAULT = Placeholder("left out")


def describe(problem: Problem) -> dict[str, Any]:
    """Everything about a problem but its functions."""
    description = {
        "name": problem.name,
        "space": layout_of(problem.space).describe(),
        "objectives": [_describe_output(objective) for objective in problem.objectives],
        "constraints": [_describe_output(constraint) for constraint in problem.constraints],
        "reference": problem.reference,
        "feasible": problem.feasible is not None,
        "coupled": bool(problem.coupled),
        "normalize_costs": bool(problem.normalize_costs),
    }
    if problem.linear:
        description["linear"] = [dataclasses.asdict(constraint) for constraint in problem.linear]
    if problem.decoupled:
        description["decoupled"] = True
    return _as_json(description)


def describe_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The optimiser's options, with the name of a user's function in place of the function."""
    return _as_json({name: {"function": label(value)} if callable(value) else value for name, value in options.items()})


def is_function(option: Any) -> bool:
    """Whether a described option stands for a user's function."""
    return isinstance(option, dict) and "function" in option


def rebuild(description: Mapping[str, Any]) -> Problem:
    """The problem that was described, without `evaluate` and `feasible`."""
    return Problem(
        rebuild_space(description["space"]),
        [_rebuild_output(Objective, fields) for fields in description["objectives"]],
        reference=description["reference"],
        constraints=[_rebuild_output(Constraint, fields) for fields in description["constraints"]],
        coupled=description["coupled"],
        normalize_costs=description["normalize_costs"],
        name=description["name"],
        linear=[Linear(**fields) for fields in description.get("linear", ())],
        decoupled=description.get("decoupled", False),
    )


def difference(stored: Any, given: Any, where: str = "") -> str | None:
    """Put the first difference between two descriptions in words."""
    if stored == given:
        return None
    if isinstance(stored, dict) and isinstance(given, dict):
        key = next(key for key in [*stored, *given] if stored.get(key, _DEFAULT) != given.get(key, _DEFAULT))
        return difference(stored.get(key, _DEFAULT), given.get(key, _DEFAULT), f"{where}.{key}".lstrip("."))
    if isinstance(stored, list) and isinstance(given, list):
        if len(stored) != len(given):
            return f"{printable(where)} has length {len(stored)} in the study and {len(given)} here"
        index = next(index for index in range(len(stored)) if stored[index] != given[index])
        return difference(stored[index], given[index], f"{where}[{index}]")
    return f"{printable(where)} is {stored!r:.120} in the study and {given!r:.120} here"


def _as_json(value: Any) -> Any:
    return json.loads(json.dumps(value, default=lambda item: np.asarray(item).tolist()))


def _describe_output(output: Output) -> dict[str, Any]:
    """A range stands in place of its rungs' costs, so that a file does not depend on how rungs are chosen."""
    later, fields = {"warp": "auto", "levels": None, "resumable": False, "target": None}, dataclasses.asdict(output)
    fields["costs"] = fields.pop("fidelity_range") or fields["costs"]
    if fields.pop("fidelity_grid") and output.fidelity_grid:
        fields |= {"costs": output.fidelity_grid.describe(), "levels": None}
    return {key: value for key, value in fields.items() if (key, value) not in later.items()}


def _rebuild_output(kind: type, fields: Mapping[str, Any]) -> Any:
    if isinstance(costs := fields["costs"], dict):
        costs = FidelityGrid.rebuild(costs) if "knobs" in costs else FidelityRange(**costs)
    return kind(**{**fields, "costs": costs})
