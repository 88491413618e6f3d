"""The paper's two rules: information about each objective's maximum."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax._arrays import where
from mfosemo_jax.acquisition._belief import Belief, boundary_weight
from mfosemo_jax.acquisition._gains import integrated_gain, truncated_gain


def tg(belief: Belief) -> Float[Array, "outputs fidelities designs"]:
    """MF-OSEMO-TG: the entropy lost when each fidelity is truncated at the sampled maximum."""
    count = belief.objectives
    gamma = (belief.fronts.maxima.T[:, :, None, None] - belief.mean[None, :count]) / belief.std[None, :count]
    return _with_constraints(belief, jnp.mean(truncated_gain(gamma), axis=0))


def ni(belief: Belief) -> Float[Array, "outputs fidelities designs"]:
    """MF-OSEMO-NI: the entropy each fidelity loses when the top one is truncated at the sampled maximum.

    As in the paper, these are entropies of the functions, without noise. At the top it is therefore TG's closed form.
    """
    count = belief.objectives
    gamma = (belief.fronts.maxima.T[:, :, None] - belief.top_mean[None, :count]) / belief.top_std[None, :count]
    gain = integrated_gain(*jnp.broadcast_arrays(gamma[:, :, None], _noiseless_correlation(belief)[None, :count]))
    return _with_constraints(belief, jnp.mean(gain, axis=0))


def _noiseless_correlation(belief: Belief) -> Float[Array, "outputs fidelities designs"]:
    """Each fidelity's correlation with the top one, and exactly 1 for the fidelity that has the top one's moments.

    Near data the variances are mostly rounding error, which the gain's infinite slope at 1 would magnify.
    """
    mean, std, slack = belief.top_mean[:, None], belief.top_std[:, None], 8 * jnp.finfo(belief.std.dtype).eps
    is_top = jnp.abs(belief.mean - mean) + jnp.abs(belief.std - std) <= slack * (jnp.abs(mean) + std)
    return where(is_top, 1, belief.correlation * (belief.observation_std / belief.std))


def _with_constraints(belief: Belief, gain: Array) -> Array:
    """The paper has no constraints. Here one is worth measuring where it is in doubt and the objectives gain."""
    if not len(belief.margin):
        return gain
    gain = gain * jnp.exp(belief.log_feasibility)[None, None]
    worth = boundary_weight(belief.margin) * jnp.sum(jnp.max(gain, axis=1), axis=0, keepdims=True)
    return jnp.concatenate([gain, worth[:, None] * belief.correlation[belief.objectives :] ** 2])
