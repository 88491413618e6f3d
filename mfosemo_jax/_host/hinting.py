"""From the hints that a study keeps to the smooth functions and first designs that the core takes."""

import contextlib
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import moocore
import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._core.hints import Hints, smoothed
from mfosemo_jax._host import compiling
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials.hints import Hint
from mfosemo_jax.pareto._archive import directions

Floats = NDArray[np.float64]

_ROWS, _STARTS = 128, 8


def _located(setup: Setup, hint: Hint) -> tuple[Floats, NDArray[np.bool_]]:
    """Each row's point, and which inputs the hint has. A row with a value that an input cannot have is NaN."""
    layout, count = layout_of(setup.problem.space), len(next(iter(hint.x.values())))
    numbers, readable = np.tile(layout.gather("first").astype(float), (count, 1)), np.ones(count, bool)
    for column, (name, axis) in enumerate(layout.axes.items()):
        for row, text in enumerate(hint.x.get(name, ())):
            found = None
            with contextlib.suppress(ValueError):
                found = numbers[row, column] = axis.read(name, text)
            readable[row] &= found is not None
    points = setup.spec.domain.encoding.encode(layout.from_matrix(numbers), np.float64, np)
    return np.where(readable[:, None], points, np.nan), np.isin(list(layout.axes), list(hint.x))


def _scores(y: Floats, below: Floats) -> Floats:
    """Each value's rank among those of its fidelity, as a standard normal quantile."""
    from scipy import stats  # slow to import

    scores = np.full(len(y), np.nan)
    for depth in np.unique(below):
        rows = (below == depth) & np.isfinite(y)
        scores[rows] = stats.norm.ppf((stats.rankdata(y[rows]) - 0.5) / max(rows.sum(), 1))
    return scores


def _thinned(scores: Floats, below: Floats, losses: Floats) -> NDArray[np.intp]:
    """The rows to smooth: of each fidelity from the top down, in turn the next best and the next of an even spread."""
    rows = np.flatnonzero(np.isfinite(scores))
    spread = np.random.default_rng(0).permutation(len(rows))
    merit = np.argsort(np.lexsort([spread, moocore.pareto_rank(np.pad(losses[rows], [(0, 0), (0, 1)]))]))
    return rows[np.lexsort([np.minimum(merit, spread), below[rows]])][:_ROWS]


def smooth(setup: Setup, hints: Sequence[Hint]) -> Hints:
    """Fit each output of each hint, and choose the first designs."""
    spec, dtype, names = setup.spec, jnp.result_type(float), [output.name for output in setup.problem.outputs]
    shape, width = (len(hints), len(names)), spec.domain.encoding.feature_count + 1
    x, inverse_square, weights = (np.zeros((*shape, *rest), dtype) for rest in [(_ROWS, width), (width,), (_ROWS,)])
    candidates = []
    for number, hint in enumerate(hints):
        points, has = _located(setup, hint)
        usable, nothing = np.isfinite(points).all(axis=1), [None] * len(points)
        y, below = (np.array([table.get(name, nothing) for name in names], float)[:, usable] for table in hint[2:])
        scores, points = np.array(list(map(_scores, y, np.nan_to_num(below)))), points[usable]
        losses = np.nan_to_num(-spec.signs[:, None] * scores)[: spec.objectives].T
        within = ~np.any(((y < spec.limits[0, :, None]) | (y > spec.limits[1, :, None]))[spec.objectives :], axis=0)
        for output in np.flatnonzero(np.isfinite(scores).any(axis=1)):
            rows, own = _thinned(scores[output], below[output], losses), (number, output)
            kept, mask = np.resize(rows, _ROWS), np.arange(_ROWS) < len(rows)
            x[own] = np.column_stack([_features(setup, points[kept]), below[output, kept]])
            fitted = compiling.call(smoothed, setup, x[own], scores[output, kept].astype(dtype), mask)
            varies = np.append(np.ptp(x[own][:, :-1], axis=0) > 0, True)  # it says nothing of another input
            inverse_square[own], weights[own] = fitted[0] * varies, fitted[1]
            candidates.append((points[kept], np.tile(has, (_ROWS, 1)), within[kept]))
    found = Hints(x, inverse_square, weights, weights.any(axis=2), *np.zeros((2, 0, spec.domain.encoding.dimension)))
    starts, known = _first_designs(setup, found, candidates)
    return found.replace(starts=starts, known=known)


def _features(setup: Setup, points: Floats) -> Floats:
    return np.asarray(setup.spec.domain.features(jnp.asarray(points, float)))


def _first_designs(setup: Setup, hints: Hints, candidates: list[Any]) -> tuple[Floats, NDArray[np.bool_]]:
    """Of the hints' own designs, those that all hints together expect most of: a balanced one, and then others."""
    spec, shape = setup.spec, (_STARTS, setup.spec.domain.encoding.dimension)
    starts, known = np.zeros(shape), np.zeros(shape, bool)
    if not candidates:
        return starts, known
    points, has, within = map(np.concatenate, zip(*candidates, strict=True))
    points, count = np.clip(points, 0, 1), spec.objectives
    expected = np.asarray(hints.scores(jnp.asarray(_features(setup, points)))).mean(axis=0)
    gains = (spec.signs[:, None] * expected)[:count]
    gains = (gains - gains.min(axis=1, keepdims=True) + 1e-6) / (np.ptp(gains, axis=1, keepdims=True) + 1e-6)
    merits = np.min(
        gains[None] / np.vstack([np.ones(count), 1e-3 + directions(count, _STARTS - 1)])[:, :, None], axis=1
    )
    unused = within | ~within.any()
    for place, merit in enumerate(merits):
        if unused.any():
            best = np.argmax(np.where(unused, merit, -np.inf))
            starts[place], known[place] = points[best], has[best]
            unused &= np.abs(points - points[best]).max(axis=1) > 0.1
    return starts, known
