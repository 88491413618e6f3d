"""The gain of every output and fidelity at a batch of designs."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfosemo_jax._gp import posterior
from mfosemo_jax._optimizer import champions, neighbours
from mfosemo_jax._optimizer.fronts import Targets
from mfosemo_jax._optimizer.plan import Plan
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._optimizer.surrogate import Surrogate, at_top, margin, moments, over_outputs, slack, top_mean
from mfosemo_jax.acquisition import Belief

Gain = Float[Array, "outputs levels c"]

# Gains are multiplied by the chance of success to this power: a failure teaches far less than its gain promises.
_CAUTION = 4
# Higher fidelities keep much closer to known successes, and leave the edge of a failing region to the lowest.
_COSTLY_CAUTION = 16
_CONFIRM_DIRECTIONS = 128


def belief(plan: Plan, surrogate: Surrogate, targets: Targets, unit: Float[Array, "c d"]) -> Belief:
    """What a rule is told about a batch of points."""
    found = moments(plan, surrogate, unit)
    features = plan.encoding.features
    covariance = over_outputs(plan, posterior.target_covariance, (None, 0), (None, 0))(
        surrogate.posterior, (features(unit), found), (features(targets.unit), targets.moments)
    )
    std = jnp.sqrt(found.variance)
    observation_std = jnp.sqrt(found.variance + surrogate.posterior.prior.noise_variance[:, :, None])
    return Belief(
        mean=found.mean,
        std=std,
        top_mean=at_top(plan, found.mean),
        top_std=at_top(plan, std),
        observation_std=observation_std,
        correlation=jnp.clip(found.top_covariance / (observation_std * at_top(plan, std)[:, None]), -1, 1),
        target_covariance=covariance,
        margin=margin(plan, surrogate, found),
        fronts=targets.fronts,
    )


def _rule_gain(plan: Plan, belief: Belief) -> Gain:
    gain = plan.rule(belief)
    if jnp.shape(gain) != belief.mean.shape:
        raise ValueError(
            f"The acquisition must return shape [outputs, fidelities, designs] = {belief.mean.shape}, "
            f"not {jnp.shape(gain)}."
        )
    return jnp.asarray(gain, belief.mean.dtype)


def _feasibility_gain(plan: Plan, belief: Belief) -> Gain:
    """Measure constraints where they most probably hold. The probability itself would underflow."""
    is_constraint = jnp.arange(plan.outputs) >= plan.objectives
    return is_constraint[:, None, None] * belief.correlation**2 * (1 - belief.log_feasibility)[None, None] ** -2


def _confirmation(plan: Plan, state: State, row_means: Array, usable: Array, targets: Targets) -> Callable[..., Array]:
    """The hypervolume that a design's posterior mean adds to the designs measured, or pending, at top fidelity."""
    weights = jnp.asarray(champions.directions(plan.objectives, _CONFIRM_DIRECTIONS), row_means.dtype)[None]

    def volume(mean: Array) -> Array:
        length = champions.reach(mean[None, : plan.objectives], weights, targets.window)[0]
        return jnp.maximum(length / plan.objectives**0.5, 0) ** plan.objectives

    at_top_fidelity = (state.rows.fidelity == plan.menu.top[None]) & state.rows.attempted & ~state.rows.failed
    held = jnp.max(jnp.where((usable & at_top_fidelity.all(axis=1))[None], volume(row_means), 0), axis=1, keepdims=True)
    return lambda belief: jnp.maximum(volume(belief.top_mean) - held, 0).mean(axis=0) * jnp.exp(belief.log_feasibility)


def _discount(plan: Plan, state: State, unit: Float[Array, "c d"]) -> Gain:
    outlook = neighbours.outlook(plan, state, unit)
    risk = jnp.maximum(outlook.risk, outlook.top_risk[None, None])
    lowest = jnp.arange(plan.menu.levels)[None, :, None] == 0
    return jnp.where(lowest, neighbours.success(risk) ** _CAUTION, (1 / (1 + risk)) ** _COSTLY_CAUTION)


def scorer(
    plan: Plan, state: State, surrogate: Surrogate, targets: Targets, confirming: Bool[Array, ""] | bool = False
) -> Callable[[Array], tuple[Gain, Bool[Array, ""]]]:
    """A function from points to their gains, and to whether the rule told those points apart."""
    row_unit = jnp.nan_to_num(state.rows.unit)
    row_means = top_mean(plan, surrogate, row_unit)
    usable = state.rows.used & jnp.all(slack(plan, surrogate, row_means) >= 0, axis=0)
    added_volume = _confirmation(plan, state, row_means, usable, targets) if plan.confirm else None

    def score(unit: Array) -> tuple[Gain, Bool[Array, ""]]:
        known = belief(plan, surrogate, targets, unit)
        gain = _rule_gain(plan, known)
        if plan.problem.constraints:
            searching = ~jnp.any(usable & state.rows.told & plan.admits(plan.encoding.snap(row_unit)))
            gain = jnp.where(searching, _feasibility_gain(plan, known), gain)
        finite = jnp.isfinite(gain) & plan.menu.exists[:, :, None]
        gain = jnp.where(finite, jnp.maximum(gain, 0), 0)
        if added_volume is not None:
            # The rule only breaks ties, once no design adds volume.
            gain = jnp.where(confirming, added_volume(known)[None, None] + 1e-12 * gain / (1 + gain), gain)
        varies = jnp.any(jnp.where(finite, gain, jnp.inf).min(axis=2) < (1 - 1e-6) * gain.max(axis=2))
        return jnp.where(neighbours.fresh(plan, state, unit), gain * _discount(plan, state, unit), 0), varies

    return score
