"""What a trial becomes when it is told, observed, amended or continued."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._problem import Problem, levels, resuming
from mfosemo_jax._problem.levels import outdone
from mfosemo_jax._status import Reason
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial

WITHDRAWN = "Its values were withdrawn."
AS_MADE = "It was made otherwise than planned."
GONE = "The checkpoint of the trial that it was to continue is gone."


def check_noise(problem: Problem, noise: Any, fidelity: Any = None) -> NDArray[np.float64] | None:
    """One standard error per output, with NaN where none is stated, or `None` if none is. Names may be left out."""
    if noise is None:
        return None
    try:
        errors = values.check_values(problem, _completed(problem, noise, values.no_values(problem)), fidelity)
    except (TypeError, ValueError) as error:
        raise type(error)(f"noise: {str(error).removeprefix('y ')}") from None
    for output, number in zip(problem.outputs, errors.tolist(), strict=True):
        if number < 0 or number == np.inf:
            raise ValueError(f"The standard error of {output.name!r} must be finite and not negative, not {number}.")
    return None if np.isnan(errors).all() else errors


def told(
    problem: Problem,
    trial: Trial,
    y: NDArray[np.float64],
    cost: float | None = None,
    message: str = "",
    noise: NDArray[np.float64] | None = None,
) -> Trial:
    """A trial with its outcome. It has failed if any value is not finite."""
    cause = values.not_finite_message(problem, y, trial.fidelity)
    return dataclasses.replace(
        trial,
        status="failed" if cause else "complete",
        y=y,
        cost=trial.cost if cost is None else cost,
        message=values.check_message(message) or cause,
        noise=noise,
    )


def cancelled(trial: Trial, message: str) -> Trial:
    """A trial that counts neither as a result nor against the budget."""
    return dataclasses.replace(trial, status="cancelled", cost=0.0, y=trial.y * np.nan, noise=None, message=message)


def observed(problem: Problem, trial: Trial) -> Trial:
    """Old data has failed if it holds an infinity or no value at all. Otherwise NaN was just not measured."""
    if (values.has_values(trial) or trial.message == WITHDRAWN) and not np.isinf(trial.y).any():
        return trial
    message = trial.message or values.not_finite_message(problem, trial.y, trial.fidelity)
    return dataclasses.replace(trial, status="failed", message=message)


def at_fidelity(problem: Problem, trial: Trial, fidelity: Any, earlier: Trial | None) -> Trial:
    """A trial, which may continue an `earlier` one, that really ran to another fidelity. A nominal cost follows it."""
    before, after = (nominal_cost(problem, vector, earlier) for vector in (trial.fidelity, fidelity))
    y = np.where(levels.skipped(problem, fidelity), np.nan, trial.y)
    return dataclasses.replace(trial, fidelity=fidelity, y=y, cost=after if trial.cost == before else trial.cost)


def as_made(problem: Problem, trial: Trial, x: Any) -> Any:
    """A trial's design with what the user says of how it was made: a whole design, some inputs by name, or nothing."""
    if isinstance(x, Mapping):
        return values.with_inputs(problem, trial.x, values.check_inputs(problem, "x", x))
    return trial.x if x is None else values.check_design(problem, x)


def amended(
    problem: Problem, trial: Trial, earlier: Trial | None, y: Any, x: Any, fidelity: Any, cost: Any, noise: Any
) -> Trial:
    """A told trial with corrections, as `Study.amend` describes them. `fidelity` and `cost` have been checked."""
    trial = dataclasses.replace(trial, x=as_made(problem, trial, x))
    if fidelity is not None:
        trial = at_fidelity(problem, trial, fidelity, earlier)
    if cost is not None:
        trial = dataclasses.replace(trial, cost=cost)
    if noise is not None:
        old = values.no_values(problem) if trial.noise is None else trial.noise
        trial = dataclasses.replace(trial, noise=check_noise(problem, _completed(problem, noise, old)))
    if y is ...:
        return trial
    given = [None] * len(trial.y) if y is None else _completed(problem, y, trial.y)
    new, skipped = values.check_values(problem, given, trial.fidelity), levels.skipped(problem, trial.fidelity)
    if isinstance(given, list | tuple) and len(given) < len(new):
        given = _completed(problem, dict(zip(values.wanted_names(problem, trial.fidelity), given, strict=True)), new)
    if isinstance(given, Mapping):
        given = [given[output.name] for output in problem.outputs]
    withdrawn = np.array([value is None for value in given] if isinstance(given, list | tuple) else False)
    broke = np.isinf(new) | (np.isnan(new) & ~withdrawn & ~np.isnan(trial.y))
    errors = None if trial.noise is None else check_noise(problem, np.where(withdrawn, np.nan, trial.noise))
    trial = dataclasses.replace(trial, y=new, noise=errors)
    if broke.any():
        return dataclasses.replace(
            trial, status="failed", message=values.not_finite_message(problem, new, trial.fidelity)
        )
    if trial.status == "failed" and not (np.isfinite(new) | skipped).all():
        return trial
    return dataclasses.replace(trial, status="complete", message="" if values.has_values(trial) else WITHDRAWN)


def _completed(problem: Problem, given: Any, defaults: NDArray[np.float64]) -> Any:
    """Fill in the outputs that a mapping leaves out."""
    if not isinstance(given, Mapping):
        return given
    return {**dict(zip((output.name for output in problem.outputs), defaults.tolist(), strict=True)), **given}


def nominal_cost(problem: Problem, fidelity: Any, earlier: Trial | None) -> float:
    """The declared cost of a trial at this fidelity. One below that of the trial that it continues is an error."""
    return resuming.remaining_cost(problem, fidelity, None if earlier is None else earlier.fidelity)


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
