"""What a trial becomes when it is told, observed or amended."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._trials import runs, values
from mfosemo_jax._trials.trial import Trial

WITHDRAWN = "Its values were withdrawn."
AS_MADE = "It was made otherwise than planned."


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
    before, after = (runs.price(problem, vector, earlier) for vector in (trial.fidelity, fidelity))
    y = np.where(levels.skipped(problem, fidelity), np.nan, trial.y)
    return dataclasses.replace(trial, fidelity=fidelity, y=y, cost=after if trial.cost == before else trial.cost)


def as_made(problem: Problem, trial: Trial, x: Any) -> Any:
    """A trial's design with what the user says of how it was made: a whole design, some inputs by name, or nothing."""
    if isinstance(x, Mapping):
        planned = dict(zip(problem.space.names, values.flatten(problem, trial.x), strict=True))
        return values.unflatten(problem, list((planned | values.check_inputs(problem, "x", x)).values()))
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
