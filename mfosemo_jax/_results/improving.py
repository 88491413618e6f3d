"""Many small local searches at once, by sequential linear programming in a shrinking trust region."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._results.findings import Floats

# Lengths are shares of an input's range. The radii add up to half of it, which is as far as a search can go.
RADII = 0.2 * 0.6 ** np.arange(10)
_DIFFERENCE = 0.01  # wide enough for float32's rounding not to show in a slope
PRECISION = 1e-3
_PENALTY = 100.0  # on a broken limit, against the loss


class Searches(NamedTuple):
    """Each row minimises the first of some values, and keeps the others from `lower` to `upper`.

    Attributes:
        least, most: How far each coordinate may move from 0, where the search starts.
    """

    least: Floats
    most: Floats
    lower: Floats
    upper: Floats


def improved(
    searches: Searches, evaluate: Callable[[Floats], Floats], admits: Callable[[Floats], NDArray[np.bool_]]
) -> tuple[Floats, Floats, Floats]:
    """Each search's least loss within the limits (infinite if it found none), where that is, and the loss's slope.

    `evaluate` takes points [k, searches, coordinates] to values [k, searches, values]. A step to a point that `admits`
    refuses is not taken.
    """
    least, most, lower, upper = searches
    point, count = np.clip(0, least, most), least.shape[1]
    loss, best = np.full(len(point), np.inf), point.copy()
    stencil = _DIFFERENCE * np.concatenate([np.zeros((1, count)), np.eye(count), -np.eye(count)])
    for radius in [*RADII, 0] if count else [0]:
        values, above, below = np.split(evaluate(point + stencil[:, None]), [1, 1 + count])
        values, slopes = values[0], (above - below).transpose(1, 2, 0) / (2 * _DIFFERENCE)
        slopes[~np.isfinite(slopes)] = 0  # a warp may overflow far from the data
        size = np.abs(slopes).max(axis=2, initial=0)
        slack = PRECISION * size + 1e-12 * np.abs(values)
        within = np.all((lower - slack <= values) & (values <= upper + slack), axis=1) & admits(point)
        better = within & (values[:, 0] < loss)
        loss[better], best[better] = values[better, 0], point[better]
        if radius:
            unit, box = np.where(size > 0, size, np.inf), np.clip([least - point, most - point], -radius, radius)
            with np.errstate(invalid="ignore"):  # a value that no step can change has nothing to say
                moved = point + _step(slopes / unit[..., None], (lower - values) / unit, (upper - values) / unit, box)
            point = np.where(admits(moved)[:, None], moved, point)
    return loss, best, size[:, 0]


def _step(slopes: Floats, lower: Floats, upper: Floats, box: Floats) -> Floats:
    """The best step of every search's linear model. They are the blocks of one program, whose limits may bend."""
    from scipy import optimize, sparse  # slow to import

    (searches, _, count), room = slopes.shape, np.concatenate([upper, -lower], axis=1)
    search, limit = np.nonzero(room < count * RADII[0])  # no step reaches the others
    weights, rows = np.concatenate([slopes, -slopes], axis=1)[search, limit], np.arange(len(search))
    places = (rows.repeat(count), (search[:, None] * count + np.arange(count)).ravel())
    moves = sparse.coo_array((weights.ravel(), places), (len(rows), searches * count))
    found = optimize.linprog(
        np.concatenate([slopes[:, 0].ravel(), np.full(len(rows), _PENALTY)]),
        sparse.hstack([moves, -sparse.identity(len(rows))]),
        np.maximum(room[search, limit], -count),
        bounds=np.concatenate([box.reshape(2, -1).T, np.tile([0, np.inf], (len(rows), 1))]),
    )
    return found.x[: searches * count].reshape(searches, count)
