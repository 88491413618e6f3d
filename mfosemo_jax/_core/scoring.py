"""The gain of every output and fidelity at a batch of designs, and the search for the most gain per price."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax._arrays import either, reduced, take, where
from mfosemo_jax._core import resuming
from mfosemo_jax._core.buying import Offer
from mfosemo_jax._core.outlook import Outlook
from mfosemo_jax._core.state import Choice
from mfosemo_jax._reason import Reason
from mfosemo_jax._status import Status
from mfosemo_jax.acquisition import Belief, Context, expected_hypervolume
from mfosemo_jax.acquisition._maximize import Scored
from mfosemo_jax.models._outliers import NEARBY
from mfosemo_jax.policy import Decision

Gain = Float[Array, "outputs levels c"]

# A design is tried again this share of each range away: a true optimum holds there, and a solver's mishap seldom does.
_RETRY_STEP = 0.4 * NEARBY
# What the gains of a batch tell: nothing, as they are all negative or NaN; that all are alike; or which is best.
_NOTHING, _ALIKE, _APART = np.arange(3, dtype=np.int32)


class Best(NamedTuple):
    """The query that carries out a decision, and its gain per price.

    Attributes:
        useful: It is worth buying, and no policy wants a remote design instead.
        in_vain: If it is not, that is because the rule's gains told nothing, and not by plan.
    """

    choice: Choice
    gain: Float[Array, ""]
    useful: Bool[Array, ""]
    in_vain: Bool[Array, ""]


def search(outlook: Outlook, decision: Decision, key: Array) -> Best:
    """Search once, whatever was decided: one prediction values a design both for learning and for measuring."""
    spec, facts, may_measure = outlook.spec, outlook.facts, decision.measure is not False
    held, start = outlook.holding(decision), outlook.targets.pool
    if may_measure:  # the second half of the pool holds each end of the fronts twice
        start = jnp.concatenate([start[: len(start) // 2], start[len(start) // 2 :: 2], held.starts(facts.count)])

    def score(points: Array, admitted: Array, begun: resuming.Begun | None = None) -> Scored:
        belief = outlook.belief(points)
        gain = gains(outlook, belief, outlook.context(points, held, decision), decision.measure)
        kept, told = discounted(outlook, points, gain, decision.spacing)
        offer = Offer(points, kept, outlook.prices(points), belief)
        ratio, vectors = (
            spec.buying.choose(offer, facts, decision)
            if begun is None
            else resuming.choose(spec, begun, offer, decision)
        )
        return points, _unless_broken(where(admitted, ratio, 0), gain), (vectors, jnp.broadcast_to(told, ratio.shape))

    found = spec.domain.maximize(outlook.method.maximizer, score, start, key)
    found = spec.buying.with_begun(found, score, facts) if may_measure else found
    if (begun := outlook.begun) is not None:
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), found, score(begun.points, begun.valid, begun))
        found = jax.tree.map(lambda leaf: take(leaf, jnp.argmax(both[1])[None]), both)
    point, gain, (vector, told) = jax.tree.map(lambda leaf: leaf[0], found)
    least, reason = either(
        decision.measure, (decision.least_gain * held.total, np.int32(Reason.MEASURE)), (0, np.int32(Reason.LEARN))
    )
    useful = (told == _APART) & (gain * spec.buying.full_cost > least) & jnp.logical_not(decision.explore)
    best = Choice(point, vector, np.int32(Status.OK), reason)
    if decision.retry is not None:
        best, useful = either(decision.retry >= 0, _retried(outlook, decision), best), useful | (decision.retry >= 0)
    # A run for measured designs explores by plan once nothing is left to gain.
    planned = ((told != _NOTHING) & decision.measure) | ((told == _APART) & (decision.aim == "measured"))
    return Best(best, gain, useful, ~(decision.explore | planned))


def gains(outlook: Outlook, belief: Belief, context: Context, measure: Any) -> Gain:
    """By the rule for a measurement, or by that for learning. One that is sure not to be asked is not traced."""
    if isinstance(measure, bool):
        return (_measuring if measure else _learning)(outlook, belief, context)
    # Both of the default rules ask for this, and XLA would work it out twice.
    context = dataclasses.replace(context, _expected=(belief, expected_hypervolume(belief, context)))
    return where(measure, _measuring(outlook, belief, context), _learning(outlook, belief, context))


def _asked(outlook: Outlook, name: str, belief: Belief, context: Context) -> Array:
    gain, whole = getattr(outlook.method, name)(belief, context), belief.mean.shape
    if jnp.shape(gain) not in (whole, whole[1:], whole[2:]):
        raise ValueError(
            f"The {name} must return shape [outputs, fidelities, designs] = {whole}, or for all outputs together "
            f"{whole[1:]} or {whole[2:]}, not {jnp.shape(gain)}."
        )
    return jnp.asarray(gain, belief.mean.dtype)


def _measuring(outlook: Outlook, belief: Belief, context: Context) -> Gain:
    """Each output has an equal share of what a full evaluation is worth."""
    gain = _asked(outlook, "measurement", belief, context)
    worth = gain if gain.ndim == 1 else gain[-1] if gain.ndim == 2 else outlook.spec.buying.at_top(gain).sum(axis=0)
    return jnp.broadcast_to((worth / outlook.spec.outputs)[None, None], belief.mean.shape)


def _learning(outlook: Outlook, belief: Belief, context: Context) -> Gain:
    """Outputs share a joint gain. Of a full evaluation's, a value earns as much as it tells of the top fidelity.

    Until some design seems feasible, constraints are measured where they may hold.
    """
    gain = _asked(outlook, "acquisition", belief, context)
    if gain.ndim < 3:
        earned = belief.correlation**2 if gain.ndim == 1 else jnp.ones_like(belief.mean)
        gain = earned * jnp.broadcast_to(gain, earned.shape) / outlook.spec.outputs
    if not len(belief.margin):
        return gain
    feasible = jnp.all(outlook.surrogate.slack(outlook.measured.estimates) >= 0, axis=0)
    is_constraint = (np.arange(len(gain)) >= belief.objectives).astype(gain.dtype)[:, None, None]
    # The probability itself would underflow.
    finding = is_constraint * belief.correlation**2 * (1 - belief.log_feasibility)[None, None] ** -2
    return where(jnp.any(feasible & outlook.facts.told & outlook.facts.in_space), gain, finding)


def discounted(outlook: Outlook, points: Array, gain: Gain, spacing: ArrayLike) -> tuple[Gain, Int[Array, ""]]:
    """The gains less repeats and the risk of failure, and what they told before that."""
    finite = jnp.isfinite(gain) & outlook.spec.buying.exists[:, :, None]
    signed = where(finite, gain, -1)
    gain = jnp.maximum(signed, 0)
    least, most = reduced(2, minima=[where(finite, gain, jnp.inf)], maxima=[signed])
    # A model that is sure of everything has told them apart too.
    varies = jnp.any(least < (1 - 1e-6) * most) | (most.max() == 0)
    novel = outlook.facts.novel(points, outlook.spec.domain.spacing(spacing))
    told = (most.max() >= 0).astype(jnp.int32) + varies.astype(jnp.int32)
    return where(novel, gain * outlook.failures.discount(points), 0), told


def _unless_broken(ratio: Array, gain: Gain) -> Array:
    """A gain of NaN counts as none. Under `jax.debug_nans` it must win and reach the state, for JAX to find it."""
    if not jax.config.jax_debug_nans:  # type: ignore[attr-defined]
        return ratio
    return jnp.abs(ratio + jnp.sum(where(jnp.isnan(gain), gain, 0)))


def _retried(outlook: Outlook, decision: Decision) -> Choice:
    domain, facts, row = outlook.spec.domain, outlook.facts, jnp.asarray(decision.retry)
    point = take(facts.point, row[None])
    if not domain.encoding.is_table:
        near, admitted = domain.snapped(point + where(point < 0.5, _RETRY_STEP, -_RETRY_STEP))
        point = where(admitted[0] & (jnp.abs(near - point).max() < NEARBY), near, point)
    reason = where(take(facts.unverified, row).any(), np.int32(Reason.VERIFY), np.int32(Reason.PAIR))
    return Choice(point[0], outlook.spec.buying.lowest(decision.allowed, decision.limit), np.int32(Status.OK), reason)
