"""Stationary kernels, and the distances that they read."""

import functools
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from mfosemo_jax import _checks
from mfosemo_jax._part import part, static
from mfosemo_jax._precision import precise

_WRITTEN_OUT = 32  # up to so many inputs a sum is written out, which XLA fuses with the kernel


@runtime_checkable
class Kernel(Protocol):
    """A correlation that depends on distance alone, and its spectrum."""

    def correlation(self, squared_distance: Array) -> Array:
        """The correlation at squared distances that are counted in length scales."""

    def frequencies(self, key: Array, count: int, inputs: int, dtype: DTypeLike) -> Float[Array, "count inputs"]:
        """Draws ω from the spectrum, so that the correlation at a difference r is the mean of cos(ω · r)."""


@part()
class SquaredExponential:
    """exp(−r²/2), for functions that are smooth to every order."""

    def correlation(self, squared_distance: Array) -> Array:
        return jnp.exp(-0.5 * squared_distance)

    def frequencies(self, key: Array, count: int, inputs: int, dtype: DTypeLike) -> Float[Array, "count inputs"]:
        return jax.random.normal(key, (inputs, count), dtype).T


@part()
class Matern:
    """The Matérn kernel.

    Attributes:
        nu: The smoothness ν: 0.5, 1.5 or 2.5, for functions with no, one or two derivatives.
    """

    nu: float = static(2.5)

    def __post_init__(self) -> None:
        _checks.check_static("nu", self.nu)
        if self.nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, not {self.nu!r}.")

    def correlation(self, squared_distance: Array) -> Array:
        return _matern(self.nu, squared_distance)

    def frequencies(self, key: Array, count: int, inputs: int, dtype: DTypeLike) -> Float[Array, "count inputs"]:
        """Student's t with 2ν degrees of freedom."""
        normal, extra = jnp.split(jax.random.normal(key, (inputs + int(2 * self.nu), count), dtype), [inputs])
        return (normal * jax.lax.rsqrt(jnp.mean(extra**2, axis=0, keepdims=True))).T


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _matern(nu: float, square: Array) -> Array:
    root = jnp.sqrt(2 * nu * square + 1e-30)  # the offset keeps the slope finite at zero
    return (1 + root + (5 / 3) * square if nu == 2.5 else 1 + (nu - 0.5) * root) * jnp.exp(-root)


@_matern.defjvp
def _matern_jvp(nu: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The closed form has no division, and a fit spends much of its time here.
    root = jnp.sqrt(2 * nu * primals[0] + 1e-30)
    slope = -(5 / 6) * (1 + root) if nu == 2.5 else -1.5 if nu == 1.5 else -0.5 / root
    return _matern(nu, *primals), slope * jnp.exp(-root) * tangents[0]


@jax.custom_jvp
def squared_distances(left: Float[Array, "a d"], right: Float[Array, "b d"]) -> Float[Array, "a b"]:
    """By differences: in float32, |a|² + |b|² − 2ab cancels enough to make a kernel's matrix indefinite."""
    if left.shape[1] > _WRITTEN_OUT:
        return jnp.sum((left[:, None] - right[None]) ** 2, axis=2)
    pairs = zip(jnp.split(left, left.shape[1], axis=1), jnp.split(right.T, left.shape[1]), strict=True)
    return functools.reduce(jnp.add, ((column - row) ** 2 for column, row in pairs))


@squared_distances.defjvp
@precise  # a derivative's rule may be traced outside the context of its function
def _squared_distances_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The derivative can afford products, which are quicker.
    (a, b), (da, db) = primals, tangents
    return squared_distances(a, b), 2 * ((a * da).sum(1)[:, None] + (b * db).sum(1) - da @ b.T - a @ db.T)
