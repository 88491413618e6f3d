"""The posterior of one output at every fidelity."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from mfosemo_jax._gp.model import Data, Model, Prior, correlations, gram, membership, noise_floor

_JITTER_TRIES = 7


class Posterior(NamedTuple):
    """A conditioned model. `whitener` is L⁻¹, for LLᵀ = K + σ²I, which turns every later solve into a product."""

    prior: Prior
    features: Float[Array, "n d"]
    member: Float[Array, "levels n"]
    whitener: Float[Array, "n n"]
    white_value: Float[Array, " n"]
    top: Int[Array, ""]


class Moments(NamedTuple):
    """The posterior at some points, at every fidelity. `projection` is L⁻¹k, kept for covariances."""

    mean: Float[Array, "levels c"]
    variance: Float[Array, "levels c"]
    top_covariance: Float[Array, "levels c"]
    projection: Float[Array, "levels c n"]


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


def _jittered_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    floor = noise_floor(matrix.dtype) * jnp.diag(jnp.diag(matrix))

    def failed(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < _JITTER_TRIES) & ~jnp.isfinite(jnp.trace(carry[1]))

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + 1, cholesky(matrix + (10.0 ** carry[0] - 1) * floor)

    return jax.lax.while_loop(failed, retry, (jnp.zeros((), matrix.dtype), jnp.full_like(matrix, jnp.nan)))[1]


def condition(model: Model, prior: Prior, data: Data, assumed: Bool[Array, " n"] | None = None) -> Posterior:
    """Condition on the data, and on `assumed` further rows as if they had returned the posterior mean.

    Assumed rows shrink the variance and leave the mean alone. Factorised last, their whitened values are exactly 0.
    """
    known = data.mask
    if assumed is None:
        whitener = invert(_jittered_cholesky(gram(model, prior, data)))
    else:
        data = data._replace(mask=known | assumed)
        order = jnp.argsort(~known, stable=True)
        whitener = invert(_jittered_cholesky(gram(model, prior, data)[order].T[order]))
        whitener, known = whitener.T[jnp.argsort(order)].T, known[order]
    white_value = jnp.where(known, whitener @ data.value, 0)
    return Posterior(prior, data.features, membership(data), whitener, white_value, data.top)


def cross_covariance(
    model: Model, posterior: Posterior, points: Float[Array, "c d"], levels: Int[Array, " m"]
) -> Float[Array, "m c n"]:
    """The prior covariance of the given fidelities at `points` with each observation."""
    prior = posterior.prior
    each = correlations(model, prior, points, posterior.features)
    weight = prior.mixing[levels][:, :, None] * (prior.mixing.T @ posterior.member)[None]
    offsets = (prior.offset_variance[:, None] * posterior.member)[levels][:, None]
    return sum((weight[:, i, None] * each[i][None] for i in range(model.processes)), offsets)


def top_mean(model: Model, posterior: Posterior, points: Float[Array, "c d"]) -> Float[Array, " c"]:
    """The top fidelity's mean alone, which is linear in the number of observations."""
    weights = posterior.white_value @ posterior.whitener
    return cross_covariance(model, posterior, points, posterior.top[None])[0] @ weights


def moments(model: Model, posterior: Posterior, points: Float[Array, "c d"]) -> Moments:
    """The mean kᵀ(K + σ²I)⁻¹y and the variance at every fidelity, and each one's covariance with the top one."""
    projection = cross_covariance(model, posterior, points, jnp.arange(model.levels)) @ posterior.whitener.T
    covariance = posterior.prior.covariance
    prior_variance = jnp.diag(covariance)[:, None]
    variance = prior_variance - jnp.sum(projection**2, axis=2)
    return Moments(
        mean=projection @ posterior.white_value,
        variance=jnp.maximum(variance, 1e-2 * noise_floor(variance.dtype) * prior_variance),
        top_covariance=covariance[posterior.top][:, None] - jnp.sum(projection * projection[posterior.top][None], 2),
        projection=projection,
    )


def target_covariance(
    model: Model,
    posterior: Posterior,
    points: tuple[Float[Array, "c d"], Moments],
    targets: tuple[Float[Array, "t d"], Moments],
) -> Float[Array, "levels c t"]:
    """The posterior covariance of every fidelity at `points` with the top fidelity at `targets`."""
    prior, top = posterior.prior, posterior.top
    each = correlations(model, prior, points[0], targets[0])
    weight = prior.mixing * prior.mixing[top][None]
    offsets = jnp.diag(prior.offset_variance)[top][:, None, None]
    before = sum((weight[:, i, None, None] * each[i][None] for i in range(model.processes)), offsets)
    return before - points[1].projection @ targets[1].projection[top].T
