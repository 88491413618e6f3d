"""What designs that have both a cheap and a top value say about a cheap fidelity, without a model."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfosemo_jax._optimizer import neighbours
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._optimizer.surrogate import Surrogate
from mfosemo_jax.models import Data
from mfosemo_jax.models._outliers import NEARBY

# Only an output's first so many top values are looked at.
_MOST = 32
# Zellner's g: over a few pairs, the sum of squares that a useful source explains, in variances of its error.
_SIGNAL = 1000.0
_LOG_CERTAIN = 80.0  # float32 still holds these odds


def odds(cheap: Float[Array, "*sets n"], top: Float[Array, "*sets n"], paired: Bool[Array, "*sets n"]) -> Array:
    """The Bayes factor for the top values lying near a line through the cheap ones, against their being unrelated."""
    count = paired.sum(axis=-1, dtype=top.dtype)

    def centred(values: Array) -> Array:
        values = jnp.where(paired, values, 0)
        return jnp.where(paired, values - (values.sum(axis=-1) / jnp.maximum(count, 1))[..., None], 0)

    cheap, top = centred(cheap), centred(top)
    squares = jnp.sum(cheap**2, axis=-1) * jnp.sum(top**2, axis=-1)
    unexplained = jnp.maximum(1 - jnp.sum(cheap * top, axis=-1) ** 2 / jnp.where(squares > 0, squares, 1), 0)
    twice_log = (count - 2) * np.log1p(_SIGNAL).item() - (count - 1) * jnp.log1p(_SIGNAL * unexplained)
    return jnp.where(count > 2, jnp.exp(jnp.minimum(twice_log / 2, _LOG_CERTAIN)), 1)


def evidence(state: State, surrogate: Surrogate) -> Float[Array, "outputs levels"]:
    """`odds` for each level, in warped units. A cheap value counts if it lies a hair's breadth from a top one."""

    def one(data: Data) -> Array:
        at_top = data.mask & (data.level == data.top)
        chosen = (jnp.cumsum(at_top)[None] == jnp.arange(1, _MOST + 1)[:, None]) & at_top[None]
        index, member = jnp.argmax(chosen, axis=1), data.membership
        near = neighbours.matches(state, state.rows.point[index], NEARBY) * chosen.any(axis=1)[None]
        count = member @ near
        return odds((member * data.y[None]) @ near / jnp.maximum(count, 1), data.y[index][None], count > 0)

    return surrogate.posterior.map(lambda posterior: one(posterior.data))
