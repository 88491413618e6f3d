"""Finds the problem or the function that a command names."""

import difflib
import functools
import importlib
import sys
import traceback
from argparse import Namespace
from pathlib import Path
from typing import Any

from mfosemo_jax._external import problem_file
from mfosemo_jax._problem import Problem


def apply_problem_file(arguments: Namespace) -> None:
    """Let a problem file stand for its study, and give the settings that the flags leave out.

    The file is read once, and `arguments.problem_file` keeps it.
    """
    given = vars(arguments)
    given["problem_file"] = None
    for_study = arguments.command != "run" and problem_file.is_toml(given.get("study"))
    name: Any = given["study"] if for_study else given.get("problem")
    if not problem_file.is_toml(name):
        return
    arguments.problem_file = problem_file.read(name)
    settings = {"study": Path(name).expanduser().with_suffix(".db")} | arguments.problem_file.settings
    if for_study:
        arguments.study = None
        if given.get("problem") is not None:
            arguments.problem_file = None
    given |= {key: value for key, value in settings.items() if key in given and given[key] is None}


def load(arguments: Namespace) -> problem_file.ProblemFile:
    """The problem that a command names, with the settings of its file if it has one."""
    if arguments.problem_file is None and not problem_file.is_toml(arguments.problem):
        return problem_file.resolve(load_problem(arguments.problem))
    return arguments.problem_file or problem_file.read(arguments.problem)


def load_problem(name: str) -> Problem:
    """A built-in problem, or an attribute that is a problem or a function that returns one."""
    if ":" not in name:
        from mfosemo_jax import problems

        if name not in problems.names():
            close = difflib.get_close_matches(name, problems.names(), 1)
            raise ValueError(
                f"Unknown problem {name!r}.{f' Did you mean {close[0]!r}?' if close else ''} "
                f"Give a .toml file, module:attribute, file.py:attribute, or one of: {', '.join(problems.names())}."
            )
        return problems.get(name)
    found = load_attribute(name)
    if callable(found):
        try:
            found = found()
        except Exception as error:
            raise ValueError(f"{name} is not a Problem, and calling it raised {_locate(error)}") from error
    if not isinstance(found, Problem):
        raise TypeError(f"{name} must be a Problem or a function that returns one, not {found!r:.80}.")
    return found


def load_attribute(name: str) -> Any:
    """Import `module:attribute`, looking in the working directory too, or `path/to/file.py:attribute`."""
    source, _, attribute = name.rpartition(":")
    if not source or not attribute:
        raise ValueError(f"{name!r} must have the form module:attribute or file.py:attribute.")
    file = Path(source).resolve() if source.endswith(".py") else None
    if file is not None and not file.is_file():
        raise FileNotFoundError(f"There is no file {source}.")
    sys.path.insert(0, str(file.parent if file else Path.cwd()))  # worker processes inherit this, and need it
    try:
        module = importlib.import_module(file.stem if file else source)
    except Exception as error:
        raise ImportError(f"Cannot import {source}: {_locate(error)}") from error
    if file is not None and Path(getattr(module, "__file__", None) or "").resolve() != file:
        raise ImportError(f"Cannot import {source}: another module is already called {file.stem!r}. Rename the file.")
    try:
        return functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        problems = [key for key, value in vars(module).items() if isinstance(value, Problem)]
        hint = f" Its problems are: {', '.join(problems)}." if problems else ""
        raise ValueError(f"{source} has no attribute {attribute!r}.{hint}") from None


def _locate(error: Exception) -> str:
    """An exception in one line, with the last line of the user's own code that led to it."""
    ours = (str(Path(__file__).parents[1]), str(Path(importlib.__file__).parent), "<")
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(ours)]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"
