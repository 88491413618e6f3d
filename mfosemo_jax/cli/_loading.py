"""Finds the problem, the study or the function that a command names."""

import contextlib
import difflib
import functools
import importlib
import sys
import traceback
from argparse import Namespace
from pathlib import Path
from typing import Any

import mfosemo_jax as mf
from mfosemo_jax._external import problem_file
from mfosemo_jax._external.problem_file import ProblemFile
from mfosemo_jax._external.simulator import Simulator
from mfosemo_jax._problem import Problem
from mfosemo_jax._results.result import Result
from mfosemo_jax._study.api import Study
from mfosemo_jax._study.changes import Answers
from mfosemo_jax._trials import values
from mfosemo_jax.cli import _wording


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


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of the named arguments that the user gave."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}


def answers(arguments: Namespace) -> dict[str, Any]:
    """The keyword arguments of `Study` that settle a change, as far as flags gave them."""
    return given(arguments, "change_space", "old_results")


def optimizer_options(arguments: Namespace) -> dict[str, Any]:
    """The optimiser's keyword arguments, as far as flags gave them."""
    options = given(arguments, "acquisition", "paper", "confirm", "aim", "method")
    for name in ("acquisition", "method"):
        if ":" in options.get(name, ""):
            with contextlib.redirect_stdout(sys.stderr):
                options[name] = load_attribute(options[name])
        elif name == "method" and name in options:
            options[name] = mf.Method.baseline(options[name])
    return options


def given_problem(arguments: Namespace) -> ProblemFile | None:
    """The problem of `--problem`, or of the problem file that stands for the study. Its settings are in `arguments`."""
    if arguments.problem_file is None and getattr(arguments, "problem", None) is None:
        for flag in answers(arguments):
            _wording.note(f"warning: --{flag.replace('_', '-')} has no effect, since no problem was given.")
        return None
    with contextlib.redirect_stdout(sys.stderr):  # what the user's module prints must not spoil our JSON or CSV
        return load(arguments)._replace(settings={})


def open_or_create(arguments: Namespace, given: ProblemFile | None, **how: Any) -> Study:
    """The study, which a given problem creates if there is none. `how` holds further fields of `Answers`."""
    settled = Answers(**answers(arguments), **how, hints=arguments.hints)
    return Study._at(arguments.study, given, arguments.seed, optimizer_options(arguments), settled)


def open_existing(arguments: Namespace) -> Study:
    """The study, which must exist, brought up to date with any problem that the command was given."""
    given, study = given_problem(arguments), Study(arguments.study)
    return study if given is None else Study._at(study.path, given, None, {}, Answers(**answers(arguments)))


def simulator_of(given: ProblemFile | None, purpose: str) -> Simulator:
    """The programs of a problem file, which a study alone does not hold."""
    if given is None or given.simulator is None:
        raise ValueError(f"{purpose} needs the problem file. Name NAME.toml in place of the study.")
    return given.simulator


def measured_result(study: Study) -> Result:
    """The study's result, once it has a value."""
    if not any(map(values.has_values, study.trials)):
        raise ValueError(f"There is no front yet: nothing has been measured.\n{study!r}")
    return study.result()


def check_new_file(name: str | None) -> None:
    """Refuse a sheet that cannot be written, or that would replace one in which results may have been typed."""
    if name is not None and (path := Path(name).expanduser()).is_file():
        raise FileExistsError(f"{name} exists, and may hold results that were not imported. Remove it or name another.")
    if name is not None and not path.parent.is_dir():
        raise FileNotFoundError(f"There is no directory {path.parent} to hold {path.name}.")


def load(arguments: Namespace) -> problem_file.ProblemFile:
    """The problem that a command names, with the settings of its file if it has one."""
    if arguments.problem_file is None and not problem_file.is_toml(arguments.problem):
        return problem_file.resolve(load_problem(arguments.problem))
    return arguments.problem_file or problem_file.read(arguments.problem)


def load_problem(name: str) -> Problem:
    """A built-in problem, or an attribute that is a problem or a function that returns one."""
    if ":" not in name:
        problems = mf.problems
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
        found = [key for key, value in vars(module).items() if isinstance(value, Problem)]
        hint = f" Its problems are: {', '.join(found)}." if found else ""
        raise ValueError(f"{source} has no attribute {attribute!r}.{hint}") from None


def _locate(error: Exception) -> str:
    """An exception in one line, with the last line of the user's own code that led to it."""
    ours = (str(Path(__file__).parents[1]), str(Path(importlib.__file__).parent), "<")
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(ours)]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"
