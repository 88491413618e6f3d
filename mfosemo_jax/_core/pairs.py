"""What designs that have both a cheap and a top value say about a cheap fidelity, without a model."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfosemo_jax._arrays import reduced, running_count, where
from mfosemo_jax._core.facts import Facts
from mfosemo_jax._core.surrogate import Surrogate
from mfosemo_jax.models import Data
from mfosemo_jax.models._outliers import NEARBY

# Only an output's first so many top values are looked at.
_MOST = 32
# Zellner's g: over a few pairs, the sum of squares that a useful source explains, in variances of its error.
_SIGNAL = 1000.0
_LOG_CERTAIN = 80.0  # float32 still holds these odds


def odds(cheap: Float[Array, "*sets n"], top: Float[Array, "*sets n"], paired: Bool[Array, "*sets n"]) -> Array:
    """The Bayes factor for the top values lying near a line through the cheap ones, against their being unrelated."""
    cheap, top, paired = jnp.broadcast_arrays(cheap, top, paired)
    both = where(paired[None], jnp.stack([cheap, top]), 0)
    count = paired.sum(axis=-1, dtype=top.dtype)
    cheap, top = where(
        paired[None], both - both.sum(axis=-1, keepdims=True) / jnp.maximum(count, 1)[None, ..., None], 0
    )
    across, *each = reduced(-1, sums=[cheap * top, cheap**2, top**2])
    unexplained = jnp.maximum(1 - across**2 / where(each[0] * each[1] > 0, each[0] * each[1], 1), 0)
    twice_log = (count - 2) * np.log1p(_SIGNAL).item() - (count - 1) * jnp.log1p(_SIGNAL * unexplained)
    return where(count > 2, jnp.exp(jnp.minimum(twice_log / 2, _LOG_CERTAIN)), 1)


def evidence(facts: Facts, surrogate: Surrogate) -> Float[Array, "outputs levels"]:
    """`odds` for each level, in warped units. A cheap value counts if it lies a hair's breadth from a top one."""

    def one(data: Data) -> Array:
        at_top = data.mask & (data.level == data.top)
        turn = np.arange(1, _MOST + 1, dtype=np.int32)[:, None]
        chosen, member = ((running_count(at_top)[None] == turn) & at_top[None]).astype(data.y.dtype), data.membership
        near = facts.matches(chosen @ facts.point, NEARBY)
        count = member @ near * (chosen @ at_top.astype(near.dtype))[None]
        return odds((member * data.y[None]) @ near / jnp.maximum(count, 1), (chosen @ data.y)[None], count > 0)

    return surrogate.posterior.map(lambda posterior: one(posterior.data))
