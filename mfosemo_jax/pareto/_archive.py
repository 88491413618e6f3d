"""Pareto fronts of several functions at once, by keeping the best point so far in each of many directions.

The best point of min_j (reference_j − y_j) / λ_j is Pareto optimal, and for λ uniform on the sphere the mean of that
value to the power K is proportional to the hypervolume. So the archive gathers where the hypervolume is, unsorted.
"""

import functools
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from mfosemo_jax._arrays import reduced, take, where

EXCLUDED = 1e20  # the violation of a point that must not be chosen
REFERENCE_MARGIN = 0.1
# The worst values of a front are looked for among this many of the archive's points, and all the new ones.
_NADIR_WITNESSES = 48


class Archive(NamedTuple):
    """Points, on the last axis, with each function's losses there. A `violation` of 0 is feasible."""

    x: Float[Array, "functions d c"]
    loss: Float[Array, "functions objectives c"]
    violation: Float[Array, "functions c"]


class Region(NamedTuple):
    """The box of interest, from its worst `corner` down to `corner − extent`, and the fronts' best and worst values."""

    corner: Float[Array, " objectives"]
    extent: Float[Array, " objectives"]
    ideal: Float[Array, " objectives"]
    nadir: Float[Array, " objectives"]


def lattice(count: int, dimension: int, shift: Any) -> Any:
    """Points [count, dimension] of the unit cube, of which any run of consecutive ones is evenly spread.

    They are the multiples, modulo 1, of the generalised golden ratio's powers.
    """
    root = 2.0
    for _ in range(64):
        root = (1 + root) ** (1 / (dimension + 1))
    points = np.outer(np.arange(count), root ** -np.arange(1.0, dimension + 1)) % 1
    if not isinstance(shift, jax.Array):
        return (points + shift) % 1
    return (moved := points.astype(shift.dtype) + shift[None]) - jnp.floor(moved)


@functools.cache
def directions(objectives: int, count: int) -> NDArray[np.float64]:
    """Unit vectors with positive entries, such that any run of consecutive ones is evenly spread."""
    uniform = lattice(count, 1 if objectives == 2 else objectives, 0.5)
    if objectives == 2:
        vectors = np.hstack([np.cos(uniform * np.pi / 2), np.sin(uniform * np.pi / 2)])
    else:
        vectors = np.vectorize(NormalDist().inv_cdf)(0.5 + uniform / 2)
    return np.maximum(vectors / np.linalg.norm(vectors, axis=1, keepdims=True), 1e-4)


def empty(weights: Float[Array, "functions w objectives"], inputs: int, dtype: DTypeLike) -> Archive:
    """Places for each objective's best point and for each direction, which any real point takes over."""
    functions, count, objectives = weights.shape
    return Archive(
        jnp.full((functions, inputs, objectives + count), 0.5, dtype),
        jnp.zeros((functions, objectives, objectives + count), weights.dtype),
        jnp.full((functions, objectives + count), 2 * EXCLUDED, weights.dtype),
    )


def shared(x: Float[Array, "c d"], loss: Float[Array, "c functions objectives"], violation: Array) -> Archive:
    """Points at which every function was evaluated. A loss that is not finite rules its point out."""
    good = jnp.isfinite(loss).all(axis=2) & ~jnp.isnan(violation)
    return Archive(
        jnp.broadcast_to(x.T[None], (loss.shape[1], *x.T.shape)),
        jnp.moveaxis(where(good[:, :, None], loss, 0), 0, 2),
        where(good, violation, 2 * EXCLUDED).T,
    )


def joined(first: Archive, second: Archive, limit: int | None = None) -> Archive:
    """The first `limit` points of `first`, then all of `second`."""
    return Archive(*(jnp.concatenate([a[..., :limit], b], axis=-1) for a, b in zip(first, second, strict=True)))


def rows(table: Float[Array, "functions columns c"]) -> Float[Array, "c*functions columns"]:
    """A field of an archive as a row per point, the functions taking turns."""
    return jnp.transpose(table, (2, 0, 1)).reshape(-1, table.shape[1])


def _least_violating(points: Archive) -> Bool[Array, "functions c"]:
    return points.violation <= reduced(1, minima=[points.violation])[0][:, None]


def on_front(points: Archive) -> Bool[Array, "functions c"]:
    """The least violating points that none of those dominates."""
    eligible = _least_violating(points)
    columns = [points.loss[:, index] for index in range(points.loss.shape[1])]
    no_worse = functools.reduce(jnp.logical_and, [y[:, :, None] <= y[:, None] for y in columns])
    better = functools.reduce(jnp.logical_or, [y[:, :, None] < y[:, None] for y in columns])
    return eligible & ~reduced(1, maxima=[no_worse & better & eligible[:, :, None]])[0]


def locate(kept: Archive, new: Archive, reference: Array | None, least_extent: Array | float) -> Region:
    """Where the fronts lie. Without a reference, the corner is a tenth of their range beyond their worst values."""
    points = joined(kept, new, kept.loss.shape[1] + _NADIR_WITNESSES)
    front = on_front(points)[:, None]
    best, worst = reduced(2, minima=[where(front, points.loss, jnp.inf)], maxima=[where(front, points.loss, -jnp.inf)])
    ideal = best.mean(axis=0)
    scatter = jnp.sqrt(jnp.mean((best - ideal[None]) ** 2, axis=0))
    span = jnp.maximum(worst.mean(axis=0) - ideal, jnp.maximum(2 * scatter, least_extent))
    corner = ideal + (1 + REFERENCE_MARGIN) * span
    if reference is not None:
        # Unless most of the functions reach the reference, the whole front is wanted.
        within = reduced(1, maxima=[front[:, 0] & jnp.all(points.loss < reference[None, :, None], axis=1)])[0]
        reached = 2 * within.sum() > len(within)
        # From a far reference nearly every direction would hit an end of the front.
        corner = jnp.minimum(where(reached, reference, jnp.maximum(reference, corner)), ideal + 2 * span)
    extent = jnp.maximum(jnp.abs(corner - ideal), jnp.maximum(0.1 * span, least_extent))
    return Region(corner, extent, ideal, ideal + span)


def merits(
    loss: Float[Array, "functions objectives c"], weights: Float[Array, "functions w objectives"], region: Region
) -> Float[Array, "functions objectives+w c"]:
    """How far each point reaches from the region's corner in each objective, and then along each direction."""
    gain = (region.corner[None, :, None] - loss) / region.extent[None, :, None]
    rays = [gain[:, None, index] * (1 / weights[:, :, index, None]) for index in range(gain.shape[1])]
    merit = jnp.concatenate([gain, functools.reduce(jnp.minimum, rays)], axis=1)
    return merit + 1e-4 * gain.sum(axis=1, keepdims=True)  # breaks ties against dominated points


def update(kept: Archive, new: Archive, weights: Float[Array, "functions w objectives"], region: Region) -> Archive:
    """The best of both for each objective and each direction. Less violation always wins."""
    points = joined(kept, new)
    merit = merits(points.loss, weights, region)
    winner = jnp.argmax(where(_least_violating(points)[:, None], merit, -jnp.inf), axis=2)
    return jax.vmap(lambda own, best: jax.tree.map(lambda table: take(table, best, axis=-1), own))(points, winner)
