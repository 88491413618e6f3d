"""Fitting each output's warp and model, when the schedule asks for it."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfosemo_jax._optimizer import units
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._optimizer.surrogate import output_data
from mfosemo_jax._optimizer.tracing import compiled
from mfosemo_jax.models import Data
from mfosemo_jax.models._scaling import warped

# A fit may clear a suspect, as when it finds that the values want a logarithm. So the two take turns.
TURNS = 3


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
    return state.rows.counts(state.rows.usable, setup.fidelities.levels)


def _if(wanted: Array, function: Callable[[Any], Any], value: Any) -> Any:
    """A loop of one trip or none, which costs nothing under vmap when nobody wants it. A conditional always would."""
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.bool_(False), function(carry[1])), (wanted, value)
    )[1]


@compiled()
def outlying(setup: Setup, state: State) -> Float[Array, "outputs n"]:
    """The screen's candidates. Where there are none, no value is suspect."""
    if setup.method.screen is None:
        return jnp.zeros_like(state.rows.y.T)
    return output_data(setup, state, state.rows.finite).map(setup.method.screen.candidates)


def screened(setup: Setup, state: State, candidates: Array) -> State:
    """The state with the suspects among the `candidates` marked."""
    method, rows, screen = setup.method, state.rows, setup.method.screen
    assert screen is not None

    def one(data: Data, candidates: Array, objective: Array, wanted: Array, waiting: Array, warm: Any) -> Any:
        def predict(others: Data) -> tuple[Any, Array]:
            others = others.replace(pending=None)
            transform = method.warp.condition(warm[0], others)
            mean = method.model.condition(warm[1], warped(others, transform)).moments(data.x, data.x[:0]).mean
            return transform, jnp.take_along_axis(mean, data.level[None], 0, mode="clip")[0]

        return screen(data.replace(pending=waiting), candidates, predict, objective, wanted)

    def judge(_: Any) -> tuple[Array, Array]:
        (lower, upper), signed = state.units.bounds[:, None], units.signs(setup)[None] * rows.y
        wanted = (lower <= signed) & (signed <= upper) & jnp.isfinite(state.units.bounds).any(axis=0)[None]
        each = (jnp.arange(setup.outputs) < setup.objectives, wanted.T, (rows.bought & ~rows.finite).T, state.warm[:2])
        suspect, unverified = output_data(setup, state, rows.finite).map(one, candidates, *each)
        return suspect.T, unverified.T

    suspect, unverified = _if(candidates.any(), judge, (jnp.zeros_like(rows.suspect),) * 2)
    return state._replace(rows=rows._replace(suspect=suspect, unverified=unverified))


def effort(setup: Setup, state: State, eager: bool) -> Float[Array, ""]:
    """The share of a full fit that the schedule asks for."""
    return setup.method.refit(_counts(setup, state), state.warm.fitted, eager)


def fitted(setup: Setup, state: State, effort: Array) -> State:
    """The state after a fit of this share, which may be 0."""
    return state._replace(
        warm=_if(effort > 0, lambda warm: _fit(setup, state._replace(warm=warm), effort).warm, state.warm)
    )


def refit(setup: Setup, state: State, wanted: Bool[Array, ""] | bool = True, *, eager: bool = False) -> State:
    """The state with its suspects marked, and its parameters fitted to the other values if that is due."""

    def fit_if_due(state: State) -> tuple[Array, State]:
        share = jnp.where(wanted, effort(setup, state, eager), 0)
        return share > 0, fitted(setup, state, share)

    if setup.method.screen is None:
        return fit_if_due(state)[1]
    candidates = outlying(setup, state)

    def turn(carry: tuple[Any, Any, State]) -> tuple[Any, Any, State]:
        due, state = fit_if_due(screened(setup, carry[2], candidates))
        return carry[0] + 1, due & state.rows.suspect.any(), state

    return jax.lax.while_loop(
        lambda carry: carry[1] & (carry[0] < TURNS), turn, (jnp.int32(0), jnp.bool_(True), state)
    )[2]


@compiled()
def fit(setup: Setup, state: State) -> State:
    """Bring the parameters up to date, for a user who is about to read the model."""
    return refit(setup, state, eager=True)
