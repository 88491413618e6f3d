"""A problem as plain JSON, so that a study can recognise it, rebuild it without pickle, and follow its revisions.

A key that format 1 lacks is written only where it differs from its default. So a problem that format 1 could hold has
the very description that it had then, and a missing key stands for its default.
"""

import ast
import dataclasses
import json
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfosemo_jax._problem import Constraint, FidelityGrid, FidelityRange, Objective, Output, Problem
from mfosemo_jax._space import Box, Candidates, Choice, Integer, Linear, Ordinal, Real, Space, layout_of
from mfosemo_jax._space.axis import Number
from mfosemo_jax._space.spaces import AnySpace, Input
from mfosemo_jax._space.text import label, printable

Description = Mapping[str, Any]

# With another of these it is another problem, or what the study has spent is in another unit.
_IDENTITY = ("name", "feasible", "normalize_costs")
# These say where the search may go. Other bounds often mean another unit, so the user confirms them.
_EXTENT = ("lower", "upper", "step", "values", "when")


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


def rebuild(description: Description) -> Problem:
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


def _rebuild_space(fields: Description) -> AnySpace:
    if fields["kind"] == "space":
        return Space(**{each["name"]: _rebuild_input(each) for each in fields["inputs"]})
    kind = {"box": Box, "candidates": Candidates}[fields["kind"]]
    return kind(**{key: value for key, value in fields.items() if key != "kind"})


def _describe_input(given: Input) -> dict[str, Any]:
    """An input without its condition."""
    if isinstance(given, Choice):
        values, count = _describe_values([*given.values, *given._dropped]), len(given.values)
        fields: dict[str, Any] = {"kind": "choice", "values": values[:count], "dropped": values[count:] or None}
        fields["ordered"] = isinstance(given, Ordinal) or None
    elif isinstance(given, Integer):
        fields = {"kind": "integer", "lower": given.lower, "upper": given.upper}
        fields["step"] = None if given.step == 1 else given.step
    else:
        fields = {"kind": "real", **vars(given), "log": bool(given.log), "when": None}
    return {key: value for key, value in fields.items() if value is not None}


def _rebuild_input(fields: Description) -> Input:
    allowed = {parent: list(map(_rebuild_value, given)) for parent, given in fields.get("when", {}).items()}
    when = {parent: values if len(values) > 1 else values[0] for parent, values in allowed.items()}
    if fields["kind"] == "choice":
        choice = (Ordinal if fields.get("ordered") else Choice)(list(map(_rebuild_value, fields["values"])), when=when)
        return choice._remembering(map(_rebuild_value, fields.get("dropped", ())))
    keywords = {key: value for key, value in fields.items() if key not in ("name", "kind", "when")}
    return {"real": Real, "integer": Integer}[fields["kind"]](**keywords, when=when)


def _describe_output(output: Output) -> dict[str, Any]:
    """A range stands in place of its rungs' costs, so that a file does not depend on how rungs are chosen."""
    later, fields = {"warp": "auto", "levels": None, "resumable": False, "target": None}, dataclasses.asdict(output)
    fields["costs"] = fields.pop("fidelity_range") or fields["costs"]
    if fields.pop("fidelity_grid") and output.fidelity_grid:
        fields |= {"costs": output.fidelity_grid.describe(), "levels": None}
    return {key: value for key, value in fields.items() if (key, value) not in later.items()}


def _rebuild_output(kind: type, fields: Description) -> Any:
    if isinstance(costs := fields["costs"], dict):
        costs = FidelityGrid.rebuild(costs) if "knobs" in costs else FidelityRange(**costs)
    return kind(**{**fields, "costs": costs})


def _describe_values(values: Sequence[Any]) -> list[Any]:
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


def _is_numbered(described: Any) -> bool:
    """Whether a described value is known by its position, because an earlier one has the same name."""
    return isinstance(described, dict) and re.search(r"#[0-9]+$", described.get("object", "")) is not None


def _rebuild_value(described: Any) -> Any:
    """The value that was described, or a placeholder for it."""
    if not isinstance(described, dict):
        return described
    return ast.literal_eval(described["literal"]) if "literal" in described else Placeholder(described["object"])


def _is_literal(value: Any) -> bool:
    try:
        return type(value) in (tuple, list, dict) and bool(ast.literal_eval(repr(value)) == value)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return False


class Revision(NamedTuple):
    """A problem that can hold the trials of a stored one. Inputs, outputs and levels are matched by name.

    Attributes:
        problem: The new problem. Its choices also know their dropped values, so that it can read every stored design.
        changes: What differs, in words. Empty if nothing does.
        moves_bounds: The search may go elsewhere than before.
        was: The value that each new input had in the old trials.
        old_levels: For each output that stays, the old index of each level, or `None` for a new one.
        old_inputs: The names of the stored inputs, in order.
        new_indices: For each stored choice, the new index of each of its values.
    """

    problem: Problem
    changes: tuple[str, ...]
    moves_bounds: bool
    was: Mapping[str, Any]
    old_levels: Mapping[str, list[int | None]]
    old_inputs: tuple[str, ...]
    new_indices: Mapping[str, list[int]]

    def convert(self, numbers: Sequence[Number]) -> list[Number]:
        """A stored design's numbers, as the new problem stores them."""
        axes, named = layout_of(self.problem.space).axes, dict(zip(self.old_inputs, numbers, strict=True))
        named |= {name: indices[int(named[name])] for name, indices in self.new_indices.items() if indices}
        named |= {name: axes[name].number(name, value) for name, value in self.was.items()}
        return [named.get(name, axis.first) for name, axis in axes.items()]

    def level(self, output: Output, number: float) -> float | None:
        """A stored fidelity of one of the new problem's outputs, as that stores it, or `None` if it is gone."""
        if output.fidelity_range:
            return output.fidelity_range._checked(number)
        return self.old_levels[output.name].index(int(number)) if number in self.old_levels[output.name] else None


def with_dropped(stored: Description, problem: Problem) -> Problem:
    """The problem, with its choices knowing the values that a study has dropped from them. Use it to open a study."""
    return _remember(problem, {name: fields.get("dropped", []) for name, fields in _inputs(stored["space"]).items()})


def revise(stored: Description, problem: Problem, was: Mapping[str, Any] | None = None) -> Revision:
    """Compare a problem with a study's description of its own, or say in a `ValueError` why it is another one.

    A new input needs its earlier value in `was`, unless it is inactive in every design of the old space.
    """
    old = _inputs(stored["space"])
    problem = _remember(problem, {name: _all_values(fields) for name, fields in old.items()})
    given = describe(problem)
    new = _inputs(given["space"])
    if change := difference(_identity(stored, old.keys() & new), _identity(given, old.keys() & new)):
        raise ValueError(f"{change}, which is more than a change of bounds, limits or costs")
    if gone := [name for name in old if name not in new]:
        raise ValueError(f"the study's input {gone[0]!r} is missing. To hold it at one value, leave it only that one")
    earlier = {name: value for name, value in (was or {}).items() if name not in old}
    changes = [_new_input(name, new[name], old, earlier) for name in new if name not in old]
    indices, moves_bounds = {}, False
    for name, fields in old.items():
        before, after = _all_values(fields), _all_values(new[name])
        offered = fields.get("values", [])
        appended = after[: len(before)] == before and new[name].get("values", [])[: len(offered)] == offered
        if any(map(_is_numbered, before + after)) and not appended:
            raise ValueError(f"values of {name!r} share a name, so they can only be added to at the end")
        indices[name] = [after.index(value) for value in before]
        changes += _changes(f"{name}: ", fields, new[name], ["dropped"])
        moves_bounds |= _extent(fields) != _extent(new[name])
    changes += _reordered("inputs", list(old), list(new))
    if (rows := stored["space"].get("rows")) != given["space"].get("rows"):
        changes.append(f"the candidates changed, from {len(rows)} rows to {len(given['space']['rows'])}")
    if stored.get("linear") != given.get("linear"):
        changes.append(f"the linear constraints are now {' and '.join(map(str, problem.linear)) or 'none'}")
    moves_bounds |= (rows, stored.get("linear")) != (given["space"].get("rows"), given.get("linear"))
    old_outputs = {output.name: output for output in rebuild(stored).outputs}
    shared = [output for output in problem.outputs if output.name in old_outputs]
    old_levels = {output.name: _old_levels(old_outputs[output.name], output) for output in shared}
    if not shared:
        raise ValueError(f"it has none of the study's outputs, {printable(str(list(old_outputs)))}")
    changes += _output_changes(_outputs(stored), _outputs(given))
    changes += _changes("", stored, given, ["space", "linear", "objectives", "constraints", "reference"])
    return Revision(problem, tuple(changes), moves_bounds, earlier, old_levels, tuple(old), indices)


def _inputs(space: Description) -> dict[str, Description]:
    """Each input's description by name, for any kind of space."""
    if "inputs" in space:
        return {fields["name"]: fields for fields in space["inputs"]}
    bounds = [key for key in ("lower", "upper") if key in space]
    return {name: {key: space[key][index] for key in bounds} for index, name in enumerate(space["names"])}


def _all_values(fields: Description) -> list[Any]:
    return [*fields.get("values", ()), *fields.get("dropped", ())]


def _remember(problem: Problem, known: Mapping[str, list[Any]]) -> Problem:
    if not any(known.values()) or not isinstance(problem.space, Space):
        return problem
    inputs = dict(problem.space.parameters)
    for name, parameter in inputs.items():
        if isinstance(parameter, Choice):
            offered = _describe_values(parameter.values)
            dropped = [value for value in known.get(name, ()) if value not in offered]
            inputs[name] = parameter._remembering(map(_rebuild_value, dropped))
    space = Space(**inputs)
    return problem if space == problem.space else dataclasses.replace(problem, space=space)


def _never_active(fields: Description, old: Mapping[str, Description]) -> bool:
    """Whether an input needs a value that one of the old choices never had."""
    return any(
        "values" in old.get(parent, ()) and not any(value in _all_values(old[parent]) for value in values)
        for parent, values in fields.get("when", {}).items()
    )


def _identity(description: Description, names: Collection[str]) -> dict[str, Any]:
    """The part of a description that must not change."""
    inputs = _inputs(description["space"])
    kinds = {name: inputs[name].get("kind", "real") for name in inputs if name in names}
    return {**{key: description[key] for key in _IDENTITY}, "space": description["space"]["kind"], "inputs": kinds}


def _extent(fields: Description) -> list[Any]:
    return [sorted(map(repr, fields[key])) if key == "values" and key in fields else fields.get(key) for key in _EXTENT]


def _new_input(name: str, fields: Description, old: Mapping[str, Description], was: Mapping[str, Any]) -> str:
    if name in was:
        return printable(f"{name} is a new input, which was {was[name]!r}")
    if not _never_active(fields, old):
        raise ValueError(
            f"{name!r} is a new input. Say which value it had in the trials so far, by was = VALUE in its table of a "
            f"problem file, or by was={{{name!r}: VALUE}} in Python"
        )
    return f"{printable(name)} is a new input"


def _old_levels(old: Output, new: Output) -> list[int | None]:
    """A level is known by its name, or else by its cost. Levels without names may also be known by their place."""
    if bool(old.fidelity_range) != bool(new.fidelity_range):
        raise ValueError(f"the fidelity of {new.name!r} cannot change between levels and a range")
    if new.fidelity_range:
        return [0]
    if not (named := old.levels and new.levels) and len(old.costs) == len(new.costs):
        return list(range(len(new.costs)))
    old_names = list(old.levels or ())
    found = [old_names.index(name) if name in old_names else None for name in new.levels or [""] * len(new.costs)]
    for at, cost in enumerate(new.costs):
        same = [index for index, other in enumerate(old.costs) if other == cost and index not in found]
        if found[at] is None and len(same) == 1 and new.costs.count(cost) == 1:
            found[at] = same[0]
    if not named and len(found) - found.count(None) < min(len(old.costs), len(new.costs)):
        raise ValueError(
            f"the costs of {new.name!r} were {list(old.costs)} and are now {list(new.costs)}, which does not show "
            "which level is which. Change their number and their costs one after the other"
        )
    return found


def _outputs(description: Description) -> dict[str, Description]:
    """Each output's description by name, with its reference."""
    references = description["reference"] or [None] * len(description["objectives"])
    each = zip(description["objectives"], references, strict=True)
    objectives = [{**fields, "role": "an objective", "reference": reference} for fields, reference in each]
    constraints = [{**fields, "role": "a constraint"} for fields in description["constraints"]]
    return {fields["name"]: fields for fields in objectives + constraints}


def _output_changes(old: Mapping[str, Description], new: Mapping[str, Description]) -> Iterator[str]:
    for name in {**old, **new}:
        if name not in old or name not in new:
            yield f"{printable(name)} is {'a new' if name in new else 'no longer an'} output"
        elif old[name]["role"] != new[name]["role"]:
            yield f"{printable(name)} is now {new[name]['role']}"
            yield from _changes(f"{name}: ", old[name], new[name], ["role", "maximize", "reference"])
        else:
            yield from _changes(f"{name}: ", old[name], new[name], [])
    yield from _reordered("outputs", list(old), list(new))


def _reordered(what: str, old: list[str], new: list[str]) -> list[str]:
    same = [name for name in old if name in new] == [name for name in new if name in old]
    return [] if same else [printable(f"the {what} are now in the order {', '.join(new)}")]


def _changes(owner: str, old: Description, new: Description, apart: Sequence[str]) -> list[str]:
    def shown(fields: Description, key: str) -> str:
        return "left out" if fields.get(key) is None else f"{fields[key]!r:.200}"

    keys = [key for key in {**old, **new} if key not in apart and old.get(key) != new.get(key)]
    return [printable(f"{owner}{key} was {shown(old, key)} and is now {shown(new, key)}") for key in keys]
