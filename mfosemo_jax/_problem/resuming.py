"""Evaluations that continue an earlier one: which outputs do, what that costs, and the values passed on the way."""

from collections.abc import Iterable, Mapping
from typing import Any

from mfosemo_jax import _checks
from mfosemo_jax._problem import levels
from mfosemo_jax._problem.levels import Fidelity
from mfosemo_jax._problem.problem import Problem, bill


def resumable(problem: Problem) -> tuple[bool, ...]:
    """Which outputs can be continued. Coupled ones share a run, so one speaks for all."""
    flags = [output.resumable for output in problem.outputs]
    return (any(flags),) * len(flags) if problem.coupled else tuple(flags)


def saving(problem: Problem, reached: Fidelity) -> float:
    """What an evaluation saves by continuing one at the fidelity `reached`."""
    return _checks.total([part * flag for part, flag in zip(bill(problem, reached), resumable(problem), strict=True)])


def remaining_cost(problem: Problem, fidelity: Fidelity, reached: Fidelity | None) -> float:
    """The declared cost of an evaluation that starts afresh, or that continues one at the fidelity `reached`."""
    if reached is None:
        return problem.cost(fidelity)
    ends = (levels.check_fidelity(problem, vector) for vector in (reached, fidelity))
    for output, flag, start, end in zip(problem.outputs, resumable(problem), *ends, strict=True):
        if flag and end < start:
            before, after = (levels.written(output, number) for number in (start, end))
            raise ValueError(
                f"This trial continues one that took {output.name!r} to the fidelity {before!r}, so it cannot end at "
                f"the lower {after!r}. Nothing was changed."
            )
    return max(problem.cost(fidelity) - saving(problem, reached), 0.0)


def split_passed(returned: Any) -> tuple[Any, Mapping[Any, Any]]:
    """What `evaluate` returned, as its values and any that it passed on the way, by their fidelity."""
    has_passed = isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], Mapping)
    return returned if has_passed else (returned, {})


def worth_keeping(problem: Problem, fidelities: Iterable[Any]) -> dict[tuple[int, int], tuple[Any, float]]:
    """For each resumable output and level, the one of the passed fidelities that is nearest to it, and its number.

    Others would add rows to the model and tell it little.
    """
    kept: dict[tuple[int, int], tuple[Any, float]] = {}
    for given in fidelities:
        found, errors = 0, []
        for at, output in enumerate(problem.outputs):
            if not resumable(problem)[at]:
                continue
            try:
                number, level = levels.level_number(output, given), levels.level_index(output, given)
            except ValueError as error:
                errors.append(error)
                continue
            found, rung = found + 1, levels.level_numbers(output)[level]
            if (at, level) not in kept or abs(number - rung) < abs(kept[at, level][1] - rung):
                kept[at, level] = given, number
        if not found:
            cause = f"The {errors[0]}" if errors else "No output is resumable."
            raise ValueError(f"The values passed on the way must be a dict by fidelity. {cause}")
    return kept
