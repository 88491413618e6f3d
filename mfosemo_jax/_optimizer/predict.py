"""Reading the posterior at given designs, and what was fitted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mfosemo_jax._optimizer import units
from mfosemo_jax._optimizer.records import Diagnostics, Prediction
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State, Units
from mfosemo_jax._optimizer.surrogate import Surrogate, condition
from mfosemo_jax._optimizer.tracing import compiled
from mfosemo_jax._optimizer.units import Relative

_AT_ONCE, _BATCH = 2048, 512


class Summary(NamedTuple):
    """The posterior's median, and half the distance between its values one deviation below and above."""

    median: Relative
    spread: Float[Any, "n outputs"]

    def to_user(self, setup: Setup, scales: Units) -> Prediction:
        return Prediction(units.to_user(setup, scales, self.median), units.spread_to_user(scales, self.spread))


def summarize(surrogate: Surrogate, mean: Array, std: Array, levels: Array | None = None) -> Summary:
    """Undo the warp for moments [outputs, n] of the first few outputs."""
    values, origin = surrogate.relative(jnp.stack([mean, mean - std, mean + std], axis=1), levels)
    return Summary(Relative(values[0], origin), (values[2] - values[1]) / 2)


def _reported(surrogate: Surrogate, points: Array, levels: Array) -> tuple[Array, Array]:
    if len(points) <= _AT_ONCE:
        return surrogate.report(points, levels)
    mean, std = jax.lax.map(lambda point: surrogate.report(point[None], levels), points, batch_size=_BATCH)
    return mean[:, :, 0].T, std[:, :, 0].T


@compiled()
def summary(setup: Setup, state: State, points: Float[Any, "n d"], levels: Int[Any, " outputs"]) -> Summary:
    """The posterior at one fidelity vector."""
    surrogate = condition(setup, state, searching=False)
    return summarize(surrogate, *_reported(surrogate, points, levels), levels)


@compiled()
def quantiles(setup: Setup, state: State, points: Any, levels: Any, probabilities: Float[Any, " q"]) -> Relative:
    """The values [q, n, outputs] below which the user's value lies with these probabilities."""
    surrogate = condition(setup, state, searching=False)
    mean, std = _reported(surrogate, points, levels)
    deviations = units.signs(setup)[:, None] * jax.scipy.special.ndtri(probabilities)[None]
    return surrogate.relative(mean[:, None] + std[:, None] * deviations[:, :, None], levels)


@compiled()
def predict(setup: Setup, state: State, designs: Any, levels: Array) -> Prediction:
    """`summary` at designs, in the user's units."""
    return summary(setup, state, setup.encoding.encode(designs, state.budget.dtype), levels).to_user(setup, state.units)


@compiled()
def user_quantiles(setup: Setup, state: State, designs: Any, levels: Array, probabilities: Array) -> Array:
    """`quantiles` at designs, in the user's units."""
    points = setup.encoding.encode(designs, state.budget.dtype)
    return units.to_user(setup, state.units, quantiles(setup, state, points, levels, probabilities))


@compiled()
def correlation(setup: Setup, state: State) -> Float[Array, "outputs levels"]:
    """The correlation, over the space, of each fidelity with the top one."""
    return jnp.where(setup.fidelities.exists, condition(setup, state, searching=False).correlation(), jnp.nan)


@compiled()
def diagnostics(setup: Setup, state: State) -> Diagnostics:
    """The parameters as they are, and their loss on the data as they are."""
    model, warm = setup.method.model, state.warm

    def loss(posterior: Any, params: Any) -> Array:
        return model.loss(params, posterior.data) if hasattr(model, "loss") else -posterior.log_likelihood()

    losses = condition(setup, state, searching=False).posterior.map(loss, warm.model)
    return Diagnostics(params=warm.model, warp=warm.warp, loss=losses, gain=warm.gain, suspect=state.rows.suspect)
