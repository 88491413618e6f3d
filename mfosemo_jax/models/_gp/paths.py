"""Posterior sample paths of the top fidelity: a Fourier draw from the prior, plus an exact update on the data.

Every level has its own features, so cheap observations condition the paths too.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax._precision import precise
from mfosemo_jax.models._data import Data, as_points
from mfosemo_jax.models._gp import effects
from mfosemo_jax.models._gp.prior import Prior, plane


def _cosine(turns: Array) -> Array:
    """cos(2π turns) to 1e-6, as 1 − 2 sin²(π turns) by a series. XLA's own cosine is 40 times slower on a CPU."""
    angle = math.pi * (turns - jnp.floor(turns + 0.5))
    square = angle * angle
    series = jnp.zeros_like(angle)
    for power in range(5, -1, -1):
        series = series * square + (-1) ** power / math.factorial(2 * power + 1)
    return 1 - 2 * square * series * series


def _features(prior: Prior, frequency: Float[Array, "stationary d f"], points: Float[Array, "c d"]) -> Array:
    """Each process's Fourier features in turn. Those of the main effects and planes are exact."""
    # Evenly spaced phases are as unbiased as random ones, and keep the variance at the origin exact.
    phase = jnp.arange(frequency.shape[2], dtype=points.dtype) / frequency.shape[2]
    fourier = _cosine(jnp.einsum("cd,ldf->clf", points - 0.5, frequency) + phase[None, None]).reshape(len(points), -1)
    if prior.effect_lengthscale is None:
        return fourier
    planes = [plane(points)] * (prior.varying.shape[1] - len(frequency) - 1)
    ones = jnp.ones_like(points[:, :1])
    return jnp.hstack([fourier, effects.basis(points), ones, *planes, *[ones] * prior.constants])


class Paths(struct.PyTreeNode):
    """Sampled functions. They share their frequencies, so the features of a point are computed once for all."""

    prior: Prior
    data: Data
    frequency: Float[Array, "stationary d f"]
    weight: Float[Array, "features s"]
    offset: Float[Array, " s"]
    update: Float[Array, "n s"]

    @precise
    def __call__(self, xs: ArrayLike) -> Float[Array, "s c"]:
        """Every path's value at `xs`."""
        data, points = self.data, as_points("xs", xs, self.data)
        before = _features(self.prior, self.frequency, points) @ self.weight + self.offset[None]
        top = jax.nn.one_hot(data.top[None], data.levels, dtype=points.dtype)
        return (before + self.prior.covariance(points, top, data.x, self.prior.weights(data))[0] @ self.update).T

    def one(self, index: ArrayLike) -> "Paths":
        """Path `index` alone."""
        return self.replace(**{name: getattr(self, name)[..., index, None] for name in ("weight", "offset", "update")})


def draw(
    prior: Prior, data: Data, whitener: Array, key: Array, count: int, features: int
) -> tuple[Float[Array, "stationary d f"], Array, Array, Array]:
    """The frequencies, weights, offsets and updates of `count` deviations from the posterior mean."""
    member, (stationary, inputs), keys = prior.weights(data), prior.lengthscale.shape, jax.random.split(key)
    loading = jnp.repeat(math.sqrt(2 / features) * prior.mixing[:, :stationary], features, axis=1)
    if prior.effect_lengthscale is not None:
        size = jnp.sqrt(jnp.append(*effects.spectrum(prior.effect_lengthscale)))
        planes = jnp.repeat(prior.varying[:, stationary + 1 :], inputs, axis=1)
        loading = jnp.hstack([loading, prior.mixing[:, stationary, None] * size[None], planes])
    if prior.constants:
        loading = jnp.hstack([loading, prior.mixing[:, -prior.constants :]])
    spectrum = prior.kernel.frequencies(keys[0], stationary * features, inputs, member.dtype)
    frequency = spectrum.reshape(stationary, features, inputs).mT / (2 * math.pi * prior.lengthscale[:, :, None])

    # One draw, cut into pieces: each call of the generator adds to the compile time.
    sizes = (loading.shape[1], data.levels, len(data.x))
    normal = jax.random.normal(keys[1], (sum(sizes) * count,), member.dtype).reshape(-1, count)
    weight, offset, noise = jnp.split(normal, np.cumsum(sizes[:-1]))
    offset *= jnp.sqrt(prior.offset_variance)[:, None]
    noise *= jnp.sqrt(prior.row_noise_variance(data))[:, None]

    at_data = (_features(prior, frequency, data.x) * (member.T @ loading)) @ weight + member.T @ offset + noise
    return frequency, loading[data.top][:, None] * weight, offset[data.top], -whitener.T @ (whitener @ at_data)
