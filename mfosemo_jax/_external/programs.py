"""The keys of a problem file that say how to run its programs, as a `Simulator`."""

import functools
import os
import re
import shlex
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mfosemo_jax import _checks
from mfosemo_jax._external import calls, placeholders, recipe
from mfosemo_jax._external.calls import Call
from mfosemo_jax._external.folders import OWN_FILES, trials_folder
from mfosemo_jax._external.reading import Rule
from mfosemo_jax._external.simulator import Simulator
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.document import PROGRAM_KEYS, RUN_KEYS, Level, OutputTable, located, read_outputs, suggest
from mfosemo_jax._problem.resuming import resumable
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials import values

# Each key of one program, with the place that gave it.
Program = dict[str, tuple[str, Any]]

_NEED_A_COMMAND = ("directory", "timeout", "workers", "grace", "max_failures", "measure_time")


def read_simulator(file: Path, problem: Problem, document: Mapping[str, Any]) -> Simulator:
    """A file's programs. Without a command they cannot be run, but their folders can be written and read."""
    outputs = read_outputs(document)
    programs = [[_program(document, output, level) for level in output.levels] for output in outputs]
    runs = any("command" in program for levels in programs for program in levels)
    digest = functools.cache(calls.file_digest)
    table = []
    for output, levels in zip(outputs, programs, strict=True):
        for level, program in zip(output.levels, levels, strict=True):
            if runs and "command" not in program:
                raise ValueError(f"Nothing gives {output.where} at fidelity {level.name!r}. Add a command for it.")
        table.append([_call(file, *each, digest) for each in zip(output.levels, levels, strict=True)])
    rules = {output.name: _rule(output, document) for output in outputs}
    simulator = Simulator(file, problem, table, rules, _earlier_values(problem, document))
    notes = [
        *_unreached(simulator, outputs, programs),
        *_without_effect(document, outputs, programs, runs),
        *placeholders.check_formats(problem, recipe.formats(simulator)),
    ]
    for note in dict.fromkeys(notes):
        warnings.warn(f"{file.name}: {note}", UserWarning, stacklevel=2)
    return simulator


def text(where: str, value: Any) -> str:
    """A value that must be text."""
    if not isinstance(value, str) or not value:
        raise ValueError(f"{where} must be text in quotes, not {value!r:.80}.")
    return value


def beside(file: Path, where: str, name: str) -> str:
    """A file's text, with its line ends and any bytes that are not UTF-8 kept as they are."""
    try:
        return (file.parent / name).read_bytes().decode(errors="surrogateescape")
    except OSError as error:
        raise ValueError(f"{where}: cannot read {file.parent / name} ({error.strerror}).") from None


def _given(where: str, table: Mapping[str, Any]) -> Program:
    """A time-out at the top of the file is the run's, which a flag overrides."""
    keys = [key for key in PROGRAM_KEYS if key in table and (where or key != "timeout")]
    return {key: (f"{where}.{key}".lstrip("."), table[key]) for key in keys}


def _program(document: Mapping[str, Any], output: OutputTable, level: Level) -> Program:
    """The most particular place wins."""
    shared, own = _given("", document), _given(output.where, output.fields)
    (own if "fidelities" in output.fields else shared).update(_given(level.where, level.settings))
    if "command" in own:  # another program has no use for the files of the shared one
        shared = {key: value for key, value in shared.items() if key in ("timeout", "retry_codes")}
    return shared | own


def _call(file: Path, level: Level, program: Program, digest: Any) -> Call:
    fields: dict[str, Any] = {"command": _command(*program["command"]) if "command" in program else ()}
    readers = {"directory": text, "results": _inside, "timeout": values.check_positive, "retry_codes": _codes}
    fields |= {key: read(*program[key]) for key, read in readers.items() if key in program}
    fields |= {key: _listed(file, *program[key], digest) for key in ("files", "watch") if key in program}
    if "templates" in program:
        where, templates = program["templates"]
        if not isinstance(templates, dict) or not all(isinstance(source, str) for source in templates.values()):
            raise ValueError(f'{where} must be a table such as {{ "job.inp" = "job.template" }}, with both in quotes.')
        fields["templates"] = {_inside(where, name): beside(file, where, source) for name, source in templates.items()}
    taken = set(OWN_FILES)
    if clash := taken.intersection(fields.get("templates", ())):
        raise ValueError(f"{program['templates'][0]}: every trial's folder already has a {clash.pop()}. Rename it.")
    taken |= {*fields.get("templates", ()), fields.get("results", "")}
    for name in map(calls.copied_name, fields.get("files", ())):
        if name in taken:
            raise ValueError(f"{program['files'][0]}: a trial's folder already has a {name}. Rename one of them.")
        taken.add(name)
    variables = {key: value for key, value in level.settings.items() if key not in PROGRAM_KEYS or key == "timeout"}
    for key, value in variables.items():
        if not isinstance(value, str | int | float):
            raise ValueError(f"{level.where}.{key} fills the placeholder {{{key}}}, so it must be a text or a number.")
    variables = {"fidelity": level.name, **variables}
    unwatched = _names(*program["unwatched"]) if "unwatched" in program else []
    named = _named_files(file, fields["command"], fields.get("directory", "."), variables)
    ignored = {os.path.normpath(name) for name in [*unwatched, *fields.get("files", ()), *fields.get("watch", ())]}
    watched = {name: digest(file.parent / name) for name in named if name not in ignored}
    fields["watch"] = watched | fields.get("watch", {})
    return Call(variables=variables, in_range=level.fidelity_range is not None, **fields)


def _named_files(file: Path, command: tuple[str, ...], directory: str, variables: Mapping[str, Any]) -> Iterator[str]:
    """The files that a command's words name, alone or after an equals sign, by their paths from the problem file."""
    fill = functools.partial(placeholders.fill, values={**variables, "file_folder": file.parent}, partly=True)
    for at, word in enumerate(map(fill, command)):
        for name in (word, word.partition("=")[2]) if at or os.path.dirname(word) else ():
            path = Path(os.path.abspath(file.parent / (fill(directory) if at else "") / name))
            if os.path.isfile(path) and os.access(path, os.R_OK):
                yield path.relative_to(file.parent).as_posix() if path.is_relative_to(file.parent) else str(path)


def _command(where: str, given: Any) -> tuple[str, ...]:
    if isinstance(given, str):
        with located(where):
            words = ", ".join(f'"{word}"' for word in shlex.split(given))
        raise ValueError(f"{where} must be a list, because it runs without a shell. Write command = [{words}].")
    if not isinstance(given, list) or not given or not all(type(word) in (str, int, float) for word in given):
        raise ValueError(f'{where} must list a program and its arguments, such as ["./solve.sh", "{{thickness}}"].')
    return tuple(map(str, given))


def _codes(where: str, given: Any) -> tuple[int, ...]:
    if not isinstance(given, list) or not all(type(code) is int and code for code in given):
        raise ValueError(f"{where} must list exit codes other than 0, such as [75], not {given!r:.80}.")
    return tuple(given)


def _names(where: str, given: Any) -> list[str]:
    if not isinstance(given, list) or not all(isinstance(name, str) and name for name in given):
        raise ValueError(f'{where} must list files or folders, such as ["mesh.dat", "materials"].')
    return given


def _listed(file: Path, where: str, given: Any, digest: Any) -> dict[str, str]:
    for name in _names(where, given):
        if trials_folder(file).resolve().is_relative_to((file.parent / name).resolve()):
            raise ValueError(f"{where}: {name!r} holds the trials' own folders. List what is needed from it.")
    try:
        return {name: digest(file.parent / name) for name in given}
    except OSError as error:
        raise ValueError(f"{where}: cannot read {error.filename} ({error.strerror}).") from None


def _inside(where: str, name: Any) -> str:
    path = Path(text(where, name))
    if path.is_absolute() or ".." in path.parts or not path.parts or "{" in name:
        raise ValueError(f"{where}: {name!r} must be a file's name within the trial's folder, such as 'job.txt'.")
    return name


def _rule(output: OutputTable, document: Mapping[str, Any]) -> Rule:
    """The lines of success and failure may be given for the whole file."""
    rule, where = Rule(*(output.fields.get(key, document.get(key)) for key in Rule._fields)), output.where
    for key, value in rule._asdict().items():
        if not isinstance(value, str | None):
            raise ValueError(f"{where}.{key} must be text in quotes, not {value!r:.80}.")
        try:
            groups = re.compile(value).groups if value and key in ("pattern", "success", "failure") else 0
        except re.error as error:
            raise ValueError(f"{where}.{key} is not a regular expression: {error}.") from None
        if key == "pattern" and value is not None and groups != 1:
            raise ValueError(f"{where}.pattern needs one pair of parentheses, around the number, as in 'Mass +(\\S+)'.")
    if rule.decimal is not None:
        _checks.option(f"{where}.decimal", rule.decimal, [".", ","])
    return rule


def _earlier_values(problem: Problem, document: Mapping[str, Any]) -> dict[str, Any]:
    was = {name: fields["was"] for name, fields in document.get("inputs", {}).items() if "was" in fields}
    for name, value in was.items():
        with located(f"inputs.{name}.was"):
            layout_of(problem.space).axes[name].number(name, value)
    return was


def _unreached(simulator: Simulator, outputs: list[OutputTable], programs: list[list[Program]]) -> Iterator[str]:
    """Fill in every text once, and tell of what never reaches a program."""
    layout = layout_of(simulator.problem.space)
    inputs = simulator.inputs(layout.unflatten([axis.first for axis in layout.axes.values()]))
    anywhere: set[str] = set()
    by_level: dict[str, set[str]] = {}
    each_output = zip(outputs, simulator.calls, programs, resumable(simulator.problem), strict=True)
    for output, its_calls, levels, output_is_resumable in each_output:
        seen, reached, informed = set(), set(), False
        for call, level, program in zip(its_calls, output.levels, levels, strict=True):
            if clash := call.variables.keys() & inputs.keys() - {"fidelity"}:
                raise ValueError(f"{level.where}.{clash.pop()} has the name of an input. Rename one of them.")
            known, filled, used = simulator.placeholders(inputs, call, 0, Path()), [], set()
            for key, each in call.texts():
                with located(program.get(key, [key])[0]):
                    filled.append(placeholders.fill(each, known))
                used |= {name for name, _ in placeholders.used(each, known)}
            if call.command and call.templates and not used & {"trial_folder", "trial_id"}:
                yield 'the command is not told where its templates are written. Add directory = "{trial_folder}".'
            if not (call.command or call.templates) or ("trial_folder" in used and not call.templates):
                informed = True  # the user runs it, or it reads trial.json
            seen.add(tuple(filled))
            by_level.setdefault(level.where, set()).update(used)
            reached |= used
        anywhere |= {*reached, *inputs} if informed else reached
        ignored = "fidelity" not in reached if output.levels[0].fidelity_range else len(seen) < len(its_calls)
        if ignored and not informed:
            yield (
                f"{output.where} runs the same command at different fidelities. Pass {{fidelity}} to it or, if it has "
                "only one, say so: fidelities = { exact = 1 }."
            )
        if output_is_resumable and not informed and "earlier_folder" not in reached:
            yield f"{output.where} is resumable, but no command or template has {{earlier_folder}} to continue from."
    for name in [name for name in inputs if name not in anywhere][:1]:
        yield f"no command or template has {{{name}}}, so that input cannot reach the program."
    for level in (level for output in outputs for level in output.levels):
        for key in level.settings:
            if key not in (*PROGRAM_KEYS, *by_level[level.where]):
                advice = "Move it above the first [section]." if key in RUN_KEYS else suggest(key, PROGRAM_KEYS)
                yield f"{level.where}.{key} has no effect, since no command or template has {{{key}}}. {advice}"


def _without_effect(
    document: Mapping[str, Any], outputs: list[OutputTable], programs: list[list[Program]], runs: bool
) -> Iterator[str]:
    tables = [("", document), *((each.where, each.fields) for each in outputs)]
    tables += [(level.where, level.settings) for output in outputs for level in output.levels]
    taken = {where for levels in programs for program in levels for where, _ in program.values()}
    for place, table in tables:
        for where, _ in _given(place, table).values():
            if where not in taken:
                yield f"{where} has no effect, since every output or level has its own, or a command of its own."
        for key in () if runs else _NEED_A_COMMAND:
            if key in table:
                yield f"{f'{place}.{key}'.lstrip('.')} has no effect, since there is no command."
    if "fidelities" in document and all("fidelities" in output.fields for output in outputs):
        yield "fidelities has no effect, since every output has its own."
