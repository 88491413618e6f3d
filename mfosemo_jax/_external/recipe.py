"""What a study keeps of its problem file beyond the problem: what makes each result, and how it is read.

A *recipe* is JSON. `levels` holds for each output what `Call.made_by` gives at each level, `rules` each output's
`Rule`, and `formats` how the placeholders round each input.
"""

import itertools
import json
from collections.abc import Mapping
from typing import Any

from mfosemo_jax._external import placeholders
from mfosemo_jax._external.calls import says_anything
from mfosemo_jax._external.reading import Rule
from mfosemo_jax._external.simulator import Simulator

Recipe = dict[str, Any]
# What has changed for an output, by its name and the index of a level. A range has the one index 0.
Changes = dict[tuple[str, int], list[str]]


def describe(simulator: Simulator, old: Recipe | None = None) -> Recipe:
    """The recipe of a problem file. Where that does not say what makes the results, the `old` recipe still holds."""
    names = [output.name for output in simulator.problem.outputs]
    levels = {name: [call.made_by() for call in calls] for name, calls in zip(names, simulator.calls, strict=True)}
    for name, each in levels.items():
        for index, made_by in enumerate(old["levels"].get(name, ()) if old else ()):
            if made_by and not says_anything(each[index]):
                each[index] = made_by
    rules = {name: simulator.rules[name]._asdict() for name in names}
    for rule in rules.values():  # so a recipe from before these two keys is still the same
        for key in [key for key in ("success", "failure") if rule[key] is None]:
            del rule[key]
    return json.loads(json.dumps({"levels": levels, "rules": rules, "formats": formats(simulator)}))


def carried_over(recipe: Recipe, old_levels: Mapping[str, list[int | None]]) -> Recipe:
    """A recipe for a revised problem, as `Revision.old_levels` matches their levels. A new level has `None`."""
    kept = {name: indices for name, indices in old_levels.items() if name in recipe["levels"]}
    levels = {name: [None if at is None else recipe["levels"][name][at] for at in kept[name]] for name in kept}
    return {**recipe, "levels": levels, "rules": {name: recipe["rules"][name] for name in kept}}


def formats(simulator: Simulator) -> dict[str, list[str]]:
    """The formats of each input that one of them rounds. An empty one writes every digit."""
    names = simulator.problem.space.names
    texts = {text for call in itertools.chain(*simulator.calls) for _, text in call.texts()}
    used = {(name, placeholders.digits_of(form)) for text in texts for name, form in placeholders.used(text, names)}
    found = {name: sorted(form for other, form in used if other == name) for name in names}
    return {name: forms for name, forms in found.items() if any(forms)}


def rules(recipe: Recipe | None) -> dict[str, Rule]:
    """How each output is read."""
    return {name: Rule(**fields) for name, fields in (recipe or {"rules": {}})["rules"].items()}


def units(recipe: Recipe | None) -> dict[str, str]:
    """The unit of each output that states one."""
    return {name: rule.unit for name, rule in rules(recipe).items() if rule.unit is not None}


def changed_programs(recipe: Recipe, simulator: Simulator, was: Mapping[str, Any]) -> Changes:
    """Where the file's programs are not those of the recipe. `was` holds the inputs that are new since then."""
    return {
        (output.name, index): changes
        for output, calls in zip(simulator.problem.outputs, simulator.calls, strict=True)
        for index, (call, old) in enumerate(zip(calls, recipe["levels"].get(output.name, ()), strict=False))
        if (changes := call.changes(old, was))
    }


def changed_rules(recipe: Recipe, simulator: Simulator) -> Changes:
    """Where the file reads an output in another way than the recipe does."""
    changes: Changes = {}
    for output, calls in zip(simulator.problem.outputs, simulator.calls, strict=True):
        old = recipe["rules"].get(output.name, {})
        for key, value in simulator.rules[output.name]._asdict().items():
            if old and old.get(key) != value:
                before, after = ("left out" if each is None else f"'{each}'" for each in (old.get(key), value))
                for index in range(len(calls)):
                    note = f"the {key} of {output.name} was {before} and is now {after}"
                    changes.setdefault((output.name, index), []).append(note)
    return changes
