"""Fitting each output's warp and model, when the schedule asks for it."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from mfosemo_jax._optimizer import units
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._optimizer.surrogate import output_data
from mfosemo_jax._optimizer.tracing import compiled
from mfosemo_jax.models import Data
from mfosemo_jax.models._scaling import warped


def first_parameters(setup: Setup, state: State) -> tuple[Any, Any]:
    """The parameters of the warps and of the models before any fit, each stacked over the outputs."""
    data, method, dtype = output_data(setup, state, state.rows.usable), setup.method, state.budget.dtype
    example = data.then(lambda data: data.replace(standardized=True))
    one = jax.tree.map(lambda leaf: leaf if leaf is data.x else leaf[0], data.tree)
    warps = [
        method.warp.init(one, output.warp, tuple(bounds.tolist()))
        for output, bounds in zip(setup.problem.outputs, units.bounds(setup).T, strict=True)
    ]
    params = jax.tree.map(lambda *leaves: jnp.stack(leaves), *warps), example.map(method.model.init)
    return jax.tree.map(lambda leaf: leaf.astype(dtype if leaf.dtype.kind == "f" else leaf.dtype), params)


def _fit(setup: Setup, state: State, effort: Array) -> State:
    warp, model, warm = setup.method.warp, setup.method.model, state.warm
    options = {"effort": effort} if "effort" in inspect.signature(model.fit).parameters else {}

    def one(data: Data, warp_params: Any, params: Any) -> tuple[Any, Any]:
        warp_params = warp.fit(warp_params, data, lambda trial: model.condition(params, trial).log_likelihood())
        return warp_params, model.fit(params, warped(data, warp.condition(warp_params, data)), **options)

    found = output_data(setup, state, state.rows.usable).map(one, warm.warp, warm.model)
    warps, models = jax.tree.map(lambda new, old: new.astype(old.dtype), found, (warm.warp, warm.model))
    return state._replace(warm=warm._replace(warp=warps, model=models, fitted=_counts(setup, state)))


def _counts(setup: Setup, state: State) -> Array:
    return state.rows.counts(state.rows.bought & state.rows.told[:, None], setup.fidelities.levels)


def refit(setup: Setup, state: State, wanted: Bool[Array, ""] | bool = True, *, eager: bool = False) -> State:
    """The state with its parameters fitted, if that is due.

    A fit that is not due is a loop of no trips, which costs nothing under vmap, where a conditional runs both branches.
    """
    effort = jnp.where(wanted, setup.method.refit(_counts(setup, state), state.warm.fitted, eager), 0)

    def once(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return jnp.bool_(False), _fit(setup, state._replace(warm=carry[1]), effort).warm

    return state._replace(warm=jax.lax.while_loop(lambda carry: carry[0], once, (effort > 0, state.warm))[1])


@compiled()
def fit(setup: Setup, state: State) -> State:
    """Bring the parameters up to date, for a user who is about to read the model."""
    return refit(setup, state, eager=True)
