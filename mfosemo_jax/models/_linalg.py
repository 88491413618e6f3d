"""The one factorisation, in a form that is safe under `vmap`, and the likelihood that rests on it."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax._arrays import diagonal, on_diagonal, where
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
def log_density(covariance: Float[Array, "n n"], y: Array, whitener: Array, known: Array) -> Float[Array, ""]:
    """ln N(y; 0, K) of the first entries, which are `known`, given the `whitener` of K, which has no say in a slope."""
    each = jnp.log(diagonal(whitener)) - 0.5 * ((whitener @ y) ** 2 + math.log(2 * math.pi))
    return jnp.sum(where(known, each, 0))


@log_density.defjvp
@precise
def _log_density_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # The gradient in K is (ααᵀ − K⁻¹)/2 with α = K⁻¹y, so the factorisation needs no derivative.
    _, y, whitener, known = primals
    leading = where(known[:, None], whitener, 0)
    alpha = (leading @ y) @ leading
    slope = 0.5 * (alpha[:, None] * alpha - leading.T @ leading)
    return log_density(*primals), jnp.sum(slope * tangents[0]) - alpha @ tangents[1]
