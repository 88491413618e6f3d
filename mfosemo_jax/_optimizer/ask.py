"""Choosing the next design and its fidelities: fit, condition, sample fronts, decide, maximise, record."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfosemo_jax._optimizer import filling, fitting, fronts, measuring, pairs, scoring, skipping, start, tell
from mfosemo_jax._optimizer.filling import Proposal
from mfosemo_jax._optimizer.fronts import Targets
from mfosemo_jax._optimizer.measuring import MeasuredFront
from mfosemo_jax._optimizer.records import Query
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State, WarmStart
from mfosemo_jax._optimizer.surrogate import Surrogate, condition
from mfosemo_jax._optimizer.tracing import compiled
from mfosemo_jax._status import Status
from mfosemo_jax.acquisition._maximize import Scored, keep_best
from mfosemo_jax.models._outliers import NEARBY
from mfosemo_jax.policy import Decision, Situation

_LISTED_BATCH, _MIDPOINTS = 128, 16
# A design is tried again this share of each range away: a true optimum holds there, and a solver's mishap seldom does.
_RETRY_STEP = 0.4 * NEARBY


def _either(first: Any, this: Any, that: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, first), this, that)


def _prepare(setup: Setup, state: State, keys: Array) -> tuple[Surrogate, Targets]:
    surrogate = condition(setup, state, searching=True)
    return surrogate, fronts.sample(setup, state, surrogate, keys)


def _modelled(setup: Setup, state: State) -> Bool[Array, ""]:
    unmet = start.unmet(setup, state.rows)
    return ~unmet.any() & jnp.all(state.rows.finite.sum(axis=0) >= min(2, len(unmet)))


def needs_model(setup: Setup, state: State) -> Bool[Array, ""]:
    """Whether there will be a query, and the model will choose it."""
    return _modelled(setup, state) & (state.remaining >= setup.fidelities.least_cost) & ~state.rows.used.all()


def _decide(
    setup: Setup, state: State, surrogate: Surrogate, targets: Targets, measured: Callable[[], MeasuredFront]
) -> Decision:
    rows, fidelities, in_space = state.rows, setup.fidelities, measuring.in_space(setup, state)
    decision = Decision(allowed=jnp.asarray(fidelities.exists), limit=state.remaining)
    situation = Situation(
        costs=fidelities.costs,
        top=fidelities.top,
        coupled=fidelities.coupled,
        budget=state.budget,
        remaining=state.remaining,
        fidelity=rows.fidelity,
        bought=rows.bought,
        asked=rows.used & (rows.id >= 0),
        measured=measuring.count_measured(setup, state),
        correlation=surrogate.correlation(),
        evidence=pairs.evidence(state, surrogate),
        unverified=rows.unverified & in_space[:, None],
        unpaired=measuring.unpaired(setup, state, NEARBY) & in_space,
        prices=scoring.prices(setup, state)(targets.points).mean(axis=2),
        belief=functools.cache(lambda: scoring.belief(surrogate, targets, targets.points)),
        improvement=functools.cache(lambda: measured().improvement(targets.points) / (measured().held.sum() + 1e-12)),
    )
    if fidelities.decoupled:
        situation = skipping.described(setup, state, situation, NEARBY)
    for policy in setup.method.policy:
        decision = policy(situation, decision)
        if not isinstance(decision, Decision):
            raise TypeError(f"A policy must return a Decision, such as decision.replace(...), not {decision!r:.80}.")
    if jnp.shape(decision.allowed) != fidelities.exists.shape:
        raise ValueError(f"allowed must have shape {fidelities.exists.shape}, not {jnp.shape(decision.allowed)}.")
    return decision.replace(
        allowed=decision.allowed & fidelities.exists, limit=jnp.minimum(decision.limit, state.remaining)
    )


def _maximize(
    setup: Setup, state: State, gains: Callable[[Array], Array], decision: Decision, seeds: Array, key: Array
) -> tuple[Proposal, Float[Array, ""], Bool[Array, ""]]:
    """The query with the most gain per cost, that ratio, and whether the gains told designs apart."""
    prices = scoring.prices(setup, state)

    in_turn = setup.fidelities.decoupled and decision.measure is not False

    def score(points: Array, admitted: Array) -> Scored:
        gain, varies = scoring.discounted(setup, state, points, gains(points), decision.spacing)
        ratio, vectors = setup.fidelities.best(gain, decision.allowed, decision.limit, prices(points))
        if in_turn:
            completing = skipping.completion(setup, state, points, gain, prices(points), decision)
            ratio, vectors = _either(decision.measure, completing, (ratio, vectors))
        return points, jnp.where(admitted, ratio, 0), (vectors, jnp.broadcast_to(varies, ratio.shape))

    def listed(number: Array, _: Array) -> Scored:
        return score(*setup.numbered(number * _LISTED_BATCH, _LISTED_BATCH, seeds.dtype))

    if setup.listed:
        found = keep_best(listed, seeds, setup.batches(_LISTED_BATCH), 1)
    else:
        found = setup.method.maximizer(lambda points: score(*setup.snapped(points)), seeds, key)
        if in_turn:  # no search hits a design exactly
            both = jax.tree.map(lambda *each: jnp.concatenate(each), found, score(*skipping.begun(setup, state)))
            found = jax.tree.map(lambda leaf: leaf[jnp.argmax(both[1]), None], both)
    point, ratio, (vector, varies) = jax.tree.map(lambda leaf: leaf[0], found)
    return Proposal(point, vector, jnp.int32(Status.OK)), ratio, varies


def _retried(setup: Setup, state: State, decision: Decision) -> Proposal:
    point = state.rows.point[decision.retry]
    if not setup.encoding.is_table:
        near, admitted = setup.snapped(point[None] + jnp.where(point < 0.5, _RETRY_STEP, -_RETRY_STEP)[None])
        point = jnp.where(admitted[0] & (jnp.abs(near[0] - point).max() < NEARBY), near[0], point)
    if setup.fidelities.decoupled:
        vectors = setup.fidelities.bundle(decision.allowed[:, :, None], decision.limit)[1]
        return Proposal(point, vectors[0], jnp.int32(Status.OK))
    return Proposal(point, jnp.argmax(decision.allowed, axis=1).astype(jnp.int32), jnp.int32(Status.OK))


def _propose(setup: Setup, state: State, key: Array) -> tuple[Proposal, State]:
    rows, fidelities, keys = state.rows, setup.fidelities, jax.random.split(key, 4)
    unmet = start.unmet(setup, rows)
    starting, number, modelled = unmet.any(), jnp.argmax(unmet), _modelled(setup, state)
    surrogate, targets = _prepare(setup, state, keys)
    measured = functools.cache(lambda: measuring.measured_front(setup, state, surrogate, targets.region))
    decision = _decide(setup, state, surrogate, targets, measured)
    gains = learning = scoring.rule(setup, state, surrogate, targets)
    least: Any = 0.0
    seeds = targets.pool
    if decision.measure is not False:
        front, shape = measured(), fidelities.costs.shape
        least = decision.measure * decision.least_gain * front.held.sum()
        worth = measuring.gains(state, front, decision.hedge)
        seeds = jnp.concatenate([seeds, front.midpoints(jax.random.fold_in(key, 1), _MIDPOINTS)])

        def adding(points: Array) -> Array:
            return jnp.broadcast_to(worth(points)[None, None] / setup.outputs, (*shape, len(points)))

        gains = (
            adding if decision.measure is True else functools.partial(jax.lax.cond, decision.measure, adding, learning)
        )
    best, ratio, varies = _maximize(setup, state, gains, decision, seeds, keys[2])
    if fidelities.decoupled and decision.measure is not False:
        best = _either(decision.measure, skipping.most_in_doubt(setup, surrogate, targets, best), best)
    useful = varies & (ratio * setup.problem.full_cost > least)
    useful &= jnp.logical_not(decision.explore)
    if decision.retry is not None:
        best, useful = _either(decision.retry >= 0, (_retried(setup, state, decision), True), (best, useful))
    useful &= modelled

    # The initial design overrides the policies, and its query stands in when the model's is not worth buying.
    scheduled = jnp.asarray(setup.schedule[1])[number][:, None] == jnp.arange(fidelities.levels)[None]
    scheduled = start.lacking(setup, rows)[number] if fidelities.decoupled else scheduled
    allowed, limit = _either(starting, (scheduled, state.remaining), (decision.allowed, decision.limit))
    needed = fidelities.cheapest(allowed, limit.dtype)
    if fidelities.decoupled:  # a part of a measurement that cannot be finished is worth nothing
        needed = jnp.where(modelled & decision.measure & ~useful, setup.problem.full_cost, needed)
    status = jnp.select(
        [needed > limit, modelled & decision.stop, rows.used.all()],
        [Status.BUDGET_SPENT.value, Status.CONVERGED.value, Status.FULL.value],
        Status.OK.value,
    )
    active, first = status == Status.OK.value, (state.design[number], starting)
    filled = filling.fill(setup, state, keys[3], wanted=active & ~useful, first=first, allowed=allowed, limit=limit)
    # A run for measured designs explores by plan once nothing is left to gain.
    fell_back = (
        modelled & jnp.logical_not(decision.explore | decision.measure) & ~(varies & (decision.aim == "measured"))
    )
    filled = filled._replace(status=jnp.maximum(filled.status, fell_back * Status.FALLBACK.value))

    proposal = _either(useful, best, filled)
    pool, gain = jnp.where(modelled & active, targets.pool, state.warm.pool), jnp.where(useful, ratio, jnp.nan)
    warm = state.warm._replace(pool=pool, gain=jnp.where(active, gain, state.warm.gain))
    return proposal._replace(status=jnp.where(active, proposal.status, status).astype(jnp.int32)), state._replace(
        warm=warm
    )


@compiled()
def propose(setup: Setup, state: State, key: Array) -> tuple[Proposal, WarmStart]:
    """The next query of a fitted state, in the unit cube, and what the one after it starts from."""
    proposal, state = _propose(setup, state, key)
    return proposal, state.warm


@compiled()
def ask(setup: Setup, state: State, key: Array) -> tuple[State, Query]:
    """Choose a query and record it as pending."""
    proposal, state = _propose(setup, fitting.refit(setup, state, needs_model(setup, state)), key)
    real = proposal.status < Status.FULL.value
    x = jax.tree.map(lambda leaf: leaf[0], setup.encoding.decode(proposal.point[None]))
    cost = jnp.where(real, setup.fidelities.cost(proposal.fidelity, state.budget.dtype), 0)
    fidelity = setup.ladders.stated(proposal.fidelity, cost.dtype)
    query = Query(x, fidelity, cost, proposal.status, jnp.where(real, state.next_id, -1))
    return tell.reserve(setup, state, query, proposal.point), query


@compiled(1)
def ask_batch(setup: Setup, size: int, state: State, key: Array) -> tuple[State, Query]:
    """Each query is chosen with the earlier ones pending."""
    return jax.lax.scan(lambda state, key: ask(setup, state, key), state, jax.random.split(key, size))


@compiled()
def score(setup: Setup, state: State, designs: Any, key: Array) -> Float[Array, "n vectors"]:
    """The rule's gain per unit cost, for the sampled fronts that `ask` would use with this key."""
    state = fitting.refit(setup, state)
    surrogate, targets = _prepare(setup, state, jax.random.split(key, 4))
    points = setup.encoding.encode(designs, state.budget.dtype)
    gain, _ = scoring.discounted(setup, state, points, scoring.rule(setup, state, surrogate, targets)(points), 0.0)
    return setup.fidelities.ratios(gain, scoring.prices(setup, state)(points)).T
