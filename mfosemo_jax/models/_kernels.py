"""Stationary kernels with one length scale per input."""

import dataclasses
from typing import Protocol

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

# Up to this many features XLA fuses a written-out sum with the kernel; past it a matrix product is faster.
_WRITTEN_OUT_FEATURES = 8


class Kernel(Protocol):
    """A correlation that depends on distance alone, and its spectrum."""

    def correlation(self, squared_distance: Array) -> Array:
        """The correlation at squared distances that are counted in length scales."""

    def frequencies(self, key: Array, count: int, inputs: int, dtype: DTypeLike) -> Float[Array, "count inputs"]:
        """Draws ω from the spectrum, so that the correlation at a difference r is the mean of cos(ω · r)."""


@dataclasses.dataclass(frozen=True)
class SquaredExponential:
    """exp(−r²/2), for functions that are smooth to every order."""

    def correlation(self, squared_distance: Array) -> Array:
        return jnp.exp(-0.5 * squared_distance)

    def frequencies(self, key: Array, count: int, inputs: int, dtype: DTypeLike) -> Float[Array, "count inputs"]:
        return jax.random.normal(key, (count * inputs,), dtype).reshape(count, inputs)


@dataclasses.dataclass(frozen=True)
class Matern:
    """The Matérn kernel.

    Attributes:
        nu: The smoothness ν: 0.5, 1.5 or 2.5, for functions with no, one or two derivatives.
    """

    nu: float = 2.5

    def __post_init__(self) -> None:
        if self.nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, not {self.nu!r}.")

    def correlation(self, squared_distance: Array) -> Array:
        root = jnp.sqrt(2 * self.nu * squared_distance + 1e-30)  # the offset keeps the gradient finite at zero
        if self.nu == 2.5:
            return (1 + root + (5 / 3) * squared_distance) * jnp.exp(-root)
        return (1 + (self.nu - 0.5) * root) * jnp.exp(-root)

    def frequencies(self, key: Array, count: int, inputs: int, dtype: DTypeLike) -> Float[Array, "count inputs"]:
        """Student's t with 2ν degrees of freedom."""
        normal = jax.random.normal(key, ((inputs + int(2 * self.nu)) * count,), dtype).reshape(-1, count)
        return (normal[:inputs] * jax.lax.rsqrt(jnp.mean(normal[inputs:] ** 2, axis=0, keepdims=True))).T


def correlations(
    kernel: Kernel, lengthscale: Float[Array, "processes d"], left: Float[Array, "a d"], right: Float[Array, "b d"]
) -> Float[Array, "processes a b"]:
    """Each process's correlation between two sets of points.

    Distances come from differences: in float32, |a|² + |b|² − 2ab cancels enough to make the matrix indefinite.
    """
    weight = lengthscale**-2
    count = left.shape[1]
    if count > _WRITTEN_OUT_FEATURES:
        squares = (left.T[:, :, None] - right.T[:, None, :]) ** 2
        return kernel.correlation(jnp.einsum("ld,dab->lab", weight, squares))
    terms = [weight[:, i, None, None] * (left[None, :, None, i] - right[None, None, :, i]) ** 2 for i in range(count)]
    return kernel.correlation(sum(terms[1:], terms[0]))
