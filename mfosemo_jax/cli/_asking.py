"""The commands of a campaign that the user evaluates: `ask`, `tell`, `pending` and `amend`."""

import contextlib
import dataclasses
import io
import json
import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mfosemo_jax import _checks
from mfosemo_jax._external import calls, folders, reading, recipe
from mfosemo_jax._external.simulator import Simulator
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._problem.resuming import resumable
from mfosemo_jax._space.text import label
from mfosemo_jax._study import folders as kept
from mfosemo_jax._study.api import Study
from mfosemo_jax._tables import export
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial
from mfosemo_jax.cli import _loading, _typed, _wording


def ask(arguments: Namespace) -> int:
    """Print the next trials, or write their sheet or their folders."""
    count, trials = _checks.integer("--count", arguments.count, 1), list[Trial]()
    _loading.check_new_file(arguments.sheet)
    given = _loading.given_problem(arguments)
    simulator = _loading.simulator_of(given, "--folders") if arguments.folders else None
    study = _loading.open_or_create(arguments, given)
    while len(trials) < count:
        with contextlib.redirect_stdout(sys.stderr):
            trial = study.ask(arguments.budget, fixed=_typed.inputs(study.problem, arguments.fixed))
        if trial is None:
            limit = "" if study.budget is None else f" The study has {_wording.budget(study.problem, study.budget)}."
            after = f" after these {len(trials)}" if trials else ""
            _wording.note(f"nothing more to ask{after}; {study.cost:g} spent, {len(study.pending)} pending.{limit}")
            break
        if simulator and (trial := _write_folder(study, simulator, trial)) is None:
            continue
        trials.append(trial)
        if arguments.sheet is None:
            _print_trial(study.problem, trial, folders.trials_folder(study.path) / str(trial.id) if simulator else None)
    if trials and arguments.sheet is not None:
        _write_sheet(study, trials, arguments.sheet)
    return 0 if trials else 3


def pending(arguments: Namespace) -> int:
    """Print the trials that await their results, or write their sheet."""
    study = _loading.open_existing(arguments)
    _loading.check_new_file(arguments.sheet)
    if arguments.sheet is not None:
        _write_sheet(study, study.pending, arguments.sheet)
    for trial in study.pending if arguments.sheet is None else ():
        _print_trial(study.problem, trial)
    return 0


def tell(arguments: Namespace) -> int:
    """Record a trial's values, its folder, its failure, or that it is withdrawn."""
    has_values = bool(arguments.values) + (arguments.folder is not None)
    if has_values + (arguments.failed is not None) + arguments.cancel != 1:
        raise ValueError("Give exactly one of: the values, --folder, --failed, --cancel.")
    if arguments.cancel and (arguments.cost is not None or arguments.made):
        raise ValueError("A cancelled trial is not charged, and was not made. Otherwise use --failed.")
    for flag in _loading.given(arguments, "noise", "fidelity") if not has_values else ():
        raise ValueError(f"--{flag} is that of the values, so give those too.")
    study = _loading.open_existing(arguments)
    more, trial = _details(study.problem, arguments), study._log.trial(arguments.id)
    if arguments.cancel:
        trial = study.cancel(trial.id)
    elif arguments.failed is not None:
        trial = study._tell(trial.id, values.no_values(study.problem), message=arguments.failed, **more)
    elif arguments.folder is not None:
        simulator = _loading.simulator_of(_loading.given_problem(arguments), "--folder")
        trial = _tell_folder(study, simulator, trial, arguments.folder, more)
    elif arguments.values == ["-"]:
        trial = study.tell(trial.id, _read_piped(study, more["fidelity"] or trial.fidelity), **more)
    else:
        trial = study.tell(trial.id, _typed.values(arguments.values), **more)
    _print_trial(study.problem, trial)
    return 0


def amend(arguments: Namespace) -> int:
    """Correct or withdraw what a trial was told."""
    if arguments.withdraw and arguments.values:
        raise ValueError("Give the values or --withdraw, not both.")
    if not (arguments.values or arguments.withdraw or _loading.given(arguments, "made", "fidelity", "noise", "cost")):
        raise ValueError("Give something to correct: the values, --withdraw, --made, --fidelity, --cost or --noise.")
    study = _loading.open_existing(arguments)
    more = _details(study.problem, arguments)
    if arguments.values == ["-"]:
        y = _read_piped(study, more["fidelity"] or study._log.trial(arguments.id).fidelity, whole=False)
    else:
        y = _typed.values(arguments.values) if arguments.values or arguments.withdraw else ...
    _print_trial(study.problem, study.amend(arguments.id, y, reason=arguments.reason, **more))
    return 0


def _details(problem: Problem, arguments: Namespace) -> dict[str, Any]:
    """What `tell` and `amend` both take beside the values."""
    return {
        "x": _typed.inputs(problem, arguments.made) or None,
        "fidelity": _typed.fidelity(problem, arguments.fidelity),
        "cost": arguments.cost,
        "noise": _typed.values(arguments.noise),
    }


def _print_trial(problem: Problem, trial: Trial, folder: Path | None = None) -> None:
    """One line of strict JSON, in which a value that is not finite is null."""
    names = [output.name for output in problem.outputs]
    each = zip(problem.outputs, levels.check_fidelity(problem, trial.fidelity), trial.fidelity, strict=True)
    fidelity = [shown if own.fidelity_grid else levels.written(own, at, problem.decoupled) for own, at, shown in each]
    record: dict[str, Any] = {"id": trial.id, "status": trial.status, "x": values.by_name(problem, trial.x)}
    record |= {"fidelity": dict(zip(names, fidelity, strict=True)), "cost": trial.cost}
    if any(resumable(problem)):
        record["earlier"] = trial.earlier
    if trial.status != "pending":
        y = [value if math.isfinite(value) else None for value in trial.y.tolist()]
        record |= {"y": dict(zip(names, y, strict=True)), "message": trial.message}
    print(json.dumps(record | ({"folder": str(folder)} if folder else {}), default=label), flush=True)


def _write_sheet(study: Study, trials: Sequence[Trial], name: str) -> None:
    file, sheet = _wording.path(study.path), _wording.path(name)
    try:
        export.write_table(export.trial_columns(study.problem, trials), name)
    except Exception as error:
        error.add_note(f"The trials are pending. `mfosemo pending {file} --sheet FILE` writes them again.")
        raise
    count = f"{len(trials)} trial{'s' * (len(trials) != 1)}"
    print(f"Wrote {count} to {sheet}. Fill in the outputs, then run: mfosemo import {file} {sheet}")


def _write_folder(study: Study, simulator: Simulator, trial: Trial) -> Trial | None:
    """Write a pending trial's folder, as a run with workers would, and a script that runs it.

    If it continues one whose folder is gone, a trial from the start takes its place, or none if that costs too much.
    """
    try:
        with study._log.transaction(write=True) as tables:
            simulator = dataclasses.replace(simulator, owner=tables.mark(), apart=True)
        folder = folders.empty_folder(folders.trials_folder(study.path) / str(trial.id))
        steps = simulator.prepare(trial.x, trial.fidelity, folder, trial.id, study._log.earlier(trial))
        folders.write_script(folder, steps)
    except LookupError:
        fresh = study._log.start_afresh(trial, None, study.budget or math.inf)
        return fresh and _write_folder(study, simulator, fresh)
    except BaseException:
        study.cancel(trial.id)  # nobody has heard of it
        raise
    return trial


def _tell_folder(study: Study, simulator: Simulator, trial: Trial, name: str, more: dict[str, Any]) -> Trial:
    home = folders.trials_folder(study.path)
    with study._log.transaction(write=True) as tables:
        simulator = dataclasses.replace(simulator, owner=tables.mark())
        found = kept.executions(simulator, Path(name).expanduser() if name else home / str(trial.id), home, trial)
        for step, *_ in found:
            if step.ending() == "" or (step.ending() is None and not step.source.exists()):
                raise ValueError(
                    f"Trial {trial.id} stays {trial.status}: its job has not ended, since {step.folder} holds no exit "
                    "code or no results. If it never will, tell --failed or --cancel."
                )
        return kept.take(study._log, tables, simulator, trial, found, **more)


def _read_piped(study: Study, fidelity: Any, *, whole: bool = True) -> Any:
    """The values on standard input, by the rules that a run follows. Unless `whole`, some outputs may be absent."""
    log = io.BytesIO(sys.stdin.buffer.read() if hasattr(sys.stdin, "buffer") else sys.stdin.read().encode())
    problem, known, trials = study.problem, study._log.recipe, folders.trials_folder(study.path)
    wanted, (printed, program), lacking = values.wanted_names(problem, fidelity), _program(study, fidelity), []
    for names in (printed, values.wanted_names(problem), wanted):
        found = reading.read_values(log, names, recipe.rules(known))
        found = reading.as_before(found, trials, program) if known else found
        given = wanted if whole else [name for name in wanted if name in found] or wanted
        lacking.append(reading.faults(given, found))
        if not lacking[-1]:
            # In a correction, null withdraws a value, and NaN marks a failure.
            withdrawn = [name for name in given if "null" in found[name].source and math.isnan(found[name].value or 0)]
            return {name: None if name in withdrawn else found[name].value for name in given}
    last = "".join(f"\n  {line}" for line in folders.last_lines(log))
    raise ValueError(f"Nothing was changed, because standard input has {lacking[0]}\nIts last lines:{last}")


def _program(study: Study, fidelity: Any) -> tuple[list[str], str]:
    """The outputs that the program of a trial's first output prints, and the name of that program."""
    problem, made_by = study.problem, (study._log.recipe or {"levels": {}})["levels"]
    at = list(levels.skipped(problem, fidelity)).index(False)
    if (output := problem.outputs[at]).name not in made_by:
        return values.wanted_names(problem), ""
    first = made_by[output.name][0 if output.fidelity_range else levels.check_fidelity(problem, fidelity)[at]]
    return [each.name for each in problem.outputs if first in made_by.get(each.name, ())], calls.digest(first)
