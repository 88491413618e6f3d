"""Output-space entropy under the condition that no design dominates a point of the sampled front."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax._arrays import clip
from mfosemo_jax.acquisition._belief import Belief
from mfosemo_jax.acquisition._normal import log_cdf_and_hazard

_LARGEST_LOG_PROBABILITY = -1e-3
_LARGEST_SHARE = 0.999


def front(belief: Belief) -> Float[Array, "outputs fidelities designs"]:
    """The mean over targets z of −½ ln(1 − ρ²r).

    r is the share of the top fidelity's variance removed by knowing that the design is not both feasible and better
    than z in every objective.
    """
    count = belief.objectives
    lead = (belief.top_mean[:count, None] - belief.fronts.values[:, :, None]) / belief.top_std[:count, None]
    lead = jnp.concatenate([lead, jnp.broadcast_to(belief.margin[:, None], (len(belief.margin), *lead.shape[1:]))])
    log_cdf, hazard = log_cdf_and_hazard(lead)
    log_dominates = jnp.minimum(jnp.sum(log_cdf, axis=0, keepdims=True), _LARGEST_LOG_PROBABILITY)
    shift = hazard / jnp.expm1(-log_dominates)
    removed = clip(shift * (shift - lead), 0, _LARGEST_SHARE)
    return -0.5 * jnp.mean(jnp.log1p(-(belief.correlation[:, :, None] ** 2) * removed[:, None]), axis=2)
