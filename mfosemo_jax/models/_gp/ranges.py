"""A prior over a continuous fidelity s, which runs from 0 at the cheapest to 1 at the truth.

f(x, s) = u f₀(x) + (1 − u) f₁(x) + 4u(1 − u) b(x). The ends f₀ and f₁ are related as two levels are. The share of the
cheapest fidelity's error that is left, u(s), decays at a learned rate and is exactly 0 at the top. The bridge b is the
part of the error that has another shape than at the cheap end.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax._arrays import where
from mfosemo_jax.models._data import Data, unchecked


def error_left(position: ArrayLike, rate: Array) -> Array:
    """u(s). It falls in a straight line at a rate near 0, and as a power of the fidelity on a logarithmic range."""
    return 1 - jnp.expm1(-rate * position) / jnp.expm1(-rate)


def by_source(data: Data) -> Data:
    """The data at the levels that have parameters: for a range, the rows below the top and those at it."""
    if data.rungs is None:
        return data
    level = where(data.continuous, (data.level == data.top).astype(jnp.int32), data.level)
    return unchecked(data.sources, data.sources, x=data.x, level=level, y=data.y, mask=data.mask)


def on_rungs(
    sources: Float[Array, "sources varying"], learned_noise: Float[Array, " sources"], params: Any, data: Data
) -> tuple[Array, Array, Array, Array]:
    """At each of the data's levels, the weights on what varies and on the constants, and the noise; and the rate.

    `sources` holds f₀, f₁ and then b, or the levels of an output with plain ones. Outputs are stacked, so which of the
    two it is is known only at run time.
    """
    assert data.rungs is not None
    rate, (cheapest, top) = jnp.exp(params.log_rate), sources[:2]
    left = error_left(where(data.continuous, data.rungs, 0), rate)
    shapes = jnp.stack([left, 1 - left, 4 * left * (1 - left)], axis=1)
    # The bridge has the third source's own process and plane, whose sizes count as shares of the cheapest error.
    own = np.isin(np.arange(len(top)), [2, data.sources + 3])
    bridge = where(own, sources[2], 0) * jnp.sqrt(1e-6 + jnp.sum((top - cheapest) ** 2))
    means = shapes * (jnp.exp(params.log_offset) * jnp.ones(3, rate.dtype).at[2].set(sources[2, 2]))[None]

    level, width = np.minimum(np.arange(data.levels), data.sources - 1), max(data.levels, 3)
    varying = where(data.continuous, shapes @ jnp.stack([cheapest, top, bridge]), sources[level])
    plain = np.eye(data.levels, width, dtype=rate.dtype)
    constants = where(data.continuous, jnp.pad(means, [(0, 0), (0, width - 3)]), plain)
    return varying, constants, where(data.continuous, shapes @ learned_noise[:3], learned_noise[level]), rate
