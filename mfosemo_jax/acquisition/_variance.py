"""Reduction of the top fidelity's variance along the sampled Pareto sets."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax.acquisition._belief import Belief, SampledFronts, boundary_weight


def variance(belief: Belief) -> Float[Array, "outputs fidelities designs"]:
    """The mean over targets of the variance that an observation removes, as a share of the front's squared extent.

    A constraint counts, in its standardised unit, at the targets whose feasibility is in doubt.
    """
    weight = target_weights(belief.fronts)
    return jnp.mean(weight[:, None, None] * belief.target_covariance**2, axis=3) / belief.observation_std**2


def target_weights(fronts: SampledFronts) -> Float[Array, "outputs targets"]:
    """How much each output's variance matters at each target."""
    objectives = jnp.broadcast_to(fronts.extent[:, None] ** -2, fronts.values.shape)
    return jnp.concatenate([objectives, boundary_weight(fronts.margin)])
