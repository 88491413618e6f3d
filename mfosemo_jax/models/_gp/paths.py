"""Posterior sample paths of the top fidelity: a Fourier draw from the prior, plus an exact update on the data.

Every level has its own features, so cheap observations condition the paths too.
"""

import math

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax._precision import precise
from mfosemo_jax.models._data import Data, as_points
from mfosemo_jax.models._gp.prior import Placed, Prior
from mfosemo_jax.models._kernels import frequencies_and_normals


def _cosine(turns: Array) -> Array:
    """cos(2π turns) to 1e-6, as 1 − 2 sin²(π turns) by a series. XLA's own cosine is 40 times slower on a CPU."""
    angle = math.pi * (turns - jnp.floor(turns + 0.5))
    square = angle * angle
    series = square * (-1 / math.factorial(11)) + 1 / math.factorial(9)
    for power in range(3, -1, -1):
        series = series * square + (-1) ** power / math.factorial(2 * power + 1)
    return 1 - 2 * square * series * series


def _fourier(frequency: Float[Array, "stationary f d"], points: Float[Array, "c d"]) -> Float[Array, "stationary f c"]:
    """Each process's Fourier features."""
    # Evenly spaced phases are as unbiased as random ones, and keep the variance at the origin exact.
    phase = jnp.arange(frequency.shape[1], dtype=points.dtype) / frequency.shape[1]
    return _cosine(frequency @ (points - 0.5).T + phase[None, :, None])


class Paths(struct.PyTreeNode):
    """Sampled functions. They share their frequencies, so the features of a point are computed once for all."""

    prior: Prior
    data: Data
    rows: Placed
    frequency: Float[Array, "stationary f d"]
    fourier_weight: Float[Array, "s stationary f"]
    feature_weight: Float[Array, "s features"]
    offset: Float[Array, " s"]
    update: Float[Array, "s n"]

    @precise
    def __call__(self, xs: ArrayLike) -> Float[Array, "s c"]:
        """Every path's value at `xs`."""
        points = as_points("xs", xs, self.data)
        placed = self.prior.place(points, self.data._at_top[:, None])
        return self.prior_part(placed) + self.update @ self.prior.cross(self.rows, placed)

    def prior_part(self, placed: Placed) -> Float[Array, "s c"]:
        """What the paths are before the data update them."""
        fourier = jnp.tensordot(self.fourier_weight, _fourier(self.frequency, placed.x) * placed.processes[:, None])
        return fourier + self.feature_weight @ placed.features.T + self.offset[:, None]

    def one(self, index: ArrayLike) -> "Paths":
        """Path `index` alone."""
        each = ("fourier_weight", "feature_weight", "offset", "update")
        return self.replace(**{name: getattr(self, name)[index, None] for name in each})


def draw(
    prior: Prior, data: Data, rows: Placed, whitener: Array, key: Array, count: int, features: int, size: Array
) -> Paths:
    """`count` deviations from the posterior mean, each times `size`."""
    (stationary, inputs), dtype = prior.inverse_square.shape, whitener.dtype
    cuts = [stationary * features, stationary * features + prior.loadings.shape[1]]
    spectrum, normal = frequencies_and_normals(
        prior.kernel, key, cuts[0], inputs, (cuts[1] + len(data.x)) * count, dtype
    )
    frequency = (
        spectrum.reshape(stationary, features, inputs) * (jnp.sqrt(prior.inverse_square) / (2 * math.pi))[:, None]
    )
    fourier, finite, noise = jnp.split(size * normal.reshape(count, -1), cuts, axis=1)
    fourier = math.sqrt(2 / features) * fourier.reshape(count, stationary, features)

    drawn = Paths(prior, data, rows, frequency, fourier, finite, jnp.zeros(count, dtype), noise)
    at_data = drawn.prior_part(rows) + noise * jnp.sqrt(prior.row_noise_variance(data))[None]
    return drawn.replace(update=-(at_data @ whitener.T) @ whitener)
