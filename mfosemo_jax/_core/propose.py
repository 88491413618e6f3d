"""Choosing the next design and its fidelities."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfosemo_jax._arrays import either, where
from mfosemo_jax._core import deciding, filling, scoring, start
from mfosemo_jax._core.method import Method
from mfosemo_jax._core.outlook import look, split_key
from mfosemo_jax._core.spec import Spec
from mfosemo_jax._core.state import NO_GAIN, Choice, State
from mfosemo_jax._core.surrogate import Fitted
from mfosemo_jax._problem import SKIP
from mfosemo_jax._reason import Reason
from mfosemo_jax._status import Status


def propose(method: Method, spec: Spec, state: State, fitted: Fitted, key: Array) -> tuple[State, Choice]:
    """The next query of an updated state, in the unit cube, and the state with what the one after it starts from."""
    keys, plan = split_key(spec, key), start.plan(spec, state)
    outlook = look(method, spec, state, fitted, keys)  # the rows, the sampled fronts and the prices
    decision = deciding.decide(outlook, state)  # learn, measure, explore, try again or stop
    best = scoring.search(outlook, decision, keys.search)  # the most gain per price
    useful = plan.modelled & best.useful

    # The initial design overrides the policies. Its query, or a remote one, stands in for a best that is of no use.
    allowed, limit = either(plan.due, (plan.allowed, state.remaining), (decision.allowed, decision.limit))
    needed = spec.buying.least_to_go_on(allowed, plan.modelled & decision.measure & ~useful)
    if outlook.begun is not None:  # the best may be a continuation, which costs less than any new query
        needed = where(useful, -jnp.inf, needed)
    status = where(state.rows.used[-1], Status.FULL.value, Status.OK.value)
    status = where(plan.modelled & decision.stop, Status.CONVERGED.value, status)
    status = where(needed > limit, Status.BUDGET_SPENT.value, status).astype(jnp.int32)
    active = status == Status.OK.value
    filled = filling.fill(outlook, plan, allowed, limit, keys.fill, wanted=active & ~useful)
    fell_back = plan.modelled & best.in_vain & (filled.status == Status.OK.value)
    in_vain = filled._replace(status=np.int32(Status.FALLBACK), reason=np.int32(Reason.FALLBACK))
    choice = either(useful, best.choice, either(fell_back, in_vain, filled))

    gain = where(useful | (plan.modelled & jnp.isnan(best.gain)), best.gain, NO_GAIN)
    warm = state.warm._replace(
        pool=where(active & plan.modelled, outlook.targets.pool, state.warm.pool),
        gain=where(active, gain, state.warm.gain),
    )
    return state._replace(warm=warm), choice._replace(status=where(active, choice.status, status))


def score(
    method: Method, spec: Spec, state: State, fitted: Fitted, designs: Any, key: Array, reason: Array | None
) -> Float[Array, "n vectors"]:
    """What `propose` maximises with this key for a query with this `reason`, or without one, the rule for learning."""
    outlook = look(method, spec, state, fitted, split_key(spec, key))
    points = spec.domain.encoding.encode(designs, state.budget.dtype)
    belief, prices = outlook.belief(points), outlook.prices(points)
    decision, vectors = deciding.decide(outlook, state), spec.buying.vectors
    measuring = reason is not None and reason == Reason.MEASURE.value
    context = outlook.context(points, outlook.holding(decision.replace(measure=measuring)), decision)
    gain = scoring.gains(outlook, belief, context, measuring)
    gain, _ = scoring.discounted(outlook, points, gain, 0.0 if reason is None else decision.spacing)
    surface = spec.buying.ratios(gain, prices).T
    if reason is None:
        return surface
    full = np.all((vectors == spec.buying.top[None]) | (vectors == SKIP), axis=1)
    valued = (reason == Reason.LEARN.value) | (measuring & full[None])
    remote = filling.remoteness(outlook, points, filling.known_at(outlook, decision.allowed))
    filled = (reason == Reason.EXPLORE.value) | (reason == Reason.FALLBACK.value)
    return where(valued, surface, where(filled, remote[:, None], 0))
