"""Reading the posterior: predictions, and the Pareto set of its mean."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from mfosemo_jax._optimizer import batches, champions, fronts, neighbours, surrogate
from mfosemo_jax._optimizer.champions import Points, Window
from mfosemo_jax._optimizer.plan import Plan, compiled
from mfosemo_jax._optimizer.records import Front, Prediction
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._optimizer.surrogate import Surrogate, at_top

_BATCH, _ROUNDS = 512, 48
_FINEST_STEP = 1e-3
# The search looks this share of the extent past the reference, since the mean may misplace the front's ends.
_OVERLAP = 0.05


class Estimate(NamedTuple):
    """A front in the unit cube and the stored units. The pure and the host functions each decode it their own way."""

    unit: Float[Array, "n d"]
    mean: Float[Array, "n objectives"]
    std: Float[Array, "n objectives"]
    valid: Bool[Array, " n"]
    measured: Bool[Array, " n"]
    feasibility: Float[Array, " n"]
    reference: Float[Array, " objectives"]


@compiled()
def fit(plan: Plan, state: State) -> State:
    """Bring the hyperparameters up to date."""
    return state._replace(memory=surrogate.refit(plan, state, eager=True))


@compiled()
def stored_prediction(plan: Plan, state: State, unit: Float[Any, "n d"]) -> tuple[Array, Array]:
    """Means and deviations [outputs, levels, n] in the stored units."""
    model = surrogate.build(plan, state, searching=False)

    def one(point: Array) -> tuple[Array, Array]:
        found = surrogate.moments(plan, model, point[None])
        return found.mean[:, :, 0], surrogate.reported_std(plan, model, found)[:, :, 0]

    mean, std = jax.lax.map(one, unit, batch_size=_BATCH) if len(unit) > 4 * _BATCH else jax.vmap(one)(unit)
    return surrogate.stored_units(plan, model, jnp.moveaxis(mean, 0, 2), jnp.moveaxis(std, 0, 2))


@compiled()
def predict(plan: Plan, state: State, designs: Any, fidelity: Array) -> Prediction:
    """The posterior at one fidelity vector, in the user's units."""
    mean, std = stored_prediction(plan, state, plan.encoding.encode(designs, state.budget.dtype))
    index, scale = (jnp.arange(plan.outputs), fidelity), state.frame.scale[None]
    return Prediction(state.frame.origin[index][None] + scale * mean[index].T, scale * std[index].T)


@compiled()
def correlation(plan: Plan, state: State) -> Float[Array, "outputs levels"]:
    """The prior correlation, over the space, of each fidelity with the top one."""
    mixing = surrogate.build(plan, state, searching=False).posterior.prior.mixing
    mixing /= jnp.linalg.norm(mixing, axis=2, keepdims=True)
    return jnp.where(plan.menu.exists, jnp.sum(mixing * at_top(plan, mixing)[:, None], axis=2), jnp.nan)


def _feasibility(plan: Plan, model: Surrogate, unit: Array) -> Float[Array, " c"]:
    if not plan.problem.constraints:
        return jnp.ones_like(unit[:, 0])
    found = surrogate.moments(plan, model, unit)
    mean, std = (at_top(plan, t)[plan.objectives :] for t in (found.mean, surrogate.reported_std(plan, model, found)))
    below, above = ((bound[:, None] - mean) / std for bound in (model.lower, model.upper))
    return jnp.prod(jnp.where(below > 0, ndtr(-below) - ndtr(-above), ndtr(above) - ndtr(below)), axis=0)


def _evaluate(plan: Plan, state: State, model: Surrogate, batch: batches.Batch, probability: Array) -> Points:
    mean = surrogate.top_mean(plan, model, batch.unit)
    shortfall = jnp.maximum(probability - _feasibility(plan, model, batch.unit), 0)
    # Far from feasibility the probability is flat, and the mean's distance from the bounds leads the search.
    shortfall *= 1 + jnp.maximum(-surrogate.slack(plan, model, mean), 0).sum(axis=0)
    violation = shortfall + fronts.violation(plan, state, *batch)
    return Points(batch.unit.T[None], mean[None, : plan.objectives], violation[None])


def _of_interest(points: Points, window: Window) -> Points:
    """Rule out points well beyond the reference, where the search learns nothing, unless no others are feasible."""
    beyond = jnp.any(points.value < (window.reference - _OVERLAP * window.extent)[None, :, None], axis=1)
    return points._replace(violation=points.violation + (beyond & jnp.any(~beyond & (points.violation == 0))))


def _pareto_rows(points: Points, weights: Array, priority: Array) -> tuple[Array, Array]:
    """Distinct, feasible, non-dominated points: one for each row of `weights`, or fewer if there are no more.

    The best point of a weighted sum is non-dominated, and removes all that it covers. So no pairs are compared.
    """
    value, size = points.value[0], len(weights)

    def take(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, left, kept, chosen = carry
        merit = jnp.where(left, weights[count] @ value, -jnp.inf)
        best = jnp.argmax((merit == merit.max()) * (1 + priority))
        covered = jnp.all(value <= value[:, best, None], axis=0)
        # A rounded sum can tie with a point that dominates this one, which then replaces it.
        return count + 1, left & ~covered, (kept & ~covered[chosen]).at[count].set(True), chosen.at[count].set(best)

    left = (points.violation[0] == 0) & jnp.isfinite(value).all(axis=0)
    first: tuple[Array, ...] = (jnp.int32(0), left, jnp.zeros(size, bool), jnp.zeros(size, int))
    _, _, kept, chosen = jax.lax.while_loop(lambda carry: (carry[0] < size) & carry[1].any(), take, first)
    order = jnp.argsort(jnp.where(kept, -value[0, chosen], jnp.inf))
    return chosen[order], kept[order]


def _measured(plan: Plan, state: State, unit: Array) -> Bool[Array, " c"]:
    known = state.rows.finite & (state.rows.fidelity == plan.menu.top[None])
    return jnp.all(known.T.astype(unit.dtype) @ neighbours.matches(state, unit).astype(unit.dtype) > 0, axis=0)


@compiled(1)
def estimate(plan: Plan, size: int, state: State, key: Array, probability: Array) -> Estimate:
    """Up to `size` points of the Pareto set of the posterior mean, among designs feasible with `probability`."""
    dtype, count = state.budget.dtype, plan.objectives
    model = surrogate.build(plan, state, searching=False)
    weights = jnp.asarray(champions.directions(count, size), dtype)
    seeds = jnp.concatenate([state.memory.pool, batches.recent(state, _BATCH // 4)])
    draws = batches.draws(plan, key, batches.rounds(plan, _BATCH, _ROUNDS), _BATCH, dtype)

    def advance(carry: tuple[Points, Window], number: Array) -> tuple[tuple[Points, Window], Points]:
        best, last = carry
        batch = batches.batch(plan, number, draws[number], seeds, best.unit[0].T, _FINEST_STEP)
        points = _evaluate(plan, state, model, batch, probability)
        window = champions.window(plan, best, points, model.reference)
        if not plan.listed:  # directions that kept shifting would never be refined
            window = jax.tree.map(lambda new, old: jnp.where(3 * number < len(draws), new, old), window, last)
        wider = window._replace(corner=window.corner - _OVERLAP * window.extent)
        return (champions.contest(best, points, weights[None], wider), window), points

    first = (champions.nobody(plan, 1, size, dtype), Window(*[model.reference] * 3))
    (best, window), seen = jax.lax.scan(advance, first, jnp.arange(len(draws)))
    if plan.listed:
        points = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1), seen)
        priority = jnp.zeros_like(points.violation[0])
    else:
        unit = plan.encoding.snap(jnp.nan_to_num(state.rows.unit))
        evaluated = batches.Batch(unit, plan.admits(unit) & _measured(plan, state, unit))
        points = champions.joined(best, _evaluate(plan, state, model, evaluated, probability))
        priority = jnp.concatenate([jnp.zeros_like(best.violation[0]), evaluated.admitted])
    if plan.problem.reference is not None:
        points = _of_interest(points, window)
    chosen, valid = _pareto_rows(points, weights / window.extent[None], priority)
    valid &= state.rows.finite.any(axis=0).all()

    unit = points.unit[0].T[chosen]
    found = surrogate.moments(plan, model, unit)
    mean = found.mean.at[jnp.arange(count), plan.menu.top[:count]].set(points.value[0][:, chosen])
    stored = surrogate.stored_units(plan, model, mean, surrogate.reported_std(plan, model, found))
    mean, std = (at_top(plan, table)[:count].T for table in stored)
    reference = jnp.zeros((*plan.menu.costs.shape, 1), dtype).at[:count].set(window.reference[:, None, None])
    reference = at_top(plan, surrogate.stored_units(plan, model, reference, reference)[0])[:count, 0]
    measured = valid & _measured(plan, state, unit)
    return Estimate(unit, mean, std, valid, measured, _feasibility(plan, model, unit), reference)


@compiled(1)
def recommend(plan: Plan, size: int, state: State, key: Array, probability: Array) -> Front:
    """The estimate in the user's units."""
    found, count = estimate(plan, size, state, key, probability), plan.objectives
    origin, scale = at_top(plan, state.frame.origin)[:count], state.frame.scale[:count]
    given = plan.problem.reference
    reference = origin + scale * found.reference if given is None else jnp.asarray(given, origin.dtype)
    mean, std = origin[None] + scale[None] * found.mean, scale[None] * found.std
    return Front(plan.encoding.decode(found.unit), mean, std, found.valid, found.measured, found.feasibility, reference)
