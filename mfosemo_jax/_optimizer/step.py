"""One step: update the model, propose a query, evaluate it, and record the result."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mfosemo_jax import _meshes
from mfosemo_jax._arrays import either, first, reduced, take, total, where
from mfosemo_jax._optimizer import start, tell
from mfosemo_jax._optimizer.facts import Facts, continuable, continued, saving
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.scoring import (
    INADMISSIBLE,
    NO_GAIN,
    REPEATED,
    UNAFFORDABLE,
    Outlook,
    Scored,
    Scorer,
    fronts_of,
    rays_for,
    sample,
)
from mfosemo_jax._optimizer.spec import Spec
from mfosemo_jax._optimizer.state import POOL, UNSTATED, Choice, Info, Query, State, missing
from mfosemo_jax._optimizer.update import Fitted, update
from mfosemo_jax._problem import SKIP
from mfosemo_jax._space.encoding import Held
from mfosemo_jax._status import Reason, Status
from mfosemo_jax.acquisition import ExpectedHypervolume
from mfosemo_jax.acquisition._belief import slack
from mfosemo_jax.models._transforms import NEARBY
from mfosemo_jax.policy import LEAST_COST, Progress, Weights

# The values at a query, given a key and the user's arguments. They mean nothing if there is no query.
# For a resumable problem it is also given the `Info` that the query continues, and returns a `tell.Passed` too.
Evaluate = Callable[..., Any]
_SAMPLES_KEY, _OWN_KEY = 2**31 - 2, 2**31 - 3  # the search folds in only small numbers
_TRUSTED = 0.86  # a cheap level's correlation with the top one, from which it has its whole share of the budget
_LEADERS = 24  # of the evaluated designs, which start the search
_TIERS = np.array([UNAFFORDABLE, REPEATED, INADMISSIBLE])  # in the order of their statuses, from `BUDGET_SPENT` on


def step(method: Method, spec: Spec, evaluate: Evaluate, state: State, key: Array, args: Any) -> tuple[State, Info]:
    """Ask, evaluate and tell."""
    noise_key = simulator_key(key)
    state, choice = choose(method, spec, state, key)
    query = _query(spec, state, choice)
    if any(spec.resumable):
        return _resumed(spec, state, query, choice, lambda earlier: evaluate(query, noise_key, args, earlier))
    y = evaluate(query, noise_key, args)
    return tell.append(spec, state, query, choice, y), _info(query, choice, y)


def ask(method: Method, spec: Spec, state: State, key: Array, held: Held) -> tuple[State, Query]:
    """Choose a query, and record it as pending."""
    state, choice = choose(method, spec, state, key, held)
    query = _query(spec, state, choice)
    return tell.append(spec, state, query, choice, None), query


def ask_batch(method: Method, spec: Spec, size: int, state: State, key: Array, held: Held) -> tuple[State, Query]:
    """Each query is chosen with the earlier ones pending."""
    return _meshes.scan(lambda state, key: ask(method, spec, state, key, held), state, jax.random.split(key, size))


def choose(method: Method, spec: Spec, state: State, key: Array, held: Held | None = None) -> tuple[State, Choice]:
    """Take the fit on and search. A query of the initial design, or none at all, leaves both where they were."""
    updated, fitted = (state, None) if method.acquisition is None else update(method, spec, state)
    updated, choice = propose(method, spec, updated, fitted, key, held)
    idle = (choice.reason == Reason.DESIGN.value) | (choice.status >= Status.FULL.value)
    return updated._replace(warm=either(idle, state.warm, updated.warm)), choice


def simulator_key(key: Array) -> Array:
    """The simulator's key for a step's."""
    return jax.random.fold_in(key, 2**31 - 1)


def _query(spec: Spec, state: State, choice: Choice) -> Query:
    """A choice in the user's terms."""
    real, dtype = choice.status < Status.FULL.value, choice.point.dtype
    x = jax.tree.map(lambda leaf: leaf[0], spec.domain.encoding.decode(choice.point[None]))
    cost = spec.scheme.cost(choice.fidelity)
    if any(spec.resumable):
        cost = jnp.maximum(cost - saving(spec, state.rows, continued(spec, state, *choice[:2])), 0)
    cost = where(real, cost, 0).astype(dtype)
    return Query(x, spec.ladders.stated(choice.fidelity, dtype), cost, choice.status, where(real, state.next_id, -1))


def _resumed(spec: Spec, state: State, query: Query, choice: Choice, evaluate: Evaluate) -> tuple[State, Info]:
    """The rest of a resumable problem's step. If the query starts afresh, the earlier status is `EXHAUSTED`."""
    rows, row = state.rows, continued(spec, state, *choice[:2])
    status = where(row >= 0, Status.OK.value, Status.EXHAUSTED.value).astype(jnp.int32)
    y, passed = evaluate(Info(query.x, rows.stated[row], state.scale * rows.y[row], rows.cost[row], status))
    state = tell.append(spec, state, query, choice, y)
    if passed is not None:
        state = tell.add_passed(spec, state, query, choice, where(row >= 0, rows.fidelity[row], -1), passed)
    return state, _info(query, choice, y)


def _info(query: Query, choice: Choice, y: Array) -> Info:
    bought = (choice.status < Status.FULL.value) & (choice.fidelity != SKIP)
    status = where(jnp.any(bought & ~jnp.isfinite(y)), Status.FAILED.value, choice.status)
    return Info(query.x, query.fidelity, where(bought, y, missing()), query.cost, status)


def propose(
    method: Method, spec: Spec, state: State, fitted: Fitted | None, key: Array, held: Held | None
) -> tuple[State, Choice]:
    """The next query of an updated state, in the unit cube, and the state with what the one after it starts from."""
    facts = Facts(spec, state)
    scorer, reach = _scorer(method, facts, fitted, key)  # the fronts to beat, and the policies' weights
    best, warm = _search(method, scorer, reach, key, held)  # the most gain per cost, and the predicted Pareto set

    gained = best.merit > NO_GAIN / 2
    fell_back = ~gained & ~best.told & scorer.informed
    reason = where(best.full & scorer.weights.measuring, Reason.MEASURE.value, Reason.LEARN.value)
    reason = where(gained, reason, where(fell_back, Reason.FALLBACK.value, Reason.EXPLORE.value))
    refusals = jnp.sum(best.merit <= _TIERS.astype(best.merit.dtype), dtype=jnp.int32)
    status = where(refusals > 0, Status.FULL.value + refusals, fell_back.astype(jnp.int32))
    status = where(jnp.logical_and(scorer.weights.stop, scorer.informed), Status.CONVERGED.value, status)
    choice = Choice(best.point, best.level, status, reason.astype(jnp.int32))
    warm = warm._replace(gain=where(gained | jnp.isnan(best.gain), best.gain, UNSTATED))

    # A second look at a value that is too good, and before that the initial design, need no search.
    if fitted is not None and method.screen is not None:
        choice = either(*_second_look(facts, fitted, held), choice)
    choice = either(*start.planned(method, spec, state, held), choice)
    full = state.rows.used[-1] & (choice.status != Status.BUDGET_SPENT.value)
    return state._replace(warm=warm), choice._replace(status=where(full, Status.FULL.value, choice.status))


def _scorer(
    method: Method, facts: Facts, fitted: Fitted | None, key: Array
) -> tuple[Scorer, Float[Array, "n leaders"]]:
    """The scorer, and each row's claim to be each of the designs that the search starts from."""
    spec, state, dtype = facts.spec, facts.state, facts.state.budget.dtype
    jitter = _jitter(state, len(state.rows.used) + 2, rays := rays_for(spec.objectives))
    outlook, reach, trust = None, where(facts.in_space[:, None], jitter[2:], -jnp.inf), jnp.ones((), dtype)
    if fitted is not None and method.acquisition is not None:
        found, reach, correlation = fronts_of(facts, fitted, jitter[:2])
        if spec.scheme.levels > 1:
            if spec.scheme.knobs is None:
                correlation = spec.scheme.look_up(correlation, spec.scheme.lowest)
            else:  # one setting that agrees with the truth is enough
                correlation = jnp.max(where(spec.scheme.roughest(), jnp.abs(correlation), 0), axis=1)
            correlation = correlation[np.flatnonzero(spec.scheme.top)]
            trust = jnp.mean(jnp.minimum((correlation / _TRUSTED) ** 8, 1))
        samples = jax.jit(lambda: sample(method, facts, fitted, jax.random.fold_in(key, _SAMPLES_KEY)))
        outlook = Outlook(
            method.acquisition, fitted, fitted.bounds(spec, state), found, jax.random.fold_in(key, _OWN_KEY), samples
        )
    weights, progress = Weights(), _progress(facts, outlook, trust)
    for policy in method.policy:
        if not isinstance(weights := policy(progress, weights), Weights):
            raise TypeError(f"A policy must return Weights, such as weights._replace(...), not {weights!r:.80}.")
    informed = outlook is not None and jnp.all(total(facts.usable, 0) >= 2)
    return Scorer(facts, weights, outlook, informed), (reach + 0.15 * jitter[2:])[:, :: rays // _LEADERS]


def _jitter(state: State, count: int, width: int) -> Float[Array, "count width"]:
    """Evenly spread numbers from 0 to 1 that are new for each query. A random generator is slower to compile."""
    turns = np.arange(count, dtype=np.int32)[:, None] + state.next_id
    moved = turns.astype(state.budget.dtype) * (np.sqrt(np.arange(width) + 2.5) % 1).astype(state.budget.dtype)
    return (moved := moved + state.design[0, 0]) - jnp.floor(moved)


def _progress(facts: Facts, outlook: Outlook | None, trust: Array) -> Progress:
    spec, state, dtype = facts.spec, facts.state, facts.state.budget.dtype
    prices = spec.scheme.replace(costs=spec.scheme.costs * jnp.exp(state.prices.levels))
    unit, rows = spec.scheme.at_top(prices.costs).sum(), state.rows

    def improvement(measuring: ArrayLike) -> Array:
        if outlook is None:
            return jnp.full((), jnp.inf, dtype)
        pool, held = state.warm.pool, where(measuring, outlook.fronts.measured, outlook.fronts.predicted)
        level, each = jnp.tile(spec.scheme.top, (len(pool), 1)), jnp.ones(len(pool), dtype)
        gain = ExpectedHypervolume(0.0, 0.0)(*outlook.told(facts, pool, level, (each > 0) & measuring, unit * each))
        return where(state.warm.pooled.any(), gain.max(), jnp.inf) / (outlook.fronts.volume(held).sum() + 1e-30)

    shares = jnp.mean((facts.complete[:, None] & rows.bought & facts.at_top).astype(dtype), axis=1)
    costs = where(facts.asked & ~facts.complete, jnp.maximum(rows.cost / unit, LEAST_COST), 0)
    measured, cheap = reduced(0, sums=[shares, costs])
    cheapest = prices.cheapest / unit
    return Progress(
        spec.objectives, state.budget / unit, state.remaining / unit, measured, cheap, cheapest, trust, improvement
    )


def _search(method: Method, scorer: Scorer, claims: Array, key: Array, held: Held | None) -> tuple[Scored, Any]:
    """A member is a point followed by the genes of its fidelity vector. The best along each ray is kept too."""
    spec, state, outlook = scorer.facts.spec, scorer.facts.state, scorer.outlook
    count, inputs, dtype = spec.objectives, state.rows.point.shape[1], state.budget.dtype

    def scoring(scorer: Scorer) -> Callable[..., Any]:
        def score(members: Array, admitted: Array | None = None) -> tuple[Array, Array, Any]:
            points, genes = jnp.split(members, [inputs], axis=1)
            points, admitted = spec.domain.snapped(points, held) if admitted is None else (points, admitted)
            admitted = admitted if held is None else admitted & held.matches(points)
            scored, success, mean = scorer(points, admitted, spec.scheme.decode(genes))
            reach = jnp.full((len(points), POOL + count), -jnp.inf, dtype)
            if outlook is not None:
                reach = where(
                    (admitted & (success > 0.5) & jnp.isfinite(mean).all(axis=0))[:, None],
                    _predicted_reach(spec, outlook, mean),
                    reach,
                )
            return jnp.concatenate([points, genes], axis=1), -scored.merit, _winners(scored, points[:, None], reach)

        return jax.jit(score)

    def with_genes(points: Array, first: float | None = None) -> Array:
        genes = _jitter(state, len(points), spec.scheme.genes)
        return jnp.concatenate([points, genes if first is None else genes.at[:, :1].set(first)], axis=1)

    mates = with_genes(jnp.concatenate([take(state.rows.point, jnp.argmax(claims, axis=0)), state.warm.pool]))
    seeds = with_genes(state.warm.pool)
    if any(spec.resumable) or spec.scheme.kind == "decoupled":  # no mutation would hit a begun design exactly
        begun = continuable(spec, state.rows) if any(spec.resumable) else ~scorer.facts.complete
        points = take(state.rows.point, jnp.argmax(where(begun[:, None], jnp.maximum(claims, -1e9), -jnp.inf), axis=0))
        seeds = jnp.concatenate([seeds, with_genes(points, 1.0), with_genes(points)])

    def search(score: Callable[..., Any]) -> Any:
        return spec.domain.search(method.search, score, seeds, mates, spec.scheme.levels, key)

    example = jax.ShapeDtypeStruct((getattr(method.search, "population", 1), seeds.shape[1]), dtype)
    best, points, reach = search(_with_samples(scorer, scoring, example))
    best, points, reach = _winners(best, points, reach)
    return best, state.warm._replace(pool=points, pooled=reach > -jnp.inf)


def _winners(scored: Scored, points: Float[Array, "c #rays d"], reach: Float[Array, "c rays"]) -> tuple[Any, ...]:
    """The query with the most merit, and the point that reaches furthest along each ray, with that reach."""
    best = jnp.argmax(jnp.concatenate([scored.merit[:, None], reach], axis=1), axis=0)
    furthest = take(points[:, 0], best[1:]) if points.shape[1] == 1 else jax.vmap(take, (1, 0))(points, best[1:])
    return jax.tree.map(lambda leaf: take(leaf, best[0]), scored), furthest, reduced(0, maxima=[reach])[0]


def _predicted_reach(spec: Spec, outlook: Outlook, mean: Float[Array, "outputs c"]) -> Float[Array, "c pool"]:
    """How far each point's predicted values reach along some of the rays, and in each objective alone."""
    model, found, count = outlook.fitted.model, outlook.fronts, spec.objectives
    values = model.folded(model.unwarp(mean[:count]))
    each = ((values - found.corner[:, None]) / found.span[:, None]).T
    reach = [
        found.reach(values, found.rays[1 :: len(found.rays) // POOL]),
        each + 0.01 * each.sum(axis=1, keepdims=True),
    ]
    outside = jnp.maximum(-slack(mean, outlook.bounds, count), 0).sum(axis=0)
    return jnp.concatenate(reach, axis=1) - where(outside > 0, 1e3 * (1 + outside), 0)[:, None]


def _with_samples(scorer: Scorer, scoring: Callable[[Scorer], Any], example: Any) -> Any:
    """`scoring(scorer)`, for which functions are sampled once, before the search's loop, and only if they are read."""
    if (outlook := scorer.outlook) is None:
        return scoring(scorer)

    def reading(samples: Callable[[], Any]) -> Any:
        return scoring(Scorer(scorer.facts, scorer.weights, outlook._replace(samples=samples), scorer.informed))

    def noted() -> Any:
        reads.append(True)
        return outlook.samples()

    reads: list[bool] = []
    (score := reading(noted)).eval_shape(example)
    samples = outlook.samples() if reads else None
    return reading(lambda: samples) if reads else score


def _second_look(facts: Facts, fitted: Fitted, held: Held | None) -> tuple[Array, Choice]:
    """Whether a value looks too good, and its design a hair's breadth away. An optimum holds there, a mishap seldom."""
    spec, state, unverified = facts.spec, facts.state, fitted.unverified & facts.in_space[:, None]
    unverified = unverified if held is None else unverified & held.matches(state.rows.point)[:, None]
    row = first(unverified.any(axis=1))
    point, level, which = (take(table, row) for table in (state.rows.point, state.rows.fidelity, unverified))
    level = where(which, level, SKIP) if spec.scheme.kind == "decoupled" else level
    if not spec.domain.encoding.is_table:
        near, admitted = spec.domain.snapped(
            (point + where(point < 0.5, 0.5, -0.5) * NEARBY / len(point) ** 0.5)[None], held
        )
        point = where(admitted[0] & (jnp.sum((near[0] - point) ** 2) < NEARBY**2), near[0], point)
    due = which.any() & (spec.scheme.cost(level) <= state.remaining)
    return due, Choice(point, level, np.int32(Status.OK), np.int32(Reason.VERIFY))


def score(
    method: Method, spec: Spec, state: State, designs: Any, key: Array, reason: Array | None
) -> Float[Array, "n vectors"]:
    """The gain per cost with this key, or what `propose` maximises for a query with this `reason`."""
    state, fitted = update(method, spec, state)
    facts, points = Facts(spec, state), spec.domain.encoding.encode(designs, state.budget.dtype)
    scorer = _scorer(method, facts, fitted, key)[0]

    def scoring(scorer: Scorer) -> Any:
        admitted = jnp.ones(len(points), bool)
        return jax.jit(lambda level: scorer(points, admitted, jnp.tile(level, (len(points), 1)), free=False)[0])

    vectors = spec.scheme.vectors
    scored = jax.lax.map(_with_samples(scorer, scoring, vectors[0]), vectors)
    if reason is None:
        return scored.gain.T
    valued = (reason == Reason.LEARN.value) | (reason == Reason.MEASURE.value)
    filled = (reason == Reason.EXPLORE.value) | (reason == Reason.FALLBACK.value)
    surface = where(scored.merit > NO_GAIN / 2, jnp.exp(scored.merit), 0).T / spec.scheme.full_cost
    return where(valued, surface, where(filled, facts.remoteness(points)[:, None], 0))
