"""Takes trials' folders into a study after the event, when the problem may no longer be the one that wrote them."""

import contextlib
import dataclasses
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfosemo_jax import _units
from mfosemo_jax._external import folders, placeholders
from mfosemo_jax._external import recipe as recipes
from mfosemo_jax._external.calls import Call
from mfosemo_jax._external.folders import Record, Step
from mfosemo_jax._external.simulator import Execution, Simulator
from mfosemo_jax._problem import SKIP, Problem, levels
from mfosemo_jax._space import layout_of
from mfosemo_jax._study import changes
from mfosemo_jax._study.layout import Tables, encode, now
from mfosemo_jax._study.log import TrialLog
from mfosemo_jax._trials import carrying, outcomes, values
from mfosemo_jax._trials.trial import Amendment, Change, Trial

REREAD = "Its output was read again."


class Report(NamedTuple):
    """What `reread` did: the ids of the trials by what became of them, and why some could not be read whole."""

    done: dict[str, list[int]]
    unread: dict[int, str]


def ids(home: Path) -> list[int]:
    """The ids of the trials that have a folder."""
    names = (path.name for path in home.iterdir() if path.is_dir()) if home.is_dir() else ()
    return sorted(int(name) for name in names if re.fullmatch("0|[1-9][0-9]{0,5}", name))


def executions(simulator: Simulator, folder: Path, home: Path, trial: Trial) -> list[Execution]:
    """What each program in a trial's folder gave. A folder that is not this trial's is a `ValueError`."""
    records, needed, found = folders.records(folder), simulator.needed(trial.fidelity), []
    for place, record in records:
        fitting = [each for each in needed if _ran(simulator, place, record, *each, len(records) == len(needed) == 1)]
        for call, outputs in sorted(fitting, key=lambda each: bool(_changes(simulator, record, each[0])))[:1]:
            simulator.check_record(place, record, trial, outputs[0])
            found.append(simulator.collect(Step(call, outputs, record["command"], place), home))
    if not found:
        raise ValueError(f"{folder} is of none of the problem's programs.")
    return found


def take(
    log: TrialLog, tables: Tables, simulator: Simulator, trial: Trial, found: Sequence[Execution], **more: Any
) -> Trial:
    """Settle a trial by what its programs left, as a run would. `more` holds other arguments of `TrialLog.settle`."""
    outcome = simulator.outcome(found, trial.earlier is not None)
    if outcome.retry:
        raise RuntimeError(f"Trial {trial.id} stays {trial.status} and is not charged. Run it again. {outcome.error}")
    if outcome.gone and trial.status == "pending":
        tables.save(log.problem, gone := outcomes.cancelled(trial, outcomes.GONE))
        return gone
    told = log.settle(tables, trial.id, np.array(outcome.value), message=outcome.error, passed=outcome.passed, **more)
    # An output that is newer than the folder may be missing from it, which is no failure.
    asked = {name for step, *_ in found for name in folders.records(step.folder)[0][1].get("outputs", step.outputs)}
    lacking = {output.name for output, y in zip(log.problem.outputs, told.y, strict=True) if not math.isfinite(y)}
    if told.status == "failed" and values.has_values(told) and not asked & lacking:
        tables.save(log.problem, told := dataclasses.replace(told, status="complete", message=""))
    return told


def reread(log: TrialLog, simulator: Simulator, old_results: str | None) -> Report:
    """Bring every trial into line with its folder, and add the trials that only have a folder."""
    problem, home = log.problem, folders.trials_folder(log.store.path or simulator.file)
    report = Report(defaultdict(list), {})
    with log.transaction(write=True) as tables:
        changes.check_idle(tables.path, "its trials cannot be read again")
        known, running, recipe = tables.trials(problem), tables.runners(), tables.setting("recipe")
        simulator = dataclasses.replace(simulator, owner=tables.mark(None if known else _first_mark(home)))
        for trial in _only_in_folders(problem, simulator, home, known, old_results, report):
            tables.save(problem, trial)
        amendments, rules = tables.amendments(problem), recipes.changed_rules(recipe, simulator)
        by_hand, asked = _amended_by_hand(known, amendments), {each.before.id: each.before for each in amendments[::-1]}
        revised, read = {trial.id: trial for trial in known}, np.zeros((len(known), len(problem.outputs)), bool)
        for trial in tables.trials(problem):
            if trial.status == "cancelled" or trial.id in running:
                continue
            if not (folder := home / str(trial.id)).is_dir():
                report.done["without a folder"] += [trial.id] * (trial.status != "pending")
                continue
            try:
                found = executions(simulator, folder, home, asked.get(trial.id, trial))
            except ValueError as error:
                report.unread[trial.id] = str(error)
                continue
            if trial.status != "pending":
                revised[trial.id] = _corrected(problem, trial, found, by_hand[trial.id], rules, read[trial.id], report)
            elif all(each.step.ending() and not each.transient for each in found):
                take(log, tables, simulator, trial, found)
                report.done["settled" if trial.id < len(known) else "added"].append(trial.id)
        copy = _follow_units(log, recipe, simulator, known, revised, read, old_results)
        for trial in known:
            if encode(problem, revised[trial.id]) != encode(problem, trial):
                tables.replace(problem, trial, revised[trial.id], REREAD)
                tables.save_warm_start(None)
                report.done["given new values"].append(trial.id)
            elif read[trial.id].any() and trial.id not in report.unread:
                report.done["unchanged"].append(trial.id)
        values.check_room(0, tables.evaluations())
        if notes := tuple(dict.fromkeys(itertools.chain(*rules.values()))):
            changes.record(tables, Change(now(), len(known), notes, copy=copy))
        tables.update(recipe=recipes.describe(simulator, recipe))
    return report


def _follow_units(
    log: TrialLog,
    recipe: recipes.Recipe,
    simulator: Simulator,
    known: Sequence[Trial],
    revised: dict[int, Trial],
    read: Any,
    old_results: str | None,
) -> str | None:
    """Where a unit has changed, do to the values that were not `read` again what became of those that were.

    That is a conversion by a prefix, or nothing. Otherwise the user is asked. Returns the name of any copy made.
    """
    old_rules, copy = recipes.rules(recipe), None
    for at, output in enumerate(log.problem.outputs):
        new = simulator.rules[output.name].unit
        if output.name not in old_rules or (old := old_rules[output.name].unit) == new:
            continue
        pairs = np.array([(each.y[at], revised[each.id].y[at]) for each in known if read[each.id, at]]).reshape(-1, 2)
        before, after = pairs[np.isfinite(pairs).all(axis=1)].T
        powers = (0, _units.shift(old or "", new or "") or 0) if before.any() else ()
        power = next((each for each in powers if np.allclose(after, before * 10.0**each, 1e-9, 0)), None)
        others = [each.id for each in known if not read[each.id, at] and math.isfinite(each.y[at])]
        if power is None and others and old_results is None:
            note = f"the unit of {output.name} was {old!r} and is now {new!r}, and no log gives their values"
            raise ValueError(changes.question(log.store.path, [note], len(others)))
        if power is None and others and old_results == "set-aside":
            revised |= {each: carrying.without(log.problem, revised[each], [at]) for each in others}
            copy = copy or changes.copy_of(log.store)
        for trial in list(revised.values()) if power else ():
            revised[trial.id] = carrying.rescaled(trial, at, power or 0, value=trial.id in others)
    return copy


def _first_mark(home: Path) -> str | None:
    """The mark of the study that made the first of these folders, which one that is rebuilt from them takes over."""
    with contextlib.suppress(ValueError, IndexError):
        return folders.records(home / str(ids(home)[0]))[0][1].get("study")
    return None


def _amended_by_hand(trials: Sequence[Trial], amendments: Sequence[Amendment]) -> Mapping[int, set[int]]:
    """The outputs of each trial that the user has corrected, withdrawn or set aside. A log does not overrule that."""
    found: dict[int, set[int]] = defaultdict(set)
    later = {trial.id: trial.y for trial in trials}
    for amendment in reversed(amendments):
        before, after = amendment.before.y, later[amendment.before.id]
        if amendment.reason not in (REREAD, outcomes.AS_MADE):
            found[amendment.before.id] |= set(np.flatnonzero((before != after) & ~(np.isnan(before) & np.isnan(after))))
        later[amendment.before.id] = before
    return found


def _corrected(
    problem: Problem, trial: Trial, found: Sequence[Execution], by_hand: set[int], ruled: Any, read: Any, report: Report
) -> Trial:
    """A told trial with what its programs' outputs say now. Those that they settle are marked as `read`.

    A value goes if its line is now in doubt, or if its output is among those whose rule has changed and finds nothing.
    """
    if trial.status == "failed" and not ("\nFolder: " in trial.message or trial.message.startswith("Not finite")):
        return trial  # the user said so, or it was stopped
    y, names, broke = trial.y.copy(), [output.name for output in problem.outputs], False
    for step, readings, error, _ in found:
        if step.ending() not in ("0", None) or not step.source.exists():
            if trial.status == "complete" and np.isnan(y[list(map(names.index, step.outputs))]).any():
                report.unread[trial.id] = error
            continue
        for name in step.outputs:
            if (at := names.index(name)) in by_hand:
                continue
            read[at] = name in readings or (name, 0) in ruled
            if name in readings and (value := readings[name].value) is not None:
                broke |= not math.isfinite(value) and not np.array_equal(value, y[at], equal_nan=True)
                y[at] = value
            else:
                report.unread[trial.id] = error
                y[at] = np.nan if read[at] else y[at]
    if np.array_equal(y, trial.y, equal_nan=True):
        return trial
    if broke or (np.isfinite(y) | levels.skipped(problem, trial.fidelity)).all():
        return outcomes.told(problem, trial, y, noise=trial.noise)
    withdrawn = trial.status != "failed" and not np.isfinite(y).any()
    return dataclasses.replace(trial, y=y, message=outcomes.WITHDRAWN if withdrawn else trial.message)


def _only_in_folders(
    problem: Problem, simulator: Simulator, home: Path, trials: Sequence[Trial], old_results: str | None, report: Report
) -> Iterator[Trial]:
    """The trials after these, as pending. One that has no folder, or was cut short, keeps its id and is cancelled."""
    known, doubts, layout = dict[Any, Trial](enumerate(trials)), dict[int, list[str]](), layout_of(problem.space)
    for trial_id in (each for each in ids(home) if each >= len(trials)):
        try:
            trial, differences = _asked(simulator, folder := home / str(trial_id), known)
            found = executions(simulator, folder, home, trial)
        except ValueError as error:
            report.unread[trial_id] = str(error)
            continue
        doubts |= {trial_id: differences} if differences else {}
        if differences and old_results == "set-aside":
            trial = outcomes.cancelled(trial, carrying.SET_ASIDE)
        elif not (folder / folders.SCRIPT).exists() and any(not each.step.ending() or each.transient for each in found):
            trial = outcomes.cancelled(trial, "It was interrupted.")  # with a script, it may be in a queue
        known[trial_id] = trial
    if doubts and old_results is None:
        raise ValueError(changes.question(home, dict.fromkeys(itertools.chain(*doubts.values())), len(doubts)))
    x, top = layout.unflatten([axis.first for axis in layout.axes.values()]), problem.top_fidelity
    for at in range(len(trials), max(known, default=-1) + 1):
        blank = Trial(at, x, levels.shown_fidelity(problem, top), 0.0, "pending", values.no_values(problem))
        yield known.get(at) or outcomes.cancelled(blank, "Its folder was not read.")


def _asked(simulator: Simulator, folder: Path, known: Mapping[Any, Trial]) -> tuple[Trial, list[str]]:
    """The pending trial that a folder was written for, and how the programs have changed since."""
    problem, records = simulator.problem, folders.records(folder)
    try:
        x = values.check_design(problem, {**simulator.was, **records[0][1]["x"]})
    except (ValueError, TypeError) as error:
        raise ValueError(f"{folder}: {error} A new input states its earlier value as was = VALUE.") from None
    numbers, differences = {}, []
    for (place, record), (index, output) in itertools.product(records, enumerate(problem.outputs)):
        with contextlib.suppress(ValueError):  # it has no such level
            call = simulator.call(index, number := levels.level_number(output, record["fidelity"]))
            if call and (problem.coupled or _ran(simulator, place, record, call, [output.name], len(records) == 1)):
                numbers[output.name] = number
                differences += _changes(simulator, record, call)
    if not numbers:
        raise ValueError(f"{folder} is of the fidelity {records[0][1]['fidelity']!r}, which the problem has not.")
    others = [SKIP] * len(problem.outputs) if problem.decoupled else problem.top_fidelity
    each = zip(problem.outputs, others, strict=True)
    fidelity = levels.check_fidelity(problem, [numbers.get(output.name, other) for output, other in each])
    earlier, shown = known.get(records[0][1].get("earlier")), levels.shown_fidelity(problem, fidelity)
    cost, y = outcomes.nominal_cost(problem, fidelity, earlier), values.no_values(problem)
    return Trial(int(folder.name), x, shown, cost, "pending", y, earlier=earlier.id if earlier else None), differences


def _ran(simulator: Simulator, place: Path, record: Record, call: Call, outputs: list[str], only: bool) -> bool:
    """Whether a record is of a call: by the outputs that it names, or else by its command."""
    if set(record.get("outputs", ())) & set(outputs):
        return True
    if "made_by" in record:
        return not simulator.problem.decoupled and not _changes(simulator, record, call)
    known = simulator.placeholders({**simulator.was, **record["x"]}, call, record.get("id", 0), place)
    return only or record["command"] == [placeholders.fill(word, known, partly=True) for word in call.command]


def _changes(simulator: Simulator, record: Record, call: Call) -> list[str]:
    new_inputs = {name: value for name, value in simulator.was.items() if name not in record["x"]}
    return call.changes(record.get("made_by"), new_inputs)
