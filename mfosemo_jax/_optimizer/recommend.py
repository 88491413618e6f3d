"""The Pareto set of the posterior's median."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from mfosemo_jax._optimizer import measuring, neighbours, predict, units
from mfosemo_jax._optimizer.records import Front
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State, Units
from mfosemo_jax._optimizer.surrogate import Surrogate, condition
from mfosemo_jax._optimizer.tracing import compiled
from mfosemo_jax.pareto import _archive, _solvers
from mfosemo_jax.pareto._archive import EXCLUDED, REFERENCE_MARGIN, Archive, Region
from mfosemo_jax.pareto._solvers import DirectionSolver, Task

_SEARCH = DirectionSolver(population=512, rounds=48, finest_step=1e-3)
# The search looks this share of the extent past the reference, since the model may misplace the front's ends.
_OVERLAP = 0.05


class Estimate(NamedTuple):
    """A front in the unit cube and the stored units."""

    points: Float[Array, "n d"]
    summary: predict.Summary
    valid: Bool[Array, " n"]
    measured: Bool[Array, " n"]
    feasibility: Float[Array, " n"]
    reference: units.Relative

    def to_user(self, setup: Setup, scales: Units, designs: Any) -> Front:
        """The front in the user's units, given the designs at its points."""
        reference = units.to_user(setup, scales, self.reference)
        if setup.problem.reference is not None:
            xp: Any = jnp if isinstance(reference, jax.Array) else np
            reference = xp.asarray(setup.problem.reference, dtype=reference.dtype)
        mean, std = self.summary.to_user(setup, scales)
        return Front(designs, mean, std, self.valid, self.measured, self.feasibility.astype(mean.dtype), reference)


def _within_bounds(surrogate: Surrogate, points: Array) -> Float[Array, " c"]:
    count = surrogate.setup.objectives
    mean, std = (table[count:] for table in surrogate.report(points))
    below, above = ((bound[count:, None] - mean) / std for bound in surrogate.bounds)
    return jnp.prod(jnp.where(below > 0, ndtr(-below) - ndtr(-above), ndtr(above) - ndtr(below)), axis=0)


def _candidates(setup: Setup, state: State, surrogate: Surrogate, task: Task, key: Array, score: Any) -> Any:
    """Points that may lie on the front, which of them are preferred among equals, and where the front lies."""
    if setup.listed:

        def scan(solution: Any, number: Array) -> tuple[Any, Archive]:
            batch = _archive.shared(*score(*setup.numbered(number * size, size, state.budget.dtype)))
            return _solvers.improved(task, solution, batch), batch

        size = _SEARCH.population
        solution, seen = jax.lax.scan(scan, _solvers.unsolved(task), jnp.arange(setup.batches(size)))
        found = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1), seen)
        return found, jnp.zeros_like(found.violation[0]), solution.region
    # Directions that kept shifting would never be refined.
    found, region = _solvers.follow_directions(
        task, key, _SEARCH, overlap=_OVERLAP, settle=math.ceil(_SEARCH.rounds / 3)
    )
    points, admitted = setup.snapped(jnp.nan_to_num(state.rows.point))
    admitted &= measuring.is_measured(setup, state, points)
    priority = jnp.concatenate([jnp.zeros_like(found.violation[0]), admitted])
    return _archive.joined(found, _archive.shared(*score(points, admitted))), priority, region


def _of_interest(found: Archive, reference: Array, region: Region) -> Archive:
    """Rule out points well beyond the reference, where the search learns nothing, if a feasible point reaches it."""
    beyond = jnp.any(found.loss > (reference + _OVERLAP * region.extent)[None, :, None], axis=1)
    reached = jnp.any(jnp.all(found.loss < reference[None, :, None], axis=1) & (found.violation == 0))
    return found._replace(violation=found.violation + (beyond & reached))


def _pareto_rows(found: Archive, weights: Array, priority: Array) -> tuple[Array, Array]:
    """Distinct, feasible, non-dominated points: one for each row of `weights`, or fewer if there are no more.

    The best point of a weighted sum is non-dominated, and removes all that it covers. So no pairs are compared.
    """
    value, size = -found.loss[0], len(weights)

    def take(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, left, kept, chosen = carry
        merit = jnp.where(left, weights[count] @ value, -jnp.inf)
        best = jnp.argmax((merit == merit.max()) * (1 + priority))
        covered = jnp.all(value <= value[:, best, None], axis=0)
        # A rounded sum can tie with a point that dominates this one, which then replaces it.
        return count + 1, left & ~covered, (kept & ~covered[chosen]).at[count].set(True), chosen.at[count].set(best)

    first: tuple[Array, ...] = (jnp.int32(0), found.violation[0] == 0, jnp.zeros(size, bool), jnp.zeros(size, int))
    _, _, kept, chosen = jax.lax.while_loop(lambda carry: (carry[0] < size) & carry[1].any(), take, first)
    order = jnp.argsort(jnp.where(kept, -value[0, chosen], jnp.inf))
    return chosen[order], kept[order]


@compiled(1)
def estimate(setup: Setup, size: int, state: State, key: Array, probability: Array) -> Estimate:
    """Up to `size` points of the Pareto set, among designs that are feasible with `probability`."""
    count, surrogate = setup.objectives, condition(setup, state, searching=False)

    completion = neighbours.completion(setup, state)
    # Failures at random are no design's fault, and must not empty the front.
    attainable = jnp.max(jnp.where(state.rows.told, completion(jnp.nan_to_num(state.rows.point)), 0))

    def feasibility(points: Array) -> Array:
        return completion(points) * (_within_bounds(surrogate, points) if setup.problem.constraints else 1)

    def score(points: Array, admitted: Array) -> tuple[Array, Array, Array]:
        mean = surrogate.predict(points)[0]
        shortfall = jnp.maximum(probability * attainable - feasibility(points), 0)
        # Far from feasibility the probability is flat, and the mean's distance from the bounds leads the search.
        shortfall *= 1 + jnp.maximum(-surrogate.slack(mean), 0).sum(axis=0)
        return points, -mean[:count].T[:, None], jnp.where(admitted, shortfall, EXCLUDED)[:, None]

    weights = jnp.asarray(_archive.directions(count, size), state.budget.dtype)
    seeds = jnp.concatenate([state.warm.pool, state.recent(_SEARCH.population // 4)])
    task = Task(lambda points: score(*setup.snapped(points)), seeds, weights[None], surrogate.reference)
    found, priority, region = _candidates(setup, state, surrogate, task, key, score)
    if surrogate.reference is not None:
        found = _of_interest(found, surrogate.reference, region)
    chosen, valid = _pareto_rows(found, weights / region.extent[None], priority)
    valid &= state.rows.usable.any(axis=0).all()

    points = found.x[0].T[chosen]
    ends = surrogate.relative(-jnp.stack([region.ideal, region.nadir], axis=1))
    return Estimate(
        points=points,
        summary=predict.summarize(surrogate, -found.loss[0][:, chosen], surrogate.report(points)[1][:count]),
        valid=valid,
        measured=valid & measuring.is_measured(setup, state, points),
        feasibility=feasibility(points),
        reference=ends._replace(values=ends.values[1] + REFERENCE_MARGIN * (ends.values[1] - ends.values[0])),
    )


@compiled(1)
def recommend(setup: Setup, size: int, state: State, key: Array, probability: Array) -> Front:
    """The estimate in the user's units."""
    found = estimate(setup, size, state, key, probability)
    return found.to_user(setup, state.units, setup.encoding.decode(found.points))
