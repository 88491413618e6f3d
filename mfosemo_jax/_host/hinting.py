"""From the hints that a study keeps to the rows that the model takes: a level for each hint and fidelity."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _ranking
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.spec import Hints
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials.carrying import Hint

Floats = NDArray[np.float64]
_ROWS, _LEAST_ROWS = 128, 16  # of all levels together, and of each
_FURTHEST = 0.5  # outside the unit cube, beyond which a row says nothing about the problem


def _located(setup: Setup, hint: Hint) -> Floats:
    """Each row's point, which is central in the inputs that the hint lacks, or NaN if an input cannot be so."""
    layout, count = layout_of(setup.problem.space), len(next(iter(hint.x.values())))
    numbers, readable = np.tile(layout.gather("first").astype(float), (count, 1)), np.ones(count, bool)
    for column, (name, axis) in enumerate(layout.axes.items()):
        for row, text in enumerate(hint.x.get(name, ())):
            found = None
            with contextlib.suppress(ValueError):
                found = numbers[row, column] = axis.read(name, text)
            readable[row] &= found is not None
    points = setup.spec.domain.encoding.encode(layout.from_matrix(numbers), np.float64, np)
    return np.where(readable[:, None], np.where(np.isin(list(layout.axes), list(hint.x)), points, 0.5), np.nan)


def _tables(setup: Setup, hint: Hint) -> Iterator[tuple[Floats, Floats]]:
    """The points and values of a hint's highest fidelity, and then those of its best-sampled other one, if any."""
    points, names = _located(setup, hint), [output.name for output in setup.problem.outputs]
    y, below = (np.array([table.get(name, [None] * len(points)) for name in names], float).T for table in hint[2:])
    left = np.isfinite(y) & np.all(np.abs(points - 0.5) <= 0.5 + _FURTHEST, axis=1, keepdims=True)
    for highest in (True, False):
        chosen = np.zeros_like(left)
        for output in np.flatnonzero(left.any(axis=0)):
            depths, counts = np.unique(below[left[:, output], output], return_counts=True)
            chosen[:, output] = left[:, output] & (below[:, output] == depths[0 if highest else counts.argmax()])
        if highest or chosen.any():
            yield points[chosen.any(axis=1)], np.where(chosen, y, np.nan)[chosen.any(axis=1)]
        left &= ~chosen


def _thinned(setup: Setup, y: Floats, count: int) -> NDArray[np.intp]:
    """Up to so many rows: in turn the next best, and the next of an even spread."""
    spread = np.random.default_rng(0).permutation(len(y))
    ranks = _ranking.ranks(setup.problem, y) if len(y) > count else spread
    return np.argsort(np.minimum(np.argsort(np.lexsort([spread, ranks])), spread))[:count]


def as_levels(setup: Setup, hints: Sequence[Hint]) -> tuple[Hints, list[int]]:
    """The hints' rows, and for each hint the first of its levels."""
    tables = [(number, *table) for number, hint in enumerate(hints) for table in _tables(setup, hint)]
    owners, *columns = zip(*tables, strict=True)
    kept = [_thinned(setup, own, max(_ROWS // len(tables), _LEAST_ROWS)) for own in columns[1]]
    points, y = (np.concatenate([own[rows] for own, rows in zip(each, kept, strict=True)]) for each in columns)
    level = np.repeat(np.arange(len(tables), dtype=float), list(map(len, kept)))

    def padded(table: Any) -> Any:
        """So that hints of nearly one size share their programs."""
        return np.pad(table, [(0, -len(table) % _LEAST_ROWS), (0, 0)])

    found = Hints(len(tables), *map(padded, (points, level[:, None], np.nan_to_num(y), np.isfinite(y))))
    return found, [owners.index(number) for number in range(len(hints))]
