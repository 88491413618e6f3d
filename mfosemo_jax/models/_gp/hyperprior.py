"""What is believed about the hyperparameters before any data, for standardised values on the unit cube."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray


class Hyperprior(NamedTuple):
    """Independent priors, normal with one spread below the mode and another above it, within hard bounds.

    `mode` is any pytree of arrays: the parameters before any data. Each other field is like it, or one number for all.
    """

    mode: Any
    spread_below: Any = 1.0
    spread_above: Any = 1.0
    lower: Any = -10.0
    upper: Any = 10.0


_LENGTHS, _SIZES = (math.log(0.01), math.log(200.0)), (math.log(1e-3), math.log(30.0))

AMPLITUDE = Hyperprior(0.0, 1.0, 1.0, *_SIZES)
# With two or three costly values a fitted ρ explains them all, and the amplitude falls to half of this mode.
ERROR_AMPLITUDE = Hyperprior(math.log(0.3), 1.3, 1.1, *_SIZES)
TREND_AMPLITUDE = Hyperprior(math.log(0.25), 1.3, 1.5, *_SIZES)
DETAIL_AMPLITUDE = Hyperprior(math.log(0.05), 2.0, 1.5, math.log(1e-4), _SIZES[1])
EFFECT_AMPLITUDE = Hyperprior(math.log(0.7), 1.0, 1.0, *_SIZES)
DETAIL_LENGTHSCALE = Hyperprior(math.log(0.12), 0.5, 1.5, *_LENGTHS)
EFFECT_LENGTHSCALE = Hyperprior(math.log(0.5), 0.7, 0.7, *_LENGTHS)
RHO = Hyperprior(1.0, 1.0, 1.0, -30.0, 30.0)
KAPPA = Hyperprior(0.5, 0.5, 0.5, -30.0, 30.0)
RATE = Hyperprior(math.log(2.0), 1.2, 0.7, math.log(0.05), math.log(12.0))
OFFSET = Hyperprior(0.0, 1.0, 2.0, 0.0, math.log(1e3))
NOISE = Hyperprior(0.0, 2.0, 2.0, -8.0, 8.0)


def lengthscale(inputs: int) -> Hyperprior:
    """Typical distances grow as √d. A long length scale is cheap, so that an input can be ignored."""
    return Hyperprior(math.log(0.4 * math.sqrt(inputs)), 1.0, 2.0, *_LENGTHS)


def wary_lengthscale(inputs: int) -> Hyperprior:
    """Shorter, since under a long one a handful of values pass for a slope that leads to a face of the box."""
    return Hyperprior(math.log(0.25 * math.sqrt(inputs)), 1.0, 1.0, *_LENGTHS)


def error_lengthscale(inputs: int) -> Hyperprior:
    """A long one is dear, because a few costly values must not pass for proof that an error is constant."""
    return Hyperprior(lengthscale(inputs).mode - 0.4, 0.8, 0.7, *_LENGTHS)


def table(priors: Any) -> NDArray[np.float64]:
    """A prior, or nested lists of them, as an array whose last axis holds the five numbers."""
    return np.array(priors, np.float64) if len(priors) else np.zeros((0, len(Hyperprior._fields)))


def flattened(prior: Hyperprior, dtype: Any) -> Hyperprior:
    """The five fields as vectors, in the order of `ravel_pytree`. NumPy's arrays stay constants."""
    if not isinstance(prior, Hyperprior):
        raise TypeError(f"A covariance's hyperprior must return a models.Hyperprior, not {prior!r:.80}.")
    xp: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(prior)) else np

    def vector(field: Any) -> Any:
        whole = jax.tree.map(
            lambda own, modes: jax.tree.map(lambda a: xp.full(xp.shape(a), own), modes), field, prior.mode
        )
        return xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(whole)], dtype=dtype)

    return Hyperprior(*map(vector, prior))


def transposed(tables: Any) -> Hyperprior:
    """Parameters whose fields are tables, as five sets of parameters."""
    return Hyperprior(*(jax.tree.map(lambda leaf, i=i: leaf[..., i], tables) for i in range(len(Hyperprior._fields))))
