"""The merit of queries: their gain over their cost, less repeats and the risk of failure."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import set_current_trace, take_current_trace
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax._arrays import reduced, take, total, where
from mfosemo_jax._optimizer.facts import Facts, continued, saving
from mfosemo_jax._optimizer.fidelities import Scheme
from mfosemo_jax._optimizer.fronts import fronts_of, sample
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.spec import Points
from mfosemo_jax._optimizer.state import POOL, State
from mfosemo_jax._optimizer.update import Fitted
from mfosemo_jax._problem import SKIP
from mfosemo_jax.acquisition import ExpectedHypervolume
from mfosemo_jax.acquisition._belief import Acquisition, Belief, Context, Fronts, Samples, slack
from mfosemo_jax.models._posterior import Surrogate
from mfosemo_jax.policy import LEAST_COST, Progress, Weights

Levels = Int[Array, "c outputs"]
# A query's merit is the logarithm of its gain per cost. One without any gain lies in a tier below all such merits, by
# its remoteness. One that cannot be made lies further down, by the cause.
NO_GAIN, UNAFFORDABLE, REPEATED, INADMISSIBLE = -200.0, -300.0, -400.0, -500.0
_CAUTION = 4  # a gain is multiplied by the chance of success to this power: a failure tells less than it promises
_MOST_VECTORS = 4096  # of a gain by output and fidelity, every vector is scored up to so many
_RAYS = 48  # along which the hypervolume is taken in two objectives. With more there are twice as many.
_LEADERS = 24  # of the evaluated designs, which start the search
_TRUSTED = 0.86  # a cheap level's correlation with the top one, from which it has its whole share of the budget
_SAMPLES_KEY, _OWN_KEY = 2**31 - 2, 2**31 - 3  # the search folds in only small numbers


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
    acquisition: BoundAcquisition | None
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


def _poison(gain: Array) -> ArrayLike:
    """A gain of NaN counts as none. Under `jax.debug_nans` it must reach the state, for JAX to find its line."""
    return jnp.sum(where(jnp.isnan(gain), gain, 0)) if jax.config.jax_debug_nans else 0  # type: ignore[attr-defined]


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
