"""The hypervolume that measuring a design is expected to add to the designs measured so far.

Along a direction λ from the reference, a point's ray has the length min_j y_j / λ_j. The hypervolume of a set is
proportional to the mean over directions of its longest ray to the power K, for K objectives. So it needs no sorting.
"""

import functools
import math
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from mfosemo_jax.pareto._archive import directions

_DIRECTIONS, _DRAWS = 192, 16
# The draws are this much wider than the posterior, and weighted down, so that a slim chance of a gain still counts.
_WIDENING = 1.6


@functools.cache
def normal_draws(objectives: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Points [draws, objectives] and weights, for expectations under independent standard normals."""
    rng = np.random.default_rng(0)
    nodes = np.array([NormalDist().inv_cdf((index + 0.5) / _DRAWS) for index in range(_DRAWS)])
    # Of some Latin hypercubes, the one whose points lie furthest apart.
    cubes = np.argsort(rng.random((256, _DRAWS, objectives)), axis=1)
    distances = np.sum((cubes[:, :, None] - cubes[:, None]) ** 2, axis=3) + _DRAWS**3 * np.eye(_DRAWS)
    widening = _WIDENING ** min(1, 2 / objectives)
    points = widening * nodes[cubes[np.argmin(np.sum(1 / distances**2, axis=(1, 2)))]]
    weights = np.exp(-0.5 * (1 - widening**-2) * np.sum(points**2, axis=1))
    return points, weights / weights.sum()


def ray_volumes(y: Float[Array, "objectives *points"]) -> Float[Array, "*points directions"]:
    """Each point's share of the hypervolume along each direction. `y` is how much better than the reference it is."""
    count = len(y)
    inverse = (1 / directions(count, _DIRECTIONS if count > 1 else 1)).astype(y.dtype)
    shape = (1,) * (y.ndim - 1) + (-1,)
    rays = [jnp.maximum(y[index], 0)[..., None] * inverse[:, index].reshape(shape) for index in range(count)]
    orthant = math.pi ** (count / 2) / math.gamma(count / 2 + 1) / 2**count
    return orthant / len(inverse) * functools.reduce(jnp.minimum, rays) ** count
