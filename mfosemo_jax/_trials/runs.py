"""Trials that continue each other, and those that hold the values which one passed on its way."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfosemo_jax._problem import Problem, levels, resuming
from mfosemo_jax._problem.levels import outdone
from mfosemo_jax._status import Reason
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial

GONE = "The checkpoint of the trial that it was to continue is gone."


def price(problem: Problem, fidelity: Any, earlier: Trial | None) -> float:
    """The declared cost of a trial at this fidelity. One below that of the trial that it continues is an error."""
    return resuming.price(problem, fidelity, None if earlier is None else earlier.fidelity)


def earlier_of(trial: Trial, trials: Sequence[Trial]) -> Trial | None:
    """The one among all of a study's trials that a trial continues."""
    return None if trial.earlier is None else trials[trial.earlier]


def open_ids(trials: Sequence[Trial]) -> set[int]:
    """The trials that were run for the study, and whose checkpoint is neither taken by another trial nor gone."""
    taken = {trial.earlier for trial in trials if trial.status != "cancelled" or trial.message == GONE}
    return {trial.id for trial in trials if trial.reason not in (Reason.NONE, Reason.PASSED)} - taken


def passed_trials(problem: Problem, trial: Trial, earlier: Trial | None, passed: Mapping[Any, Any]) -> list[Trial]:
    """A free trial, as yet without an id, for each level that a trial has passed and reports values near.

    Levels that are `outdone` are left out, as in the compiled step.
    """
    if not isinstance(passed, Mapping):
        raise TypeError(f"passed must be a dict of values by fidelity, not {passed!r:.80}.")
    names, end = [output.name for output in problem.outputs], levels.fidelity_indices(problem, trial.fidelity)
    start = 0 * end - 1 if earlier is None else levels.fidelity_indices(problem, earlier.fidelity)
    rows: dict[int, tuple[list[Any], Any]] = {}
    for (at, level), (key, number) in resuming.worth_keeping(problem, passed).items():
        given = dict.fromkeys(names) | dict(passed[key]) if isinstance(passed[key], Mapping) else passed[key]
        value = values.check_values(problem, given)[at]
        if start[at] < level < end[at] and not outdone(np.array([problem.outputs[at].costs]))[0, level]:
            own = list(levels.check_fidelity(problem, trial.fidelity))
            fidelity, y = rows.setdefault(level, (own, values.no_values(problem)))
            fidelity[at], y[at] = number, value if np.isfinite(value) else np.nan
    note = f"Trial {trial.id} passed these values on its way."
    free = Trial(-1, trial.x, trial.fidelity, 0.0, "complete", trial.y, note, reason=Reason.PASSED)
    found = (dataclasses.replace(free, fidelity=levels.shown_fidelity(problem, at), y=y) for at, y in rows.values())
    return sorted(filter(values.has_values, found), key=lambda each: levels.check_fidelity(problem, each.fidelity))
