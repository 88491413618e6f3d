"""What a program that the user ran has printed, on standard input or in the trial's folder."""

import math
import sys
from pathlib import Path
from typing import Any

from mfosemo_jax._external import calls, findings, folders, habits, kept, reading, recipe
from mfosemo_jax._external.simulator import Simulator
from mfosemo_jax._problem import levels
from mfosemo_jax._study.api import Study
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial


def read_piped(study: Study, fidelity: Any, *, whole: bool = True) -> Any:
    """The values on standard input, by the rules that a run follows. Unless `whole`, some outputs may be absent."""
    text = reading.decode(sys.stdin.buffer.read()) if hasattr(sys.stdin, "buffer") else sys.stdin.read()
    problem, known, trials = study.problem, study._log.recipe, folders.trials_folder(study.path)
    wanted, (printed, program) = values.wanted_names(problem, fidelity), _program(study, fidelity)
    lacking = []
    for names in (printed, values.wanted_names(problem), wanted):
        found = habits.read(text, names, recipe.rules(known), trials, program, learn=known is not None)
        given = wanted if whole else [name for name in wanted if name in found] or wanted
        lacking.append(findings.faults(given, found))
        if not lacking[-1]:
            # In a correction, null withdraws a value, and NaN marks a failure.
            withdrawn = [name for name in given if "null" in found[name].source and math.isnan(found[name].value or 0)]
            return {name: None if name in withdrawn else found[name].value for name in given}
    last = "".join(f"\n  {line[:300]}" for line in text.rstrip().splitlines()[-5:])
    raise ValueError(f"Nothing was changed, because standard input has {lacking[0]}\nIts last lines:{last}")


def write_folder(study: Study, simulator: Simulator, trial: Trial) -> tuple[Trial, Path] | None:
    """Write a pending trial's folder, as a run would, and a script that runs it.

    If it continues one whose folder is gone, a trial from the start takes its place, or none if that costs too much.
    """
    try:
        folder = folders.empty_folder(folders.trials_folder(study.path) / str(trial.id))
        steps = simulator.prepare(trial.x, trial.fidelity, folder, trial.id, trial.earlier)
        folders.write_script(folder, steps, simulator.file.parent)
    except BaseException as error:
        if isinstance(error, FileNotFoundError) and trial.earlier is not None:
            fresh = study._log.start_afresh(trial, None, study.budget or math.inf)
            return write_folder(study, simulator, fresh) if fresh else None
        study.cancel(trial.id)  # nobody has heard of it
        raise
    return trial, folder


def read_folder(study: Study, simulator: Simulator, trial: Trial, name: str) -> tuple[list[float], str, Any]:
    """The values in a trial's folder, why any lack, and those passed on the way. An unfinished job is an error."""
    trials = folders.trials_folder(study.path)
    folder = Path(name).expanduser() if name else trials / str(trial.id)
    executions = kept.executions(simulator, folder, trials, trial.x, trial.fidelity)
    for step, _, error, transient in executions:
        stays = f"Trial {trial.id} stays {trial.status}"
        if transient:
            raise RuntimeError(f"{stays} and is not charged. Run it again. {error}")
        if step.ending() == "" or (step.ending() is None and not step.source.exists()):
            raise ValueError(
                f"{stays}: its job has not ended, since {step.folder} holds no exit code or no results. If it never "
                "will, tell --failed or --cancel."
            )
    return *simulator.outcome(executions), simulator.passed([each.step for each in executions]) or None


def _program(study: Study, fidelity: Any) -> tuple[list[str], str]:
    """The outputs that the program of a trial's first output prints, and the name of that program."""
    problem, made_by = study.problem, (study._log.recipe or {"levels": {}})["levels"]
    each = zip(
        problem.outputs, levels.check_fidelity(problem, fidelity), levels.skipped(problem, fidelity), strict=True
    )
    output, number = next((output, number) for output, number, skip in each if not skip)
    if output.name not in made_by:
        return values.wanted_names(problem), ""
    first = made_by[output.name][0 if output.fidelity_range else number]
    return [each.name for each in problem.outputs if first in made_by.get(each.name, ())], calls.digest(first)
