"""How a problem differs from a study's own, and how the study's numbers carry over to it."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from mfosemo_jax._problem import schema
from mfosemo_jax._problem.outputs import Output
from mfosemo_jax._problem.problem import Problem
from mfosemo_jax._space import Choice, Space, layout_of
from mfosemo_jax._space.axis import Number
from mfosemo_jax._space.text import printable

Description = Mapping[str, Any]

# With another of these it is another problem, or what the study has spent is in another unit.
_IDENTITY = ("name", "feasible", "normalize_costs")
# These say where the search may go. Other bounds often mean another unit, so the user confirms them.
_EXTENT = ("lower", "upper", "step", "values", "when")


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
    given = schema.describe(problem)
    new = _inputs(given["space"])
    if change := schema.difference(_identity(stored, old.keys() & new), _identity(given, old.keys() & new)):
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
        if any(map(schema.is_numbered, before + after)) and not appended:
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
    old_outputs = {output.name: output for output in schema.rebuild(stored).outputs}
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
            offered = schema.describe_values(parameter.values)
            dropped = [value for value in known.get(name, ()) if value not in offered]
            inputs[name] = parameter._remembering(map(schema.rebuild_value, dropped))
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
