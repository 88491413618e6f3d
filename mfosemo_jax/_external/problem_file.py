"""A TOML file that describes a problem, its simulator and how to run it."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mfosemo_jax import _checks, _limits
from mfosemo_jax._external import programs
from mfosemo_jax._external.simulator import Simulator
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.document import located, read_problem
from mfosemo_jax._sheets import sheets
from mfosemo_jax._trials import values

ProblemLike = Problem | str | os.PathLike[str]

_SYNTAX = 'Write text in "quotes", true and false in lower case, 0.5 for .5, each { table } on one line, each key once.'
_BACKSLASHES = (
    "Put a Windows path or a pattern in 'single quotes', in which a backslash is itself, or write / in a path."
)
_PATH_KEYS = ("study", "candidates", "directory", "results", "templates", "files", "watch", "unwatched", "hints")
_ESCAPED_PATH = r"^(?:[A-Za-z]:|\.\.?)[\b\f\t\r\n]|[\b\f]"


class ProblemFile(NamedTuple):
    """A file's problem, the keyword arguments of `run` that it gives, and its programs, even if it has no command."""

    problem: Problem
    settings: dict[str, Any]
    simulator: Simulator | None = None


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a TOML problem file. If it has a command, the problem's `evaluate` runs that."""
    return read(path).problem


def is_toml(name: Any) -> bool:
    """Whether something is the path of a problem file."""
    return isinstance(name, str | os.PathLike) and Path(name).suffix.lower() == ".toml"


def resolve(problem: ProblemLike | ProblemFile) -> ProblemFile:
    """A problem that is given as itself or as a TOML file."""
    if isinstance(problem, ProblemFile):
        return problem
    if isinstance(problem, Problem):
        return ProblemFile(problem, {}, problem.evaluate if isinstance(problem.evaluate, Simulator) else None)
    if not is_toml(problem):
        raise TypeError(f"problem must be a Problem or the path of a .toml file, not {problem!r:.80}.")
    return read(problem)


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
        simulator = programs.read_simulator(file, problem, document)
        evaluate = simulator if simulator.calls[0][0].command else None
        return ProblemFile(dataclasses.replace(problem, evaluate=evaluate), _settings(file, document), simulator)


def _parse(data: bytes) -> dict[str, Any]:
    text = sheets.decode(data)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else text.rstrip().rpartition("\n")[2]
        advice = _BACKSLASHES if "\\" in line else _SYNTAX
        raise ValueError(f"This is not valid TOML. {error}{f': {line:.200}' if line else '.'}\n{advice}") from None
    _check_paths(document)
    return document


def _check_paths(value: Any, key: str = "") -> None:
    """Between double quotes, "C:\\tools\\new" is valid, but holds a tab and a line's end."""
    if isinstance(value, dict):
        for name, each in value.items():
            _check_paths(each, key if key == "templates" else name)
    elif isinstance(value, list):
        for each in value:
            _check_paths(each, key)
    elif isinstance(value, str) and re.search(r"[\b\f\t\r\n]" if key in _PATH_KEYS else _ESCAPED_PATH, value):
        raise ValueError(
            f"{key} holds {value!r:.200}, in which a backslash has made a control character. {_BACKSLASHES}"
        )


def _settings(file: Path, document: Mapping[str, Any]) -> dict[str, Any]:
    checks: dict[str, Any] = {
        "budget": values.check_positive,
        "timeout": values.check_positive,
        "grace": values.check_not_negative,
        "measure_time": _checks.flag,
        "workers": lambda key, value: _checks.integer(key, value, 1),
        "max_failures": lambda key, value: _checks.integer(key, value, 1),
        "seed": lambda key, value: _checks.integer(key, value, 0),
        "study": lambda key, value: file.parent / Path(programs.text(key, value)).expanduser(),
        "hints": lambda key, names: [
            file.parent / Path(programs.text(key, each)).expanduser() for each in _list(names)
        ],
    }
    return {key: check(key, document[key]) for key, check in checks.items() if key in document}


def _list(names: Any) -> list[Any]:
    if not isinstance(names, list):
        raise ValueError(f'hints must list studies or tables, such as ["last-month.db"], not {names!r:.80}.')
    return names


def _candidates(file: Path, name: str) -> dict[str, Any]:
    with located(f"candidates: {name}"):
        if not (path := file.parent / name).is_file():
            raise ValueError(f"there is no file {path}.")
        sheet = sheets.read(path, (), _limits.CANDIDATES)
        named = [at for at, text in enumerate(sheet.header) if text.strip()]
        if not sheet.rows:
            raise ValueError("it needs a row of names, then a row of numbers for each design.")
        numbers, rows = sheet.number_format(named, None, None), []
        for where, row in sheet.rows:
            with located(where):
                sheet.check_length(row, named[-1] + 1, even=False)
                rows.append([numbers.read(row[at]) for at in named])
    return {"names": [sheet.header[at].strip() for at in named], "rows": rows}
