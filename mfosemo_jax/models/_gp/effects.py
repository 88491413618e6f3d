"""Main effects: a sum of smooth functions of one input each, which few points can learn even in many inputs.

Each function is a short Fourier series with the squared exponential's spectrum, so it is a finite set of features.
They also share one parabola, so that the curvature seen in some inputs is suspected in the others. Without it, an input
whose few values look like a slope sends a search to a face of the box for good.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# A period of three ranges keeps the two ends of an input apart. The first term is a constant.
_PERIOD, _HARMONICS = 3, 4
_FREQUENCY = 2 * math.pi / _PERIOD * np.repeat(np.arange(_HARMONICS + 1), 2)[1:]
_PHASE = np.tile([0, math.pi / 2], _HARMONICS + 1)[1:] * (_FREQUENCY > 0)
_SHARED = 0.5  # the parabola's deviation over the cube, where that of the series is 1


def basis(points: Float[Array, "c d"]) -> Float[Array, "c features"]:
    """The cosine and sine of each harmonic of each input, and last the parabola, with mean 0 and variance 1."""
    (count, inputs), dtype = points.shape, points.dtype
    frequency, phase = (table.astype(dtype)[None, None] for table in (_FREQUENCY, _PHASE))
    waves = jnp.cos(points[:, :, None] * frequency - phase).reshape(count, inputs * len(_FREQUENCY))
    parabola = jnp.sum((points - 0.5) ** 2 - 1 / 12, axis=1, keepdims=True) * math.sqrt(180 / inputs)
    return jnp.concatenate([waves, parabola], axis=1)


def sizes(lengthscale: Float[Array, " d"]) -> Float[Array, " features"]:
    """The deviation of the weight on each term of `basis`, such that the series add up to a variance of 1."""
    frequency, pairs = _FREQUENCY.astype(lengthscale.dtype), np.where(_FREQUENCY > 0, 2, 1).astype(lengthscale.dtype)
    root = jnp.exp(-0.25 * (lengthscale[:, None] * frequency[None]) ** 2)
    waves = root * np.sqrt(pairs / len(lengthscale))[None] * jax.lax.rsqrt(jnp.sum(root**2, axis=1, keepdims=True))
    return jnp.concatenate([waves.ravel(), np.full(1, _SHARED, waves.dtype)])
