"""What queries really cost: the declared costs, corrected by those that were told."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfosemo_jax import _meshes
from mfosemo_jax._arrays import where
from mfosemo_jax._precision import precise
from mfosemo_jax.models._linalg import whiten

_SCATTER = 0.2  # of the logarithm of a told cost, against a prior deviation of 1 for each term of the correction
_ITERATIONS = 8


class Correction(NamedTuple):
    """The logarithm of a cost over the declared one: a term for each output and level, and a slope in each feature."""

    levels: Float[Array, "outputs levels"]
    slopes: Float[Array, " features"]


@precise
def correction(
    declared: Float[Array, "n outputs levels"], x: Float[Array, "n features"], cost: Array, mask: Bool[Array, " n"]
) -> Correction:
    """Fit the told costs, given the parts of their declared ones, by Gauss-Newton steps under normal priors."""
    parts, told = declared.reshape(len(x), -1), jnp.log(where(mask, cost, 1))
    cells, linear = parts.shape[1], jnp.concatenate([jnp.ones_like(x[:, :1]), x - 0.5], axis=1)
    identity = jnp.eye(cells + linear.shape[1], dtype=x.dtype)

    def improve(_: Array, weights: Array) -> Array:
        each = parts * jnp.exp(weights[:cells])
        total = where(mask, each.sum(axis=1), 1)
        rows = where(mask[:, None], jnp.concatenate([each / total[:, None], linear], axis=1), 0)
        target = told - jnp.log(total) - linear @ weights[cells:] + rows @ weights
        whitener = whiten(rows.T @ rows + _SCATTER**2 * identity)
        return (whitener @ (target @ rows)) @ whitener

    weights = _meshes.fori_loop(_ITERATIONS, improve, 0 * identity[0])
    return Correction(weights[:cells].reshape(declared.shape[1:]) + weights[cells], weights[cells + 1 :])
