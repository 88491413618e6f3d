"""The Pareto set of the posterior's median."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from mfosemo_jax import _meshes
from mfosemo_jax._arrays import in_blocks, where
from mfosemo_jax._optimizer import predict, units
from mfosemo_jax._optimizer.facts import Facts
from mfosemo_jax._optimizer.fronts import task_of
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.records import Front
from mfosemo_jax._optimizer.spec import Spec
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._optimizer.update import Fitted
from mfosemo_jax.acquisition._belief import slack
from mfosemo_jax.pareto import _archive
from mfosemo_jax.pareto._archive import EXCLUDED, REFERENCE_MARGIN, Archive, Region
from mfosemo_jax.pareto._solvers import OVERLAP

_RECENT = 128  # of the latest designs, which start the search


class Estimate(NamedTuple):
    """A front in the unit cube and the stored units."""

    points: Float[Array, "n d"]
    summary: predict.Summary
    valid: Bool[Array, " n"]
    measured: Bool[Array, " n"]
    feasibility: Float[Array, " n"]
    reference: units.Relative

    def to_user(self, spec: Spec, scale: Any, designs: Any) -> Front:
        """The front in the user's units, given the designs at its points."""
        reference, count = units.to_user(spec, scale, self.reference), spec.objectives
        xp: Any = jnp if isinstance(reference, jax.Array) else np
        if spec.has_reference:
            reference = spec.signs[:count].astype(reference.dtype) * xp.asarray(spec.limits[0, :count], reference.dtype)
        if spec.goals is not None:  # with a target, the reference is a distance
            reference = xp.where(np.array(spec.aimed), xp.asarray(spec.goals, reference.dtype) - reference, reference)
        mean, std = self.summary.to_user(spec, scale)
        return Front(designs, mean, std, self.valid, self.measured, self.feasibility.astype(mean.dtype), reference)


def _of_interest(found: Archive, reference: Array, region: Region) -> Archive:
    """Rule out points well beyond the reference, where the search learns nothing, if a feasible point reaches it."""
    beyond = jnp.any(found.loss > (reference + OVERLAP * region.extent)[None, :, None], axis=1)
    reached = jnp.any(jnp.all(found.loss < reference[None, :, None], axis=1) & (found.violation == 0))
    return found._replace(violation=found.violation + (beyond & reached).astype(reference.dtype))


def _pareto_rows(found: Archive, weights: Array, priority: Array) -> tuple[Array, Array]:
    """Distinct, feasible, non-dominated points: one for each row of `weights`, or fewer if there are no more.

    The best point of a weighted sum is non-dominated, and removes all that it covers. So no pairs are compared.
    """
    value, size = -found.loss[0], len(weights)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, left, kept, chosen = carry
        merit = where(left, weights[count] @ value, -jnp.inf)
        best = jnp.argmax(where(merit == merit.max(), 1 + priority, 0))
        covered = jnp.all(value <= value[:, best, None], axis=0)
        # A rounded sum can tie with a point that dominates this one, which then replaces it.
        return count + 1, left & ~covered, (kept & ~covered[chosen]).at[count].set(True), chosen.at[count].set(best)

    first: tuple[Array, ...] = (jnp.int32(0), found.violation[0] == 0, jnp.zeros(size, bool), jnp.zeros(size, int))
    _, _, kept, chosen = _meshes.while_loop(lambda carry: (carry[0] < size) & carry[1].any(), advance, first)
    order = jnp.argsort(where(kept, -value[0, chosen], jnp.inf))
    return chosen[order], kept[order]


def estimate(
    method: Method, spec: Spec, size: int, state: State, fitted: Fitted, key: Array, probability: Array
) -> Estimate:
    """Up to `size` points of the Pareto set, among designs that are feasible with `probability`."""
    count, domain, model, facts = spec.objectives, spec.domain, fitted.model, Facts(spec, state)
    bounds, rows, clustering = fitted.bounds(spec, state), state.rows, facts.clustering()

    def feasibility(points: Array, mean: Array, std: Array) -> Array:
        below, above = (bounds[:, count:, None] - mean[count:]) / std[count:]
        within = where(below > 0, ndtr(-below) - ndtr(-above), ndtr(above) - ndtr(below)) if len(below) else below
        return in_blocks(lambda block: facts.success(block, clustering)[1], points) * jnp.prod(within, axis=0)

    def judge(points: Array, admitted: Array, _: Any = None) -> tuple[Array, Array, Array]:
        mean, std = model.predict(domain.features(points))
        shortfall = jnp.maximum(probability - feasibility(points, mean, std), 0)
        # Far from feasibility the probability is flat, and the mean's distance from the bounds leads the search.
        shortfall *= 1 + jnp.maximum(-slack(mean, bounds, count), 0).sum(axis=0)
        return points, -model.merit(mean[:count]).T[:, None], where(admitted, shortfall, EXCLUDED)[:, None]

    weights = jnp.asarray(_archive.directions(count, size), state.budget.dtype)
    task = task_of(facts, fitted, judge, weights[None], _RECENT, thorough=True)
    found, region = domain.survey(method.solver, task, judge, key)

    # The measured designs are candidates too, and are preferred among equals.
    measured = facts.in_space & jnp.all(facts.by_design((rows.usable & facts.at_top).astype(jnp.int32)) > 0, axis=1)
    priority = jnp.concatenate([jnp.zeros(found.violation.shape[1], bool), measured])
    found = _archive.joined(found, _archive.shared(*judge(rows.point, measured)))
    if task.reference is not None:
        found = _of_interest(found, task.reference, region)
    chosen, valid = _pareto_rows(found, weights / region.extent, priority.astype(weights.dtype))
    valid &= rows.usable.any(axis=0).all()
    points = found.x[0].T[chosen]
    std = (moments := model.predict(domain.features(points)))[1]
    values = -found.loss[0][:, chosen] if spec.targets is None else moments[0][:count]
    ends = predict.relative(model, -jnp.stack([region.ideal, region.nadir], axis=1))
    return Estimate(
        points=points,
        summary=predict.summarize(model, values, std[:count]),
        valid=valid,
        measured=valid & in_blocks(lambda block: facts.held(block, rows.usable), points).all(axis=1),
        # Where the deviation is as small as its rounding, a second look may differ from that which admitted a point.
        feasibility=jnp.maximum(feasibility(points, *moments), where(valid, probability, 0)),
        reference=ends._replace(values=ends.values[1] + REFERENCE_MARGIN * (ends.values[1] - ends.values[0])),
    )


def recommend(
    method: Method, spec: Spec, size: int, state: State, fitted: Fitted, key: Array, probability: Array
) -> Front:
    """The estimate in the user's units."""
    found = estimate(method, spec, size, state, fitted, key, probability)
    return found.to_user(spec, state.scale, spec.domain.encoding.decode(found.points))
