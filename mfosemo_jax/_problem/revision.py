"""Carrying a study's designs over to a problem whose space was widened or narrowed."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from mfosemo_jax._problem import schema
from mfosemo_jax._problem.problem import Problem
from mfosemo_jax._space import Choice, Space, layout_of
from mfosemo_jax._space.axis import Number
from mfosemo_jax._space.choice import remembering
from mfosemo_jax._space.text import is_numbered, printable

Description = Mapping[str, Any]

# What may change without changing the meaning of a stored number, or of its result.
_FREE_KEYS = ("lower", "upper", "step", "values", "dropped", "when", "rows")


@dataclasses.dataclass(frozen=True)
class Revision:
    """A problem that differs from a stored one only in where it lets the search go.

    Attributes:
        problem: The new problem. Its choices also know their dropped values, so that it can read every stored design.
        changes: What differs, in words. Empty if nothing does.
    """

    problem: Problem
    changes: tuple[str, ...]
    _old_names: tuple[str, ...]
    _new_indices: Mapping[str, list[int]]

    def convert(self, numbers: Sequence[Number]) -> list[Number]:
        """A stored design's numbers, as the new problem stores them."""
        named = dict(zip(self._old_names, numbers, strict=True))
        named |= {name: indices[int(named[name])] for name, indices in self._new_indices.items() if indices}
        return [named.get(name, axis.first) for name, axis in layout_of(self.problem.space).axes.items()]


def with_dropped(stored: Description, problem: Problem) -> Problem:
    """The problem, with its choices knowing the values that a study has dropped from them. Use it to open a study."""
    return _remember(problem, {name: fields.get("dropped", []) for name, fields in _inputs(stored["space"]).items()})


def revise(stored: Description, problem: Problem) -> Revision:
    """Compare a problem with a study's description of its own.

    Bounds, steps, choices' values, conditions, candidates' rows and linear constraints may differ, and an input may be
    new if it is inactive in every design of the old space. Any other difference raises a `ValueError` that names it.
    """
    old = _inputs(stored["space"])
    problem = _remember(problem, {name: _all_values(fields) for name, fields in old.items()})
    given = schema.describe(problem)
    new = _inputs(given["space"])
    added = [name for name in new if name not in old and _never_active(new[name], old)]
    if change := schema.difference(_fixed(stored, []), _fixed(given, added)):
        raise ValueError(f"{change}, which is more than a change of bounds or choices")
    changes, indices = [f"{printable(name)} is a new input" for name in added], {}
    for name, fields in old.items():
        before, after = _all_values(fields), _all_values(new[name])
        offered = fields.get("values", [])
        appended = after[: len(before)] == before and new[name].get("values", [])[: len(offered)] == offered
        if any(map(is_numbered, before + after)) and not appended:
            raise ValueError(f"values of {name!r} share a name, so they can only be added to at the end")
        indices[name] = [after.index(value) for value in before]
        changes += _changes(name, fields, new[name])
    if stored["space"].get("rows") != given["space"].get("rows"):
        changes.append(
            f"the candidates changed, from {len(stored['space']['rows'])} rows to {len(given['space']['rows'])}"
        )
    if stored.get("linear") != given.get("linear"):
        changes.append(f"the linear constraints are now {' and '.join(map(str, problem.linear)) or 'none'}")
    return Revision(problem, tuple(changes), tuple(old), indices)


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
    inputs, axes = dict(problem.space.parameters), layout_of(problem.space).axes
    for name, parameter in inputs.items():
        if isinstance(parameter, Choice):
            offered = axes[name].describe()["values"]
            inputs[name] = remembering(parameter, [value for value in known.get(name, ()) if value not in offered])
    space = Space(**inputs)
    return problem if space == problem.space else dataclasses.replace(problem, space=space)


def _never_active(fields: Description, old: Mapping[str, Description]) -> bool:
    """Whether an input needs a value that one of the old choices never had."""
    return any(
        "values" in old.get(parent, ()) and not any(value in _all_values(old[parent]) for value in values)
        for parent, values in fields.get("when", {}).items()
    )


def _fixed(description: Description, added: Sequence[str]) -> dict[str, Any]:
    """The part of a description that must not change."""
    inputs = {name: fields for name, fields in _inputs(description["space"]).items() if name not in added}
    space = {
        "kind": description["space"]["kind"],
        "names": list(inputs),
        **{
            f"inputs.{name}": {key: value for key, value in fields.items() if key not in _FREE_KEYS}
            for name, fields in inputs.items()
        },
    }
    return {**description, "space": space, "linear": None}


def _changes(name: str, old: Description, new: Description) -> list[str]:
    def shown(fields: Description, key: str) -> str:
        return f"{fields[key]!r:.200}" if key in fields else "left out"

    keys = [key for key in _FREE_KEYS if key != "dropped" and old.get(key) != new.get(key)]
    return [f"{printable(name)}: {key} was {shown(old, key)} and is now {shown(new, key)}" for key in keys]
