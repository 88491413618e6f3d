"""The merit of queries: their gain against the fronts, over their cost, less repeats and the risk of failure."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax._arrays import in_blocks, reduced, some, take, where
from mfosemo_jax._optimizer.facts import Facts, continued, saving
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.spec import Points
from mfosemo_jax._optimizer.update import Fitted
from mfosemo_jax._problem import SKIP
from mfosemo_jax.acquisition._belief import Acquisition, Belief, Context, Fronts, SampledFronts, Samples, slack
from mfosemo_jax.models._posterior import Surrogate
from mfosemo_jax.pareto import _archive
from mfosemo_jax.pareto._archive import EXCLUDED, REFERENCE_MARGIN, lattice
from mfosemo_jax.pareto._dominance import non_dominated
from mfosemo_jax.pareto._solvers import Task
from mfosemo_jax.policy import Weights

Levels = Int[Array, "c outputs"]
# A query's merit is the logarithm of its gain per cost. One without any gain lies in a tier below all such merits, by
# its remoteness. One that cannot be made lies further down, by the cause.
NO_GAIN, UNAFFORDABLE, REPEATED, INADMISSIBLE = -200.0, -300.0, -400.0, -500.0
_CAUTION = 4  # a gain is multiplied by the chance of success to this power: a failure tells less than it promises
_MOST_VECTORS = 4096  # of a gain by output and fidelity, every vector is scored up to so many
RAYS = 48  # for each objective past the first, up to twice that
_RECENT = 16  # of the latest designs, which join the predicted Pareto set to start the search for sampled fronts
_DIRECTIONS = 1024  # of sampled fronts, of which each step takes the next few
_NOISE_DEVIATIONS = 3.0  # by which sampled maxima stay above the best value at the top fidelity


class Outlook(NamedTuple):
    """What the acquisition function reads, worked out once for a query."""

    acquisition: Acquisition
    fitted: Fitted
    bounds: Float[Array, "2 outputs"]
    fronts: Fronts
    key: Array
    samples: Callable[[], Samples]

    def told(
        self, facts: Facts, points: Points, level: Levels, measuring: Array, cost: Array
    ) -> tuple[Belief, Context]:
        """The acquisition function's arguments."""
        spec, model, xs = facts.spec, self.fitted.model, facts.spec.domain.features(points)
        data = model.posteriors.data
        belief = Belief(spec.objectives, self.bounds, model, xs, level.T, ~spec.scheme.at_top(spec.noisy), self.samples)
        return belief, Context(
            x=xs,
            fidelity=level.T,
            measuring=measuring,
            cost=cost,
            remaining=facts.state.remaining,
            posterior=model,
            data=data.replace(x=data.x[0]),
            fronts=self.fronts,
            _pool=lambda: spec.domain.features(facts.state.warm.pool),
            _key=self.key,
            _samples=self.samples,
        )

    def gain(self, belief: Belief, context: Context, shape: tuple[int, int]) -> Array:
        """[designs], or [outputs, levels, designs] for this `shape`. A function may leave out the context."""
        alone, count = len(inspect.signature(self.acquisition).parameters) == 1, len(context.x)
        gain = jnp.asarray(self.acquisition(belief) if alone else self.acquisition(belief, context), context.x.dtype)
        try:
            chex.assert_shape(gain, (count,) if gain.ndim == 1 else ({1, shape[0]}, shape[1], count))
        except AssertionError:
            raise ValueError(
                f"The acquisition must return shape [designs] = ({count},), or [outputs, fidelities, designs] = "
                f"{(*shape, count)}, in which the first axis may be 1 for a joint gain. It returned {gain.shape}."
            ) from None
        return gain if gain.ndim == 1 else jnp.broadcast_to(gain, (*shape, count)) * (len(gain) / shape[0])


class Scored(NamedTuple):
    """Some queries.

    Attributes:
        gain: The gain per cost, before any weight, repeat or risk.
        told: The acquisition function's values were numbers, not negative, and not all alike.
    """

    point: Points
    level: Levels
    full: Bool[Array, " c"]
    merit: Float[Array, " c"]
    gain: Float[Array, " c"]
    told: Bool[Array, " c"]


@dataclasses.dataclass(frozen=True)
class Scorer:
    """Without an `outlook` nothing has any gain, and until the model is `informed` nothing counts as having any."""

    facts: Facts
    weights: Weights
    outlook: Outlook | None
    informed: ArrayLike

    def _terms(self, points: Points, level: Levels, held: Array | None) -> tuple[Array, Array, Array]:
        """Whether each query completes a design, its declared cost, and its expected one in full evaluations."""
        spec, state, scheme = self.facts.spec, self.facts.state, self.facts.spec.scheme
        full = jnp.all((level == scheme.top) if held is None else (level == scheme.top) | held, axis=1)
        whole = cost = scheme.cost(level)
        if any(spec.resumable):
            cost = jnp.maximum(whole - saving(spec, state.rows, continued(spec, state, points, level)), 0)
        prices = scheme.costs * jnp.exp(state.prices.levels)
        expected = scheme.look_up(prices, level).sum(axis=1) / scheme.at_top(prices).sum() * cost / whole
        return full, cost, expected

    def __call__(
        self, points: Points, admitted: Array, level: Levels, *, free: bool = True
    ) -> tuple[Scored, Array, Any]:
        """The queries scored, the chance that a full evaluation of each succeeds, and its predicted mean.

        If they are `free`, a query for which there is no room becomes a full one, and any takes its best vector.
        """
        facts, weights, scheme = self.facts, self.weights, self.facts.spec.scheme
        spent, success = facts.spent(points), facts.success(points)
        held = facts.held(points, facts.state.rows.bought & ~facts.failed) if scheme.kind == "decoupled" else None
        factor = jnp.exp((facts.spec.domain.features(points) - 0.5) @ facts.state.prices.slopes)
        if free:
            level = where(self._terms(points, level, held)[2][:, None] <= weights.room, level, scheme.top)
            if held is not None:  # what a design has already is not paid for again
                level = where(held & ~held.all(axis=1, keepdims=True), SKIP, level)
                level = where(jnp.all(level == SKIP, axis=1, keepdims=True) & ~held, scheme.top, level)

        gain, mean, (full, _, price) = jnp.zeros_like(factor), None, (terms := self._terms(points, level, held))
        if self.outlook is not None:
            told = self.outlook.told(facts, points, level, full & weights.measuring, price * factor * scheme.full_cost)
            gain = self.outlook.gain(*told, scheme.exists.shape)
            mean = told[0].forecast.mean if gain.ndim == 1 else told[0].top_mean
        signed = where(jnp.isfinite(gain), gain, -1)
        least, most = reduced(-1, minima=[where(signed < 0, jnp.inf, signed)], maxima=[signed])
        apart = jnp.any(least < (1 - 1e-6) * most) | (most.max() == 0) | (not free)
        usable, remoteness = where(apart & self.informed, jnp.maximum(signed, 0), 0), facts.remoteness(points)

        def scored(level: Levels, full: Array, cost: Array, price: Array) -> Scored:
            own = usable if usable.ndim == 1 else scheme.look_up(jnp.moveaxis(usable, 2, 0), level).sum(axis=1)
            known = scheme.look_up(spent.astype(own.dtype), level)
            chance = where(full, success[1], success[0])
            worth = (
                own
                * chance**_CAUTION
                * where(full, weights.urgency, 1)
                / jnp.maximum(price * factor, weights.least_cost)
            )
            idle = NO_GAIN + remoteness * (0.05 + chance) * where(full, 1.0, 10.0)
            merit = where(worth > 0, jnp.log(jnp.maximum(worth, 1e-37)), idle)
            paid = (cost <= facts.state.remaining) & (full | ((price <= weights.room) & scheme.in_use(level)))
            repeated = (known > 0).all(axis=1) if held is None else (known > 0).any(axis=1)
            merit = where(admitted, where(repeated, REPEATED, where(paid, merit, UNAFFORDABLE)), INADMISSIBLE)
            ratio = own / (price * factor * scheme.full_cost + 1e-30) + _poison(gain)
            return Scored(points, level, full, merit, ratio, jnp.broadcast_to(apart, full.shape))

        if not free or gain.ndim == 1 or scheme.size > _MOST_VECTORS:
            return scored(level, *terms), success[1], mean
        levels = np.repeat(scheme.vectors[:, None], len(points), axis=1)
        every = jax.vmap(lambda level: scored(level, *self._terms(points, level, held)))(levels)
        best = jnp.argmax(every.merit, axis=0)
        return jax.tree.map(lambda leaf: jax.vmap(take, (1, 0))(leaf, best), every), success[1], mean


def _poison(gain: Array) -> ArrayLike:
    """A gain of NaN counts as none. Under `jax.debug_nans` it must reach the state, for JAX to find its line."""
    return jnp.sum(where(jnp.isnan(gain), gain, 0)) if jax.config.jax_debug_nans else 0  # type: ignore[attr-defined]


def rays_for(objectives: int) -> int:
    """How many rays the hypervolume is taken along."""
    return RAYS * (2 if objectives > 2 else 1)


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
