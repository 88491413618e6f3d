"""Opens the study that a command names, and prints its trials."""

import contextlib
import json
import math
import sys
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from mfosemo_jax._external.problem_file import ProblemFile
from mfosemo_jax._external.simulator import Simulator
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._problem.resuming import resumable
from mfosemo_jax._problem.schema import label
from mfosemo_jax._space import layout_of
from mfosemo_jax._study.api import Study
from mfosemo_jax._study.changes import Answers
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial
from mfosemo_jax.cli import _wording
from mfosemo_jax.cli._arguments import answers, optimizer_options
from mfosemo_jax.cli._loading import load

if TYPE_CHECKING:
    from mfosemo_jax._results.result import Result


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


def measured_result(study: Study) -> "Result":
    """The study's result, once it has a value."""
    if not any(map(values.has_values, study.trials)):
        raise ValueError(f"There is no front yet: nothing has been measured.\n{study!r}")
    return study.result()


def inputs_by_name(problem: Problem, x: Any) -> dict[str, Any]:
    """A design of any space as a dict."""
    layout = layout_of(problem.space)
    return {
        name: axis.value(number) for (name, axis), number in zip(layout.axes.items(), layout.flatten(x), strict=True)
    }


def print_trial(problem: Problem, trial: Trial, **more: Any) -> None:
    """One line of strict JSON, in which a value that is not finite is null."""
    names = [output.name for output in problem.outputs]
    each = zip(problem.outputs, levels.check_fidelity(problem, trial.fidelity), strict=True)
    record: dict[str, Any] = {
        "id": trial.id,
        "status": trial.status,
        "x": inputs_by_name(problem, trial.x),
        "fidelity": {output.name: levels.written(output, number, problem.decoupled) for output, number in each},
        "cost": trial.cost,
    }
    if any(resumable(problem)):
        record["earlier"] = trial.earlier
    if trial.status != "pending":
        y = [value if math.isfinite(value) else None for value in trial.y.tolist()]
        record |= {"y": dict(zip(names, y, strict=True)), "message": trial.message}
    print(json.dumps(record | more, default=label))
