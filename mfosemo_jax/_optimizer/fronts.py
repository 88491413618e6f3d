"""Pareto fronts of functions drawn from the posterior."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfosemo_jax import pareto
from mfosemo_jax._gp import paths
from mfosemo_jax._gp.posterior import Moments
from mfosemo_jax._optimizer import batches, champions, neighbours
from mfosemo_jax._optimizer.champions import EXCLUDED, Points, Window
from mfosemo_jax._optimizer.plan import Plan
from mfosemo_jax._optimizer.state import POOL, State
from mfosemo_jax._optimizer.surrogate import Surrogate, at_top, margin, moments, over_outputs, slack
from mfosemo_jax.acquisition import SampledFronts

_BATCH, _ROUNDS, _RECENT = 128, 3, 16
_FINEST_STEP = 0.02
_DIRECTIONS = 1024
_POPULATION, _GENERATIONS = 50, 30
# Sampled maxima stay this many noise deviations above the best top-fidelity observation.
_NOISE_DEVIATIONS = 3.0
_LEAST_SUCCESS = 0.7


class Targets(NamedTuple):
    """The sampled fronts, the points on them, and the points with which the next search starts."""

    fronts: SampledFronts
    unit: Float[Array, "targets d"]
    moments: Moments
    window: Window
    pool: Float[Array, "pool d"]


def violation(plan: Plan, state: State, unit: Array, admitted: Bool[Array, " c"]) -> Float[Array, " c"]:
    """What is held against a point whatever its values: the known predicate, and failures nearby."""
    failing = jnp.maximum(_LEAST_SUCCESS - neighbours.success(neighbours.outlook(plan, state, unit).top_risk), 0)
    return jnp.where(admitted, 1e3 * failing, EXCLUDED)


def _evaluate(plan: Plan, state: State, surrogate: Surrogate, drawn: paths.Paths, batch: batches.Batch) -> Points:
    values = over_outputs(plan, paths.evaluate, 0, None)(surrogate.posterior, drawn, plan.encoding.features(batch.unit))
    values = jnp.moveaxis(values, 2, 0)
    outside = jax.vmap(lambda sample: jnp.maximum(-slack(plan, surrogate, sample), 0).sum(axis=0))(values)
    return Points(
        jnp.broadcast_to(batch.unit.T[None], (len(values), *batch.unit.T.shape)),
        values[:, : plan.objectives],
        outside + violation(plan, state, *batch)[None],
    )


def _evolve(plan: Plan, state: State, surrogate: Surrogate, drawn: paths.Paths, key: Array) -> Points:
    """The paper's solver: NSGA-II on each sampled function."""
    zero = jnp.zeros(plan.encoding.dimension, state.budget.dtype)

    def solve(sample: paths.Paths, key: Array) -> Points:
        sample = sample._replace(**{name: getattr(sample, name)[..., None] for name in ("weight", "offset", "update")})

        def at(unit: Array) -> Points:
            unit = plan.encoding.snap(unit)
            return _evaluate(plan, state, surrogate, sample, batches.Batch(unit, plan.admits(unit)))

        found = pareto.nsga2(
            lambda unit: -at(unit[None]).value[0, :, 0],
            key,
            zero,
            zero + 1,
            population_size=_POPULATION,
            generations=_GENERATIONS,
            violation=(lambda unit: at(unit[None]).violation[0, 0]) if _constrained(plan) else None,
        )
        return jax.tree.map(lambda leaf: leaf[0], at(found.x))

    axes: Any = (None, -1, -1, -1)
    return jax.vmap(solve, (paths.Paths(*axes), 0))(drawn, jax.random.split(key, plan.samples))


def _constrained(plan: Plan) -> bool:
    return bool(plan.problem.constraints) or plan.problem.feasible is not None


def _flat(table: Float[Array, "samples columns places"]) -> Float[Array, "points columns"]:
    return jnp.transpose(table, (2, 0, 1)).reshape(-1, table.shape[1])


def sample(plan: Plan, state: State, surrogate: Surrogate, path_key: Array, search_key: Array) -> Targets:
    """Draw functions from the posterior and find points on their Pareto fronts."""
    dtype, count = state.budget.dtype, plan.objectives
    drawn = over_outputs(plan, functools.partial(paths.draw, samples=plan.samples), 0)(
        surrogate.posterior, jax.random.split(path_key, plan.outputs)
    )
    table = jnp.asarray(champions.directions(count, _DIRECTIONS), dtype)
    targets = plan.samples * plan.directions
    index = (state.next_id * targets + jnp.arange(targets, dtype=jnp.int32)) % _DIRECTIONS
    weights = table[index].reshape(plan.samples, plan.directions, count)

    def contest(best: Points, challengers: Points) -> tuple[Points, Window]:
        window = champions.window(plan, best, challengers, surrogate.reference)
        return champions.contest(best, challengers, weights, window), window

    best = champions.nobody(plan, plan.samples, plan.directions, dtype)
    if plan.paper and not plan.listed:
        best, window = contest(best, _evolve(plan, state, surrogate, drawn, search_key))
    else:
        seeds = jnp.concatenate([state.memory.pool, batches.recent(state, _RECENT)])
        draws = batches.draws(plan, search_key, batches.rounds(plan, _BATCH, _ROUNDS), _BATCH, dtype)

        def advance(number: Array, carry: tuple[Points, Window]) -> tuple[Points, Window]:
            batch = batches.batch(plan, number, draws[number], seeds, _flat(carry[0].unit), _FINEST_STEP)
            return contest(carry[0], _evaluate(plan, state, surrogate, drawn, batch))

        best, window = jax.lax.fori_loop(0, len(draws), advance, (best, Window(*[surrogate.reference] * 3)))

    unit, ends = _flat(best.unit[:, :, count:]), _flat(best.unit[:, :, :count])
    found = moments(plan, surrogate, unit)
    noise = jnp.sqrt(at_top(plan, surrogate.posterior.prior.noise_variance))[:count]
    maxima = jnp.diagonal(best.value[:, :, :count], axis1=1, axis2=2).T
    if not plan.problem.constraints:  # with constraints, the best observation may be infeasible
        maxima = jnp.maximum(maxima, (surrogate.best_observed + _NOISE_DEVIATIONS * noise)[:, None])
    fronts = SampledFronts(_flat(best.value[:, :, count:]).T, maxima, window.extent, margin(plan, surrogate, found))
    pool = jnp.concatenate([table[np.arange(POOL // 2) * len(table) * 2 // POOL] for table in (unit, ends)])
    return Targets(fronts, unit, found, window, jnp.where(jnp.isfinite(pool), pool, state.memory.pool))
