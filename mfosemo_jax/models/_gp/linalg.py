"""Factorisations that are safe under `vmap` and in float32."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike
from jaxtyping import Array, Float

_JITTER_TRIES = 7


def noise_floor(dtype: DTypeLike) -> float:
    """The least noise variance, as a share of the prior variance, so that it scales with the rounding error."""
    return 2e-6 if dtype == jnp.float32 else 1e-8


def _unbatched_on_cpu(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Under `vmap` on a CPU, take one matrix at a time.

    JAX 0.10 shares a batch of LAPACK calls among XLA's threads and waits for them on one of those threads. That
    deadlocks once as many programs run as there are threads: in a threaded study, or on virtual devices.
    """
    if jax.__version_info__ >= (0, 12):
        return function
    in_turn = jax.custom_batching.sequential_vmap(function)
    return functools.wraps(function)(lambda matrix: jax.lax.platform_dependent(matrix, cpu=in_turn, default=function))


@_unbatched_on_cpu
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor of a symmetric matrix; NaN if it is not positive definite."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


@_unbatched_on_cpu
def invert(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a lower triangular matrix."""
    return solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)


@jax.custom_jvp
def whiten(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻¹ for LLᵀ = `matrix`, whose diagonal is raised until it factorises."""
    floor = noise_floor(matrix.dtype) * jnp.diag(jnp.diag(matrix))

    def failed(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < _JITTER_TRIES) & ~jnp.isfinite(jnp.trace(carry[1]))

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + 1, cholesky(matrix + (10.0 ** carry[0] - 1) * floor)

    first = (jnp.zeros((), matrix.dtype), jnp.full_like(matrix, jnp.nan))
    return invert(jax.lax.while_loop(failed, retry, first)[1])


@whiten.defjvp
def _whiten_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A while loop has no reverse derivative, and the jitter is not meant to have one.
    whitener = whiten(primals[0])
    change = whitener @ tangents[0] @ whitener.T
    return whitener, (0.5 * jnp.diag(jnp.diag(change)) - jnp.tril(change)) @ whitener
