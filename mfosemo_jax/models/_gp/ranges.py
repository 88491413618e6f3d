"""A prior over a continuous fidelity s, which runs from 0 at the cheapest to 1 at the truth.

f(x, s) = u f₀(x) + (1 − u) f₁(x) + 4u(1 − u) b(x). The ends f₀ and f₁ are related as two levels are. The share of the
cheapest fidelity's error that is left, u(s), decays at a learned rate and is exactly 0 at the top. The bridge b is the
part of the error that has another shape than at the cheap end.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp.linalg import noise_floor
from mfosemo_jax.models._gp.prior import Prior


def error_left(position: ArrayLike, rate: Array) -> Array:
    """u(s). It falls in a straight line at a rate near 0, and as a power of the fidelity on a logarithmic range."""
    return 1 - jnp.expm1(-rate * position) / jnp.expm1(-rate)


def by_source(data: Data) -> Data:
    """The data at the levels that have parameters: for a range, the rows below the top and those at it."""
    if data.rungs is None:
        return data
    level = jnp.where(data.continuous, data.level == data.top, data.level).astype(jnp.int32)
    return Data(data.x, level, data.y, data.sources, mask=data.mask, learned_noise=data.learned_noise)


def on_rungs(sources: Prior, learned_noise: Float[Array, " sources"], params: Any, data: Data) -> Prior:
    """The prior at each of the data's levels. `sources` holds f₀, f₁ and then b, or the levels of an output with some.

    Outputs are stacked, so which of the two it is is known only at run time.
    """
    assert data.rungs is not None
    rate, (cheapest, top) = jnp.exp(params.log_rate), sources.mixing[:2]
    left = error_left(jnp.nan_to_num(data.rungs), rate)
    shapes = jnp.stack([left, 1 - left, 4 * left * (1 - left)], axis=1)
    # The bridge has the third source's own process and plane, whose sizes count as shares of the cheapest error.
    own = np.isin(np.arange(len(top)), [2, data.sources + 3])
    bridge = own * sources.mixing[2] * jnp.sqrt(1e-6 + jnp.sum((top - cheapest) ** 2))
    means = jnp.exp(params.log_offset) * jnp.ones(3, rate.dtype).at[2].set(sources.mixing[2, 2])
    ranged = jnp.hstack([shapes @ jnp.stack([cheapest, top, bridge]), shapes * means[None]])

    level = np.minimum(np.arange(data.levels), data.sources - 1)
    mixing = jnp.where(data.continuous, ranged, jnp.pad(sources.mixing[level], [(0, 0), (0, 3)]))
    offset_variance = jnp.where(data.continuous, 0, sources.offset_variance[level])
    noise = jnp.where(data.continuous, shapes @ learned_noise[:3], learned_noise[level])
    floor = noise_floor(mixing.dtype) * (jnp.sum(mixing**2, axis=1) + offset_variance)
    return sources.replace(
        mixing=mixing, offset_variance=offset_variance, noise_variance=floor + noise, rate=rate, constants=3
    )
