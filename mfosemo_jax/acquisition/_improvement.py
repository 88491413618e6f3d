"""Rules that value a full evaluation by what it is expected to add to the measured designs."""

import functools
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from mfosemo_jax._arrays import where
from mfosemo_jax.acquisition._belief import Belief
from mfosemo_jax.acquisition._context import Context

_DRAWS = 16
# The draws are this much wider than the posterior, and weighted down, so that a slim chance of a gain still counts.
_WIDENING = 1.6
_AUGMENTATION = 0.05  # Knowles's ρ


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


def _drawn(belief: Belief) -> tuple[Float[Array, "objectives draws designs"], NDArray[np.float64]]:
    mean, std = belief.top_mean[: belief.objectives], belief.top_std[: belief.objectives]
    normal, weights = (table.astype(mean.dtype) for table in normal_draws(len(mean)))
    return mean[:, None] + std[:, None] * normal.T[:, :, None], weights


def _if_feasible(belief: Belief, gain: Array) -> Array:
    if not len(belief.margin):
        return gain + 1e-20
    log_feasibility = belief.log_feasibility  # where the product underflows, the likeliest to be feasible leads
    return gain * jnp.exp(log_feasibility) + 1e-20 / (1 - log_feasibility)


def expected_hypervolume(belief: Belief, context: Context) -> Float[Array, " designs"]:
    """The expected `Context.improvement` of each design, times its chance of being feasible.

    While no measured design is within the user's reference, reaching that is worth the whole box.
    """
    if context._expected is not None and context._expected[0] is belief:
        return context._expected[1]
    held, count, (draws, weights) = context._held, belief.objectives, _drawn(belief)
    volumes = jnp.repeat(held.volumes[:1], len(weights), 0)
    if held.unaided is not None:  # its prediction is valued as one more draw
        draws = jnp.concatenate([draws, held.unaided(context.x)[:count, None]], axis=1)
        volumes = jnp.concatenate([volumes, held.volumes[1:]])
    added = held.added(draws, volumes)
    gain = jnp.maximum(weights @ added[: len(weights)], held.hedge * added[-1])
    if held.reference is not None:
        lead = (belief.top_mean[:count] + held.reference[:, None]) / belief.top_std[:count]
        gain += where(held.outside, jnp.prod(0.5 * jax.lax.erfc(lead * -(0.5**0.5)), axis=0), 0)
    return _if_feasible(belief, gain)


def parego(belief: Belief, context: Context) -> Float[Array, " designs"]:
    """ParEGO (Knowles, 2006): the expected improvement of a Chebyshev merit whose weights are new for each query.

    As in BoTorch, each objective has its own model, and the merit is taken of draws from them.
    """
    (draws, weights), on_front = _drawn(belief), context.on_front
    mix = jax.random.exponential(context.key, (belief.objectives,), draws.dtype)
    ideal = context.reference + belief.fronts.extent

    def merit(values: Float[Array, "objectives a b"]) -> Array:
        weighted = (mix / mix.sum() / belief.fronts.extent)[:, None, None] * (values - ideal[:, None, None])
        return weighted.min(axis=0) + _AUGMENTATION * weighted.sum(axis=0)

    best = jnp.max(where(on_front, merit(context.measured[:, None])[0], -jnp.inf))
    return _if_feasible(belief, where(on_front.any(), weights @ jnp.maximum(merit(draws) - best, 0), 1))
