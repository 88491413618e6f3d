"""Pareto fronts of functions drawn from the posterior."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfosemo_jax._optimizer import neighbours
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._optimizer.surrogate import Surrogate
from mfosemo_jax.acquisition import SampledFronts
from mfosemo_jax.pareto import _archive, _solvers
from mfosemo_jax.pareto._archive import EXCLUDED, Region
from mfosemo_jax.pareto._solvers import Solution, Task

_LISTED_BATCH, _RECENT = 128, 16
_DIRECTIONS = 1024  # each step takes the next few of these
# Sampled maxima stay this many noise deviations above the best top-fidelity observation.
_NOISE_DEVIATIONS = 3.0


class Targets(NamedTuple):
    """The sampled fronts, the points on them, where they lie as losses, and the points that start the next search."""

    fronts: SampledFronts
    points: Float[Array, "targets d"]
    region: Region
    pool: Float[Array, "pool d"]


def _path_values(paths: Any, xs: Array, index: Array | None) -> Float[Array, "samples c"]:
    if index is None:
        return paths(xs)
    return paths.one(index)(xs) if hasattr(paths, "one") else paths(xs)[index, None]


def _solve(setup: Setup, state: State, surrogate: Surrogate, keys: Array) -> Solution:
    method, dtype, count = setup.method, state.budget.dtype, setup.objectives
    paths = surrogate.posterior.then(
        lambda posterior, key: posterior.sample_paths(key, method.samples), jax.random.split(keys[0], setup.outputs)
    )

    def sampled(points: Array, admitted: Array, index: Array | None = None) -> tuple[Array, Array]:
        xs = setup.features(points)
        values = paths.map(lambda paths: _path_values(paths, xs, index))
        outside = jax.vmap(lambda sample: jnp.maximum(-surrogate.slack(sample), 0).sum(axis=0), 1, 1)(values)
        failing = jnp.maximum(method.risk.least_success - neighbours.success(setup, state, points), 0)
        return -values[:count].T, outside + jnp.where(admitted, 1e3 * failing, EXCLUDED)[:, None]

    def evaluate(points: Array, index: Array | None = None) -> tuple[Array, Array, Array]:
        points, admitted = setup.snapped(points)
        loss, violation = sampled(points, admitted, index)
        return (points, loss, violation) if index is None else (points, loss[:, 0], violation[:, 0])

    targets = method.samples * math.ceil(method.targets / method.samples)
    index = (state.next_id * targets + jnp.arange(targets, dtype=jnp.int32)) % _DIRECTIONS
    directions = jnp.asarray(_archive.directions(count, _DIRECTIONS), dtype)[index].reshape(method.samples, -1, count)
    task = Task(evaluate, jnp.concatenate([state.warm.pool, state.recent(_RECENT)]), directions, surrogate.reference)
    if not setup.listed:
        solution = method.solver(task, keys[1])
        if not isinstance(solution, Solution):
            raise TypeError(f"The solver must return what task.select does, not a {type(solution).__name__}.")
        return solution

    def scan(number: Array, solution: Solution) -> Solution:
        points, admitted = setup.numbered(number * _LISTED_BATCH, _LISTED_BATCH, dtype)
        return _solvers.improved(task, solution, _archive.shared(points, *sampled(points, admitted)))

    return jax.lax.fori_loop(0, setup.batches(_LISTED_BATCH), scan, _solvers.unsolved(task))


def sample(setup: Setup, state: State, surrogate: Surrogate, keys: Array) -> Targets:
    """Draw functions from the posterior with the first key, and find points on their Pareto fronts with the second."""
    (archive, region), count = _solve(setup, state, surrogate, keys), setup.objectives
    points, ends = _archive.rows(archive.x[:, :, count:]), _archive.rows(archive.x[:, :, :count])
    maxima = -jnp.diagonal(archive.loss[:, :, :count], axis1=1, axis2=2).T
    if not setup.problem.constraints:  # with constraints, the best observation may be infeasible
        data = surrogate.posterior.tree.data
        best = jnp.max(jnp.where(data.mask & (data.level == data.top[:, None]), data.y, -jnp.inf), axis=1)
        noise = jnp.sqrt(setup.fidelities.at_top(surrogate.noise_variance()))
        maxima = jnp.maximum(maxima, (best + _NOISE_DEVIATIONS * noise)[:, None])
    margin = surrogate.margin(*surrogate.predict(points)) if setup.problem.constraints else points.T[:0]
    fronts = SampledFronts(-_archive.rows(archive.loss[:, :, count:]).T, maxima, region.extent, margin)
    half = len(state.warm.pool) // 2
    pool = jnp.concatenate([table[np.arange(half) * len(table) // half] for table in (points, ends)])
    return Targets(fronts, points, region, jnp.where(jnp.isfinite(pool), pool, state.warm.pool))
