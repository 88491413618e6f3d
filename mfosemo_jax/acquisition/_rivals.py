"""Other authors' acquisition functions, to compare with. They use only what one of your own could."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mfosemo_jax.acquisition._belief import Belief, Context
from mfosemo_jax.acquisition._gains import truncated_gain

_DRAWS = 16  # of a new value. They come in opposite pairs, and are the same for all candidates of a query.


def _normal(context: Context) -> Float[Array, "outputs draws"]:
    half = jax.random.normal(context.key, (len(context.fidelity), _DRAWS // 2), context.x.dtype)
    return jnp.concatenate([half, -half], axis=1)


def _reach(belief: Belief, context: Context, values: Float[Array, "outputs *batch"]) -> Float[Array, "*batch rays"]:
    """How far some values dominate along each ray of the fronts, which is nowhere if they break a constraint."""
    reach = context.fronts.reach(context.posterior.folded(context.posterior.unwarp(values)))
    lower, upper = belief.bounds.reshape(2, -1, *[1] * (values.ndim - 1))
    feasible = ((lower <= values) & (values <= upper))[belief.objectives :].all(axis=0)
    return jnp.where(feasible[..., None], jnp.maximum(reach, 0), 0)


def hvkg(belief: Belief, context: Context) -> Float[Array, " designs"]:
    """The hypervolume knowledge gradient (Daulton et al., 2023): what a value is expected to add to the mean's front.

    That front is taken over the predicted Pareto set and the candidate itself, where BoTorch searches for it. A query
    that measures a design, as under `confirm`, is worth what its mean would add to the measured front.
    """
    posterior, x, known = context.posterior, context.x, context.pareto_set
    mean, own_mean = posterior.predict(known)[0], posterior.predict(x)[0]
    means = jnp.concatenate([jnp.repeat(mean[:, None], len(x), axis=1), own_mean[..., None]], axis=2)
    with_itself = jnp.diagonal(posterior.covariance(x, x, context.fidelity), axis1=1, axis2=2)
    covariance = jnp.concatenate([posterior.covariance(x, known, context.fidelity), with_itself[..., None]], axis=2)
    slope = covariance / posterior.predict(x, context.fidelity, noisy=True)[1][..., None].clip(1e-12)

    def volume(normal: Float[Array, " outputs"]) -> Float[Array, " designs"]:
        reach = _reach(belief, context, means + slope * normal[:, None, None])
        return context.fronts.volume(reach.max(axis=1)).sum(axis=1)

    gain = jax.lax.map(volume, _normal(context).T).mean(axis=0) - volume(jnp.zeros_like(mean[:, 0]))
    measured = context.improvement(own_mean) * jnp.exp(belief.log_feasibility)
    return jnp.where(context.measuring, measured, jnp.maximum(gain, 0))


def momf(belief: Belief, context: Context) -> Float[Array, " designs"]:
    """MOMF (Irshad et al., 2021): the expected hypervolume improvement, with the fidelity as one more objective.

    That objective is (level + 1) / levels, for a query's lowest output. So the volume is a stack of equal slices, and a
    value adds to each one up to its own. A slice's front is that of the values at its level or above.
    """
    data, (mean, std) = context.data, context.posterior.predict(context.x, context.fidelity)
    slices = jnp.arange(1, data.levels + 1, dtype=mean.dtype) / data.levels

    def reaches(level: Array) -> Array:
        return jnp.min((level + 1) / (data.top[:, None] + 1), axis=0)[:, None] >= slices - 1e-6

    rows = data.mask.all(axis=0)[:, None] & reaches(data.level)
    fronts = jnp.max(jnp.where(rows[..., None], _reach(belief, context, data.y)[:, None], 0), axis=0)
    drawn = _reach(belief, context, mean[..., None] + std[..., None] * _normal(context)[:, None])
    added = jnp.maximum(context.fronts.volume(drawn[:, :, None]) - context.fronts.volume(fronts), 0)
    return jnp.mean(added.sum(axis=3).mean(axis=1) * reaches(context.fidelity), axis=1)


def mesmo(belief: Belief, context: Context) -> Float[Array, " designs"]:
    """MESMO (Belakaria et al., 2019): what the top fidelity tells of each objective's greatest value on the front."""
    mean, std = (moment[: belief.objectives, None] for moment in context.posterior.predict(context.x))
    gain = truncated_gain((belief.fronts.maxima[..., None] - mean) / std).mean(axis=1).sum(axis=0)
    return gain * jnp.exp(belief.log_feasibility)
