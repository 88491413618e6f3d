"""The gain of every output and fidelity at a batch of designs, and the search for the most gain per price."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax._arrays import either, reduced, take, where
from mfosemo_jax._core.buying import Offer
from mfosemo_jax._core.outlook import Outlook
from mfosemo_jax._core.state import Choice
from mfosemo_jax._status import Status
from mfosemo_jax.acquisition import Belief
from mfosemo_jax.acquisition._maximize import Scored
from mfosemo_jax.models._outliers import NEARBY
from mfosemo_jax.policy import Decision

Gain = Float[Array, "outputs levels c"]

_MIDPOINTS = 16
# A design is tried again this share of each range away: a true optimum holds there, and a solver's mishap seldom does.
_RETRY_STEP = 0.4 * NEARBY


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
    spec, facts, targets = outlook.spec, outlook.facts, outlook.targets
    held = None if decision.measure is False else outlook.measured.holding(targets.region, decision.hedge)
    start = targets.pool if held is None else jnp.concatenate([targets.pool, held.midpoints(facts.count, _MIDPOINTS)])

    def score(points: Array, admitted: Array) -> Scored:
        belief = outlook.belief(points)
        gain = belief.mean if decision.measure is True else learning(outlook, belief)
        if held is not None:
            gain = where(decision.measure, held.improvement(points, belief)[None, None] / spec.outputs, gain)
        kept, varies = discounted(outlook, points, gain, decision.spacing)
        ratio, vectors = spec.buying.choose(Offer(points, kept, outlook.prices(points), belief), facts, decision)
        return (
            points,
            _unless_broken(where(admitted, ratio, 0), gain),
            (vectors, jnp.broadcast_to(varies, ratio.shape)),
        )

    found = spec.domain.maximize(outlook.method.maximizer, score, start, key)
    found = found if held is None else spec.buying.with_begun(found, score, facts)
    point, gain, (vector, varies) = jax.tree.map(lambda leaf: leaf[0], found)
    least = 0 if held is None else where(decision.measure, decision.least_gain * held.total, 0)
    useful = varies & (gain * spec.buying.full_cost > least) & jnp.logical_not(decision.explore)
    best = Choice(point, vector, np.int32(Status.OK))
    if decision.retry is not None:
        best, useful = either(decision.retry >= 0, _retried(outlook, decision), best), useful | (decision.retry >= 0)
    # A run for measured designs explores by plan once nothing is left to gain.
    planned = decision.explore | decision.measure | (varies & (decision.aim == "measured"))
    return Best(best, gain, useful, ~planned)


def learning(outlook: Outlook, belief: Belief) -> Gain:
    """The acquisition rule's gains. Until some design seems feasible, constraints are measured where they may hold."""
    gain = outlook.method.acquisition(belief)
    if jnp.shape(gain) != belief.mean.shape:
        raise ValueError(
            f"The acquisition must return shape [outputs, fidelities, designs] = {belief.mean.shape}, "
            f"not {jnp.shape(gain)}."
        )
    gain = jnp.asarray(gain, belief.mean.dtype)
    if not len(belief.margin):
        return gain
    feasible = jnp.all(outlook.surrogate.slack(outlook.measured.estimates) >= 0, axis=0)
    is_constraint = (np.arange(len(gain)) >= belief.objectives).astype(gain.dtype)[:, None, None]
    # The probability itself would underflow.
    finding = is_constraint * belief.correlation**2 * (1 - belief.log_feasibility)[None, None] ** -2
    return where(jnp.any(feasible & outlook.facts.told & outlook.facts.in_space), gain, finding)


def discounted(outlook: Outlook, points: Array, gain: Gain, spacing: ArrayLike) -> tuple[Gain, Bool[Array, ""]]:
    """The gains less repeats and the risk of failure, and whether they told the points apart before that."""
    finite = jnp.isfinite(gain) & outlook.spec.buying.exists[:, :, None]
    gain = where(finite, jnp.maximum(gain, 0), 0)
    least, most = reduced(2, minima=[where(finite, gain, jnp.inf)], maxima=[gain])
    # A model that is sure of everything has told them apart too.
    varies = jnp.any(least < (1 - 1e-6) * most) | ((least.min() == 0) & (most.max() == 0))
    novel = outlook.facts.novel(points, outlook.spec.domain.spacing(spacing))
    return where(novel, gain * outlook.failures.discount(points), 0), varies


def _unless_broken(ratio: Array, gain: Gain) -> Array:
    """A gain of NaN counts as none. Under `jax.debug_nans` it must win and reach the state, for JAX to find it."""
    if not jax.config.jax_debug_nans:  # type: ignore[attr-defined]
        return ratio
    return jnp.abs(ratio + jnp.sum(where(jnp.isnan(gain), gain, 0)))


def _retried(outlook: Outlook, decision: Decision) -> Choice:
    domain = outlook.spec.domain
    point = take(outlook.facts.point, jnp.asarray(decision.retry)[None])
    if not domain.encoding.is_table:
        near, admitted = domain.snapped(point + where(point < 0.5, _RETRY_STEP, -_RETRY_STEP))
        point = where(admitted[0] & (jnp.abs(near - point).max() < NEARBY), near, point)
    return Choice(point[0], outlook.spec.buying.lowest(decision.allowed, decision.limit), np.int32(Status.OK))
