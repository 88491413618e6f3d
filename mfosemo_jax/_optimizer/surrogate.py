"""The models of all outputs together. Here values change sign and unit, so that larger is better."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfosemo_jax._gp import fit, posterior
from mfosemo_jax._gp.model import HIGHER_LEVELS, KAPPA, LOG_AMPLITUDE, RHO, Data, membership, prior
from mfosemo_jax._gp.posterior import Moments, Posterior
from mfosemo_jax._gp.scaling import Scaling, scaling, standardize
from mfosemo_jax._optimizer.plan import Plan
from mfosemo_jax._optimizer.state import Memory, State

# Typical unknown noise in standardised units, by an output's `noise` setting. Even an exact simulator may be rough.
_LEARNED_NOISE: dict[object, float] = {None: 3e-3, "learn": 0.1}
# The parameters that the search doubts. Counting length scales too made it explore too much in six inputs.
_SEARCH_DOUBT = 4
_PAPER_REFIT_PERIOD = 5
# The default refits once the data have grown by a twelfth: at every step early on, when each value matters.
_REFIT_GROWTH = 12
_WARM_EVALUATIONS, _COLD_EVALUATIONS = 14, 50

_Result = TypeVar("_Result")


class Surrogate(NamedTuple):
    """Posteriors stacked over outputs, with the problem's reference and bounds in their standardised units."""

    posterior: Posterior
    scaling: Scaling
    reference: Float[Array, " objectives"]
    lower: Float[Array, " constraints"]
    upper: Float[Array, " constraints"]
    best_observed: Float[Array, " objectives"]


_DATA_AXES = Data(None, 0, 0, 0, 0, 0, 0)  # type: ignore[arg-type]


def _data(plan: Plan, state: State) -> Data:
    rows, dtype = state.rows, state.budget.dtype
    typical = np.array([[_LEARNED_NOISE.get(output.noise, 0.0)] for output in plan.problem.outputs], dtype)
    return Data(
        features=plan.encoding.features(jnp.clip(jnp.nan_to_num(rows.unit), -1e3, 1e3)),
        level=rows.fidelity.T,
        value=jnp.where(rows.finite, plan.sign[None] * rows.y, 0).T,
        mask=rows.finite.T,
        top=jnp.asarray(plan.menu.top),
        noise=jnp.broadcast_to(state.frame.noise[:, None], plan.menu.costs.shape),
        learned_noise=jnp.broadcast_to(typical, plan.menu.costs.shape),
    )


def refit(plan: Plan, state: State, wanted: Bool[Array, ""] | bool = True, *, eager: bool = False) -> Memory:
    """Fit the hyperparameters if they are due; with `eager`, if anything is new. The paper's schedule never changes.

    The schedule depends on the count alone, so that the seeds of a sweep refit together. A fit that is not due is a
    loop of no trips, which costs nothing under vmap, where a conditional would run both branches.
    """
    memory, told = state.memory, jnp.sum(state.rows.told, dtype=jnp.int32)
    period = _PAPER_REFIT_PERIOD if plan.paper else 1 if eager else jnp.maximum(1, memory.fitted_rows // _REFIT_GROWTH)
    due = wanted & (told >= jnp.where(memory.fitted_rows == 0, 1, memory.fitted_rows + period))
    cold = plan.paper | (4 * told > 5 * memory.fitted_rows)
    evaluations = jnp.where(due, jnp.where(cold, _COLD_EVALUATIONS, _WARM_EVALUATIONS), 0)

    def one(data: Data, parameters: Array, ratio: Array) -> tuple[Array, Array]:
        units = scaling(plan.model, data)
        change = ratio / units.ratio  # carries the last fit over to the new units
        level_of_row = np.append(np.arange(len(change)), [0, 0])  # detail and main effects are in the lowest's unit
        start = parameters.at[:, LOG_AMPLITUDE].add(jnp.log(change[level_of_row]))
        start = start.at[HIGHER_LEVELS, RHO : KAPPA + 1].multiply((change[1:] / change[:-1])[:, None])
        start = jnp.where(memory.fitted_rows > 0, start, parameters)
        return fit.fit(plan.model, start, standardize(data, units), evaluations), units.ratio

    parameters, ratio = jax.vmap(one, (_DATA_AXES, 0, 0))(_data(plan, state), memory.parameters, memory.ratio)
    fitted = Memory(parameters, ratio, told, memory.pool)
    return jax.tree.map(functools.partial(jnp.where, due), fitted, memory)


_POSTERIOR_AXES = Posterior(0, None, 0, 0, 0, 0)  # type: ignore[arg-type]


def over_outputs(plan: Plan, function: Callable[..., _Result], *axes: object) -> Callable[..., _Result]:
    """Map a function of `(model, posterior, ...)` over the outputs, which share their points."""
    return jax.vmap(functools.partial(function, plan.model), (_POSTERIOR_AXES, *axes))


def _doubt(member: Float[Array, "*outputs levels n"], parameters: int) -> Float[Array, "*outputs levels"]:
    """A factor on each level's variance, for the error in the fitted hyperparameters.

    As in Akaike's final prediction error, p parameters fitted to n values add p/n. A level inherits from those below.
    """
    count = member.sum(axis=-1)
    return 1 + jnp.cumsum(parameters * (count > 0) / jnp.maximum(count, 1), axis=-1)


def build(plan: Plan, state: State, *, searching: bool) -> Surrogate:
    """Condition on the data.

    When `searching`, pending and failed evaluations also shrink the variance, and few values widen it.
    """
    rows, count = state.rows, plan.objectives

    def one(data: Data, parameters: Array, ratio: Array, assumed: Array) -> tuple[Posterior, Scaling, Array]:
        units = scaling(plan.model, data, ratio)
        data = standardize(data, units)
        belief = prior(plan.model, parameters, data)
        if searching and not plan.paper:
            belief = belief.scaled(_doubt(membership(data), _SEARCH_DOUBT)[-1])
        best = jnp.max(jnp.where(data.mask & (data.level == data.top), data.value, -jnp.inf))
        return posterior.condition(plan.model, belief, data, assumed if searching else None), units, best

    posteriors, units, best = jax.vmap(one, (_DATA_AXES, 0, 0, 0), (_POSTERIOR_AXES, 0, 0))(
        _data(plan, state), state.memory.parameters, state.memory.ratio, (rows.attempted & ~rows.finite).T
    )
    centre, scale = at_top(plan, units.centre), at_top(plan, units.base[:, None] * units.ratio)
    return Surrogate(
        posterior=posteriors,
        scaling=units,
        reference=(state.frame.reference * plan.sign[:count] - centre[:count]) / scale[:count],
        lower=(state.frame.lower - centre[count:]) / scale[count:],
        upper=(state.frame.upper - centre[count:]) / scale[count:],
        best_observed=best[:count],
    )


def at_top(plan: Plan, table: Float[Array, "outputs levels *rest"]) -> Float[Array, "outputs *rest"]:
    """Each output's entry at its top fidelity."""
    if np.all(plan.menu.top == plan.menu.levels - 1):
        return table[:, -1]
    return jnp.stack([table[output, top] for output, top in enumerate(plan.menu.top.tolist())])


def moments(plan: Plan, surrogate: Surrogate, unit: Float[Array, "c d"]) -> Moments:
    """Every output's posterior at every fidelity."""
    return over_outputs(plan, posterior.moments, None)(surrogate.posterior, plan.encoding.features(unit))


def top_mean(plan: Plan, surrogate: Surrogate, unit: Float[Array, "c d"]) -> Float[Array, "outputs c"]:
    """Every output's posterior mean at its top fidelity."""
    return over_outputs(plan, posterior.top_mean, None)(surrogate.posterior, plan.encoding.features(unit))


def slack(plan: Plan, surrogate: Surrogate, values: Float[Array, "outputs c"]) -> Float[Array, "constraints c"]:
    """How far top-fidelity values lie inside the nearer bound of each constraint."""
    values = values[plan.objectives :]
    return jnp.minimum(values - surrogate.lower[:, None], surrogate.upper[:, None] - values)


def margin(plan: Plan, surrogate: Surrogate, found: Moments) -> Float[Array, "constraints c"]:
    """The slack of the posterior mean, in posterior deviations."""
    std = jnp.sqrt(at_top(plan, found.variance)[plan.objectives :])
    return slack(plan, surrogate, at_top(plan, found.mean)) / std


def reported_std(plan: Plan, surrogate: Surrogate, found: Moments) -> Float[Array, "outputs levels c"]:
    """The posterior deviation, widened for every hyperparameter that was fitted."""
    factor = _doubt(surrogate.posterior.member, 0 if plan.paper else plan.encoding.feature_count - LOG_AMPLITUDE)
    return jnp.sqrt(found.variance * factor[:, :, None])


def stored_units(plan: Plan, surrogate: Surrogate, mean: Array, std: Array) -> tuple[Array, Array]:
    """Undo the standardisation and the sign of [outputs, levels, c] tables."""
    units = surrogate.scaling
    scale = (units.base[:, None] * units.ratio)[:, :, None]
    return (units.centre[:, :, None] + scale * mean) * plan.sign[:, None, None], scale * std
