"""The optimiser's work in the pieces that the host compiles, so that asking and reading share the fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfosemo_jax._optimizer import ask, fitting, predict
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State, WarmStart
from mfosemo_jax._optimizer.surrogate import condition
from mfosemo_jax._optimizer.tracing import compiled
from mfosemo_jax._optimizer.units import Relative


class Assessment(NamedTuple):
    """How far the model can be trusted, in the terms of `predict`."""

    correlation: Float[Array, "outputs levels"]
    price_shares: Float[Array, "outputs levels"]
    leave_one_out: Relative


@compiled()
def screen(setup: Setup, state: State, candidates: Array) -> tuple[Array, Array]:
    """The suspect and the unverified values."""
    rows = fitting.screened(setup, state, candidates).rows
    return rows.suspect, rows.unverified


@compiled()
def fit(setup: Setup, state: State, reading: Array) -> tuple[Bool[Array, ""], WarmStart]:
    """Whether a fit was due before `reading` the model or before a query, and its result."""
    effort = jnp.where(
        reading, fitting.effort(setup, state, True), ask.needs_model(setup, state) * fitting.effort(setup, state, False)
    )
    return effort > 0, fitting.fitted(setup, state, effort).warm


@compiled()
def assess(setup: Setup, state: State) -> Assessment:
    """Conditions on the data once for all that a summary says about the model."""
    surrogate = condition(setup, state, searching=False)
    return Assessment(predict.correlations(surrogate), predict.price_shares(setup, state), predict.left_out(surrogate))
