"""The gain of every output and fidelity at a batch of designs."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfosemo_jax._optimizer import measuring, neighbours
from mfosemo_jax._optimizer.fronts import Targets
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._optimizer.surrogate import Surrogate
from mfosemo_jax._problem import SKIP
from mfosemo_jax.acquisition import Belief
from mfosemo_jax.models import CostData

Gain = Float[Array, "outputs levels c"]


def belief(surrogate: Surrogate, targets: Targets, points: Float[Array, "c d"]) -> Belief:
    """What a rule is told about a batch of points."""
    found, at_top = surrogate.moments(points, targets.points), surrogate.setup.fidelities.at_top
    std, observation_std = jnp.sqrt(found.variance), jnp.sqrt(found.variance + surrogate.noise_variance()[:, :, None])
    return Belief(
        mean=found.mean,
        std=std,
        top_mean=at_top(found.mean),
        top_std=at_top(std),
        observation_std=observation_std,
        correlation=jnp.clip(found.top_covariance / (observation_std * at_top(std)[:, None]), -1, 1),
        target_covariance=found.target_covariance,
        margin=surrogate.margin(at_top(found.mean), at_top(std)),
        fronts=targets.fronts,
    )


def prices(setup: Setup, state: State) -> Callable[[Array], Float[Array, "outputs levels #c"]]:
    """A function from points to what the cost model expects each output and level to cost there."""
    rows, declared = state.rows, jnp.asarray(setup.fidelities.costs, state.budget.dtype)
    fine, cost = rows.finite | (rows.fidelity == SKIP) if setup.problem.decoupled else rows.finite, rows.cost
    x, mask = setup.features(jnp.nan_to_num(rows.point)), fine.all(axis=1) & (cost > 0)
    if setup.ladders.any:  # what a row would have cost at its rungs
        cost *= setup.fidelities.cost(rows.fidelity, cost.dtype) / setup.ladders.cost(rows.setting, cost.dtype)
    price = setup.method.costs.condition(CostData(declared, x, rows.fidelity, cost, mask))
    return lambda points: price(setup.features(points))


def _feasibility_gain(belief: Belief) -> Gain:
    """Measure constraints where they most probably hold. The probability itself would underflow."""
    is_constraint = jnp.arange(len(belief.mean)) >= belief.objectives
    return is_constraint[:, None, None] * belief.correlation**2 * (1 - belief.log_feasibility)[None, None] ** -2


def rule(setup: Setup, state: State, surrogate: Surrogate, targets: Targets) -> Callable[[Array], Gain]:
    """A function from points to the acquisition rule's gains. Until a design seems feasible, that is the gain."""
    found_feasible = None
    if setup.problem.constraints:
        means = surrogate.predict(jnp.nan_to_num(state.rows.point))[0]
        feasible = jnp.all(surrogate.slack(means) >= 0, axis=0)
        found_feasible = jnp.any(feasible & state.rows.told & measuring.in_space(setup, state))

    def gains(points: Array) -> Gain:
        known = belief(surrogate, targets, points)
        gain = setup.method.acquisition(known)
        if jnp.shape(gain) != known.mean.shape:
            raise ValueError(
                f"The acquisition must return shape [outputs, fidelities, designs] = {known.mean.shape}, "
                f"not {jnp.shape(gain)}."
            )
        gain = jnp.asarray(gain, known.mean.dtype)
        return gain if found_feasible is None else jnp.where(found_feasible, gain, _feasibility_gain(known))

    return gains


def discounted(setup: Setup, state: State, points: Array, gain: Gain, spacing: float) -> tuple[Gain, Bool[Array, ""]]:
    """The gains less repeats and the risk of failure, and whether they told the points apart before that."""
    finite = jnp.isfinite(gain) & setup.fidelities.exists[:, :, None]
    gain = jnp.where(finite, jnp.maximum(gain, 0), 0)
    varies = jnp.any(jnp.where(finite, gain, jnp.inf).min(axis=2) < (1 - 1e-6) * gain.max(axis=2))
    varies |= finite.any() & ~gain.any()  # a model that is sure of everything has told them apart too
    ratio, at_top = neighbours.failure_ratio(setup, state, points)
    gain *= setup.method.risk.discount(jnp.maximum(ratio, at_top[None, None]))
    return jnp.where(neighbours.novel(setup, state, points, 0.0 if setup.listed else spacing), gain, 0), varies
