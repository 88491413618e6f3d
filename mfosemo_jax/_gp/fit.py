"""Hyperparameters by L-BFGS on the marginal likelihood, times weak priors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from mfosemo_jax._gp.hyperprior import Parameters, hyperprior_for, penalty
from mfosemo_jax._gp.model import HIGHER_LEVELS, LOG_AMPLITUDE, RHO, Data, Model, gram, prior
from mfosemo_jax._gp.posterior import cholesky, invert

# A search that starts on the prior's peak at ρ = 1 seldom leaves it, so the second one starts beside it.
_SECOND_RHO = 0.7


class _Search(NamedTuple):
    parameters: Parameters
    loss: Array
    direction: Parameters
    step: Array
    memory: Any


def loss_and_gradient(model: Model, parameters: Parameters, data: Data) -> tuple[Array, Parameters]:
    """The negative log posterior of the parameters, up to a constant.

    The likelihood's gradient in K is (K⁻¹ − ααᵀ)/2, which is cheaper than differentiating the factorisation.
    """
    matrix, pull_back = jax.vjp(lambda values: gram(model, prior(model, values, data), data), parameters)
    factor = cholesky(matrix)
    whitener = invert(factor)
    white = whitener @ data.value
    alpha = white @ whitener
    (gradient,) = pull_back(0.5 * (whitener.T @ whitener - alpha[:, None] * alpha[None]))
    implausibility, slope = jax.value_and_grad(penalty, 1)(model, parameters)
    return 0.5 * white @ white + jnp.sum(jnp.log(jnp.diag(factor))) + implausibility, gradient + slope


def _descend(model: Model, start: Parameters, data: Data, evaluations: Int[Array, ""]) -> _Search:
    """One evaluation per trip: a step that does not lower the loss is shortened, so the last good fit is kept."""
    belief = hyperprior_for(start)
    lbfgs = optax.scale_by_lbfgs(memory_size=6)
    # The smaller a level's error term, the more sharply the data fix its ρ.
    unit = jnp.ones_like(start).at[:, RHO].set(jnp.minimum(1, 2 * jnp.exp(start[:, LOG_AMPLITUDE])))

    def trip(_: Array, search: _Search) -> _Search:
        trial = optax.apply_updates(search.parameters, -search.step * unit * search.direction)
        trial = jnp.clip(trial, belief.lower, belief.upper)
        loss, gradient = loss_and_gradient(model, trial, data)
        blocked = ((trial <= belief.lower) & (gradient > 0)) | ((trial >= belief.upper) & (gradient < 0))
        gradient = jnp.where(blocked, 0, gradient * unit)
        direction, memory = lbfgs.update(gradient, search.memory, trial / unit)
        direction = jnp.where(jnp.sum(direction * gradient) > 0, direction, gradient)
        direction /= jnp.maximum(1, jnp.max(jnp.abs(direction)))
        better = (loss < search.loss) & jnp.isfinite(direction).all()
        accepted = _Search(trial, loss, direction, jnp.ones_like(loss), memory)
        return optax.tree.where(better, accepted, search._replace(step=0.3 * search.step))

    zero = jnp.zeros((), start.dtype)
    first = _Search(start, zero + jnp.inf, jnp.zeros_like(start), zero, lbfgs.init(start))
    return jax.lax.fori_loop(0, evaluations, trip, first)


def fit(model: Model, previous: Parameters, data: Data, evaluations: Int[Array, ""]) -> Parameters:
    """Search from the previous fit and, to escape its basin, from the priors' modes. Keep the better."""
    fresh = jnp.asarray(hyperprior_for(previous).mode)
    starts = jnp.stack([previous, fresh if model.paper else fresh.at[HIGHER_LEVELS, RHO].set(_SECOND_RHO)])
    found = jax.vmap(lambda start: _descend(model, start, data, evaluations))(starts)
    return found.parameters[jnp.argmin(found.loss)]
