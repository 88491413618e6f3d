"""A fidelity in its three forms.

Users are *shown* a level's name, if it has one, or a grid's setting as a dict.
Compiled code and files hold a *number*: a level's index, a range's value, or `SKIP`.
Tables are looked up by an *index*, which for a range is that of the nearest rung.
"""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike, NDArray

from mfosemo_jax._problem.outputs import Output

Fidelity = ArrayLike | Sequence[float | str]

SKIP = -1
SKIP_WORD = "skip"
# Each value slows the model, so a query counts for at least this much, and a free source is not used without end.
LEAST_COST = 0.05
_AFFORDABLE, _SLACK = 1 / 7, 1.0001  # the slack lets both precisions agree about a level that costs exactly so much


class Outputs(Protocol):
    """What these functions read of a `Problem`."""

    @property
    def outputs(self) -> tuple[Output, ...]: ...

    @property
    def coupled(self) -> bool: ...

    @property
    def decoupled(self) -> bool: ...


def level_numbers(output: Output) -> tuple[float, ...]:
    """The number of each level."""
    return output.fidelity_range.rungs if output.fidelity_range else tuple(range(len(output.costs)))


def level_starts(output: Output) -> list[float]:
    """The least number that counts for each level but the lowest. Only the very top counts for the top."""
    *cheap, top = level_numbers(output)
    log = output.fidelity_range is not None and output.fidelity_range.log
    middles = [(low * high) ** 0.5 if log else (low + high) / 2 for low, high in itertools.pairwise(cheap)]
    return [*middles, top] if cheap else []


def top_levels(problem: Outputs) -> tuple[int, ...]:
    """The index of each output's top level."""
    return tuple(len(output.costs) - 1 for output in problem.outputs)


def has_real_range(problem: Outputs) -> bool:
    """Whether fidelity vectors need floats."""
    return any(output.fidelity_range and not output.fidelity_range.integer for output in problem.outputs)


def level_number(output: Output, level: Any, skippable: bool = False) -> float:
    """The number of a fidelity that is given by its name or its number."""
    is_text = isinstance(level, str)
    skips = level.strip().casefold() == SKIP_WORD if is_text else np.ndim(level) == 0 and level == SKIP
    if skips and skippable:
        return SKIP
    if output.fidelity_grid and isinstance(level, Mapping):
        if level in (settings := output.fidelity_grid.settings):
            return settings.index(dict(level))
    elif output.fidelity_range:
        if (value := output.fidelity_range._checked(level)) is not None:
            return value
    elif is_text:
        if level in (output.levels or ()):
            return list(output.levels or ()).index(level)
    elif np.ndim(level) == 0 and level in range(len(output.costs)):
        return int(level)
    names = f"one of {list(output.levels)}, or " if output.levels else ""
    allowed = output.fidelity_range._words() if output.fidelity_range else f"{names}from 0 to {len(output.costs) - 1}"
    advice = " Only a problem with decoupled=True skips outputs." if skips else ""
    raise ValueError(f"fidelity of {output.name!r} must be {allowed}, not {level!r}.{advice}")


def level_index(output: Output, level: Any) -> int:
    """The index of a fidelity that is given by its name or its number."""
    return int(np.searchsorted(level_starts(output), level_number(output, level), side="right"))


def read_level(output: Output, text: str, skippable: bool = False) -> float:
    """The number of a fidelity that was typed. A name comes first, so one called "1" is not mistaken for an index."""
    for same in (str, str.strip, lambda name: name.strip().casefold()):
        if len(found := [index for index, name in enumerate(output.levels or ()) if same(name) == same(text)]) == 1:
            return found[0]
    with contextlib.suppress(ValueError):
        return level_number(output, float(text), skippable)
    return level_number(output, text, skippable)


def shown_level(output: Output, index: Any) -> float | str:
    """A level's name, or its number if it has none."""
    return output.levels[int(index)] if output.levels else level_numbers(output)[int(index)]


def written(output: Output, number: float, skippable: bool = False) -> float | str:
    """A fidelity's number as it stands in a table or in JSON."""
    if skippable and number == SKIP:
        return SKIP_WORD
    if output.fidelity_range:
        return int(number) if output.fidelity_range.integer else float(number)
    return shown_level(output, number)


def check_fidelity(problem: Outputs, fidelity: Fidelity) -> tuple[Any, ...]:
    """Return one concrete fidelity vector, of names or numbers, as numbers, or say what is wrong with it."""
    given = np.asarray([fidelity] * len(problem.outputs) if isinstance(fidelity, Mapping) else fidelity, dtype=object)
    if given.shape != (len(problem.outputs),):
        raise ValueError(f"fidelity must have shape ({len(problem.outputs)},), one per output, not {given.shape}.")
    each = zip(problem.outputs, given.tolist(), strict=True)
    numbers = tuple(level_number(output, level, problem.decoupled) for output, level in each)
    if problem.coupled and len(set(numbers)) > 1:
        raise ValueError(f"With coupled=True every output has the same fidelity, not {given.tolist()}.")
    if problem.decoupled and set(numbers) == {SKIP}:
        raise ValueError("fidelity cannot skip every output.")
    return numbers


def _shown(output: Output, number: float) -> Any:
    return output.fidelity_grid.settings[int(number)] if output.fidelity_grid else written(output, number)


def shown_fidelity(problem: Outputs, numbers: ArrayLike) -> NDArray[Any]:
    """Numbers [..., outputs] as users see them: int64, float64 with a real range, or objects if levels have names."""
    table = np.array(numbers, dtype=np.float64 if has_real_range(problem) else np.int64)
    if not any(output.levels for output in problem.outputs):
        return table
    shown = table.astype(object)
    for place in np.ndindex(table.shape):
        skipped = problem.decoupled and table[place] == SKIP
        shown[place] = SKIP if skipped else _shown(problem.outputs[place[-1]], float(table[place]))
    return shown


def as_shown(problem: Outputs, fidelity: Fidelity) -> NDArray[Any]:
    """One fidelity vector in any form, checked and in the form that a `Trial` has."""
    return shown_fidelity(problem, check_fidelity(problem, fidelity))


def fidelity_numbers(problem: Outputs, shown: Any) -> NDArray[Any]:
    """The inverse of `shown_fidelity`, for one vector or a list of them. Numbers pass through."""
    given, dtype = np.asarray(shown, dtype=object), np.float64 if has_real_range(problem) else np.int64
    if given.ndim == 1 and len(given):
        return np.array(check_fidelity(problem, given), dtype)
    return np.array([check_fidelity(problem, vector) for vector in given], dtype).reshape(-1, len(problem.outputs))


def fidelity_indices(problem: Outputs, shown: Any) -> NDArray[np.int64]:
    """The indices of one fidelity vector or a list of them, with `SKIP` where an output is skipped."""
    numbers = fidelity_numbers(problem, shown)
    columns = [
        np.searchsorted(level_starts(output), numbers[..., column], side="right")
        for column, output in enumerate(problem.outputs)
    ]
    return np.where(skipped(problem, numbers), SKIP, np.stack(columns, axis=-1)).astype(np.int64)


def at_top(problem: Outputs, shown: Any) -> NDArray[np.bool_]:
    """Which outputs are at their top fidelity, in one vector or a list of them."""
    return fidelity_numbers(problem, shown) == tuple(level_numbers(output)[-1] for output in problem.outputs)


def at_levels(problem: Outputs, indices: Any) -> tuple[Any, ...]:
    """The numbers of one vector of indices."""
    each = zip(problem.outputs, indices, strict=True)
    return tuple(SKIP if index == SKIP else level_numbers(output)[index] for output, index in each)


def skipped(problem: Outputs, fidelity: Any) -> NDArray[np.bool_]:
    """Which outputs a checked fidelity vector skips, in any of its forms."""
    return np.asarray(np.asarray(fidelity, dtype=object) == SKIP, bool) & problem.decoupled


def outdone(costs: Float[Any, "outputs levels"], knobs: Any = None) -> Bool[Any, "outputs levels"]:
    """The levels below one that costs at most a seventh of the top, in a table of NumPy's or of JAX's.

    A model takes in only so many values, and a run can afford that many of the better level. Those of a rougher one
    would save little, and lead the model astray. On a grid, below means no higher on any of the `knobs`, and the
    better setting must cost no more than any query counts for, since the model can learn which knob is worth its cost.
    """
    levels = costs.shape[1]
    if knobs is not None:
        above = (knobs[:, None] >= knobs[:, :, None]).all(axis=3) & (knobs[:, None] != knobs[:, :, None]).any(axis=3)
        return (above & (costs <= _SLACK * LEAST_COST * costs[:, -1:])[:, None]).any(axis=2)
    return costs[:, [*range(1, levels), levels - 1]] <= _SLACK * _AFFORDABLE * costs[:, -1:]
