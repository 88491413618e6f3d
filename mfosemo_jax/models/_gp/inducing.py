"""The inducing rows of a long buffer, and what all the other rows say about the values there.

Let u be the function at the inducing rows, and let every other row be w·u, its kriging from them, plus an independent
error with the variance that this leaves (FITC; Snelson and Ghahramani, 2006). Then all the data are equivalent to one
pseudo-observation of each u, with correlated noise, and the exact algebra applies to those. The usual form factorises
I + VΛ⁻¹Vᵀ, whose condition number is about n over the noise floor, which float32 cannot hold. Here it is about n.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax._arrays import diagonal, where
from mfosemo_jax.models import _rows
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp.linalg import whiten
from mfosemo_jax.models._gp.prior import Placed, Prior
from mfosemo_jax.models._rows import Representatives

_PENDING_PERIOD = 4


def choose(data: Data, count: int) -> Representatives:
    """The top level may take half of the places, and pending rows a fifth. What a level leaves goes to the others."""
    groups = data.membership > 0
    x = data.x if data.position is None else jnp.column_stack([data.x, jnp.nan_to_num(data.position)])
    periods = where(
        jnp.arange(data.levels, dtype=jnp.int32) == data.top, 1, jnp.maximum(groups.any(axis=1).sum() - 1, 1)
    )
    if data.pending is None:
        return _rows.representatives(x, groups, count, periods)
    groups = jnp.concatenate([groups, (data.pending & ~data.mask)[None]])
    found = _rows.representatives(x, groups, count, jnp.append(periods, _PENDING_PERIOD))
    # Factorised last, pending rows leave the mean alone.
    order = jnp.argsort(~(found.filled & data.mask[found.row]), stable=True)
    return Representatives(found.row[order], found.filled[order], jnp.argsort(order)[found.nearest])


def columns(data: Data) -> dict[str, Any]:
    """The fields that have an entry for each row."""
    return {name: getattr(data, name) for name in ("x", "level", "y", "mask", "row_noise", "position")}


def take(data: Data, chosen: Representatives) -> Data:
    """The chosen rows."""
    rows = data.replace(pending=None, **jax.tree.map(lambda column: column[chosen.row], columns(data)))
    mask = rows.mask & chosen.filled
    return rows.replace(mask=mask, y=where(mask, rows.y, 0))


def project(prior: Prior, rows: Data, onto: Placed, whitener: Array) -> tuple[Float[Array, "n m"], Float[Array, " n"]]:
    """L⁻¹k for each row, each at its own fidelity, and the variance that is left."""
    placed = prior.place(rows.x, prior.weights(rows))
    projection = prior.cross(placed, onto) @ whitener.T
    before = jnp.sum(placed.processes**2, axis=0) + jnp.sum(placed.features**2, axis=1)
    return projection, jnp.maximum(before - jnp.sum(projection**2, axis=1), 0)


class Summary(NamedTuple):
    """The pseudo-observations y + s × shift, whose noise has the covariance s H⁻¹ s.

    Attributes:
        deviation: s, that of each inducing row's own value around u.
        information: H − I, which is what the other rows add, in units of s.
        whitener: L⁻¹, for LLᵀ = H.
        unexplained: The variance of the function at each other row, given u.
        error_variance: The same with the row's noise.
        misfit: What all the rows add to −2 ln p of the pseudo-observations, without the constant.
    """

    shift: Float[Array, " m"]
    deviation: Float[Array, " m"]
    information: Float[Array, "m m"]
    whitener: Float[Array, "m m"]
    unexplained: Float[Array, " n"]
    error_variance: Float[Array, " n"]
    misfit: Float[Array, ""]


@jax.jit
def summarize(
    prior: Prior, data: Data, chosen: Representatives, gram: Float[Array, "m m"], noise: Float[Array, " m"]
) -> Summary:
    """Go through the data once. `gram` is the covariance of u, and `noise` the variance of its own rows around it."""
    inducing, identity = take(data, chosen), jnp.eye(len(gram), dtype=gram.dtype)
    others = data.mask.at[where(chosen.filled, chosen.row, len(data.x))].set(False, mode="drop")
    whitener = whiten(where(inducing.mask[:, None] & inducing.mask[None], gram, identity))

    placed = prior.place(inducing.x, prior.weights(inducing))

    def add(totals: tuple[Array, Array], block: dict[str, Array]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        rows = data.replace(pending=None, **block)
        projection, unexplained = project(prior, rows, placed, whitener)
        variance = where(rows.mask, unexplained + prior.row_noise_variance(rows), 1)
        weights = projection @ whitener * jax.lax.rsqrt(variance)[:, None]
        residual = where(rows.mask, rows.y * jax.lax.rsqrt(variance) - weights @ inducing.y, 0)
        return (totals[0] + weights.T @ weights, totals[1] + residual @ weights), (unexplained, variance, residual)

    blocks = jax.tree.map(_rows.blocks, columns(data.replace(mask=others)))
    (precision, pull), each = jax.lax.scan(add, (0 * identity, jnp.zeros_like(noise)), blocks)
    unexplained, variance, residual = (column.ravel()[: len(others)] for column in each)

    # An inducing row stands for its neighbours. Were it held exactly and they loosely, their values would go unused.
    spread = chosen.totals(unexplained) / (1 + chosen.totals(others.astype(gram.dtype)))
    deviation = jnp.sqrt(noise + spread)
    information = deviation[:, None] * precision * deviation[None]
    inner = whiten(identity + information)
    white = inner @ (deviation * pull)
    misfit = jnp.sum(residual**2) - white @ white + jnp.sum(jnp.log(variance)) - 2 * jnp.sum(jnp.log(diagonal(inner)))
    return Summary(white @ inner, deviation, information, inner, unexplained, variance, misfit)
