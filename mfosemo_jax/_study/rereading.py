"""Reads trials' folders into a study: that of a job from a queue, or all of them again."""

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mfosemo_jax._external import folders, kept
from mfosemo_jax._external import recipe as recipes
from mfosemo_jax._external.simulator import Execution, Simulator
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._space import layout_of
from mfosemo_jax._study import changes
from mfosemo_jax._study.layout import encode, now
from mfosemo_jax._study.log import TrialLog
from mfosemo_jax._trials import capacity, carrying, outcomes, runs, values
from mfosemo_jax._trials.trial import Amendment, Change, Trial

REREAD = "Its output was read again."


@dataclasses.dataclass
class Report:
    """What `reread` did. `unread` holds a reason for each trial that it could not read whole."""

    corrected: list[int] = dataclasses.field(default_factory=list)
    settled: list[int] = dataclasses.field(default_factory=list)
    added: list[int] = dataclasses.field(default_factory=list)
    unchanged: list[int] = dataclasses.field(default_factory=list)
    without_folder: list[int] = dataclasses.field(default_factory=list)
    unread: dict[int, str] = dataclasses.field(default_factory=dict)


def reread(log: TrialLog, simulator: Simulator, old_results: str | None) -> Report:
    """Bring every trial into line with its folder, and add the trials that only have a folder."""
    problem, report, home = log.problem, Report(), folders.trials_folder(log.store.path or simulator.file)
    with log.transaction(write=True) as tables:
        changes.check_idle(tables.path, "its trials cannot be read again")
        trials, running, recipe = tables.trials(problem), tables.runners(), tables.setting("recipe")
        by_hand = _amended_by_hand(trials, tables.amendments(problem))
        rules = recipes.changed_rules(recipe, simulator)
        for trial in trials:
            if trial.status == "cancelled" or trial.id in running:
                continue
            if not (home / str(trial.id)).is_dir():
                report.without_folder += [trial.id] * (trial.status != "pending")
                continue
            try:
                executions = kept.executions(simulator, home / str(trial.id), home, trial.x, trial.fidelity)
            except ValueError as error:
                report.unread[trial.id] = str(error)
                continue
            if trial.status == "pending":
                if kept.has_ended(executions):
                    tables.save(problem, _told(simulator, trial, executions))
                    report.settled.append(trial.id)
                continue
            new = _corrected(problem, trial, executions, by_hand[trial.id], {name for name, _ in rules}, report)
            if encode(problem, new) != encode(problem, trial):
                tables.replace(problem, trial, new, REREAD)
                report.corrected.append(trial.id)
            elif trial.id not in report.unread:
                report.unchanged.append(trial.id)
        for trial in _only_in_folders(problem, simulator, home, trials, old_results, report):
            tables.save(problem, trial)
        capacity.check_room(0, tables.evaluations())
        if rules:
            changes.record(tables, Change(now(), len(trials), tuple(dict.fromkeys(itertools.chain(*rules.values())))))
        if report.corrected:
            tables.save_warm_start(None)
        tables.update(recipe=recipes.describe(simulator, recipe))
    return report


def _told(simulator: Simulator, trial: Trial, executions: Sequence[Execution]) -> Trial:
    y, message = simulator.outcome(executions)
    told = outcomes.told(simulator.problem, trial, np.array(y), None, message)
    # An output that is newer than the folder may be missing from it, which is no failure.
    asked = {name for each in executions for name in kept.first_outputs(each.step)}
    fine = all(math.isfinite(y[at]) for at, output in enumerate(simulator.problem.outputs) if output.name in asked)
    return dataclasses.replace(told, status="complete", message="") if fine and values.has_values(told) else told


def _amended_by_hand(trials: Sequence[Trial], amendments: Sequence[Amendment]) -> Mapping[int, set[int]]:
    """The outputs of each trial that the user has corrected, withdrawn or set aside. A log does not overrule that."""
    found: dict[int, set[int]] = defaultdict(set)
    later = {trial.id: trial.y for trial in trials}
    for amendment in reversed(amendments):
        before, after = amendment.before.y, later[amendment.before.id]
        if amendment.reason != REREAD:
            found[amendment.before.id] |= set(np.flatnonzero((before != after) & ~(np.isnan(before) & np.isnan(after))))
        later[amendment.before.id] = before
    return found


def _corrected(
    problem: Problem, trial: Trial, executions: Sequence[Execution], by_hand: set[int], ruled: set[str], report: Report
) -> Trial:
    """A told trial with what its programs' outputs say now.

    A value goes if its line is now in doubt, or if its output is among those whose rule has changed and finds nothing.
    """
    if trial.status == "failed" and not ("\nFolder: " in trial.message or trial.message.startswith("Not finite")):
        return trial  # the user said so, or it was stopped
    y, names, broke = trial.y.copy(), [output.name for output in problem.outputs], False
    for step, readings, error, _ in executions:
        if step.ending() not in ("0", None) or not step.source.exists():
            if trial.status == "complete" and np.isnan(y[list(map(names.index, step.outputs))]).any():
                report.unread[trial.id] = error
            continue
        for name in step.outputs:
            if (at := names.index(name)) in by_hand:
                continue
            if name in readings and (value := readings[name].value) is not None:
                broke |= not math.isfinite(value) and not np.array_equal(value, y[at], equal_nan=True)
                y[at] = value
            else:
                report.unread[trial.id] = error
                y[at] = np.nan if name in readings or name in ruled else y[at]
    if np.array_equal(y, trial.y, equal_nan=True):
        return trial
    if (np.isfinite(y) | levels.skipped(problem, trial.fidelity)).all():
        return dataclasses.replace(trial, y=y, status="complete", message="")
    if broke:
        return outcomes.told(problem, trial, y, noise=trial.noise)
    trial = dataclasses.replace(trial, y=y)
    return (
        trial
        if trial.status == "failed"
        else dataclasses.replace(trial, message="" if values.has_values(trial) else outcomes.WITHDRAWN)
    )


def _only_in_folders(
    problem: Problem, simulator: Simulator, home: Path, trials: Sequence[Trial], old_results: str | None, report: Report
) -> list[Trial]:
    """The trials after these. One that has no folder, or no result, keeps its id as a cancelled trial."""
    layout, found, nothing = layout_of(problem.space), {}, values.no_values(problem)
    doubts: dict[int, Any] = {}
    first, known = len(trials), dict[Any, Trial](enumerate(trials))
    for trial_id in (each for each in kept.ids(home) if each >= first):
        try:
            x, fidelity, differences = kept.asked(simulator, home / str(trial_id))
            executions = kept.executions(simulator, home / str(trial_id), home, x, fidelity)
        except ValueError as error:
            report.unread[trial_id] = str(error)
            continue
        earlier = known.get(folders.records(home / str(trial_id))[0][1].get("earlier"))
        cost, continues = runs.price(problem, fidelity, earlier), earlier.id if earlier else None
        trial = Trial(
            trial_id, x, levels.shown_fidelity(problem, fidelity), cost, "pending", nothing, earlier=continues
        )
        if differences:
            doubts[trial_id] = differences
        if differences and old_results == "set-aside":
            trial = dataclasses.replace(trial, status="cancelled", cost=0.0, message=carrying.SET_ASIDE)
        elif kept.has_ended(executions):
            trial = _told(simulator, trial, executions)
            report.added.append(trial_id)
        elif not (home / str(trial_id) / folders.SCRIPT).exists():  # otherwise it may be in a queue
            trial = dataclasses.replace(trial, status="cancelled", cost=0.0, message="It was interrupted.")
        found[trial_id] = known[trial_id] = trial
    if doubts and old_results is None:
        raise ValueError(changes.question(home, dict.fromkeys(itertools.chain(*doubts.values())), len(doubts)))
    x, top = layout.unflatten([axis.first for axis in layout.axes.values()]), problem.top_fidelity
    blank = Trial(-1, x, levels.shown_fidelity(problem, top), 0.0, "cancelled", nothing, "Its folder was not read.")
    return [found.get(at) or dataclasses.replace(blank, id=at) for at in range(first, max(found, default=-1) + 1)]
