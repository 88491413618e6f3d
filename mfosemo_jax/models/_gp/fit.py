"""Hyperparameters that maximise the marginal likelihood times weak priors, found with optax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp.hyperprior import Hyperprior
from mfosemo_jax.models._gp.linalg import cholesky, invert

Flat = Float[Array, " p"]


@jax.custom_vjp
def _misfit(matrix: Float[Array, "n n"], y: Float[Array, " n"]) -> Array:
    """−ln N(y; 0, matrix), without its constant."""
    return _misfit_forward(matrix, y)[0]


def _misfit_forward(matrix: Array, y: Array) -> tuple[Array, tuple[Array, Array]]:
    factor = cholesky(matrix)
    whitener = invert(factor)
    white = whitener @ y
    return 0.5 * white @ white + jnp.sum(jnp.log(jnp.diag(factor))), (whitener, white @ whitener)


def _misfit_backward(kept: tuple[Array, Array], weight: Array) -> tuple[Array, Array]:
    """The gradient in K is (K⁻¹ − ααᵀ)/2, which is cheaper than differentiating the factorisation."""
    whitener, alpha = kept
    return 0.5 * weight * (whitener.T @ whitener - alpha[:, None] * alpha[None]), weight * alpha


_misfit.defvjp(_misfit_forward, _misfit_backward)


class Objective(NamedTuple):
    """The negative log posterior of the parameters, up to a constant, as a function of one flat vector."""

    loss: Callable[[Flat], Array]
    hyperprior: Hyperprior
    unravel: Callable[[Flat], Any]


def objective(covariance: Any, params: Any, data: Data) -> Objective:
    """The fit's objective for standardised data. `params` gives the shapes."""
    unravel = ravel_pytree(params)[1]
    named = covariance._priors(data)
    flat = Hyperprior(*(np.concatenate([leaf.ravel() for leaf in part], dtype=data.y.dtype) for part in named))

    def loss(vector: Flat) -> Array:
        params, spread = unravel(vector), jnp.where(vector < flat.mode, flat.spread_below, flat.spread_above)
        penalty = 0.5 * jnp.sum(((vector - flat.mode) / spread) ** 2) - covariance._log_peaks(params)
        return _misfit(covariance._prior(params, data).gram(data), data.y) + penalty

    return Objective(loss, flat, unravel)


class _Search(NamedTuple):
    vector: Flat
    loss: Array
    direction: Flat
    step: Array
    history: Any


def _descend(target: Objective, start: Flat, sizes: Flat, steps: Int[Array, ""]) -> tuple[Flat, Array]:
    """Projected L-BFGS, one evaluation a step. A step that does not lower the loss is shortened and tried again."""
    lower, upper, lbfgs = target.hyperprior.lower, target.hyperprior.upper, optax.scale_by_lbfgs(memory_size=6)

    def advance(_: Array, search: _Search) -> _Search:
        trial = jnp.clip(search.vector - search.step * sizes * search.direction, lower, upper)
        loss, gradient = jax.value_and_grad(target.loss)(trial)
        blocked = ((trial <= lower) & (gradient > 0)) | ((trial >= upper) & (gradient < 0))
        gradient = jnp.where(blocked, 0, gradient * sizes)
        direction, history = lbfgs.update(gradient, search.history, trial / sizes)
        direction = jnp.where(jnp.sum(direction * gradient) > 0, direction, gradient)
        direction /= jnp.maximum(1, jnp.max(jnp.abs(direction)))
        better = (loss < search.loss) & jnp.isfinite(direction).all()
        accepted = _Search(trial, loss, direction, jnp.ones_like(loss), history)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), accepted, search._replace(step=0.3 * search.step))

    zero = jnp.zeros((), start.dtype)
    first = _Search(start, zero + jnp.inf, jnp.zeros_like(start), zero, lbfgs.init(start))
    return jax.lax.fori_loop(0, steps, advance, first)[:2]


def _follow(target: Objective, start: Flat, optimizer: Any, steps: Int[Array, ""]) -> tuple[Flat, Array]:
    """Apply a user's transformation to the named parameters, and keep the best point that it visits."""
    optimizer = optax.with_extra_args_support(optimizer)

    def loss(params: Any) -> Array:
        return target.loss(ravel_pytree(params)[0])

    def advance(_: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, least, vector, state = carry
        params = target.unravel(vector)
        value, gradient = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(gradient, state, params, value=value, grad=gradient, value_fn=loss)
        moved = jnp.clip(vector + ravel_pytree(updates)[0], target.hyperprior.lower, target.hyperprior.upper)
        return jnp.where(value < least, vector, best), jnp.fmin(value, least), moved.astype(vector.dtype), state

    first = (start, jnp.full((), jnp.inf, start.dtype), start, optimizer.init(target.unravel(start)))
    return jax.lax.fori_loop(0, steps, advance, first)[:2]


def fit(covariance: Any, params: Any, data: Data, optimizer: Any, steps: Int[Array, ""], restart: Array) -> Any:
    """Search from `params`. With `restart`, L-BFGS also searches afresh, to escape a basin, and keeps the best."""
    target, previous = objective(covariance, params, data), ravel_pytree(params)[0]
    if optimizer is not None:
        return target.unravel(_follow(target, previous, optimizer, steps)[0])
    afresh = covariance._restarts(target.unravel(jnp.asarray(target.hyperprior.mode)), data)
    starts = jnp.stack([previous, *(ravel_pytree(each)[0] for each in afresh)])
    ones = target.unravel(jnp.ones_like(previous))

    def search(number: Array, best: tuple[Flat, Array]) -> tuple[Flat, Array]:
        start = starts[number]
        sizes = ravel_pytree(covariance._step_sizes(ones, target.unravel(start)))[0]
        found, loss = _descend(target, start, sizes, steps)
        return jnp.where(loss < best[1], found, best[0]), jnp.minimum(loss, best[1])

    first = (previous, jnp.full((), jnp.inf, previous.dtype))
    return target.unravel(jax.lax.fori_loop(0, 1 + len(afresh) * restart.astype(jnp.int32), search, first)[0])
