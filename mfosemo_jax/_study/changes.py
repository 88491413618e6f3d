"""Brings a study up to date with a changed problem, once the user has said what only the user can know."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfosemo_jax import _checks
from mfosemo_jax._external import recipe as recipes
from mfosemo_jax._external.problem_file import ProblemFile
from mfosemo_jax._external.recipe import Recipe
from mfosemo_jax._problem import SKIP, Problem, levels, schema
from mfosemo_jax._problem.resuming import resumable
from mfosemo_jax._problem.schema import Revision
from mfosemo_jax._space.text import printable
from mfosemo_jax._study import runners
from mfosemo_jax._study.layout import Tables, now
from mfosemo_jax._study.log import TrialLog
from mfosemo_jax._study.store import Store, logger
from mfosemo_jax._trials.carrying import SET_ASIDE, converted, without
from mfosemo_jax._trials.outcomes import cancelled
from mfosemo_jax._trials.trial import Change, Trial

_NOT_CONTINUED = "The trial that it was to continue can no longer be continued."


@dataclasses.dataclass(frozen=True)
class Answers:
    """The arguments of `Study` that settle a change, or that make one.

    Attributes:
        rereading: The rules of reading are left to `reread`.
        dry_run: The study is not to be changed.
    """

    change_space: bool = False
    old_results: Any = None
    was: Mapping[str, Any] | None = None
    hints: Any = None
    rereading: bool = False
    dry_run: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.change_space, bool):
            raise TypeError(f"change_space must be True or False, not {self.change_space!r}.")
        if self.old_results is not None:
            _checks.option("old_results", self.old_results, ("keep", "set-aside"))
        if not isinstance(self.was, Mapping | None):
            raise TypeError(f"was must be a dict of values by input, such as {{'load': 10}}, not {self.was!r:.80}.")


class Plan(NamedTuple):
    """What a study is to become.

    Attributes:
        doubtful: For each trial by its id, the outputs that a program made which has changed since.
        lost: The ids of the trials with a value for which the new problem has no output or no level.
    """

    revision: Revision
    recipe: Recipe | None
    differences: list[str]
    doubtful: dict[int, list[int]]
    lost: list[int]


def plan(tables: Tables, given: ProblemFile, answers: Answers) -> Plan | None:
    """What must change in a study, or `None` if nothing. A question that `answers` leaves open is a `ValueError`."""
    stored, known, simulator = tables.setting("problem"), tables.setting("recipe"), given.simulator
    was = {**(simulator.was if simulator else {}), **(answers.was or {})}
    for name in was:
        _checks.option("input in was:", name, given.problem.space.names)
    same = stored == schema.describe(schema.with_dropped(stored, given.problem))
    if same and (simulator is None or known == recipes.describe(simulator, known)):
        return None
    old = schema.rebuild(stored)
    try:
        revised = schema.revise(stored, given.problem, was)
        moved = [converted(old, revised, trial) for trial in tables.trials(old)]
    except ValueError as error:
        raise ValueError(
            f"{tables.path} is a study of a different problem: {str(error).rstrip('.')}. Otherwise use another file; "
            "to carry the trials over, export and import them."
        ) from None
    if revised.moves_bounds and not answers.change_space:
        raise ValueError(
            f"{tables.path} is a study of a different problem: {'; '.join(revised.changes)}. "
            "To go on in the new space with every trial, give change_space=True (--change-space)."
        )
    recipe, programs, rules = known and recipes.carried_over(known, revised.old_levels), {}, {}
    if simulator is not None:
        programs = recipes.changed_programs(recipe, simulator, revised.was) if recipe else {}
        rules = recipes.changed_rules(recipe, simulator) if recipe and not answers.rereading else {}
        kept = recipe["rules"] if recipe and answers.rereading else {}
        recipe = recipes.describe(simulator, recipe)
        recipe["rules"] |= kept
    running = tables.runners()  # the next run evaluates these afresh
    counted = [trial for trial, _ in moved if trial.status != "cancelled" and trial.id not in running]
    lost = [trial.id for trial, has_lost in moved if has_lost and trial.id not in running]
    doubtful = {trial.id: found for trial in counted if (found := _made_by(revised.problem, trial, programs, rules))}
    for trial in counted:  # what went on from a doubtful checkpoint is doubtful too
        if trial.earlier in doubtful and programs:
            doubtful[trial.id] = sorted({*doubtful.get(trial.id, ()), *doubtful[trial.earlier]})
    notes = list(dict.fromkeys(map(printable, itertools.chain(*programs.values(), *rules.values()))))
    result = Plan(revised, recipe, [*revised.changes, *notes], doubtful, lost)
    if answers.dry_run and result.differences:
        raise ValueError(
            f"The problem differs from that of {tables.path}: {'; '.join(result.differences)}. A dry run changes "
            "nothing, so let another command take that over first, such as `mfosemo pending`."
        )
    if answers.old_results is None and doubtful:
        advice = " To read their kept outputs in the new way, run `mfosemo reread`." * bool(rules)
        raise ValueError(question(tables.path, notes, len(doubtful)) + advice)
    if answers.old_results is None and lost:
        raise ValueError(
            f"{tables.path} is a study of a different problem: {'; '.join(revised.changes)}. That leaves no place for "
            f"values of {count(len(lost))}. To go on with the rest, and keep those in a copy of the study, "
            'give old_results="keep" (--old-results keep).'
        )
    return result


def question(path: Path | None, differences: Iterable[str], trials: int) -> str:
    """Ask whether results still hold."""
    return (
        f"What made the results of {count(trials)} in {path} has changed:\n"
        + "".join(f"  {difference}\n" for difference in differences)
        + 'If those results still hold, give --old-results keep (old_results="keep" in Python). If not, give '
        "--old-results set-aside: they stay on record as a hint, but count neither as results nor against the budget."
    )


def count(trials: int) -> str:
    """A number of trials in words."""
    return f"{trials} trial{'s' * (trials != 1)}"


def carry_out(log: TrialLog, given: ProblemFile, answers: Answers, expected: Plan) -> TrialLog:
    """Change the study in one transaction, and return its log with the given problem."""
    store, change = log.store, None
    try:
        with store.transaction(write=True) as tables:
            if todo := plan(tables, given, answers):  # another process may have done it, or added trials
                change = _apply(store, tables, todo, answers) if todo.differences else None
                tables.update(problem=schema.describe(todo.revision.problem), recipe=todo.recipe)
            problem = schema.with_dropped(tables.setting("problem"), given.problem)
            log = TrialLog(store, problem, tables.problem_stamp(), tables.setting("recipe"))
    except OSError:
        if expected.differences:
            raise
        return TrialLog(store, expected.revision.problem, log.stamp, expected.recipe)  # reading needs no write access
    if change is not None:
        aside = f" Old results were set aside, and {change.copy} is the study as it was." if change.copy else ""
        if given.simulator and change.trials and len(expected.revision.old_levels) < len(log.problem.outputs):
            aside += " `mfosemo reread` fills in a new output from the kept logs."
        logger.warning("Changed the problem of %r: %s.%s", str(store.path), "; ".join(change.differences), aside)
    return log


def record(tables: Tables, change: Change) -> None:
    """Add to a study's record of changes."""
    tables.update(changes=[*(tables.setting("changes") or ()), dataclasses.asdict(change)])


def recorded_changes(log: TrialLog) -> tuple[Change, ...]:
    """Every change, the oldest first."""
    with log.transaction() as tables:
        stored = tables.setting("changes") or ()
    return tuple(Change(**{**fields, "differences": tuple(fields["differences"])}) for fields in stored)


def check_idle(path: Path | None, why: str) -> None:
    """Refuse to change what a live run relies on. Call it in a write transaction."""
    if path is not None and runners.live_runners(path):
        raise ValueError(f"A run is using {path}, so {why}. Stop the run first.")


def _apply(store: Store, tables: Tables, todo: Plan, answers: Answers) -> Change:
    old, new = schema.rebuild(tables.setting("problem")), todo.revision.problem
    check_idle(store.path, f"it cannot take over this change: {'; '.join(todo.differences)}")
    aside = todo.doubtful if answers.old_results == "set-aside" else {}
    trials, interrupted = tables.trials(old), tables.runners()
    resumes = any(resumable(new))
    amendments = [(each, *converted(old, todo.revision, each.before)) for each in tables.amendments(old)]
    loses = aside or todo.lost or any(lost for _, _, lost in amendments)
    copy = copy_of(store) if loses else None
    for number, (amendment, before, _) in enumerate(amendments):
        tables.save_amendment(new, dataclasses.replace(amendment, before=before), number)
    for stored in trials:
        trial, _ = converted(old, todo.revision, stored)
        if trial.id in aside:
            tables.replace(new, trial, without(new, trial, aside[trial.id]), SET_ASIDE)
        elif trial.id in interrupted and todo.revision.moves_bounds:  # the new space may exclude it
            tables.save(new, cancelled(trial, "The space was changed."))
        elif trial.status == "pending" and trial.earlier is not None and (trial.earlier in aside or not resumes):
            tables.save(new, cancelled(trial, _NOT_CONTINUED))
        elif trial.status == "pending" and stored.cost == old.cost(stored.fidelity):
            tables.save(new, dataclasses.replace(trial, cost=new.cost(trial.fidelity)), interrupted.get(trial.id))
        else:
            tables.save(new, trial, interrupted.get(trial.id) if trial.status == "pending" else None)
    if aside or todo.revision.changes:
        tables.save_warm_start(None)  # it was fitted to other trials, or for another problem
    answer = answers.old_results if todo.doubtful or todo.lost else None
    record(tables, change := Change(now(), len(trials), tuple(todo.differences), answer, copy))
    return change


def copy_of(store: Store) -> str | None:
    """Copy a study's file as it was before this transaction, and return the copy's name."""
    if (path := store.path) is None:
        return None
    names = (path.with_name(f"{path.stem}-before-{number}{path.suffix}") for number in itertools.count(1))
    copy = next(name for name in names if not name.exists())
    store.copy_to(str(copy))
    return copy.name


def _made_by(problem: Problem, trial: Trial, programs: recipes.Changes, rules: recipes.Changes) -> list[int]:
    """The outputs of a trial that changed programs ran for, or that were read by a changed rule."""
    changed = programs.keys() | (rules.keys() if trial.status != "pending" else set())
    each = zip(problem.outputs, levels.check_fidelity(problem, trial.fidelity), trial.y.tolist(), strict=True)
    return [
        at
        for at, (output, number, value) in enumerate(each)
        if (output.name, 0 if output.fidelity_range else number) in changed
        and not (problem.decoupled and number == SKIP)
        and not (trial.status == "complete" and np.isnan(value))
    ]
