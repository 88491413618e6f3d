"""A problem and its options as plain JSON, so that a study can recognise and rebuild them without pickle.

A key that format 1 lacks is written only where it differs from its default. So a problem that format 1 could hold has
the very description that it had then, and a missing key stands for its default.
"""

import ast
import dataclasses
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfosemo_jax._problem import Constraint, FidelityGrid, FidelityRange, Objective, Output, Problem
from mfosemo_jax._space import Box, Candidates, Choice, Integer, Linear, Ordinal, Real, Space, layout_of
from mfosemo_jax._space.inputs import Input
from mfosemo_jax._space.spaces import AnySpace
from mfosemo_jax._space.text import label, printable


@dataclasses.dataclass(frozen=True)
class Placeholder:
    """Stands for a Python object that a study knows by name only."""

    name: str

    def __repr__(self) -> str:
        return self.name


_DEFAULT = Placeholder("left out")


def describe(problem: Problem) -> dict[str, Any]:
    """Everything about a problem but its functions."""
    description = {
        "name": problem.name,
        "space": _describe_space(problem.space),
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
        _rebuild_space(description["space"]),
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


def _describe_space(space: AnySpace) -> dict[str, Any]:
    if isinstance(space, Box):
        return {"kind": "box", "names": space.names, "lower": space.lower, "upper": space.upper}
    if isinstance(space, Candidates):
        return {"kind": "candidates", "names": space.names, "rows": space.rows}
    inputs = {name: {"name": name, **_describe_input(each)} for name, each in space.parameters.items()}
    for name, parents in layout_of(space).conditions.items():
        inputs[name]["when"] = {
            parent: [inputs[parent]["values"][at] for at in numbers] if "values" in inputs[parent] else numbers
            for parent, numbers in parents.items()
        }
    return {"kind": "space", "inputs": list(inputs.values())}


def _rebuild_space(fields: Mapping[str, Any]) -> AnySpace:
    if fields["kind"] == "space":
        return Space(**{each["name"]: _rebuild_input(each) for each in fields["inputs"]})
    kind = {"box": Box, "candidates": Candidates}[fields["kind"]]
    return kind(**{key: value for key, value in fields.items() if key != "kind"})


def _describe_input(given: Input) -> dict[str, Any]:
    """An input without its condition."""
    if isinstance(given, Choice):
        values, count = describe_values([*given.values, *given._dropped]), len(given.values)
        fields: dict[str, Any] = {"kind": "choice", "values": values[:count], "dropped": values[count:] or None}
        fields["ordered"] = isinstance(given, Ordinal) or None
    elif isinstance(given, Integer):
        fields = {"kind": "integer", "lower": given.lower, "upper": given.upper}
        fields["step"] = None if given.step == 1 else given.step
    else:
        fields = {"kind": "real", **vars(given), "log": bool(given.log), "when": None}
    return {key: value for key, value in fields.items() if value is not None}


def _rebuild_input(fields: Mapping[str, Any]) -> Input:
    allowed = {parent: list(map(rebuild_value, given)) for parent, given in fields.get("when", {}).items()}
    when = {parent: values if len(values) > 1 else values[0] for parent, values in allowed.items()}
    if fields["kind"] == "choice":
        choice = (Ordinal if fields.get("ordered") else Choice)(list(map(rebuild_value, fields["values"])), when=when)
        return choice._remembering(map(rebuild_value, fields.get("dropped", ())))
    keywords = {key: value for key, value in fields.items() if key not in ("name", "kind", "when")}
    return {"real": Real, "integer": Integer}[fields["kind"]](**keywords, when=when)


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


def describe_values(values: Sequence[Any]) -> list[Any]:
    """Distinct JSON for each of a choice's values."""
    described: list[Any] = []
    for index, value in enumerate(values):
        if value is None or type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value)):
            described.append(value)
        elif _is_literal(value):
            described.append({"literal": repr(value)})
        else:
            shared = {"object": label(value)} in described
            described.append({"object": f"{label(value)}#{index}" if shared else label(value)})
    return described


def is_numbered(described: Any) -> bool:
    """Whether a described value is known by its position, because an earlier one has the same name."""
    return isinstance(described, dict) and re.search(r"#[0-9]+$", described.get("object", "")) is not None


def rebuild_value(described: Any) -> Any:
    """The value that was described, or a placeholder for it."""
    if not isinstance(described, dict):
        return described
    return ast.literal_eval(described["literal"]) if "literal" in described else Placeholder(described["object"])


def _is_literal(value: Any) -> bool:
    try:
        return type(value) in (tuple, list, dict) and bool(ast.literal_eval(repr(value)) == value)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return False
