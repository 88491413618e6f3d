"""A TOML file that describes a problem, its simulator and how to run it."""

import csv
import dataclasses
import io
import os
import re
import shlex
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mfosemo_jax import _checks
from mfosemo_jax._external import placeholders
from mfosemo_jax._external.simulator import OWN_FILES, Call, Simulator
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.document import PROGRAM_KEYS, Level, OutputTable, located, read_outputs, read_problem
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials import values

ProblemLike = Problem | str | os.PathLike[str]

_SYNTAX = 'Write text in "quotes", true and false in lower case, 0.5 for .5, each { table } on one line, each key once.'


class ProblemFile(NamedTuple):
    """A file's problem, and the keyword arguments of `run` that the file gives."""

    problem: Problem
    settings: dict[str, Any]


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a TOML problem file. If it has a command, the problem's `evaluate` runs that."""
    return read(path).problem


def is_toml(name: Any) -> bool:
    """Whether something is the path of a problem file."""
    return isinstance(name, str | os.PathLike) and Path(name).suffix.lower() == ".toml"


def resolve(problem: ProblemLike) -> ProblemFile:
    """A problem that is given as itself or as a TOML file."""
    if isinstance(problem, Problem):
        return ProblemFile(problem, {})
    if not is_toml(problem):
        raise TypeError(f"problem must be a Problem or the path of a .toml file, not {problem!r:.80}.")
    return read(problem)


def check_programs(problem: Problem) -> None:
    """Refuse a problem file's program that cannot be started on this machine."""
    if isinstance(problem.evaluate, Simulator):
        problem.evaluate.check_programs()


def read(path: str | os.PathLike[str]) -> ProblemFile:
    """Read a file. The message of a mistake begins with the file's name."""
    file = Path(os.path.abspath(Path(path).expanduser()))
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {path}. `mfosemo init` writes an example to start from.")
    with located(str(path)):
        document = {"name": file.stem} | _parse(file.read_bytes())
        if isinstance(document.get("candidates"), str):
            document["candidates"] = _candidates(file, document["candidates"])
        problem = read_problem(document)
        simulator = _simulator(file, problem, document)
        return ProblemFile(dataclasses.replace(problem, evaluate=simulator), _settings(file, document))


def _parse(data: bytes) -> dict[str, Any]:
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError("This is not text in UTF-8. Save the file with that encoding.") from None
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        advice = "Put a path with backslashes in 'single quotes'." if "\\" in line else _SYNTAX
        raise ValueError(f"This is not valid TOML. {error}{f': {line:.200}' if line else '.'}\n{advice}") from None


def _settings(file: Path, document: Mapping[str, Any]) -> dict[str, Any]:
    checks: dict[str, Any] = {
        "budget": values.check_positive,
        "timeout": values.check_positive,
        "measure_time": _checks.flag,
        "workers": lambda key, value: _checks.integer(key, value, 1),
        "max_failures": lambda key, value: _checks.integer(key, value, 1),
        "seed": lambda key, value: _checks.integer(key, value, 0),
        "study": lambda key, value: file.parent / Path(_text(key, value)).expanduser(),
    }
    return {key: check(key, document[key]) for key, check in checks.items() if key in document}


def _candidates(file: Path, name: str) -> dict[str, Any]:
    text = _beside(file, "candidates", name).lstrip("\ufeff")
    rows = [row for row in csv.reader(io.StringIO(text, newline="")) if any(row)]
    if len(rows) < 2:
        raise ValueError(f"candidates: {name} needs a row of names, then a row of numbers for each design.")
    return {"names": [cell.strip() for cell in rows[0]], "rows": rows[1:]}


def _simulator(file: Path, problem: Problem, document: Mapping[str, Any]) -> Simulator | None:
    outputs = read_outputs(document)
    programs = [[_program(document, output, level) for level in output.levels] for output in outputs]
    if not any("command" in program for levels in programs for program in levels):
        return None
    calls = [
        [_call(file, output, level, program) for level, program in zip(output.levels, levels, strict=True)]
        for output, levels in zip(outputs, programs, strict=True)
    ]
    patterns = {output.name: _pattern(output) for output in outputs if "pattern" in output.fields}
    simulator = Simulator(file, problem, calls, patterns)
    _check_placeholders(simulator, outputs, programs)
    return simulator


def _program(document: Mapping[str, Any], output: OutputTable, level: Level) -> dict[str, tuple[str, Any]]:
    """Each key of one program, with the place that gave it. The most particular place wins."""
    shared, own = [("", document)], [(output.where, output.fields)]
    (own if "fidelities" in output.fields else shared).append((level.where, level.settings))
    # Another program has no use for the templates or the results file of the shared one.
    tables = own if any("command" in table for _, table in own) else shared + own
    return {
        key: (f"{where}.{key}".lstrip("."), table[key])
        for where, table in tables
        for key in PROGRAM_KEYS
        if key in table
    }


def _call(file: Path, output: OutputTable, level: Level, program: Mapping[str, tuple[str, Any]]) -> Call:
    if "command" not in program:
        raise ValueError(f"Nothing gives {output.where} at fidelity {level.name!r}. Add a command for it.")
    fields: dict[str, Any] = {"command": _command(*program["command"])}
    if "directory" in program:
        fields["directory"] = _text(*program["directory"])
    if "results" in program:
        fields["results"] = _inside(*program["results"])
    if "templates" in program:
        where, templates = program["templates"]
        if not isinstance(templates, dict) or not all(isinstance(source, str) for source in templates.values()):
            raise ValueError(f'{where} must be a table such as {{ "job.inp" = "job.template" }}, with both in quotes.')
        if taken := set(templates) & set(OWN_FILES):
            raise ValueError(f"{where}: every trial's folder already has a {taken.pop()}. Choose another name.")
        fields["templates"] = {_inside(where, name): _beside(file, where, source) for name, source in templates.items()}
    variables = {key: value for key, value in level.settings.items() if key not in PROGRAM_KEYS}
    for key, value in variables.items():
        if not isinstance(value, str | int | float):
            raise ValueError(f"{level.where}.{key} fills the placeholder {{{key}}}, so it must be a text or a number.")
    return Call(variables={"fidelity": level.name, **variables}, **fields)


def _command(where: str, given: Any) -> tuple[str, ...]:
    if isinstance(given, str):
        with located(where):
            words = ", ".join(f'"{word}"' for word in shlex.split(given))
        raise ValueError(f"{where} must be a list, because it runs without a shell. Write command = [{words}].")
    if not isinstance(given, list) or not given or not all(type(word) in (str, int, float) for word in given):
        raise ValueError(f'{where} must list a program and its arguments, such as ["./solve.sh", "{{thickness}}"].')
    return tuple(map(str, given))


def _pattern(output: OutputTable) -> str:
    pattern = _text(where := f"{output.where}.pattern", output.fields["pattern"])
    try:
        groups = re.compile(pattern).groups
    except re.error as error:
        raise ValueError(f"{where} is not a regular expression: {error}.") from None
    if groups != 1:
        raise ValueError(f"{where} needs one pair of parentheses, around the number, as in 'Total mass +(\\S+)'.")
    return pattern


def _check_placeholders(simulator: Simulator, outputs: list[OutputTable], programs: list[list[Any]]) -> None:
    """Fill in every text once, and warn of what never reaches a program."""
    problem, anywhere = simulator.problem, set()
    layout = layout_of(problem.space)
    inputs = simulator.inputs(layout.unflatten([axis.first for axis in layout.axes.values()]))
    for output, calls, levels in zip(outputs, simulator.calls, programs, strict=True):
        seen, reached = set(), set()
        for call, level, program in zip(calls, output.levels, levels, strict=True):
            if clash := call.variables.keys() & inputs.keys() - {"fidelity"}:
                raise ValueError(f"{level.where}.{clash.pop()} has the name of an input. Rename one of them.")
            known = simulator.placeholders(inputs, call, 0, Path())
            texts = [("command", word) for word in call.command] + [("templates", t) for t in call.templates.values()]
            filled = []
            for key, text in [*texts, ("directory", call.directory)]:
                with located(program.get(key, [key])[0]):
                    filled.append(placeholders.fill(text, known))
                reached |= placeholders.used(text, known)
            seen.add(tuple(filled))
        anywhere |= reached
        ignored = "fidelity" not in reached if output.levels[0].fidelity_range else len(seen) < len(calls)
        if ignored and "trial_folder" not in anywhere:  # there, trial.json tells the fidelity
            _warn(
                simulator.file,
                f"{output.where} runs the same command at different fidelities. Pass {{fidelity}} to it or, if it has "
                "only one, say so: fidelities = { exact = 1 }.",
            )
    if (unused := [name for name in inputs if name not in anywhere]) and "trial_folder" not in anywhere:
        _warn(simulator.file, f"no command or template has {{{unused[0]}}}, so that input cannot reach the program.")


def _warn(file: Path, message: str) -> None:
    warnings.warn(f"{file.name}: {message}", UserWarning, stacklevel=2)


def _text(where: str, value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError(f"{where} must be text in quotes, not {value!r:.80}.")
    return value


def _inside(where: str, name: Any) -> str:
    path = Path(_text(where, name))
    if path.is_absolute() or ".." in path.parts or not path.parts or "{" in name:
        raise ValueError(f"{where}: {name!r} must be a file's name within the trial's folder, such as 'job.txt'.")
    return name


def _beside(file: Path, where: str, name: str) -> str:
    """A file's text, with its line ends and any bytes that are not UTF-8 kept as they are."""
    try:
        return (file.parent / name).read_bytes().decode(errors="surrogateescape")
    except OSError as error:
        raise ValueError(f"{where}: cannot read {file.parent / name} ({error.strerror}).") from None
