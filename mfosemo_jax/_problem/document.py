"""The tables of a TOML problem file, as a `Problem`.

The keys of an input, an output or a linear constraint are its record's fields, as in the JSON of `schema`, and its
constructor checks them. Every error names the key that is at fault.
"""

import contextlib
import difflib
import inspect
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

from mfosemo_jax import _checks
from mfosemo_jax._problem import Constraint, FidelityGrid, FidelityRange, Objective, Problem
from mfosemo_jax._problem.outputs import label
from mfosemo_jax._space import Candidates, Choice, Integer, Linear, Ordinal, Real, Space

RUN_KEYS = ("budget", "workers", "timeout", "grace", "max_failures", "seed", "study", "measure_time", "hints")
PROGRAM_KEYS = ("command", "directory", "templates", "results", "files", "watch", "unwatched", "timeout", "retry_codes")
_SIGNS = ("success", "failure")
_READING_KEYS = ("pattern", "unit", "decimal", *_SIGNS)
_PROBLEM_KEYS = ("name", "fidelities", "inputs", "candidates", "objectives", "constraints", "linear")
_FLAGS = ("coupled", "decoupled", "normalize_costs")
_OTHER_WORDS = {
    **dict.fromkeys(["min", "low", "minimum", "bounds", "range"], "lower"),
    **dict.fromkeys(["max", "high", "maximum"], "upper"),
    **dict.fromkeys(["choices", "options"], "values"),
    **dict.fromkeys(["costs", "cost", "levels"], "fidelities"),
    **dict.fromkeys(["parameters", "variables", "space"], "inputs"),
    **dict.fromkeys(["direction", "goal", "minimize", "minimise"], "maximize"),
    **dict.fromkeys(["type", "int"], "integer"),
}


class Level(NamedTuple):
    """One fidelity in the file. `settings` holds all of its keys but the cost. A range is one `Level`, its top."""

    where: str
    name: str | float
    cost: float
    settings: dict[str, Any]
    fidelity_range: FidelityRange | None = None
    resumable: bool = False
    grid: FidelityGrid | None = None


class OutputTable(NamedTuple):
    """An objective or a constraint in the file, with its own fidelities or else the file's."""

    where: str
    name: str
    fields: dict[str, Any]
    levels: list[Level]


def suggest(word: str, known: Collection[str]) -> str:
    """A sentence that leads from a mistaken word to the right one."""
    close = [_OTHER_WORDS[word]] if _OTHER_WORDS.get(word) in known else difflib.get_close_matches(word, list(known), 1)
    return f"{f'Did you mean {close[0]!r}? ' if close else ''}Choose from {', '.join(dict.fromkeys(known))}."


@contextlib.contextmanager
def located(where: str) -> Iterator[None]:
    """Begin the message of any mistake with its place."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{where}: {error}") from None


def read_outputs(document: Mapping[str, Any]) -> list[OutputTable]:
    """The objectives, then the constraints."""
    shared = _levels("fidelities", document.get("fidelities", [1]))
    outputs = []
    for section, kind, extra in (("objectives", Objective, ["reference"]), ("constraints", Constraint, [])):
        known = [
            key for key in _keywords(kind) if key not in ("name", "costs", "levels", "fidelity_range", "fidelity_grid")
        ]
        example = "{}" if kind is Objective else "{ upper = 250 }"
        for name, fields in _entries(section, document.get(section, {}), example).items():
            where = f"{section}.{name}"
            _check_keys(where, fields, [*extra, *known, "fidelities", *PROGRAM_KEYS, *_READING_KEYS])
            levels = _levels(f"{where}.fidelities", fields["fidelities"]) if "fidelities" in fields else shared
            outputs.append(OutputTable(where, name, fields, levels))
    return outputs


def read_problem(document: Mapping[str, Any]) -> Problem:
    """The problem that a file describes, without its simulator."""
    _check_keys("", document, [*RUN_KEYS, *PROGRAM_KEYS, *_PROBLEM_KEYS, *_FLAGS, *_SIGNS])
    space, outputs = _space(document), read_outputs(document)
    objectives = outputs[: len(document.get("objectives", ()))]
    if not objectives:
        raise ValueError("There are no objectives. Add an [objectives] section with a line such as mass = {}.")
    apart = [output.where for output in outputs if {"fidelities", *PROGRAM_KEYS} & output.fields.keys()]
    flags: dict[str, Any] = {"coupled": not apart and not document.get("decoupled"), "normalize_costs": False}
    flags |= {key: _checks.flag(key, document[key]) for key in _FLAGS if key in document}
    if not isinstance(document.get("name", ""), str):
        raise ValueError(f"name must be text in quotes, not {document['name']!r}.")
    return Problem(
        space,
        [_output(output, Objective) for output in objectives],
        reference=_reference(objectives),
        constraints=[_output(output, Constraint) for output in outputs[len(objectives) :]],
        linear=_linear(document.get("linear", [])),
        name=document.get("name"),
        **flags,
    )


def _keywords(kind: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(kind).parameters)


def _check_keys(where: str, fields: Mapping[str, Any], known: Collection[str], needed: Collection[str] = ()) -> None:
    for key in fields:
        if key not in known:
            _check_placement(where, key)
            raise ValueError(f"{f'{where}.{key}'.lstrip('.')} is not a known key. {suggest(key, known)}")
    if missing := [key for key in needed if key not in fields]:
        raise ValueError(f"{where} needs {' and '.join(missing)}.")


def _check_placement(where: str, key: str) -> None:
    if key in (*RUN_KEYS, *PROGRAM_KEYS):
        raise ValueError(f"{key} stands in [{where}], where it has no meaning. Move it above the first [section].")


def _entries(section: str, entries: Any, example: str) -> dict[str, dict[str, Any]]:
    if not isinstance(entries, dict):
        raise ValueError(f"{section} must be a section, [{section}], with lines such as name = {example}.")
    for name, fields in entries.items():
        if not isinstance(fields, dict):
            _check_placement(section, name)
            raise ValueError(f"{section}.{name} must be a table, such as {name} = {example}, not {fields!r:.80}.")
    return entries


def _is_range(table: Mapping[str, Any]) -> bool:
    """Whether a table of fidelities describes a range. Levels may be called lower and upper too."""
    return isinstance(table.get("costs"), list) or {"lower", "upper", "costs"} <= table.keys()


def _levels(where: str, given: Any) -> list[Level]:
    if isinstance(given, dict) and isinstance(given.get("resumable"), bool):
        rest = {key: value for key, value in given.items() if key != "resumable"}
        return [level._replace(resumable=given["resumable"]) for level in _levels(where, rest)]
    if not isinstance(given, dict | list) or not given:
        raise ValueError(f"{where} must give the cost of each fidelity, such as {{ coarse = 2, fine = 30 }}.")
    if isinstance(given, dict) and _is_range(given):
        _check_keys(where, given, _keywords(FidelityRange), ["lower", "upper", "costs"])
        with located(where):
            span = FidelityRange(**given)
        return [Level(where, span.upper, span.costs[1], {}, span)]
    if isinstance(given, dict) and any(isinstance(knob, dict) and "costs" in knob for knob in given.values()):
        return _settings(where, given)
    levels = []
    for name, fields in given.items() if isinstance(given, dict) else enumerate(given):
        if not isinstance(fields, dict):
            _check_placement(where, str(name))
        settings = dict(fields) if isinstance(fields, dict) else {"cost": fields}
        if "cost" not in settings:
            raise ValueError(f"{where}.{name} needs a cost, such as {{ cost = 30, elements = 64 }}.")
        cost = _checks.number(f"The cost of {where}.{name}", settings.pop("cost"))
        levels.append(Level(f"{where}.{name}", name, cost, settings))
    costs = [level.cost for level in levels]
    if costs != sorted(costs) or costs[0] <= 0:
        raise ValueError(f"{where} must list positive costs from the cheapest up, with the truth last, not {costs}.")
    return levels


def _settings(where: str, knobs: Mapping[str, Any]) -> list[Level]:
    """A grid. Each knob lists its `values` and their `costs`, and a setting costs the product of its values' costs."""
    factors = {}
    for name, knob in _entries(where, knobs, "{ values = [16, 64], costs = [1, 16] }").items():
        _check_keys(f"{where}.{name}", knob, ["values", "costs"], ["values", "costs"])
        with located(f"{where}.{name}"):
            costs = _checks.vector("costs", knob["costs"])
            if not isinstance(knob["values"], list) or len(knob["values"]) != len(costs):
                raise ValueError(f"values must be a list, with an entry for each of the {len(costs)} costs.")
            factors[name] = dict(zip(knob["values"], costs, strict=True))
    with located(where):
        grid = FidelityGrid(
            lambda **own: math.prod(factors[name][value] for name, value in own.items()),
            **{name: knob["values"] for name, knob in knobs.items()},
        )
    return [Level(where, label(own), cost, own, grid=grid) for own, cost in zip(grid.settings, grid.costs, strict=True)]


def _space(document: Mapping[str, Any]) -> Space | Candidates:
    example = "{ lower = 1, upper = 8 }"
    if "candidates" in document:
        if "inputs" in document:
            raise ValueError("Give either inputs or candidates: the candidates' columns are the inputs.")
        if not isinstance(candidates := document["candidates"], dict):
            raise ValueError("candidates must be the name of a CSV file, or a table with names and rows.")
        _check_keys("candidates", candidates, ["names", "rows"], ["names", "rows"])
        with located("candidates"):
            return Candidates(**candidates)
    if not (inputs := _entries("inputs", document.get("inputs", {}), example)):
        raise ValueError(f"There are no inputs. Add an [inputs] section with a line such as thickness = {example}.")
    parameters = {name: _input(name, dict(fields)) for name, fields in inputs.items()}
    with located("inputs"):
        return Space(**parameters)


def _input(name: str, fields: dict[str, Any]) -> Real | Integer | Choice:
    where = f"inputs.{name}"
    _check_keys(where, fields, list(dict.fromkeys([*_keywords(Real), "integer", *_keywords(Choice), "ordered", "was"])))
    fields.pop("was", None)
    if "values" in fields:
        kind: type = Ordinal if _checks.flag(f"{where}.ordered", fields.pop("ordered", False)) else Choice
        values = fields["values"]
        if not isinstance(values, list) or not all(isinstance(value, str | int | float) for value in values):
            raise ValueError(f'{where}.values must be a list of texts or numbers, such as ["steel", "alu"].')
    else:
        kind = Integer if _checks.flag(f"{where}.integer", fields.pop("integer", False)) else Real
    if extra := [key for key in fields if key not in _keywords(kind)]:
        other = "values" if "values" in fields else "integer" if kind is Integer else "a range of numbers"
        raise ValueError(f"{where}.{extra[0]} does not go with {other}. Remove one.")
    _check_keys(where, fields, _keywords(kind), [] if "values" in fields else ["lower", "upper"])
    if "log" in fields:
        _checks.flag(f"{where}.log", fields["log"])
    with located(where):
        return kind(**fields)


def _output(output: OutputTable, kind: type) -> Any:
    fields = {key: value for key, value in output.fields.items() if key in _keywords(kind)}
    costs = output.levels[0].fidelity_range or output.levels[0].grid or [level.cost for level in output.levels]
    fields |= {"name": output.name, "costs": costs}
    fields.setdefault("resumable", output.levels[0].resumable)
    if isinstance(output.levels[0].name, str):
        fields["levels"] = [level.name for level in output.levels]
    with located(output.where):
        return kind(**fields)


def _reference(objectives: list[OutputTable]) -> list[float] | None:
    without = [objective.where for objective in objectives if "reference" not in objective.fields]
    if len(without) == len(objectives):
        return None
    if without:
        raise ValueError(
            f"{without[0]} needs a reference. Give one to every objective, or to none to have them inferred."
        )
    return [_checks.number(f"{objective.where}.reference", objective.fields["reference"]) for objective in objectives]


def _linear(rows: Any) -> list[Linear]:
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise ValueError("linear must be a list of tables. Begin each with [[linear]], in double brackets.")
    constraints = []
    for count, row in enumerate(rows, 1):
        _check_keys(where := f"linear[{count}]", row, _keywords(Linear), _keywords(Linear)[:1])
        with located(where):
            constraints.append(Linear(**row))
    return constraints
