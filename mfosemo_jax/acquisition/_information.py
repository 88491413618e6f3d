"""Acquisition functions that value a query by what it tells about the sampled fronts, the paper's two among them."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax._arrays import clip, where
from mfosemo_jax.acquisition._belief import Belief, Context
from mfosemo_jax.acquisition._gains import integrated_gain, truncated_gain
from mfosemo_jax.acquisition._normal import log_cdf, log_cdf_and_hazard


def tg(belief: Belief, context: Context | None = None) -> Float[Array, "outputs fidelities designs"]:
    """MF-OSEMO-TG: the entropy lost when each fidelity is truncated at the sampled maximum."""
    count = belief.objectives
    gamma = (belief.fronts.maxima.T[:, :, None, None] - belief.mean[None, :count]) / belief.std[None, :count]
    return _with_constraints(belief, jnp.mean(truncated_gain(gamma), axis=0))


def ni(belief: Belief, context: Context | None = None) -> Float[Array, "outputs fidelities designs"]:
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
    worth = _in_doubt(belief.margin) * jnp.sum(jnp.max(gain, axis=1), axis=0, keepdims=True)
    return jnp.concatenate([gain, worth[:, None] * belief.correlation[belief.objectives :] ** 2])


def _in_doubt(margin: Array) -> Array:
    """4p(1 − p), for the probability p of meeting a constraint: 1 on its boundary and 0 far from it."""
    return 4 * jnp.exp(log_cdf(margin) + log_cdf(-margin)) if margin.size else margin


def front(belief: Belief, context: Context | None = None) -> Float[Array, "outputs fidelities designs"]:
    """The mean over targets z of −½ ln(1 − ρ²r).

    r is the share of the top fidelity's variance removed by knowing that the design is not both feasible and better
    than z in every objective: with g = (μ − z)/σ, p = Π Φ(g) and a = h(g) p/(1 − p), it is a² − g a.
    """
    count = belief.objectives
    lead = (belief.top_mean[:count, None] - belief.fronts.values[:, :, None]) / belief.top_std[:count, None]
    lead = jnp.concatenate([lead, jnp.broadcast_to(belief.margin[:, None], (len(belief.margin), *lead.shape[1:]))])
    logarithm, hazard = log_cdf_and_hazard(lead)
    shift = hazard / jnp.expm1(-jnp.minimum(jnp.sum(logarithm, axis=0, keepdims=True), -1e-3))
    removed = clip(shift * (shift - lead), 0, 1 - 1e-3)
    return -0.5 * jnp.mean(jnp.log1p(-(belief.correlation[:, :, None] ** 2) * removed[:, None]), axis=2)


def variance(belief: Belief, context: Context | None = None) -> Float[Array, "outputs fidelities designs"]:
    """The mean over targets of the variance that an observation removes, as a share of the front's squared extent.

    A constraint counts, in its standardised unit, at the targets whose feasibility is in doubt.
    """
    fronts = belief.fronts
    weight = jnp.concatenate(
        [jnp.broadcast_to(fronts.extent[:, None] ** -2, fronts.values.shape), _in_doubt(fronts.margin)]
    )
    return jnp.mean(weight[:, None, None] * belief.target_covariance**2, axis=3) / belief.observation_std**2
