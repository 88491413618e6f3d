"""Reading a state: the posterior at given designs, its Pareto set, and what was fitted.

A user's value is divided by a scale and stored as a rounded part and a remainder. The model sees it with the sign
that makes larger better, counted from an origin near its level's values, and then warped. Results come back `Relative`
to that origin, so that the host can add the two in float64.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from mfosemo_jax import _meshes
from mfosemo_jax._arrays import in_blocks, take, where
from mfosemo_jax._optimizer import update
from mfosemo_jax._optimizer.facts import Facts
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.scoring import NO_GAIN, scorer_of, task_of
from mfosemo_jax._optimizer.spec import Spec
from mfosemo_jax._optimizer.state import Diagnostics, Front, Prediction, State, missing
from mfosemo_jax._optimizer.update import Fitted
from mfosemo_jax._status import Reason
from mfosemo_jax.acquisition._belief import slack
from mfosemo_jax.models import GP, BoxCox, Posterior
from mfosemo_jax.models._posterior import Surrogate
from mfosemo_jax.models._transforms import Warp
from mfosemo_jax.pareto import _archive
from mfosemo_jax.pareto._archive import EXCLUDED, REFERENCE_MARGIN, Archive, Region
from mfosemo_jax.pareto._dominance import volume
from mfosemo_jax.pareto._solvers import OVERLAP

_INTERVAL = np.array([0, -1, 1]) * NormalDist().inv_cdf(0.95)
_RECENT = 128  # of the latest designs, which start the search


class Relative(NamedTuple):
    """Values of the first few outputs, for which larger is better, counted from `origin` in stored units."""

    values: Float[Any, "*batch outputs"]
    origin: Float[Any, "*rows outputs"]


def to_user(spec: Spec, scale: Any, relative: Relative) -> Float[Any, "*batch outputs"]:
    """Values in the user's units. With the host's `scale` they are float64."""
    count, rank = relative.values.shape[-1], relative.values.ndim
    factor = (spec.signs.astype(scale.dtype) * scale)[:count][(None,) * (rank - 1)]
    return factor * relative.origin[(None,) * (rank - relative.origin.ndim)] + factor * relative.values


class Summary(NamedTuple):
    """The posterior's median, and half the distance between its values one deviation below and above."""

    median: Relative
    spread: Float[Any, "n outputs"]

    def to_user(self, spec: Spec, scale: Any) -> Prediction:
        return Prediction(to_user(spec, scale, self.median), scale[None, : self.spread.shape[1]] * self.spread)


class Assessment(NamedTuple):
    """How far the model can be trusted.

    Attributes:
        correlation: Of each level with the top one, the hints' included.
        leave_one_out: Each value's median, and the two ends of its 90% interval, by the others: [3, n, outputs].
        hinted: What each level of the hints expects of each row's design, in the model's unit.
    """

    correlation: Float[Array, "outputs levels"]
    leave_one_out: Relative
    hinted: Float[Array, "outputs hints n"]


def relative(model: Surrogate, z: Float[Array, "k *batch"], levels: Array | None = None) -> Relative:
    """Values of the first k outputs, with the outputs last and beside their origins, ready for `to_user`."""
    return Relative(jnp.moveaxis(model.unwarp(z, levels, floored=True), 0, -1), model.origin(levels)[: len(z)])


def summarize(model: Surrogate, mean: Array, std: Array, levels: Array | None = None) -> Summary:
    """Undo the warp for moments [outputs, n] of the first few outputs."""
    found, origin = relative(model, jnp.stack([mean, mean - std, mean + std], axis=1), levels)
    return Summary(Relative(found[0], origin), (found[2] - found[1]) / 2)


def _moments(spec: Spec, model: Surrogate, points: Array, stated: Array) -> tuple[Array, Array]:
    at = spec.ladders.between(stated[None], points.dtype)[0] if spec.ladders.any else stated
    return model.predict(spec.domain.features(points), at)


def summary(method: Method, spec: Spec, state: State, fitted: Fitted, points: Any, stated: Any) -> Summary:
    """The posterior at one fidelity vector."""
    return summarize(fitted.model, *_moments(spec, fitted.model, points, stated), spec.ladders.levels(stated))


def quantiles(
    method: Method, spec: Spec, state: State, fitted: Fitted, points: Any, stated: Any, probabilities: Any
) -> Relative:
    """The values [q, n, outputs] below which the user's value lies with these probabilities."""
    mean, std = _moments(spec, fitted.model, points, stated)
    deviations = spec.signs.astype(std.dtype)[:, None] * jax.scipy.special.ndtri(probabilities)
    return relative(fitted.model, mean[:, None] + std[:, None] * deviations[:, :, None], spec.ladders.levels(stated))


def predict(method: Method, spec: Spec, state: State, fitted: Fitted, designs: Any, stated: Array) -> Prediction:
    """`summary` at designs, in the user's units."""
    points = spec.domain.encoding.encode(designs, state.budget.dtype)
    return summary(method, spec, state, fitted, points, stated).to_user(spec, state.scale)


def user_quantiles(method: Method, spec: Spec, state: State, fitted: Fitted, designs: Any, *which: Array) -> Array:
    """`quantiles` at designs, in the user's units."""
    points = spec.domain.encoding.encode(designs, state.budget.dtype)
    return to_user(spec, state.scale, quantiles(method, spec, state, fitted, points, *which))


def correlation(method: Method, spec: Spec, state: State, fitted: Fitted) -> Float[Array, "outputs levels"]:
    """The correlation, over the designs so far, of each fidelity with the top one."""
    found = fitted.model.each(lambda own: own.correlation())
    return where(spec.scheme.exists, found[:, : spec.scheme.levels], missing())


def assess(method: Method, spec: Spec, state: State, fitted: Fitted) -> Assessment:
    """All that a summary says about the model."""
    count = len(state.rows.used)

    def one(posterior: Posterior, warp: Warp, sign: Array) -> Assessment:
        data, (mean, std) = posterior.data, posterior.leave_one_out()
        ends = warp.unwarp(mean + _INTERVAL.astype(std.dtype)[:, None] * sign * std, data.level, floored=True)
        hinted = [posterior.predict(data.x[:count], level)[0] for level in range(spec.scheme.levels, data.levels)]
        left_out = Relative(ends[:, :count], take(warp.frame.origin, data.level[:count]))
        return Assessment(posterior.correlation(), left_out, jnp.array(hinted).reshape(-1, count))

    found = fitted.model.each(one, fitted.model.warps, spec.signs.astype(state.budget.dtype))
    return found._replace(leave_one_out=Relative(*(jnp.moveaxis(table, 0, -1) for table in found.leave_one_out)))


def score(
    method: Method, spec: Spec, state: State, designs: Any, key: Array, reason: Array | None
) -> Float[Array, "n vectors"]:
    """The gain per cost with this key, or what a step maximises for a query with this `reason`."""
    state, fitted = update.update(method, spec, state)
    facts, points = Facts(spec, state), spec.domain.encoding.encode(designs, state.budget.dtype)
    scorer, admitted = scorer_of(method, facts, fitted, key)[0], jnp.ones(len(points), bool)
    scored = jax.lax.map(
        lambda level: scorer(points, admitted, jnp.tile(level, (len(points), 1)), free=False)[0], spec.scheme.vectors
    )
    if reason is None:
        return scored.gain.T
    valued = (reason == Reason.LEARN.value) | (reason == Reason.MEASURE.value)
    filled = (reason == Reason.EXPLORE.value) | (reason == Reason.FALLBACK.value)
    surface = where(scored.merit > NO_GAIN / 2, jnp.exp(scored.merit), 0).T / spec.scheme.full_cost
    return where(valued, surface, where(filled, facts.remoteness(points)[:, None], 0))


def suspects(method: Method, spec: Spec, state: State) -> Array:
    """The values [n, outputs] that the screen leaves out. Finding them needs no model."""
    return update.screened(method, spec, state).suspect


def diagnostics(method: Method, spec: Spec, state: State) -> Diagnostics:
    """The parameters as they are, and their loss on the data as they are."""
    rows, params, (updated, fitted) = state.rows, state.warm.params, update.update(method, spec, state, 0, True)
    model = fitted.model
    loss = -model.each(lambda own: own.log_likelihood())
    if isinstance(gp := method.model, GP):
        scores = params[:, BoxCox.PARAMETERS :]
        params = model.each(lambda own, scores: gp.hyperprior(own.data).params(scores), scores)
        loss += 0.5 * jnp.sum(scores**2, axis=1)
    gain, last = where(state.warm.gain < 0, missing(), state.warm.gain), jnp.argmax(where(rows.used, rows.id, -1))
    return Diagnostics(params, model.warps, loss, gain, updated.rows.suspect, rows.reason[last])


def hypervolume(_: Method, spec: Spec, state: State, y: Array | None, reference: Array | None) -> Float[Array, ""]:
    """Of the feasible measured designs, with no model. `y` takes the place of the values of the first few outputs."""
    facts, count, table = Facts(spec, state), spec.objectives, state.scale * state.rows.y
    table = table if y is None else table.at[:, : y.shape[1]].set(y)
    known = state.rows.usable & facts.at_top & jnp.isfinite(table)
    repeats, total = facts.by_design(known.astype(table.dtype)), facts.by_design(where(known, table, 0))
    signs, (lower, upper) = spec.signs.astype(table.dtype), jnp.asarray(spec.limits, table.dtype)
    mean = signs * total / jnp.maximum(repeats, 1)
    valid = facts.in_space & jnp.all(repeats > 0, axis=1)
    valid &= jnp.all(((lower <= mean) & (mean <= upper))[:, count:], axis=1)
    corner = lower[:count] if reference is None else signs[:count] * reference
    if spec.goals is not None:
        goals = jnp.asarray(spec.goals, table.dtype)
        mean = jnp.minimum(mean[:, :count], 2 * goals - mean[:, :count])
        corner = corner if reference is None else where(jnp.isfinite(goals), goals - reference, corner)
    return volume(where(valid[:, None], mean[:, :count] - corner, 0))


class Estimate(NamedTuple):
    """A front in the unit cube and the stored units."""

    points: Float[Array, "n d"]
    summary: Summary
    valid: Bool[Array, " n"]
    measured: Bool[Array, " n"]
    feasibility: Float[Array, " n"]
    reference: Relative

    def to_user(self, spec: Spec, scale: Any, designs: Any) -> Front:
        """The front in the user's units, given the designs at its points."""
        reference, count = to_user(spec, scale, self.reference), spec.objectives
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
    ends = relative(model, -jnp.stack([region.ideal, region.nadir], axis=1))
    return Estimate(
        points=points,
        summary=summarize(model, values, std[:count]),
        valid=valid,
        measured=valid & in_blocks(lambda block: facts.has_top(block, rows.usable), points).all(axis=1),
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
