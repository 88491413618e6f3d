"""The fronts that a query has to beat: the measured one, the predicted one, and those of sampled functions."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfosemo_jax._arrays import in_blocks, reduced, some, take, where
from mfosemo_jax._optimizer.facts import Facts
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.update import Fitted
from mfosemo_jax.acquisition._belief import Fronts, SampledFronts, Samples, slack
from mfosemo_jax.models._posterior import Surrogate
from mfosemo_jax.pareto import _archive
from mfosemo_jax.pareto._archive import EXCLUDED, REFERENCE_MARGIN, lattice
from mfosemo_jax.pareto._dominance import non_dominated
from mfosemo_jax.pareto._solvers import Task

_RECENT = 16  # of the latest designs, which join the predicted Pareto set to start the search for sampled fronts
_DIRECTIONS = 1024  # of sampled fronts, of which each step takes the next few
_NOISE_DEVIATIONS = 3.0  # by which sampled maxima stay above the best value at the top fidelity


def fronts_of(facts: Facts, fitted: Fitted, jitter: Float[Array, "2 rays"]) -> tuple[Fronts, Array, Array]:
    """The measured and the predicted front; each row's reach [n, rays]; and each level's correlation with the top."""
    (spec, state), model, count = (facts.spec, facts.state), fitted.model, facts.spec.objectives
    rows, pool, limits, size = state.rows, state.warm.pool, fitted.limits(spec, state), len(state.rows.used)
    xs = spec.domain.features(jnp.concatenate([rows.point, pool]))
    moments = in_blocks(lambda xs: model.each(lambda own: own.moments(xs, xs[:0])), xs, axis=2)
    mean, exact = spec.scheme.at_top(moments.mean[:, : spec.scheme.levels]), (facts.usable & facts.at_top).T
    at_rows, at_pool = jnp.split(model.unwarp(mean), [size], axis=1)
    at_rows = where(exact & ~spec.scheme.at_top(spec.noisy)[:, None], fitted.plain, at_rows)
    at_rows, mean = model.folded(at_rows), model.merit(mean)
    believed = jnp.concatenate([at_rows, model.folded(at_pool)], axis=1)

    known = jnp.concatenate([facts.in_space & ~facts.failed.any(axis=1), state.warm.pooled])
    feasible = known & jnp.all(slack(believed, limits, count) >= 0, axis=0)
    reference = limits[0, :count] if spec.has_reference else None
    corner, span = _box(
        model, mean[:count], believed[:count], where(some(feasible), feasible, known), reference, state.next_id
    )
    complete = facts.complete & feasible[:size]
    fronts = Fronts(corner, span, _rays(count, jitter[0]), corner, corner, at_rows[:count], complete, jitter[1])
    reach = where(known[:, None], fronts.reach(believed) - where(feasible, 0, 3.0)[:, None], -jnp.inf)
    among = [feasible, jnp.concatenate([complete, np.zeros(len(pool), bool)])]
    predicted, measured = reduced(0, maxima=[where(each[:, None], jnp.maximum(reach, 0), 0) for each in among])
    correlation = model.each(lambda own, found: own.correlation_over(found, known), moments)
    return fronts._replace(predicted=predicted, measured=measured), reach[:size], correlation[:, : spec.scheme.levels]


def _box(
    model: Surrogate, mean: Array, believed: Array, valid: Bool[Array, " n"], reference: Any, number: Array
) -> tuple[Array, Array]:
    """The worst values of interest, and the unit of each objective from there.

    Without a reference, the corner lies a little beyond the front's worst values. While nothing is believed to reach a
    reference, the queries of even `number` look for a design that does, and the others improve the front that there is.
    """
    on_front = non_dominated(-mean.T, valid)
    ends = jnp.stack(reduced(1, minima=[where(on_front, mean, jnp.inf)], maxima=[where(on_front, mean, -jnp.inf)]))
    worst, best = where(jnp.isfinite(ends), ends, 0)
    nadir, ideal, lower, higher = model.unwarp(jnp.stack([worst, best, worst - 0.2, best + 0.6], axis=1)).T
    corner = jnp.minimum(nadir - REFERENCE_MARGIN * (ideal - nadir), lower)
    if reference is not None:
        reached = some(valid & jnp.all(believed > reference[:, None], axis=0))
        # From a far reference nearly every ray would hit an end of the front.
        near = jnp.maximum(reference, ideal - 3 * (ideal - corner))
        corner = where(reached | (number & 1 == 0), near, jnp.minimum(near, corner))

    # The unit is the front's extent, or while that is small, a little of the model's own scale.
    inside, little = valid & jnp.all(believed > corner[:, None], axis=0), higher - ideal
    (extent,) = reduced(1, maxima=[where(inside, believed - corner[:, None], 0)])
    return corner, jnp.maximum(extent, where(extent > 0, 0.2, 1) * jnp.maximum(little, 1e-6 * jnp.abs(corner) + 1e-30))


def _rays(objectives: int, shift: Float[Array, " rays"]) -> Float[Array, "rays objectives"]:
    """Even on a simplex, so that all their cones have one volume."""
    count, dtype = len(shift), shift.dtype
    if objectives == 2:
        cuts = (np.arange(count, dtype=dtype)[:, None] + shift[0]) / count
    else:
        cuts = jnp.sort(lattice(count, objectives - 1, shift[: objectives - 1]), axis=1)
    gaps = -np.diff(np.eye(objectives, dtype=dtype), axis=0)  # from the cuts of [0, 1] to the lengths between them
    return objectives**0.5 * (cuts @ gaps + (np.eye(objectives, dtype=dtype)[-1] + 1e-4))


def sample(method: Method, facts: Facts, fitted: Fitted, key: Array) -> Samples:
    """Draw functions from the posterior, and find their Pareto fronts."""
    (spec, state), model, count = (facts.spec, facts.state), fitted.model, facts.spec.objectives
    if spec.targets is not None:
        raise ValueError("This acquisition function samples the greatest values, so no objective can have a target.")
    domain, bounds, keys = spec.domain, fitted.bounds(spec, state), jax.random.split(key, spec.outputs + 1)
    paths = model.each(lambda own, key: own.sample_paths(key, method.samples), keys[1:])

    def judge(points: Array, admitted: Array, index: Array | None = None) -> tuple[Array, Array, Array]:
        xs, one_path = domain.features(points), model.posteriors.one_path
        values = jax.vmap(lambda own: own(xs) if index is None else one_path(own, index, xs))(paths)
        failing = 1e3 * jnp.maximum(0.5 - facts.success(points)[1], 0)
        outside = jnp.maximum(-slack(values, bounds, count), 0).sum(axis=0).T
        return points, -values[:count].T, outside + where(admitted, failing, EXCLUDED)[:, None]

    each = math.ceil(method.targets / method.samples)
    rounds = max(1, _DIRECTIONS // (method.samples * each))
    table = _archive.directions(count, rounds * method.samples * each).reshape(rounds, method.samples, each, count)
    directions = take(table.astype(bounds.dtype), state.next_id % rounds)
    archive, region = domain.solve(method.solver, task_of(facts, fitted, judge, directions, _RECENT), judge, keys[0])

    maxima = -jnp.sum(archive.loss[:, :, :count] * np.eye(count, dtype=bounds.dtype), axis=2).T
    if count == spec.outputs:  # with constraints, the best observation may be infeasible
        data = model.posteriors.data
        best = jnp.max(where(data.mask & (data.level == data.top[:, None]), data.y, -jnp.inf), axis=1)
        noise = jnp.sqrt(model.each(lambda own: take(own.noise_variance(), own.data.top)))
        maxima = jnp.maximum(maxima, (best + _NOISE_DEVIATIONS * noise)[:, None])
    mean, std = model.predict(targets := domain.features(_archive.rows(archive.x[:, :, count:])))
    values, margin = -_archive.rows(archive.loss[:, :, count:]).T, slack(mean, bounds, count) / std[count:]
    return Samples(paths, SampledFronts(values, maxima, region.extent, margin, targets))


def task_of(facts: Facts, fitted: Fitted, judge: Any, directions: Array, recent: int, thorough: bool = False) -> Task:
    """A solver's task, which starts from the predicted Pareto set and from so many of the latest designs."""
    spec, state = facts.spec, facts.state

    def evaluate(points: Array, index: Array | None = None) -> tuple[Array, Array, Array]:
        points, loss, violation = judge(*spec.domain.snapped(points), index)
        return (points, loss, violation) if index is None else (points, loss[:, 0], violation[:, 0])

    used = jnp.maximum(state.rows.count, 1)
    latest = take(state.rows.point, used - 1 - np.arange(recent, dtype=np.int32) % used)
    reference = -fitted.bounds(spec, state)[0, : spec.objectives] if spec.has_reference else None
    return Task(evaluate, jnp.concatenate([state.warm.pool, latest]), directions, reference, thorough)
