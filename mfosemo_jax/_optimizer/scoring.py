"""The merit of queries: their gain against the fronts, over their cost, less repeats and the risk of failure."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import set_current_trace, take_current_trace
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax._arrays import in_blocks, reduced, some, take, total, where
from mfosemo_jax._optimizer.facts import Facts, continued, saving
from mfosemo_jax._optimizer.fidelities import Scheme
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.spec import Points
from mfosemo_jax._optimizer.state import POOL, State
from mfosemo_jax._optimizer.update import Fitted
from mfosemo_jax._problem import SKIP
from mfosemo_jax._problem.levels import LEAST_COST
from mfosemo_jax.acquisition import ExpectedHypervolume
from mfosemo_jax.acquisition._belief import Acquisition, Belief, Context, Fronts, SampledFronts, Samples, slack
from mfosemo_jax.models._posterior import Surrogate
from mfosemo_jax.pareto import _archive
from mfosemo_jax.pareto._archive import EXCLUDED, REFERENCE_MARGIN, lattice
from mfosemo_jax.pareto._dominance import non_dominated
from mfosemo_jax.pareto._solvers import Task
from mfosemo_jax.policy import Progress, Weights

Levels = Int[Array, "c outputs"]
# A query's merit is the logarithm of its gain per cost. One without any gain lies in a tier below all such merits, by
# its remoteness. One that cannot be made lies further down, by the cause.
NO_GAIN, UNAFFORDABLE, REPEATED, INADMISSIBLE = -200.0, -300.0, -400.0, -500.0
_CAUTION = 4  # a gain is multiplied by the chance of success to this power: a failure tells less than it promises
_MOST_VECTORS = 4096  # of a gain by output and fidelity, every vector is scored up to so many
_MOST_FOLDED = 2**16  # XLA would spend many seconds on folding a larger constant table of them
_RAYS = 48  # along which the hypervolume is taken in two objectives. With more there are twice as many.
_LEADERS = 24  # of the evaluated designs, which start the search
_TRUSTED = 0.86  # a cheap level's correlation with the top one, from which it has its whole share of the budget
_SAMPLES_KEY, _OWN_KEY = 2**31 - 2, 2**31 - 3  # the search folds in only small numbers
_RECENT = 16  # of the latest designs, which join the predicted Pareto set to start the search for sampled fronts
_DIRECTIONS = 1024  # of sampled fronts, of which each step takes the next few
_NOISE_DEVIATIONS = 3.0  # by which sampled maxima stay above the best value at the top fidelity


class Scored(NamedTuple):
    """Some queries.

    Attributes:
        full: The query completes a design.
        gain: The gain per cost, before any weight, repeat or risk.
        informative: The acquisition function's values were numbers, not negative, and not all alike.
    """

    point: Points
    level: Levels
    full: Bool[Array, " c"]
    merit: Float[Array, " c"]
    gain: Float[Array, " c"]
    informative: Bool[Array, " c"]


class Scorer(NamedTuple):
    """Without an `acquisition` nothing has any gain, and until the model is `informed` nothing counts as having any."""

    facts: Facts
    weights: Weights
    acquisition: "BoundAcquisition | None"
    informed: ArrayLike

    def __call__(
        self, points: Points, admitted: Array, level: Levels, *, free: bool = True
    ) -> tuple[Scored, Array, Any]:
        """The queries scored, the chance that a full evaluation of each succeeds, and its predicted mean.

        If they are `free`, a query for which there is no room becomes a full one, and any takes its best vector.
        """
        facts, weights, scheme, state = self.facts, self.weights, self.facts.spec.scheme, self.facts.state
        spent, (cheap_success, full_success) = facts.spent(points), facts.success(points)
        has = facts.has_top(points, state.rows.requested & ~facts.failed) if scheme.kind == "decoupled" else None
        by_design = jnp.exp((facts.spec.domain.features(points) - 0.5) @ state.correction.slopes)  # a factor on costs
        level = self._allowed(points, level, has) if free else level

        gain, mean = jnp.zeros_like(by_design), None
        full, declared, expected = self._costs(points, level, has)
        if self.acquisition is not None:
            measuring, cost = full & weights.measuring, expected * by_design * scheme.full_cost
            belief, context = self.acquisition.arguments(facts, points, level, measuring, cost)
            gain = self.acquisition.gain(belief, context, scheme.exists.shape)
            mean = belief.forecast.mean if gain.ndim == 1 else belief.top_mean
        signed = where(jnp.isfinite(gain), gain, -1)
        least, most = reduced(-1, minima=[where(signed < 0, jnp.inf, signed)], maxima=[signed])
        informative = jnp.any(least < (1 - 1e-6) * most) | (most.max() == 0) | (not free)
        usable, remoteness = where(informative & self.informed, jnp.maximum(signed, 0), 0), facts.remoteness(points)

        def scored(level: Levels, full: Array, declared: Array, expected: Array) -> Scored:
            own = usable if usable.ndim == 1 else scheme.look_up(jnp.moveaxis(usable, 2, 0), level).sum(axis=1)
            known = scheme.look_up(spent.astype(own.dtype), level)
            chance = where(full, full_success, cheap_success)
            weighted = own * chance**_CAUTION * where(full, weights.urgency, 1)
            worth = weighted / jnp.maximum(expected * by_design, weights.least_cost)
            idle = NO_GAIN + remoteness * (0.05 + chance) * where(full, 1.0, 10.0)
            merit = where(worth > 0, jnp.log(jnp.maximum(worth, 1e-37)), idle)
            paid = (declared <= state.remaining) & (full | ((expected <= weights.room) & scheme.in_use(level)))
            repeated = (known > 0).all(axis=1) if has is None else (known > 0).any(axis=1)
            merit = where(admitted, where(repeated, REPEATED, where(paid, merit, UNAFFORDABLE)), INADMISSIBLE)
            ratio = own / (expected * by_design * scheme.full_cost + 1e-30) + _poison(gain)
            return Scored(points, level, full, merit, ratio, jnp.broadcast_to(informative, full.shape))

        if not free or gain.ndim == 1 or scheme.size > _MOST_VECTORS:
            return scored(level, full, declared, expected), full_success, mean
        levels = np.repeat(scheme.vectors[:, None], len(points), axis=1)
        if levels.size > _MOST_FOLDED:
            levels = jax.lax.optimization_barrier(levels)
        every = jax.vmap(lambda level: scored(level, *self._costs(points, level, has)))(levels)
        best = jnp.argmax(every.merit, axis=0)
        return jax.tree.map(lambda leaf: jax.vmap(take, (1, 0))(leaf, best), every), full_success, mean

    def _costs(self, points: Points, level: Levels, has: Array | None) -> tuple[Array, Array, Array]:
        """Whether each query completes a design, its declared cost, and its expected one in full evaluations.

        Where outputs may be skipped, `has` marks those that each design already has at the top fidelity.
        """
        spec, state, scheme = self.facts.spec, self.facts.state, self.facts.spec.scheme
        full = jnp.all((level == scheme.top) if has is None else (level == scheme.top) | has, axis=1)
        afresh = declared = scheme.cost(level)
        if any(spec.resumable):
            declared = jnp.maximum(afresh - saving(spec, state.rows, continued(spec, state, points, level)), 0)
        corrected = scheme.costs * jnp.exp(state.correction.levels)
        share = scheme.look_up(corrected, level).sum(axis=1) / scheme.at_top(corrected).sum()
        return full, declared, share * declared / afresh

    def _allowed(self, points: Points, level: Levels, has: Array | None) -> Levels:
        """A cheap query without room becomes a full one, and what a design `has` is not evaluated again."""
        top = self.facts.spec.scheme.top
        level = where(self._costs(points, level, has)[2][:, None] <= self.weights.room, level, top)
        if has is None:
            return level
        level = where(has & ~has.all(axis=1, keepdims=True), SKIP, level)
        return where(jnp.all(level == SKIP, axis=1, keepdims=True) & ~has, top, level)


class BoundAcquisition(NamedTuple):
    """The acquisition function, and what it reads that is worked out once for a query."""

    function: Acquisition
    model: Surrogate
    bounds: Float[Array, "2 outputs"]
    fronts: Fronts
    key: Array
    samples: Callable[[], Samples]

    def arguments(
        self, facts: Facts, points: Points, level: Levels, measuring: Array, cost: Array
    ) -> tuple[Belief, Context]:
        """What the function is given for a batch of candidates."""
        spec, data, xs = facts.spec, self.model.posteriors.data, facts.spec.domain.features(points)
        belief = Belief(
            spec.objectives, self.bounds, self.model, xs, level.T, ~spec.scheme.at_top(spec.noisy), self.samples
        )
        return belief, Context(
            x=xs,
            fidelity=level.T,
            measuring=measuring,
            cost=cost,
            remaining=facts.state.remaining,
            posterior=self.model,
            data=data.replace(x=data.x[0]),
            fronts=self.fronts,
            _pool=lambda: spec.domain.features(facts.state.warm.pool),
            _key=self.key,
            _samples=self.samples,
        )

    def gain(self, belief: Belief, context: Context, shape: tuple[int, int]) -> Array:
        """[designs], or [outputs, levels, designs] for this `shape`. A function may leave out the context."""
        alone, count = len(inspect.signature(self.function).parameters) == 1, len(context.x)
        gain = jnp.asarray(self.function(belief) if alone else self.function(belief, context), context.x.dtype)
        if gain.shape not in ((count,), (*shape, count), (1, shape[1], count)):
            raise ValueError(
                f"The acquisition must return shape [designs] = ({count},), or [outputs, fidelities, designs] = "
                f"{(*shape, count)}, in which the first axis may be 1 for a joint gain. It returned {gain.shape}."
            )
        return gain if gain.ndim == 1 else jnp.broadcast_to(gain, (*shape, count)) * (len(gain) / shape[0])

    def predicted_reach(self, mean: Float[Array, "outputs c"]) -> Float[Array, "c pool"]:
        """How far some predicted values reach along a few of the rays, and in each objective alone."""
        fronts, count = self.fronts, len(self.fronts.corner)
        values = self.model.folded(self.model.unwarp(mean[:count]))
        each = ((values - fronts.corner[:, None]) / fronts.span[:, None]).T
        along = fronts.reach(values, fronts.rays[1 :: len(fronts.rays) // POOL])
        alone = each + 0.01 * each.sum(axis=1, keepdims=True)
        outside = jnp.maximum(-slack(mean, self.bounds, count), 0).sum(axis=0)
        return jnp.concatenate([along, alone], axis=1) - where(outside > 0, 1e3 * (1 + outside), 0)[:, None]


def scorer_of(
    method: Method, facts: Facts, fitted: Fitted | None, key: Array
) -> tuple[Scorer, Float[Array, "n leaders"]]:
    """The scorer of one query, and each row's claim to be each of the designs that the search starts from."""
    spec, state = facts.spec, facts.state
    shifts = jitter(state, len(state.rows.used) + 2, rays := _RAYS * (2 if spec.objectives > 2 else 1))
    reach = where(facts.in_space[:, None], shifts[2:], -jnp.inf)
    acquisition, trust = None, jnp.ones((), state.budget.dtype)
    if fitted is not None and method.acquisition is not None:
        fronts, reach, correlation = fronts_of(facts, fitted, shifts[:2])
        trust = _trust(spec.scheme, correlation) if spec.scheme.levels > 1 else trust
        samples = _on_demand(jax.jit(lambda: sample(method, facts, fitted, jax.random.fold_in(key, _SAMPLES_KEY))))
        bounds, own_key = fitted.bounds(spec, state), jax.random.fold_in(key, _OWN_KEY)
        acquisition = BoundAcquisition(method.acquisition, fitted.model, bounds, fronts, own_key, samples)
    weights, progress = Weights(), _progress(facts, acquisition, trust)
    for policy in method.policy:
        if not isinstance(weights := policy(progress, weights), Weights):
            raise TypeError(f"A policy must return Weights, such as weights._replace(...), not {weights!r:.80}.")
    informed = acquisition is not None and jnp.all(total(facts.usable, 0) >= 2)
    return Scorer(facts, weights, acquisition, informed), (reach + 0.15 * shifts[2:])[:, :: rays // _LEADERS]


def _poison(gain: Array) -> ArrayLike:
    """A gain of NaN counts as none. Under `jax.debug_nans` it must reach the state, for JAX to find its line."""
    return jnp.sum(where(jnp.isnan(gain), gain, 0)) if jax.debug_nans.value else 0


def _on_demand(draw: Callable[[], Samples]) -> Callable[[], Samples]:
    """`draw`, traced once if it is called at all. That happens in the present trace, and so outside a search's loop."""

    def drawn() -> Samples:
        with set_current_trace(present):
            return draw()

    with take_current_trace() as present:
        return functools.cache(drawn)


def _trust(scheme: Scheme, correlation: Float[Array, "outputs levels"]) -> Float[Array, ""]:
    """`Progress.trust`, from each level's correlation with the top one."""
    if scheme.knobs is None:
        cheap = scheme.look_up(correlation, scheme.lowest)
    else:  # one setting that agrees with the truth is enough
        cheap = jnp.max(where(scheme.roughest(), jnp.abs(correlation), 0), axis=1)
    return jnp.mean(jnp.minimum((cheap[np.flatnonzero(scheme.top)] / _TRUSTED) ** 8, 1))


def _progress(facts: Facts, acquisition: BoundAcquisition | None, trust: Array) -> Progress:
    spec, state, dtype = facts.spec, facts.state, facts.state.budget.dtype
    corrected = spec.scheme.replace(costs=spec.scheme.costs * jnp.exp(state.correction.levels))
    unit, rows = spec.scheme.at_top(corrected.costs).sum(), state.rows

    def improvement(measuring: ArrayLike) -> Array:
        if acquisition is None:
            return jnp.full((), jnp.inf, dtype)
        pool, front = state.warm.pool, where(measuring, acquisition.fronts.measured, acquisition.fronts.predicted)
        level, each = jnp.tile(spec.scheme.top, (len(pool), 1)), jnp.ones(len(pool), dtype)
        belief, context = acquisition.arguments(facts, pool, level, (each > 0) & measuring, unit * each)
        gain = ExpectedHypervolume(0.0, 0.0)(belief, context)
        return where(state.warm.pooled.any(), gain.max(), jnp.inf) / (acquisition.fronts.volume(front).sum() + 1e-30)

    shares = jnp.mean((facts.complete[:, None] & rows.requested & facts.at_top).astype(dtype), axis=1)
    costs = where(facts.asked & ~facts.complete, jnp.maximum(rows.cost / unit, LEAST_COST), 0)
    measured, cheap = reduced(0, sums=[shares, costs])
    cheapest = corrected.cheapest / unit
    return Progress(
        spec.objectives, state.budget / unit, state.remaining / unit, measured, cheap, cheapest, trust, improvement
    )


def jitter(state: State, count: int, width: int) -> Float[Array, "count width"]:
    """Evenly spread numbers from 0 to 1 that are new for each query. A random generator is slower to compile."""
    turns = np.arange(count, dtype=np.int32)[:, None] + state.next_id
    moved = turns.astype(state.budget.dtype) * (np.sqrt(np.arange(width) + 2.5) % 1).astype(state.budget.dtype)
    return (moved := moved + state.design[0, 0]) - jnp.floor(moved)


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
