"""Pareto fronts of functions drawn from the posterior."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfosemo_jax._arrays import take, where
from mfosemo_jax._core.facts import Facts
from mfosemo_jax._core.failures import Failures
from mfosemo_jax._core.method import Method
from mfosemo_jax._core.outputs import Outputs
from mfosemo_jax._core.surrogate import Surrogate
from mfosemo_jax.acquisition import SampledFronts
from mfosemo_jax.models import Moments
from mfosemo_jax.pareto import _archive
from mfosemo_jax.pareto._archive import EXCLUDED, Region
from mfosemo_jax.pareto._solvers import Solution, Task

_DIRECTIONS = 1024  # each step takes the next few of these
# Sampled maxima stay this many noise deviations above the best top-fidelity observation.
_NOISE_DEVIATIONS = 3.0


class Targets(NamedTuple):
    """The sampled fronts, their points with moments, where they lie as losses, and the next search's start."""

    fronts: SampledFronts
    points: Float[Array, "targets d"]
    moments: Moments
    region: Region
    pool: Float[Array, "pool d"]


def solve(
    method: Method, surrogate: Surrogate, paths: Outputs, failures: Failures, start: Array, turn: Array, key: Array
) -> Solution:
    """The Pareto fronts of functions drawn from the posterior, along this `turn`'s directions."""
    domain, count = surrogate.spec.domain, surrogate.spec.objectives
    one_path = type(surrogate.posterior.tree)._one_path

    def judge(points: Array, admitted: Array, index: Array | None = None) -> tuple[Array, Array, Array]:
        xs = surrogate.features(points)
        values = paths.map(lambda paths: paths(xs) if index is None else one_path(paths, index, xs))
        failing = jnp.maximum(method.risk.least_success - failures.success(points), 0)
        outside = jnp.maximum(-surrogate.slack(values), 0).sum(axis=0).T
        loss, violation = -values[:count].T, outside + where(admitted, 1e3 * failing, EXCLUDED)[:, None]
        return (points, loss, violation) if index is None else (points, loss[:, 0], violation[:, 0])

    each = math.ceil(method.targets / method.samples)
    rounds = max(1, _DIRECTIONS // (method.samples * each))
    table = _archive.directions(count, rounds * method.samples * each).reshape(rounds, method.samples, each, count)
    directions = take(table.astype(start.dtype), jax.lax.rem(turn, jnp.int32(rounds)))
    task = Task(
        lambda points, index=None: judge(*domain.snapped(points), index), start, directions, surrogate.reference
    )
    return domain.solve(method.solver, task, judge, key)


def targets(solution: Solution, facts: Facts, surrogate: Surrogate, pool: Array) -> Targets:
    """What rules and policies are told of a solution. The `pool` is that of the step before."""
    (archive, region), spec = solution, surrogate.spec
    count = spec.objectives
    points, ends = _archive.rows(archive.x[:, :, count:]), _archive.rows(archive.x[:, :, :count])
    maxima = -jnp.sum(archive.loss[:, :, :count] * np.eye(count, dtype=pool.dtype)[None], axis=2).T
    if count == spec.outputs:  # with constraints, the best observation may be infeasible
        best = jnp.max(where(facts.top_usable, surrogate.data.y, -jnp.inf), axis=1)
        noise = jnp.sqrt(spec.buying.at_top(surrogate.noise_variance()))
        maxima = jnp.maximum(maxima, (best + _NOISE_DEVIATIONS * noise)[:, None])
    moments = surrogate.moments(points, points)
    margin = surrogate.margin(*surrogate.at_top(moments))
    fronts = SampledFronts(-_archive.rows(archive.loss[:, :, count:]).T, maxima, region.extent, margin)
    half = np.arange(len(pool) // 2)
    kept = np.concatenate([half * len(points) // len(half), len(points) + half * len(ends) // len(half)])
    found = take(jnp.concatenate([points, ends]), kept)
    return Targets(fronts, points, moments, region, where(jnp.isfinite(found), found, pool))
