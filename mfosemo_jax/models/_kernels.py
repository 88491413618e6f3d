"""Stationary kernels with one length scale per input."""

import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from mfosemo_jax import _checks
from mfosemo_jax._part import is_part, part, static
from mfosemo_jax.models import _rows

# Up to this many features XLA fuses a written-out sum with the kernel; past it a matrix product is faster.
_WRITTEN_OUT_FEATURES = 8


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
        return frequencies_and_normals(self, key, count, inputs, 0, dtype)[0]

    _extra_normals = 0

    def _from_normals(self, normal: Float[Array, "inputs count"], extra: Array) -> Float[Array, "count inputs"]:
        return normal.T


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
        return frequencies_and_normals(self, key, count, inputs, 0, dtype)[0]

    @property
    def _extra_normals(self) -> int:
        return int(2 * self.nu)

    def _from_normals(self, normal: Float[Array, "inputs count"], extra: Array) -> Float[Array, "count inputs"]:
        return (normal * jax.lax.rsqrt(jnp.mean(extra**2, axis=0, keepdims=True))).T


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _matern(nu: float, square: Array) -> Array:
    root = jnp.sqrt(2 * nu * square + 1e-30)  # the offset keeps the slope finite at zero
    return (1 + root + (5 / 3) * square if nu == 2.5 else 1 + (nu - 0.5) * root) * jnp.exp(-root)


@_matern.defjvp
def _matern_jvp(nu: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The closed form has no division, and a fit spends most of its time here.
    root = jnp.sqrt(2 * nu * primals[0] + 1e-30)
    slope = -(5 / 6) * (1 + root) if nu == 2.5 else -1.5 if nu == 1.5 else -0.5 / root
    return _matern(nu, *primals), slope * jnp.exp(-root) * tangents[0]


def frequencies_and_normals(
    kernel: Any, key: Array, count: int, inputs: int, normals: int, dtype: DTypeLike
) -> tuple[Float[Array, "count inputs"], Float[Array, " normals"]]:
    """A kernel's frequencies, and some more standard normal numbers.

    Each call of the generator adds to the compile time, so the library's own kernels take theirs from the same call.
    """
    if not is_part(kernel):
        first, second = jax.random.split(key)
        return kernel.frequencies(first, count, inputs, dtype), jax.random.normal(second, (normals,), dtype)
    cuts = [inputs * count, (inputs + kernel._extra_normals) * count]
    own, extra, others = jnp.split(jax.random.normal(key, (cuts[1] + normals,), dtype), cuts)
    return kernel._from_normals(own.reshape(inputs, count), extra.reshape(kernel._extra_normals, count)), others


def correlations(
    kernel: Kernel, inverse_square: Float[Array, "processes d"], left: Float[Array, "a d"], right: Float[Array, "b d"]
) -> Float[Array, "processes a b"]:
    """Each process's correlation between two sets of points, given the inverse squares of its length scales.

    Distances come from differences: in float32, |a|² + |b|² − 2ab cancels enough to make the matrix indefinite.
    """
    squares = _rows.differences(left, right) ** 2
    if len(squares) > _WRITTEN_OUT_FEATURES:
        return kernel.correlation(jnp.tensordot(inverse_square, squares, 1))
    shape, spread = (len(inverse_square), *squares.shape[1:]), jax.lax.broadcast_in_dim
    each = zip(inverse_square.T, squares, strict=True)
    first, *others = (spread(weight, shape, (0,)) * spread(square, shape, (1, 2)) for weight, square in each)
    return kernel.correlation(sum(others, first))
