"""The one factorisation, in a form that is safe under `vmap`, and the likelihood that rests on it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax._arrays import diagonal, on_diagonal
from mfosemo_jax._precision import precise


def _inverse_factor(matrix: Array) -> Array:
    """W from WL = I. That from LW = I is as near L⁻¹, but whitens clustered points far less exactly."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.lax.linalg.triangular_solve(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


@jax.jit
def _whiten(matrix: Array) -> Array:
    """Under `vmap` on a CPU, take one matrix at a time.

    JAX before 0.12 shares a batch of LAPACK calls among XLA's threads and waits for them on one of those threads. That
    deadlocks once as many programs run as there are threads: in a threaded study, or on virtual devices.
    """
    if jax.__version_info__ >= (0, 12):
        return _inverse_factor(matrix)
    in_turn = jax.custom_batching.sequential_vmap(_inverse_factor)
    return jax.lax.platform_dependent(matrix, cpu=in_turn, default=_inverse_factor)


@jax.custom_jvp
def whiten(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻¹ for LLᵀ = `matrix`, which turns every later solve into a product. It is NaN unless that is definite."""
    return _whiten(matrix)


@whiten.defjvp
@precise
def _whiten_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    whitener = whiten(primals[0])
    change = whitener @ tangents[0] @ whitener.T
    return whitener, (0.5 * on_diagonal(diagonal(change)) - jnp.tril(change)) @ whitener


@jax.custom_jvp
def negative_log_density(covariance: Float[Array, "n n"], y: Float[Array, " n"]) -> Float[Array, ""]:
    """−ln N(y; 0, K), without its constant."""
    return _from_whitener(whiten(covariance), y)


def _from_whitener(whitener: Array, y: Array) -> Array:
    return jnp.sum(0.5 * (whitener @ y) ** 2 - jnp.log(diagonal(whitener)))


@negative_log_density.defjvp
@precise
def _negative_log_density_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The gradient in K is (K⁻¹ − ααᵀ)/2 with α = K⁻¹y, so the factorisation needs no derivative.
    whitener, y = whiten(primals[0]), primals[1]
    alpha = (whitener @ y) @ whitener
    slope = 0.5 * (whitener.T @ whitener - alpha[:, None] * alpha)
    return _from_whitener(whitener, y), jnp.sum(slope * tangents[0]) + alpha @ tangents[1]
