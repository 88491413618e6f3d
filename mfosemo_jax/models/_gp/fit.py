"""Hyperparameters that maximise the marginal likelihood times weak priors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from mfosemo_jax._arrays import diagonal, either, on_diagonal, reduced, take, where
from mfosemo_jax._precision import precise
from mfosemo_jax.models._data import Data
from mfosemo_jax.models._gp.hyperprior import Hyperprior, flattened
from mfosemo_jax.models._gp.linalg import inverse_root
from mfosemo_jax.models._gp.prior import Placed, mixed

Flat = Float[Array, " p"]


@jax.custom_vjp
def _misfit(correlations: Float[Array, "stationary n n"], rows: Placed, noise: Array, y: Float[Array, " n"]) -> Array:
    """−ln N(y; 0, K + σ²I), without its constant."""
    return _misfit_forward(correlations, rows, noise, y)[0]


@precise
def _misfit_forward(correlations: Array, rows: Placed, noise: Array, y: Array) -> tuple[Array, tuple[Any, ...]]:
    root = inverse_root(mixed(correlations, rows, rows) + on_diagonal(noise))
    white = y @ root
    return jnp.sum(0.5 * white**2 - jnp.log(diagonal(root))), (correlations, rows, root, root @ white)


@precise  # a backward rule is traced outside the context of its forward pass
def _misfit_backward(kept: tuple[Any, ...], weight: Array) -> tuple[Any, ...]:
    """The gradient in K is (K⁻¹ − ααᵀ)/2. It needs no derivative of the factorisation, and is symmetric."""
    correlations, rows, root, alpha = kept
    twice = weight * (root @ root.T - alpha[:, None] * alpha[None])
    scaled = twice[None] * rows.processes[:, None]
    by_rows = Placed(
        jnp.zeros_like(rows.x),
        jnp.einsum("sab,sb->sa", twice[None] * correlations, rows.processes),
        twice @ rows.features,
    )
    return 0.5 * scaled * rows.processes[:, :, None], by_rows, 0.5 * diagonal(twice), weight * alpha


_misfit.defvjp(_misfit_forward, _misfit_backward)


class Objective(NamedTuple):
    """The negative log posterior of the parameters, up to a constant, as a function of one flat vector."""

    loss: Callable[[Flat], Array]
    hyperprior: Hyperprior
    unravel: Callable[[Flat], Any]


def objective(covariance: Any, params: Any, data: Data) -> Objective:
    """The fit's objective for standardised data. `params` gives the shapes."""
    unravel = ravel_pytree(params)[1]
    flat = flattened(covariance.hyperprior(data), data.y.dtype)

    def loss(vector: Flat) -> Array:
        params, spread = unravel(vector), where(vector < flat.mode, flat.spread_below, flat.spread_above)
        penalty = 0.5 * jnp.sum(((vector - flat.mode) / spread) ** 2) - covariance.log_prior(params)
        prior = covariance._prior(params, data)
        return _misfit(prior.correlations(data.x, data.x), *prior.rows(data), data.y) + penalty

    return Objective(loss, flat, unravel)


class _Curvature(NamedTuple):
    """The last point and gradient, and the inverse Hessian as `scale` × `parts[0]` + `parts[1]`."""

    vector: Flat
    gradient: Flat
    scale: Array
    parts: Float[Array, "2 p p"]


def _scale_by_bfgs() -> optax.GradientTransformation:
    """The direction of `optax.scale_by_lbfgs` with a memory that has no end, as products and with no loop.

    The BFGS update is affine in the first guess, so that guess can be scaled anew at each step, as L-BFGS does.
    """

    def init(vector: Flat) -> _Curvature:
        parts = np.array([1, 0], vector.dtype)[:, None, None] * jnp.eye(len(vector), dtype=vector.dtype)[None]
        return _Curvature(vector, jnp.zeros_like(vector), jnp.zeros((), vector.dtype), parts)

    def update(gradient: Flat, last: _Curvature, vector: Flat) -> tuple[Flat, _Curvature]:
        s, y = vector - last.vector, gradient - last.gradient
        sy, yy, steepness = reduced(0, sums=[s * y, y * y, gradient**2])
        convex = (sy > 0) & (last.scale > 0)
        u, moved = where(convex, s / where(convex, sy, 1), 0), last.parts @ y
        along = (moved @ y + np.array([0, 1], y.dtype) * sy)[:, None] * u[None] / 2 - moved
        parts = last.parts + along[:, :, None] * u[None, None] + u[None, :, None] * along[:, None]
        first = where(last.scale > 0, last.scale, jax.lax.rsqrt(jnp.maximum(steepness, 1)))
        scale = where(convex, sy / where(convex, yy, 1), first)
        guessed, learned = parts @ gradient
        return scale * guessed + learned, _Curvature(vector, gradient, scale, parts)

    return optax.GradientTransformation(init, update)


def _descend(target: Objective, start: Flat, sizes: Flat, steps: Int[Array, ""]) -> tuple[Flat, Array]:
    """Projected BFGS, one evaluation a step. A step that does not lower the loss is shortened and tried again."""
    lower, upper, bfgs = target.hyperprior.lower, target.hyperprior.upper, _scale_by_bfgs()
    # The loop carries one vector, since each array of a carry compiles to kernels of its own.
    first, unpack = ravel_pytree((start, jnp.full((), jnp.inf, start.dtype), jnp.zeros_like(start), bfgs.init(start)))

    def advance(_: Array, carry: Array) -> Array:
        vector, least, move, known = unpack(carry)
        trial = jax.lax.clamp(lower, vector - move, upper)
        loss, gradient = jax.value_and_grad(target.loss)(trial)
        blocked = ((trial <= lower) & (gradient > 0)) | ((trial >= upper) & (gradient < 0))
        direction: Any
        direction, learned = bfgs.update(where(blocked, 0, gradient * sizes), known, trial / sizes)
        longest = jnp.max(jnp.abs(direction))
        accepted, shortened = (
            (trial, loss, sizes * direction / jnp.maximum(1, longest), learned),
            (vector, least, 0.3 * move, known),
        )
        return where((loss < least) & (longest < jnp.inf), ravel_pytree(accepted)[0], ravel_pytree(shortened)[0])

    return unpack(jax.lax.fori_loop(0, steps, advance, first))[:2]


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
        return where(value < least, vector, best), jnp.fmin(value, least), moved.astype(vector.dtype), state

    first = (start, jnp.full((), jnp.inf, start.dtype), start, optimizer.init(target.unravel(start)))
    return jax.lax.fori_loop(0, steps, advance, first)[:2]


def fit(covariance: Any, params: Any, data: Data, optimizer: Any, steps: Int[Array, ""], restart: Array) -> Any:
    """Search from `params`. With `restart`, BFGS also searches afresh, to escape a basin, and keeps the best."""
    target, previous = objective(covariance, params, data), ravel_pytree(params)[0]
    if optimizer is not None:
        return target.unravel(_follow(target, previous, optimizer, steps)[0])
    xp: Any = jnp if isinstance(target.hyperprior.mode, jax.Array) else np
    modes = jax.tree.map(lambda leaf: xp.asarray(leaf, previous.dtype), covariance.hyperprior(data).mode)
    afresh = covariance.restarts(modes, data)
    starts = jnp.stack([previous, *(ravel_pytree(each)[0] for each in afresh)])
    ones = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), params)

    def search(number: Array, best: tuple[Flat, Array]) -> tuple[Flat, Array]:
        start = take(starts, number)
        sizes = ravel_pytree(covariance._step_sizes(ones, target.unravel(start)))[0]
        found = _descend(target, start, sizes, steps)
        return either(found[1] < best[1], found, best)

    first = (previous, jnp.full((), jnp.inf, previous.dtype))
    return target.unravel(jax.lax.fori_loop(0, 1 + len(afresh) * restart.astype(jnp.int32), search, first)[0])
