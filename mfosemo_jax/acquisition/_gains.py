"""The information gain, in nats, of learning that the top fidelity lies below a sampled maximum.

It rests on the standard normal's log distribution function and hazard, from one polynomial that serves both tails. For
a ≥ 0, Laplace's continued fraction gives φ(a)/Φ(−a) = a + 1/(a + 2/(a + 3/(a + ...))). Everything here is written in
terms of what follows the leading a, so that no caller has to subtract two large, nearly equal numbers.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax import _meshes
from mfosemo_jax._arrays import where

LOG_SQRT_TWO_PI = 0.5 * math.log(2 * math.pi)

# The polynomial's variable, (_KNEE − a)/(_KNEE + a), maps the half line onto (−1, 1].
_KNEE = 4.0
_SINGLE_DEGREE = 10
_DOUBLE_DEGREE = 22
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(8)
# Gains grow like ln |γ|, so nothing of use lies further out, and squares of γ stay finite in float32.
_LARGEST_GAMMA = 1e15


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


@jax.jit
def _gain_over_hazard(u: Array) -> tuple[Array, Array, Array]:
    """Return TG(u)/h(u), h(u) and u + h(u). The ratio stays finite where both its terms underflow."""
    beyond = tail(u)
    negative = u < 0
    # Above zero the ratio is u/2 − (1 − p) ln(1 − p)/(p h(−u)) with p = Φ(−u), and a p below eps changes nothing.
    mass = jnp.maximum(beyond.mass, jnp.finfo(u.dtype).eps)
    logarithm = jnp.log1p(where(negative, beyond.hazard - 1, -mass))
    # Below zero, the u²/2 in u h(u)/2 and the one in ln Φ(u) are cancelled on paper.
    offset = where(negative, LOG_SQRT_TWO_PI - 0.5 * beyond.distance * beyond.excess, 0)
    numerator = logarithm * where(negative, 1, mass - 1) + offset
    ratio = numerator / (beyond.hazard * where(negative, 1, mass)) + where(negative, 0, 0.5 * u)
    hazard = where(negative, beyond.hazard, beyond.density / (1 - beyond.mass))
    return ratio, hazard, where(negative, beyond.excess, u + hazard)


def _quadrature(dtype: np.dtype) -> tuple[Array, Array]:
    return jnp.asarray(_NODES, dtype), jnp.asarray(_WEIGHTS / _WEIGHTS.sum(), dtype)


@jax.custom_jvp
def _expected_ratio(centre: Array, scale: Array) -> Array:
    """Return E[TG(u)/h(u)] for u ~ N(centre, scale²).

    A loop over the nodes stays in cache, and takes half as long on a CPU as a sum over an axis of nodes.
    """

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        position, weight = node
        return total + weight * _gain_over_hazard(centre + scale * position)[0], None

    return _meshes.scan(add, jnp.zeros_like(centre), _quadrature(centre.dtype))[0]


@_expected_ratio.defjvp
def _expected_ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Summing the slopes beside the values saves a second, reversed loop and its compile time.
    centre, scale = primals

    def add(totals: tuple[Array, Array, Array], node: tuple[Array, Array]) -> tuple[tuple[Array, Array, Array], None]:
        position, weight = node
        u = centre + scale * position
        ratio, _, overshoot = _gain_over_hazard(u)
        slope = weight * (overshoot * (ratio - 0.5 * u) - 0.5)
        return (totals[0] + weight * ratio, totals[1] + slope, totals[2] + slope * position), None

    zeros = jnp.zeros_like(centre)
    (value, by_centre, by_scale), _ = _meshes.scan(add, (zeros, zeros, zeros), _quadrature(centre.dtype))
    return value, by_centre * tangents[0] + by_scale * tangents[1]


@jax.jit
def truncated_gain(gamma: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """Return the truncated-Gaussian gain TG(γ) = γ h(γ)/2 − ln Φ(γ), with h = φ/Φ.

    Args:
        gamma: (y* − μ)/σ, how many standard deviations the sampled maximum lies above the mean.
    """
    ratio, hazard, _ = _gain_over_hazard(jnp.clip(gamma, -_LARGEST_GAMMA, _LARGEST_GAMMA))
    return ratio * hazard


@jax.jit
def integrated_gain(gamma: Float[ArrayLike, "..."], rho: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """Return the numerically integrated gain NI(γ, ρ), which rises from 0 at ρ = 0 to TG(γ) at |ρ| = 1.

    With s = √(1 − ρ²), u = γ s − ρ t and t standard normal, NI = TG(γ) − s h(γ) E[TG(u)/h(u)]. This is the paper's
    integral after a change of variable, and its integrand is smooth enough for 8 Gauss-Hermite nodes.

    Args:
        gamma: (y* − μ)/σ at the top fidelity.
        rho: The correlation of the observation with the top fidelity. Rounding past ±1 is harmless. The true slope
            in ρ is infinite at ±1; the one returned there is zero.
    """
    dtype = jnp.result_type(gamma, rho, float)
    gamma, rho = jnp.broadcast_arrays(jnp.asarray(gamma, dtype), jnp.asarray(rho, dtype))
    gamma = jnp.clip(gamma, -_LARGEST_GAMMA, _LARGEST_GAMMA)

    perfect = jnp.abs(rho) >= 1
    spread = where(perfect, 0, jnp.sqrt(where(perfect, 1, (1 - rho) * (1 + rho))))
    ratio, hazard, overshoot = _gain_over_hazard(gamma)
    integrated = hazard * (ratio - spread * _expected_ratio(gamma * spread, rho))

    # For weak correlations that difference is mostly rounding error. The observation then stays Gaussian up to terms
    # in ρ⁶, and the gain is −ln(1 − r)/2 for the share r of its variance that is removed.
    removed = rho * rho * hazard * overshoot
    weak = rho * rho < float(jnp.finfo(dtype).eps) ** (1 / 3)
    return where(weak, removed * (0.5 + 0.25 * removed), integrated)
