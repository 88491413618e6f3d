"""Acquisition functions that value a query by what it is expected to add to a front."""

import functools
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfosemo_jax._arrays import total, where
from mfosemo_jax._part import check, part
from mfosemo_jax.acquisition._belief import Belief, Context
from mfosemo_jax.pareto._archive import lattice

# The edges of a ray's cells: their depths beyond the predicted front, and their shares of the way to it from the
# measured one.
_DEPTHS = np.array([0, 0.005, 0.02, 0.065, 0.18, 0.45, 1.0])[:, None]
_BETWEEN = np.array([0, 0.15, 0.35, 0.6, 0.85, 1, 1])[:, None]
_LOGISTIC = 1.7  # 1/(1 + exp(−1.7 z)) is within 0.01 of Φ(z), and its tails still tell far candidates apart
_DRAWS, _AUGMENTATION = 64, 0.05  # ParEGO's; the second is Knowles's ρ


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
    warped, mirrors = context.warp(nodes := nodes.reshape(len(nodes), 2, -1)), None
    if context.posterior.targets is not None:
        far = context.posterior.mirrored(nodes)
        mirrors = where(jnp.isfinite(far), context.warp(where(jnp.isfinite(far), far, 0)), 1e6)
    return warped, (volumes[:, 1:] - volumes[:, :-1]).reshape(2, -1), mirrors


def parego(belief: Belief, context: Context) -> Float[Array, " designs"]:
    """ParEGO (Knowles, 2006): the expected improvement of a Chebyshev merit whose weights are new for each query.

    As in BoTorch, each objective has its own model, and the merit is taken of draws from them.
    """
    count, dtype, complete = belief.objectives, context.x.dtype, context.fronts.complete
    normal = np.vectorize(NormalDist().inv_cdf)(lattice(_DRAWS, count, 0.5)).T.astype(dtype)
    draws = belief.top_mean[:count, None] + belief.top_std[:count, None] * normal[:, :, None]
    draws = context.posterior.merit(draws)
    ideal, mix = (
        context.warp(context.fronts.corner + context.fronts.span),
        jax.random.exponential(context.key, (count,)),
    )

    def merit(values: Float[Array, "objectives a b"]) -> Array:
        weighted = (mix / mix.sum() / (ideal - context.reference))[:, None, None] * (values - ideal[:, None, None])
        return weighted.min(axis=0) + _AUGMENTATION * weighted.sum(axis=0)

    best = jnp.max(where(complete, merit(context.measured[:, None])[0], -jnp.inf))
    gain = where(complete.any(), jnp.mean(jnp.maximum(merit(draws) - best, 0), axis=0), 1)
    return gain * jnp.exp(belief.log_feasibility)
