"""The acquisition functions: the default, then the paper's and their kin, then other authors' to compare with.

They use only what one of your own could.
"""

import functools
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfosemo_jax._arrays import clip, total, where
from mfosemo_jax._part import check, part
from mfosemo_jax.acquisition._belief import Belief, Context
from mfosemo_jax.acquisition._gains import integrated_gain, log_cdf, log_cdf_and_hazard, truncated_gain
from mfosemo_jax.pareto._archive import lattice

# The edges of a ray's cells: their depths beyond the predicted front, and their shares of the way to it from the
# measured one.
_DEPTHS = np.array([0, 0.005, 0.02, 0.065, 0.18, 0.45, 1.0])[:, None]
_BETWEEN = np.array([0, 0.15, 0.35, 0.6, 0.85, 1, 1])[:, None]
_LOGISTIC = 1.7  # 1/(1 + exp(−1.7 z)) is within 0.01 of Φ(z), and its tails still tell far candidates apart
_PAREGO_DRAWS, _AUGMENTATION = 64, 0.05  # ParEGO's; the second is Knowles's ρ
_FANTASIES = 16  # draws of a new value. They come in opposite pairs, the same for all candidates of a query.


@part()
class ExpectedHypervolume:
    """The expected hypervolume improvement: the integral, over all that a front does not dominate, of the chance of
    dominating each point.

    That chance is a product over the outputs under any increasing warp, and a constraint is one more factor. A query
    that measures a design is judged against the measured front. Any other is judged against the predicted front, with
    the deviation by which its values would move the truth's mean.

    Attributes:
        doubt: The chance that the cheap values say nothing about a design that is to be measured.
        boldness: The deviation of a cheap query is this share larger, and that of a measurement this share smaller.
    """

    doubt: float = 0.15
    boldness: float = 0.2

    def __post_init__(self) -> None:
        check(self, lambda share: 0 <= share < 1, "must be at least 0 and below 1", "doubt", "boldness")

    def __call__(self, belief: Belief, context: Context) -> Float[Array, " designs"]:
        found, measuring, count = belief.forecast, context.measuring, belief.objectives
        mean, doubt = jnp.stack([found.mean, found.unaided_mean], axis=1), where(measuring, self.doubt, 0)[:, None]
        variance = jnp.stack([found.explained, where(found.explained > 0, found.unaided_variance / 2, 0)], axis=1)
        sharpness = _LOGISTIC * jax.lax.rsqrt(variance + 1e-8) / (1 + where(measuring, -self.boldness, self.boldness))

        def own(pair: Array) -> Array:
            return where(measuring[:, None], pair[1], pair[0])

        def above(output: int, bound: Array) -> Float[Array, "2 designs nodes"]:
            return 1 / (1 + jnp.exp(sharpness[output, ..., None] * (bound - mean[output, ..., None])))

        def between(output: int, lower: Array, upper: Array) -> Float[Array, "2 designs 1"]:
            """The difference of two logistic functions, in the form that does not cancel."""
            below = 1 / (1 + jnp.exp(sharpness[output] * (mean[output] - upper)))
            return above(output, lower) * (below * -jnp.expm1(sharpness[output] * (lower - upper)))[..., None]

        nodes, weights, mirrors = _quadrature(context)
        chances = [above(output, own(nodes[output])) for output in range(count)]
        if mirrors is not None:  # a value beats a node if it lies between that and its mirror image in the target
            chances = [jnp.maximum(each - above(at, own(mirrors[at])), 0) for at, each in enumerate(chances)]
        chances += [between(output, *belief.bounds[:, output]) for output in range(count, len(mean))]
        mixed = (aided + doubt * (unaided - aided) for aided, unaided in chances)
        return total(functools.reduce(jnp.multiply, mixed, own(weights)))


def _quadrature(context: Context) -> tuple[Float[Array, "objectives 2 nodes"], Float[Array, "2 nodes"], Any]:
    """Warped nodes, their volumes, and any mirror images: beyond the predicted front, and beyond the measured one."""
    fronts, dtype = context.fronts, context.x.dtype
    depths, lead = _DEPTHS.astype(dtype) * jnp.exp(fronts.jitter - 0.5), fronts.predicted - fronts.measured
    edges = jnp.stack([fronts.predicted + depths, fronts.measured + depths + _BETWEEN.astype(dtype) * lead])
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    nodes = fronts.corner[:, None, None, None] + middles * (fronts.span * fronts.rays).T[:, None, None]
    volumes = fronts.volume(edges)
    warped, mirrors = context.posterior.warp(nodes := nodes.reshape(len(nodes), 2, -1)), None
    if context.posterior.targets is not None:
        far = context.posterior.mirrored(nodes)
        mirrors = where(jnp.isfinite(far), context.posterior.warp(where(jnp.isfinite(far), far, 0)), 1e6)
    return warped, (volumes[:, 1:] - volumes[:, :-1]).reshape(2, -1), mirrors


def parego(belief: Belief, context: Context) -> Float[Array, " designs"]:
    """ParEGO (Knowles, 2006): the expected improvement of a Chebyshev merit whose weights are new for each query.

    As in BoTorch, each objective has its own model, and the merit is taken of draws from them.
    """
    count, dtype, complete = belief.objectives, context.x.dtype, context.fronts.complete
    normal = np.vectorize(NormalDist().inv_cdf)(lattice(_PAREGO_DRAWS, count, 0.5)).T.astype(dtype)
    draws = belief.top_mean[:count, None] + belief.top_std[:count, None] * normal[:, :, None]
    draws = context.posterior.merit(draws)
    ideal = context.posterior.warp(context.fronts.corner + context.fronts.span)
    mix = jax.random.exponential(context.key, (count,))

    def merit(values: Float[Array, "objectives a b"]) -> Array:
        weighted = (mix / mix.sum() / (ideal - context.reference))[:, None, None] * (values - ideal[:, None, None])
        return weighted.min(axis=0) + _AUGMENTATION * weighted.sum(axis=0)

    best = jnp.max(where(complete, merit(context.measured[:, None])[0], -jnp.inf))
    gain = where(complete.any(), jnp.mean(jnp.maximum(merit(draws) - best, 0), axis=0), 1)
    return gain * jnp.exp(belief.log_feasibility)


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


def _normal(context: Context) -> Float[Array, "outputs draws"]:
    half = jax.random.normal(context.key, (len(context.fidelity), _FANTASIES // 2), context.x.dtype)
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
    rise, mean = _rise_of_the_mean(belief, context)
    measured = context.improvement(mean) * jnp.exp(belief.log_feasibility)
    return jnp.where(context.measuring, measured, jnp.maximum(rise, 0))


def _rise_of_the_mean(belief: Belief, context: Context) -> tuple[Float[Array, " designs"], Array]:
    """An unbiased estimate of the knowledge gradient, which may be negative, and the candidates' present means."""
    posterior, x, known = context.posterior, context.x, context.pareto_set
    mean, own_mean = posterior.predict(known)[0], posterior.predict(x)[0]
    means = jnp.concatenate([jnp.repeat(mean[:, None], len(x), axis=1), own_mean[..., None]], axis=2)
    with_itself = jnp.diagonal(posterior.covariance(x, x, context.fidelity), axis1=1, axis2=2)
    covariance = jnp.concatenate([posterior.covariance(x, known, context.fidelity), with_itself[..., None]], axis=2)
    slope = covariance / posterior.predict(x, context.fidelity, noisy=True)[1][..., None].clip(1e-12)

    def volume(normal: Float[Array, " outputs"]) -> Float[Array, " designs"]:
        reach = _reach(belief, context, means + slope * normal[:, None, None])
        return context.fronts.volume(reach.max(axis=1)).sum(axis=1)

    return jax.lax.map(volume, _normal(context).T).mean(axis=0) - volume(jnp.zeros_like(mean[:, 0])), own_mean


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
