"""The paper's two rules: information about each objective's maximum."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax.acquisition._belief import Belief, boundary_weight
from mfosemo_jax.acquisition._gains import integrated_gain, truncated_gain


def tg(belief: Belief) -> Float[Array, "outputs fidelities designs"]:
    """MF-OSEMO-TG: the entropy lost when each fidelity is truncated at the sampled maximum."""
    count = belief.objectives
    gamma = (belief.fronts.maxima.T[:, :, None, None] - belief.mean[None, :count]) / belief.std[None, :count]
    return _with_constraints(belief, jnp.mean(truncated_gain(gamma), axis=0))


def ni(belief: Belief) -> Float[Array, "outputs fidelities designs"]:
    """MF-OSEMO-NI: the entropy an observation loses when the top fidelity is truncated at the sampled maximum."""
    count = belief.objectives
    gamma = (belief.fronts.maxima.T[:, :, None] - belief.top_mean[None, :count]) / belief.top_std[None, :count]
    gain = integrated_gain(*jnp.broadcast_arrays(gamma[:, :, None], belief.correlation[None, :count]))
    return _with_constraints(belief, jnp.mean(gain, axis=0))


def _with_constraints(belief: Belief, gain: Array) -> Array:
    """The paper has no constraints. Here one is worth measuring where it is in doubt and the objectives gain."""
    if not len(belief.margin):
        return gain
    gain = gain * jnp.exp(belief.log_feasibility)[None, None]
    worth = boundary_weight(belief.margin) * jnp.sum(jnp.max(gain, axis=1), axis=0, keepdims=True)
    return jnp.concatenate([gain, worth[:, None] * belief.correlation[belief.objectives :] ** 2])
