"""A problem and its options as plain JSON, so that a study can recognise and rebuild them without pickle.

A key that format 1 lacks is written only where it differs from its default. So a problem that format 1 could hold has
the very description that it had then, and a missing key stands for its default.
"""

import ast
import dataclasses
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfosemo_jax._problem import Constraint, Objective, Output, Problem
from mfosemo_jax._space import Box, Candidates, Choice, Integer, Real, Space

_NOT_A_LITERAL = (ValueError, SyntaxError, TypeError, MemoryError, RecursionError)


@dataclasses.dataclass(frozen=True)
class Placeholder:
    """Stands for a Python object that a study knows by name only."""

    name: str

    def __repr__(self) -> str:
        return self.name


_DEFAULT = Placeholder("left out")


def label(value: Any) -> str:
    """Name a Python object in a way that is the same in every process."""
    name = getattr(value, "__name__", None)
    return name if isinstance(name, str) else re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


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
        [Objective(**fields) for fields in description["objectives"]],
        reference=description["reference"],
        constraints=[Constraint(**fields) for fields in description["constraints"]],
        coupled=description["coupled"],
        normalize_costs=description["normalize_costs"],
        name=description["name"],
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
            return f"{where} has length {len(stored)} in the study and {len(given)} here"
        index = next(index for index in range(len(stored)) if stored[index] != given[index])
        return difference(stored[index], given[index], f"{where}[{index}]")
    return f"{where} is {stored!r:.120} in the study and {given!r:.120} here"


def _as_json(value: Any) -> Any:
    return json.loads(json.dumps(value, default=lambda item: np.asarray(item).tolist()))


def _describe_output(output: Output) -> dict[str, Any]:
    later = {"warp": "auto", "levels": None}
    return {key: value for key, value in dataclasses.asdict(output).items() if (key, value) not in later.items()}


def _describe_space(space: Box | Space | Candidates) -> dict[str, Any]:
    if isinstance(space, Box):
        return {"kind": "box", "names": space.names, "lower": space.lower, "upper": space.upper}
    if isinstance(space, Candidates):
        return {"kind": "candidates", "names": space.names, "rows": space.rows.tolist()}
    inputs = []
    for name, parameter in space.parameters.items():
        if isinstance(parameter, Choice):
            fields = {"values": _describe_values(parameter.values)}
        else:
            fields = dataclasses.asdict(parameter)
        inputs.append({"name": name, "kind": type(parameter).__name__.lower(), **fields})
    return {"kind": "space", "inputs": inputs}


def _describe_values(values: tuple[Any, ...]) -> list[Any]:
    described: list[Any] = []
    for index, value in enumerate(values):
        if value is None or type(value) in (bool, int, str) or (type(value) is float and np.isfinite(value)):
            described.append(value)
        elif _is_literal(value):
            described.append({"literal": repr(value)})
        else:
            shared = {"object": label(value)} in described
            described.append({"object": f"{label(value)}#{index}" if shared else label(value)})
    return described


def _is_literal(value: Any) -> bool:
    try:
        return type(value) in (tuple, list, dict) and bool(ast.literal_eval(repr(value)) == value)
    except _NOT_A_LITERAL:
        return False


def _rebuild_space(space: Mapping[str, Any]) -> Box | Space | Candidates:
    if space["kind"] == "box":
        return Box(space["lower"], space["upper"], space["names"])
    if space["kind"] == "candidates":
        return Candidates(space["rows"], space["names"])
    return Space(**{fields["name"]: _rebuild_input(fields) for fields in space["inputs"]})


def _rebuild_input(fields: Mapping[str, Any]) -> Real | Integer | Choice:
    if fields["kind"] == "real":
        return Real(fields["lower"], fields["upper"], fields["log"])
    if fields["kind"] == "integer":
        return Integer(fields["lower"], fields["upper"])
    return Choice([_rebuild_value(value) for value in fields["values"]])


def _rebuild_value(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return ast.literal_eval(value["literal"]) if "literal" in value else Placeholder(value["object"])
