"""What is believed about the hyperparameters before any data."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from mfosemo_jax._gp.model import DETAIL, HIGHER_LEVELS, LOG_AMPLITUDE, RHO, Model

Parameters = Float[Array, "levels+2 p"]

# Many cheap sources are the truth plus an error, and then a free ρ wastes one of the few costly values. So a narrow
# peak at ρ = 1 holds half of its prior.
_PEAK_HEIGHT, _PEAK_WIDTH = 15.0, 0.05


class Hyperprior(NamedTuple):
    """Independent priors on the parameters, normal with one spread below the mode and one above, and hard bounds."""

    mode: NDArray[np.float64]
    spread_below: NDArray[np.float64]
    spread_above: NDArray[np.float64]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]


def hyperprior(levels: int, features: int) -> Hyperprior:
    """Weak priors for standardised data on the unit cube.

    Typical distances, and so length scales, grow as √d. A long length scale is cheap, so that an input can be ignored.
    That does not hold for the error terms: a few costly values must not pass for proof that an error is constant.
    """
    typical, bounds = math.log(0.4 * math.sqrt(features)), (math.log(0.01), math.log(200.0))
    lengthscale = (typical, 1.0, 2.0, *bounds)
    error_lengthscale = (typical - 0.4, 0.8, 0.7, *bounds)
    bounds = (math.log(1e-3), math.log(30.0))
    amplitude = (0.0, 1.0, 1.0, *bounds)
    # With two or three costly values a fitted ρ explains them all, and the amplitude falls to half of this mode.
    error_amplitude = (math.log(0.4), 1.0, 1.0, *bounds)
    rho = (1.0, 1.0, 0.5, -30.0, 30.0)
    noise = (0.0, 2.0, 2.0, -8.0, 8.0)
    kappa = (0.5, 0.5, 0.5, -30.0, 30.0)
    detail_lengthscale = (math.log(0.12), 0.5, 1.5, *lengthscale[3:])
    detail_amplitude = (math.log(0.05), 2.0, 1.5, math.log(1e-4), bounds[1])
    first = [lengthscale] * features + [amplitude, rho, kappa, noise]
    later = [error_lengthscale] * features + [error_amplitude, rho, kappa, noise]
    detail = [detail_lengthscale] * features + [detail_amplitude, rho, kappa, noise]
    effect_lengthscale = (math.log(0.5), 0.7, 0.7, *lengthscale[3:])
    effect = [effect_lengthscale] * features + [(math.log(0.7), *amplitude[1:]), rho, kappa, noise]
    return Hyperprior(*np.moveaxis(np.array([first, *[later] * (levels - 1), detail, effect]), 2, 0))


def hyperprior_for(parameters: Parameters) -> Hyperprior:
    """The priors in the shape and type of `parameters`."""
    rows, size = parameters.shape
    return jax.tree.map(lambda table: table.astype(parameters.dtype), hyperprior(rows + DETAIL, size + LOG_AMPLITUDE))


def penalty(model: Model, parameters: Parameters) -> Array:
    """The negative log prior density, up to a constant."""
    belief = hyperprior_for(parameters)
    spread = jnp.where(parameters < belief.mode, belief.spread_below, belief.spread_above)
    broad = 0.5 * jnp.sum(((parameters - belief.mode) / spread) ** 2)
    if model.paper:
        return broad
    peak = _PEAK_HEIGHT * jnp.exp(-0.5 * ((parameters[HIGHER_LEVELS, RHO] - 1) / _PEAK_WIDTH) ** 2)
    return broad - jnp.sum(jnp.log1p(peak))
