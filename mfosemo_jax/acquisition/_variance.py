"""Reduction of the top fidelity's variance along the sampled Pareto sets."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax.acquisition._belief import Belief, boundary_weight


def variance(belief: Belief) -> Float[Array, "outputs fidelities designs"]:
    """The mean over targets of the variance that an observation removes, as a share of the front's squared extent.

    A constraint counts, in its standardised unit, at the targets whose feasibility is in doubt.
    """
    fronts = belief.fronts
    weight = jnp.concatenate(
        [jnp.broadcast_to(fronts.extent[:, None] ** -2, fronts.values.shape), boundary_weight(fronts.margin)]
    )
    return jnp.mean(weight[:, None, None] * belief.target_covariance**2, axis=3) / belief.observation_std**2
