"""The standard normal's log distribution function and hazard, from one polynomial that serves both tails.

For a ≥ 0, Laplace's continued fraction gives φ(a)/Φ(−a) = a + 1/(a + 2/(a + 3/(a + ...))). Everything here is written
in terms of what follows the leading a, so that no caller has to subtract two large, nearly equal numbers.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax._arrays import where

LOG_SQRT_TWO_PI = 0.5 * math.log(2 * math.pi)

# The polynomial's variable, (_KNEE − a)/(_KNEE + a), maps the half line onto (−1, 1].
_KNEE = 4.0
_SINGLE_DEGREE = 10
_DOUBLE_DEGREE = 22


class Tail(NamedTuple):
    """The tail of the standard normal beyond a = |u|."""

    distance: Float[Array, "..."]  # a
    excess: Float[Array, "..."]  # hazard − a: the mean overshoot beyond a
    hazard: Float[Array, "..."]  # φ(a)/Φ(−a)
    density: Float[Array, "..."]  # φ(a)
    mass: Float[Array, "..."]  # Φ(−a)


def _remainder(distance: float) -> float:
    """Return 2/(a + 3/(a + ...)) on the host, slowly and to double precision."""
    if distance < 1:  # The fraction converges too slowly here, and the direct formula loses little.
        hazard = math.sqrt(2 / math.pi) * math.exp(-(distance**2) / 2) / math.erfc(distance / math.sqrt(2))
        return 1 / (hazard - distance) - distance
    remainder = 0.0
    for numerator in range(500, 1, -1):
        remainder = numerator / (distance + remainder)
    return remainder


@functools.cache
def _coefficients(degree: int) -> list[float]:
    """Interpolate (_KNEE + a) times the remainder at Chebyshev points; the highest power comes first."""
    chebyshev = np.polynomial.chebyshev
    points = chebyshev.chebpts1(degree + 1)
    values = [(_KNEE + a) * _remainder(a) for a in (_KNEE * (1 - points) / (1 + points)).tolist()]
    return chebyshev.cheb2poly(chebyshev.chebfit(points, values, degree))[::-1].tolist()


def _fitted_remainder(distance: Array) -> Array:
    reciprocal = 1 / (_KNEE + distance)
    point = 2 * _KNEE * reciprocal - 1
    first, second, *rest = _coefficients(_DOUBLE_DEGREE if distance.dtype == jnp.float64 else _SINGLE_DEGREE)
    total = first * point + second
    for coefficient in rest:
        total = total * point + coefficient
    return reciprocal * total


@jax.custom_jvp
def _excess(distance: Array) -> Array:
    return 1 / (distance + _fitted_remainder(distance))


@_excess.defjvp
def _excess_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The closed form keeps the polynomial's derivative out of the compiled program.
    remainder = _fitted_remainder(primals[0])
    excess = 1 / (primals[0] + remainder)
    return excess, excess * (excess - remainder) * tangents[0]


def tail(u: Float[ArrayLike, "..."]) -> Tail:
    """Describe the smaller of the two tails that meet at `u`."""
    u = jnp.asarray(u, jnp.result_type(u, float))
    distance = where(u < 0, -u, u)  # The slope at 0 must belong to the side that callers select there.
    excess = _excess(distance)
    tail_hazard = distance + excess
    density = jnp.exp(-0.5 * distance * distance) * (1 / math.sqrt(2 * math.pi))
    return Tail(distance, excess, tail_hazard, density, density / tail_hazard)


@jax.jit
def log_cdf_and_hazard(u: Float[ArrayLike, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return ln Φ(u), or the most negative finite number where that would overflow, and h(u) = φ(u)/Φ(u)."""
    beyond = tail(u)
    negative = jnp.less(u, 0)
    logarithm = jnp.log1p(where(negative, beyond.hazard - 1, -beyond.mass))
    lower = -0.5 * beyond.distance * beyond.distance - LOG_SQRT_TWO_PI - logarithm
    hazard = where(negative, beyond.hazard, beyond.density / (1 - beyond.mass))
    return where(negative, jnp.maximum(lower, jnp.finfo(lower.dtype).min), logarithm), hazard


def log_cdf(u: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """Return ln Φ(u)."""
    return log_cdf_and_hazard(u)[0]
