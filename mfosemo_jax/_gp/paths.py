"""Posterior sample paths of the top fidelity: a Fourier draw from the prior, plus an exact update on the data.

Every level has its own features, so cheap observations condition the paths too.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfosemo_jax._gp import effects
from mfosemo_jax._gp.model import EFFECTS, Model
from mfosemo_jax._gp.posterior import Posterior, cross_covariance

FEATURES = 128


class Paths(NamedTuple):
    """Samples that share their frequencies, so that the features of a point are computed once for all of them."""

    frequency: Float[Array, "processes d f"]
    weight: Float[Array, "features s"]
    offset: Float[Array, " s"]
    update: Float[Array, "n s"]


def _cosine(turns: Array) -> Array:
    """cos(2π turns) to 1e-6, as 1 − 2 sin²(π turns) by a series. XLA's own cosine is 40 times slower on a CPU."""
    angle = math.pi * (turns - jnp.floor(turns + 0.5))
    square = angle * angle
    series = jnp.zeros_like(angle)
    for power in range(5, -1, -1):
        series = series * square + (-1) ** power / math.factorial(2 * power + 1)
    return 1 - 2 * square * series * series


def _features(model: Model, frequency: Float[Array, "processes d f"], points: Float[Array, "c d"]) -> Array:
    """Each process's Fourier features in turn. Those of the main effects are exact."""
    # Evenly spaced phases are as unbiased as random ones, and keep the variance at the origin exact.
    phase = jnp.arange(FEATURES, dtype=points.dtype) / FEATURES
    fourier = _cosine(jnp.einsum("cd,ldf->clf", points, frequency) + phase[None, None]).reshape(len(points), -1)
    return fourier if model.paper else jnp.hstack([fourier, effects.basis(points), jnp.ones_like(points[:, :1])])


def draw(model: Model, posterior: Posterior, key: Array, samples: int) -> Paths:
    """Draw `samples` functions from the posterior."""
    prior, member = posterior.prior, posterior.member
    (count, inputs), freedom = posterior.features.shape, model.kernel.degrees_of_freedom
    loading = jnp.repeat(math.sqrt(2 / FEATURES) * prior.mixing[:, : model.kernel_processes], FEATURES, axis=1)
    if not model.paper:
        share = jnp.append(*effects.spectrum(prior.lengthscale[EFFECTS]))
        loading = jnp.hstack([loading, prior.mixing[:, EFFECTS, None] * jnp.sqrt(share)[None]])

    # One draw, cut into pieces: each call of the generator adds to the compile time.
    shape, sizes = (model.kernel_processes, inputs + freedom, FEATURES), (loading.shape[1], model.levels, count)
    normal = jax.random.normal(key, (math.prod(shape) + sum(sizes) * samples,), member.dtype)
    spectral, rest = normal[: math.prod(shape)].reshape(shape), normal[math.prod(shape) :].reshape(-1, samples)
    weight, offset, noise = jnp.split(rest, np.cumsum(sizes[:-1]))

    frequency = spectral[:, :inputs] / (2 * math.pi * prior.lengthscale[: model.kernel_processes, :, None])
    if freedom:
        frequency *= jax.lax.rsqrt(jnp.mean(spectral[:, inputs:] ** 2, axis=1, keepdims=True))
    offset *= jnp.sqrt(prior.offset_variance)[:, None]
    noise *= jnp.sqrt(prior.noise_variance @ member)[:, None]

    at_data = (_features(model, frequency, posterior.features) * (member.T @ loading)) @ weight
    at_data += member.T @ offset + noise
    update = posterior.whitener.T @ (posterior.white_value[:, None] - posterior.whitener @ at_data)
    return Paths(frequency, loading[posterior.top][:, None] * weight, offset[posterior.top], update)


def evaluate(model: Model, posterior: Posterior, paths: Paths, points: Float[Array, "c d"]) -> Float[Array, "c s"]:
    """Every path's value at `points`."""
    before = _features(model, paths.frequency, points) @ paths.weight + paths.offset[None]
    return before + cross_covariance(model, posterior, points, posterior.top[None])[0] @ paths.update
