"""Factorisations that are safe under `vmap` and in float32."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from mfosemo_jax._arrays import diagonal, on_diagonal
from mfosemo_jax._precision import precise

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
        return jax.jit(function)
    in_turn = jax.custom_batching.sequential_vmap(function)
    return jax.jit(functools.wraps(function)(lambda a: jax.lax.platform_dependent(a, cpu=in_turn, default=function)))


def _cholesky(matrix: Array) -> Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _invert(factor: Array) -> Array:
    """W from WL = I. That from LW = I is as near L⁻¹, but whitens clustered points far less exactly."""
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return jax.lax.linalg.triangular_solve(factor, identity, left_side=False, lower=True)


@_unbatched_on_cpu
def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """R = L⁻ᵀ for LLᵀ = `matrix`, whose inverse is RRᵀ; NaN if it is not positive definite."""
    return _invert(_cholesky(matrix)).T


@_unbatched_on_cpu
def _whiten(matrix: Array) -> Array:
    floor = noise_floor(matrix.dtype) * jnp.eye(len(matrix), dtype=matrix.dtype)

    def failed(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < 10.0**_JITTER_TRIES) & ~(carry[1][-1, -1] > 0)

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return 10 * carry[0], _cholesky(matrix * (1 + (carry[0] - 1) * floor))

    start: tuple[Any, Array] = np.ones((), matrix.dtype), jnp.zeros_like(matrix)
    return _invert(jax.lax.while_loop(failed, retry, start)[1])


@jax.custom_jvp
def whiten(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻¹ for LLᵀ = `matrix`, whose diagonal is raised until it factorises."""
    return _whiten(matrix)


@whiten.defjvp
@precise  # a derivative's rule may be traced outside the context of its function
def _whiten_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A while loop has no reverse derivative, and the jitter is not meant to have one.
    whitener = whiten(primals[0])
    change = whitener @ tangents[0] @ whitener.T
    return whitener, (0.5 * on_diagonal(diagonal(change)) - jnp.tril(change)) @ whitener


def ridge(rows: Float[Array, "n k"], y: Float[Array, " n"], penalty: float) -> Float[Array, " k"]:
    """The weights w that minimise |rows w − y|² + penalty |w|².

    For so few unknowns, Gauss-Jordan elimination compiles far sooner than a factorisation. It needs no pivoting, since
    the normal equations are positive definite.
    """
    count = rows.shape[1]
    system = rows.T @ jnp.concatenate([rows, y[:, None]], axis=1) + penalty * jnp.eye(
        count, count + 1, dtype=rows.dtype
    )

    def eliminate(system: Array, _: None) -> tuple[Array, None]:
        """Clear the first column by the first row. Both then move to the end, so the next pivot is first again."""
        pivot = system[:1] / system[:1, :1]
        return jnp.roll(jnp.concatenate([system[1:] - system[1:, :1] * pivot, pivot]), -1, axis=1), None

    return jax.lax.scan(eliminate, system, length=count)[0][:, 0]
