"""Opens the study that a command names, and prints its trials."""

import contextlib
import json
import math
import sys
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._problem.schema import label
from mfosemo_jax._space import layout_of
from mfosemo_jax._study.api import Study
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial
from mfosemo_jax.cli._arguments import optimizer_options
from mfosemo_jax.cli._loading import load_problem

if TYPE_CHECKING:
    from mfosemo_jax._results.result import Result


def given_problem(arguments: Namespace) -> Problem | None:
    """The problem that `--problem` names, if any."""
    with contextlib.redirect_stdout(sys.stderr):  # what the user's module prints must not spoil our JSON or CSV
        return None if arguments.problem is None else load_problem(arguments.problem)


def open_or_create(arguments: Namespace) -> Study:
    """The study, which `--problem` creates if there is none."""
    return Study(arguments.study, given_problem(arguments), arguments.seed, **optimizer_options(arguments))


def open_existing(arguments: Namespace) -> Study:
    """The study, which must exist, with the functions of `--problem`."""
    study = Study(arguments.study)
    return study if arguments.problem is None else Study(arguments.study, given_problem(arguments))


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


def print_trial(problem: Problem, trial: Trial) -> None:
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
    if trial.status != "pending":
        y = [value if math.isfinite(value) else None for value in trial.y.tolist()]
        record |= {"y": dict(zip(names, y, strict=True)), "message": trial.message}
    print(json.dumps(record, default=label))
