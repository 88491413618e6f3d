"""Fidelity levels as the optimiser counts them, from 0, and as users see them: by name, where they have names."""

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfosemo_jax._problem.outputs import Output

if TYPE_CHECKING:
    from mfosemo_jax._problem.problem import Problem

Fidelity = ArrayLike | Sequence[int | str]


def level_index(output: Output, level: Any) -> int:
    """The index of a level that is given by its name or its index."""
    if isinstance(level, str):
        if level in (output.levels or ()):
            return list(output.levels or ()).index(level)
    elif np.ndim(level) == 0 and level in range(len(output.costs)):
        return int(level)
    names = f"one of {list(output.levels)}, or " if output.levels else ""
    raise ValueError(f"fidelity of {output.name!r} must be {names}from 0 to {len(output.costs) - 1}, not {level!r}.")


def read_level(output: Output, text: str) -> int:
    """The index of a level that was typed. A name comes first, so one called "1" is not mistaken for an index."""
    for same in (str, str.strip, lambda name: name.strip().casefold()):
        if len(found := [index for index, name in enumerate(output.levels or ()) if same(name) == same(text)]) == 1:
            return found[0]
    with contextlib.suppress(ValueError):
        return level_index(output, float(text))
    return level_index(output, text)


def shown_level(output: Output, index: Any) -> int | str:
    """A level's name, or its index if it has none."""
    return output.levels[int(index)] if output.levels else int(index)


def check_fidelity(problem: "Problem", fidelity: Fidelity) -> tuple[int, ...]:
    """Return one concrete fidelity vector, of names or indices, as indices, or say what is wrong with it."""
    given = np.asarray(fidelity, dtype=object)
    if given.shape != (len(problem.outputs),):
        raise ValueError(f"fidelity must have shape ({len(problem.outputs)},), one per output, not {given.shape}.")
    levels = tuple(map(level_index, problem.outputs, given.tolist()))
    if problem.coupled and len(set(levels)) > 1:
        raise ValueError(f"With coupled=True every output has the same fidelity, not {given.tolist()}.")
    return levels


def shown_fidelity(problem: "Problem", indices: ArrayLike) -> NDArray[Any]:
    """Fidelity vectors [..., outputs] as users see them: int64, or objects if any output names its levels."""
    levels = np.array(indices, dtype=np.int64)
    if not any(output.levels for output in problem.outputs):
        return levels
    shown = levels.astype(object)
    for column, output in enumerate(problem.outputs):
        if output.levels:
            shown[..., column] = np.array(output.levels, dtype=object)[levels[..., column]]
    return shown


def fidelity_indices(problem: "Problem", shown: Any) -> NDArray[np.int64]:
    """The inverse of `shown_fidelity`, for one vector or a list of them. Indices pass through."""
    given = np.asarray(shown, dtype=object)
    if given.ndim == 1 and len(given):
        return np.array(check_fidelity(problem, given), np.int64)
    return np.array([check_fidelity(problem, vector) for vector in given], np.int64).reshape(-1, len(problem.outputs))
