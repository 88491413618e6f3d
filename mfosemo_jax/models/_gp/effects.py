"""Main effects: a sum of smooth functions of one input each, which few points can learn even in many inputs.

Each function is a short Fourier series with the squared exponential's spectrum, so the kernel is one matrix product.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# A period of three ranges keeps the two ends of an input apart.
_PERIOD, _HARMONICS = 3, 4
_FREQUENCY = 2 * math.pi / _PERIOD * np.repeat(np.arange(1, _HARMONICS + 1), 2)
_PHASE = np.tile([0, math.pi / 2], _HARMONICS)


@jax.jit
def basis(points: Float[Array, "c d"]) -> Float[Array, "c d*terms"]:
    """The cosine and sine of each harmonic of each input. Far outside the cube they stay level rather than repeat."""
    frequency, phase = (table.astype(points.dtype)[None, None] for table in (_FREQUENCY, _PHASE))
    return jnp.cos(jnp.clip(points, -0.5, 1.5)[:, :, None] * frequency - phase).reshape(len(points), -1)


@jax.jit
def spectrum(lengthscale: Float[Array, " d"]) -> tuple[Float[Array, " d*terms"], Float[Array, ""]]:
    """The share of the variance in each term of `basis`, and in a constant."""
    density = 2 * jnp.exp(-0.5 * (lengthscale[:, None] * _FREQUENCY.astype(lengthscale.dtype)[None]) ** 2)
    total = len(lengthscale) * (1 + 0.5 * density.sum(axis=1, keepdims=True))
    return (density / total).ravel(), jnp.sum(1 / total)


def correlation(
    lengthscale: Float[Array, " d"], left: Float[Array, "a d"], right: Float[Array, "b d"]
) -> Float[Array, "a b"]:
    """The mean over the inputs of a one-dimensional correlation."""
    share, constant = spectrum(lengthscale)
    return constant + (basis(left) * share[None]) @ basis(right).T
