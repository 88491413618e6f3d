"""Shekel-Park-Park: three objectives with different numbers of fidelities."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax._problem import Objective, Problem
from mfosemo_jax._space import Box
from mfosemo_jax.problems._arguments import formula

_PEAKS = ((4, 4), (1, 1), (8, 8), (6, 6), (3, 7), (2, 9), (5, 3), (8, 1), (6, 2), (7, 3.6))
_WIDTHS = (0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5)
_PEAKS_PER_FIDELITY = (5, 7, 10)


def _shekel(x: Float[Array, "4"], level: Array) -> Float[Array, ""]:
    centres = jnp.tile(jnp.asarray(_PEAKS, x.dtype), (1, 2))
    peaks = 1 / (jnp.sum((10 * x[None] - centres) ** 2, axis=1) + jnp.asarray(_WIDTHS, x.dtype))
    return jnp.sum(peaks, where=jnp.arange(len(_PEAKS)) < jnp.asarray(_PEAKS_PER_FIDELITY)[level])


def _park1(x: Float[Array, "4"], level: Array) -> Float[Array, ""]:
    x1, x2, x3, x4 = x
    # The usual form divides by x1², which is 0 on a face of the box.
    truth = (jnp.sqrt(x1**2 + (x2 + x3**2) * x4) - x1) / 2 + (x1 + 3 * x4) * jnp.exp(1 + jnp.sin(x3))
    return jnp.where(level == 0, (1 + jnp.sin(x1) / 10) * truth - 2 * x1 + x2**2 + x3**2 + 0.5, truth)


def _park2(x: Float[Array, "4"], level: Array) -> Float[Array, ""]:
    x1, x2, x3, x4 = x
    truth = 2 / 3 * jnp.exp(x1 + x2) - x4 * jnp.sin(x3) + x3
    return jnp.where(level == 0, 1.2 * truth - 1, truth)


@formula(inputs=4, outputs=3)
def _evaluate(x: Array, fidelity: Array) -> Float[Array, "3"]:
    return jnp.stack([_shekel(x, fidelity[0]), _park1(x, fidelity[1]), _park2(x, fidelity[2])])


@functools.cache
def shekel_park_park() -> Problem:
    """Shekel's narrow peaks (maximised, three fidelities) against Park's two functions (minimised, two each)."""
    objectives = [
        Objective("shekel", (0.1, 1, 10), maximize=True),
        Objective("park1", (1, 10)),
        Objective("park2", (1, 10)),
    ]
    return Problem(Box([0] * 4, [1] * 4), objectives, _evaluate, reference=(0, 7.2, 1.85), name="shekel-park-park")
