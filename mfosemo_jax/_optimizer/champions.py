"""Pareto fronts of several functions at once, by keeping the best point so far in each of many directions.

The best point of min_j (y_j − reference_j) / λ_j is Pareto optimal, and for λ uniform on the sphere the mean of that
value to the power K is proportional to the hypervolume. So champions gather where the hypervolume is, with no sorting.
"""

import functools
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from mfosemo_jax._optimizer.plan import Plan

EXCLUDED = 1e20  # the violation of a point that must not be chosen
_REFERENCE_MARGIN = 0.1
# In standardised units. It keeps an objective that is constant, or has no trade-off, from taking all the attention.
_LEAST_EXTENT = 0.02
_NADIR_WITNESSES = 48


class Points(NamedTuple):
    """Points with each function's values there. A `violation` of 0 is feasible."""

    unit: Float[Array, "functions d c"]
    value: Float[Array, "functions objectives c"]
    violation: Float[Array, "functions c"]


class Window(NamedTuple):
    """The region of interest: from `corner` to `corner + extent`. `reference` is the point to report."""

    corner: Float[Array, " objectives"]
    extent: Float[Array, " objectives"]
    reference: Float[Array, " objectives"]


@functools.cache
def directions(objectives: int, count: int) -> NDArray[np.float64]:
    """Unit vectors with positive entries, such that any run of consecutive ones is evenly spread."""
    dimension = 1 if objectives == 2 else objectives
    root = 2.0
    for _ in range(64):
        root = (1 + root) ** (1 / (dimension + 1))
    uniform = (0.5 + np.outer(np.arange(count), root ** -np.arange(1.0, dimension + 1))) % 1
    if objectives == 2:
        vectors = np.hstack([np.cos(uniform * np.pi / 2), np.sin(uniform * np.pi / 2)])
    else:
        vectors = np.vectorize(NormalDist().inv_cdf)(0.5 + uniform / 2)
    return np.maximum(vectors / np.linalg.norm(vectors, axis=1, keepdims=True), 1e-4)


def nobody(plan: Plan, functions: int, count: int, dtype: jnp.dtype) -> Points:
    """Places for each objective's best point and for `count` directions, which any real point takes over."""
    places = plan.objectives + count
    return Points(
        jnp.full((functions, plan.encoding.dimension, places), 0.5, dtype),
        jnp.zeros((functions, plan.objectives, places), dtype),
        jnp.full((functions, places), 2 * EXCLUDED, dtype),
    )


def joined(first: Points, second: Points, limit: int | None = None) -> Points:
    """The first `limit` points of `first`, then all of `second`."""
    return Points(*(jnp.concatenate([a[..., :limit], b], axis=-1) for a, b in zip(first, second, strict=True)))


def _on_front(points: Points) -> Bool[Array, "functions c"]:
    eligible = points.violation <= points.violation.min(axis=1, keepdims=True)
    columns = [points.value[:, index] for index in range(points.value.shape[1])]
    no_worse = functools.reduce(jnp.logical_and, [y[:, :, None] >= y[:, None] for y in columns])
    better = functools.reduce(jnp.logical_or, [y[:, :, None] > y[:, None] for y in columns])
    return eligible & ~jnp.any(no_worse & better & eligible[:, :, None], axis=1)


def window(plan: Plan, champions: Points, challengers: Points, given: Float[Array, " objectives"]) -> Window:
    """Where the fronts lie. An inferred reference is a tenth of their range beyond their worst values."""
    points = joined(champions, challengers, plan.objectives + _NADIR_WITNESSES)
    on_front = _on_front(points)[:, None]
    best = jnp.max(jnp.where(on_front, points.value, -jnp.inf), axis=2)
    worst = jnp.min(jnp.where(on_front, points.value, jnp.inf), axis=2)
    ideal = best.mean(axis=0)
    span = jnp.maximum(ideal - worst.mean(axis=0), jnp.maximum(2 * best.std(axis=0), _LEAST_EXTENT))
    if plan.problem.reference is None:
        corner = reference = ideal - (1 + _REFERENCE_MARGIN) * span
    else:
        # From a far reference nearly every direction would hit an end of the front.
        corner, reference = jnp.maximum(given, ideal - 2 * span), given
    return Window(corner, jnp.maximum(jnp.abs(ideal - corner), jnp.maximum(0.1 * span, _LEAST_EXTENT)), reference)


def reach(value: Array, weights: Array, window: Window) -> Float[Array, "functions w c"]:
    """How far values [functions, objectives, c] reach from the corner along directions [functions, w, objectives]."""
    scaled = (value - window.corner[None, :, None]) / window.extent[None, :, None]
    lengths = [scaled[:, None, index] * (1 / weights[:, :, index, None]) for index in range(value.shape[1])]
    # The sum breaks ties against dominated points.
    return functools.reduce(jnp.minimum, lengths) + 1e-4 * scaled.sum(axis=1)[:, None]


def contest(champions: Points, challengers: Points, weights: Array, window: Window) -> Points:
    """The best of both for each objective and each direction. Less violation always wins."""
    points = joined(champions, challengers)
    alone = points.value + 1e-5 * points.value.sum(axis=1, keepdims=True)
    merit = jnp.concatenate([alone, reach(points.value, weights, window)], axis=1)
    eligible = points.violation <= points.violation.min(axis=1, keepdims=True)
    winner = jnp.argmax(jnp.where(eligible[:, None], merit, -jnp.inf), axis=2)
    return Points(
        jnp.take_along_axis(points.unit, winner[:, None], axis=2, mode="clip"),
        jnp.take_along_axis(points.value, winner[:, None], axis=2, mode="clip"),
        jnp.take_along_axis(points.violation, winner, axis=1, mode="clip"),
    )
