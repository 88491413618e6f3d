"""Main effects: a sum of smooth functions of one input each, which few points can learn even in many inputs.

Each function is a short Fourier series with the squared exponential's spectrum, so it is a finite set of features.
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
TERMS = len(_FREQUENCY)


def basis(points: Float[Array, "c d"]) -> Float[Array, "c d*terms"]:
    """The cosine and sine of each harmonic of each input."""
    frequency, phase = (table.astype(points.dtype)[None, None] for table in (_FREQUENCY, _PHASE))
    return jnp.cos(points[:, :, None] * frequency - phase).reshape(len(points), points.shape[1] * TERMS)


def sizes(lengthscale: Float[Array, " d"]) -> Float[Array, " d*terms"]:
    """The deviation of the weight on each term of `basis`, such that the sum has a variance of 1."""
    frequency, pairs = _FREQUENCY.astype(lengthscale.dtype), np.where(_FREQUENCY > 0, 2, 1).astype(lengthscale.dtype)
    root = jnp.exp(-0.25 * (lengthscale[:, None] * frequency[None]) ** 2)
    return (
        root * np.sqrt(pairs / len(lengthscale))[None] * jax.lax.rsqrt(jnp.sum(root**2, axis=1, keepdims=True))
    ).ravel()
