"""Reading the posterior at given designs, and what was fitted."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real

from mfosemo_jax._optimizer import scoring, units
from mfosemo_jax._optimizer.records import Diagnostics, Prediction
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import State, Units
from mfosemo_jax._optimizer.surrogate import Surrogate, condition
from mfosemo_jax._optimizer.tracing import compiled
from mfosemo_jax._optimizer.units import Relative
from mfosemo_jax.models import Posterior, Transform

_AT_ONCE, _BATCH = 2048, 512
_INTERVAL = np.array([0, -1, 1]) * NormalDist().inv_cdf(0.95)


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
def summary(setup: Setup, state: State, points: Float[Any, "n d"], levels: Real[Any, " outputs"]) -> Summary:
    """The posterior at one fidelity vector."""
    surrogate = condition(setup, state, searching=False)
    return summarize(surrogate, *_reported(surrogate, points, levels), setup.ladders.levels(levels))


@compiled()
def quantiles(setup: Setup, state: State, points: Any, levels: Any, probabilities: Float[Any, " q"]) -> Relative:
    """The values [q, n, outputs] below which the user's value lies with these probabilities."""
    surrogate = condition(setup, state, searching=False)
    mean, std = _reported(surrogate, points, levels)
    deviations = units.signs(setup)[:, None] * jax.scipy.special.ndtri(probabilities)[None]
    return surrogate.relative(mean[:, None] + std[:, None] * deviations[:, :, None], setup.ladders.levels(levels))


@compiled()
def predict(setup: Setup, state: State, designs: Any, levels: Array) -> Prediction:
    """`summary` at designs, in the user's units."""
    return summary(setup, state, setup.encoding.encode(designs, state.budget.dtype), levels).to_user(setup, state.units)


@compiled()
def user_quantiles(setup: Setup, state: State, designs: Any, levels: Array, probabilities: Array) -> Array:
    """`quantiles` at designs, in the user's units."""
    points = setup.encoding.encode(designs, state.budget.dtype)
    return units.to_user(setup, state.units, quantiles(setup, state, points, levels, probabilities))


def correlations(surrogate: Surrogate) -> Float[Array, "outputs levels"]:
    """The correlation, over the space, of each fidelity with the top one."""
    return jnp.where(surrogate.setup.fidelities.exists, surrogate.correlation(), jnp.nan)


@compiled()
def correlation(setup: Setup, state: State) -> Float[Array, "outputs levels"]:
    """`correlations` of a state."""
    return correlations(condition(setup, state, searching=False))


def left_out(surrogate: Surrogate) -> Relative:
    """Each value's median, and the two ends of its 90% interval, by the other values: [3, n, outputs]."""
    sign = units.signs(surrogate.setup)

    def one(posterior: Posterior, transform: Transform, sign: Array) -> Array:
        data, (mean, std) = posterior.data, posterior.leave_one_out()
        # A value that the model has not seen is predicted in the ordinary way.
        found, own = posterior.moments(data.x, data.x[:0]), (data.level, jnp.arange(len(mean)))
        mean = jnp.where(data.mask, mean, found.mean[own])
        variance = jnp.where(data.mask, std**2, found.variance[own] + posterior.noise_variance()[data.level])
        std = sign * jnp.sqrt(variance * posterior.variance_inflation()[data.level])
        return transform.unwarp(mean[None] + _INTERVAL.astype(std.dtype)[:, None] * std[None], data.level[None])

    values = jnp.moveaxis(surrogate.posterior.map(one, surrogate.transform, sign), 0, 2)
    return Relative(values, jnp.take_along_axis(surrogate.data.origin, surrogate.data.level, axis=1, mode="clip").T)


def price_shares(setup: Setup, state: State) -> Float[Array, "outputs levels"]:
    """Each level's price as a share of its output's top price, by the cost model, along the sampled Pareto sets."""
    prices = scoring.prices(setup, state)(state.warm.pool).mean(axis=2)
    return prices / setup.fidelities.at_top(prices)[:, None]


@compiled()
def diagnostics(setup: Setup, state: State) -> Diagnostics:
    """The parameters as they are, and their loss on the data as they are."""
    model, warm = setup.method.model, state.warm

    def loss(posterior: Any, params: Any) -> Array:
        return model.loss(params, posterior.data) if hasattr(model, "loss") else -posterior.log_likelihood()

    losses = condition(setup, state, searching=False).posterior.map(loss, warm.model)
    return Diagnostics(params=warm.model, warp=warm.warp, loss=losses, gain=warm.gain, suspect=state.rows.suspect)
