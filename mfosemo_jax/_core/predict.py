"""Reading the posterior at given designs, and what was fitted."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfosemo_jax._arrays import where
from mfosemo_jax._core import outlook, units, update
from mfosemo_jax._core.method import Method
from mfosemo_jax._core.records import Diagnostics, Prediction, missing
from mfosemo_jax._core.spec import Spec
from mfosemo_jax._core.state import State
from mfosemo_jax._core.surrogate import Fitted, Surrogate, surrogate_of
from mfosemo_jax._core.units import Relative
from mfosemo_jax.models import Posterior, Transform

_AT_ONCE, _BATCH = 2048, 512
_INTERVAL = np.array([0, -1, 1]) * NormalDist().inv_cdf(0.95)


class Summary(NamedTuple):
    """The posterior's median, and half the distance between its values one deviation below and above."""

    median: Relative
    spread: Float[Any, "n outputs"]

    def to_user(self, spec: Spec, scale: Any) -> Prediction:
        return Prediction(units.to_user(spec, scale, self.median), scale[None, : self.spread.shape[1]] * self.spread)


class Assessment(NamedTuple):
    """How far the model can be trusted.

    Attributes:
        price_shares: Each level's price as a share of its output's top price, along the sampled Pareto sets.
        leave_one_out: Each value's median, and the two ends of its 90% interval, by the others: [3, n, outputs].
    """

    correlation: Float[Array, "outputs levels"]
    price_shares: Float[Array, "outputs levels"]
    leave_one_out: Relative


def summarize(model: Surrogate, mean: Array, std: Array, levels: Array | None = None) -> Summary:
    """Undo the warp for moments [outputs, n] of the first few outputs."""
    values, origin = model.relative(jnp.stack([mean, mean - std, mean + std], axis=1), levels)
    return Summary(Relative(values[0], origin), (values[2] - values[1]) / 2)


def _reported(model: Surrogate, points: Array, stated: Array) -> tuple[Array, Array]:
    if len(points) <= _AT_ONCE:
        return model.report(points, stated)
    mean, std = jax.lax.map(lambda point: model.report(point[None], stated), points, batch_size=_BATCH)
    return mean[:, :, 0].T, std[:, :, 0].T


def summary(method: Method, spec: Spec, state: State, fitted: Fitted, points: Any, stated: Any) -> Summary:
    """The posterior at one fidelity vector."""
    model = surrogate_of(method, spec, state, fitted)
    return summarize(model, *_reported(model, points, stated), spec.ladders.levels(stated))


def quantiles(
    method: Method, spec: Spec, state: State, fitted: Fitted, points: Any, stated: Any, probabilities: Any
) -> Relative:
    """The values [q, n, outputs] below which the user's value lies with these probabilities."""
    model = surrogate_of(method, spec, state, fitted)
    mean, std = _reported(model, points, stated)
    deviations = spec.signs.astype(std.dtype)[:, None] * jax.scipy.special.ndtri(probabilities)[None]
    return model.relative(mean[:, None] + std[:, None] * deviations[:, :, None], spec.ladders.levels(stated))


def predict(method: Method, spec: Spec, state: State, fitted: Fitted, designs: Any, stated: Array) -> Prediction:
    """`summary` at designs, in the user's units."""
    points = spec.domain.encoding.encode(designs, state.budget.dtype)
    return summary(method, spec, state, fitted, points, stated).to_user(spec, state.scale)


def user_quantiles(method: Method, spec: Spec, state: State, fitted: Fitted, designs: Any, *which: Array) -> Array:
    """`quantiles` at designs, in the user's units."""
    points = spec.domain.encoding.encode(designs, state.budget.dtype)
    return units.to_user(spec, state.scale, quantiles(method, spec, state, fitted, points, *which))


def _correlation(model: Surrogate) -> Float[Array, "outputs levels"]:
    return where(model.spec.buying.exists, model.correlation(), missing())


def correlation(method: Method, spec: Spec, state: State, fitted: Fitted) -> Float[Array, "outputs levels"]:
    """The correlation, over the space, of each fidelity with the top one."""
    return _correlation(surrogate_of(method, spec, state, fitted))


def _left_out(model: Surrogate) -> Relative:
    def one(posterior: Posterior, transform: Transform, sign: Array) -> Array:
        data, (mean, std) = posterior.data, posterior.leave_one_out()
        # A value that the model has not seen is predicted in the ordinary way.
        found, own = posterior.moments(data.x, data.x[:0]), (data.level, jnp.arange(len(mean)))
        mean = where(data.mask, mean, found.mean[own])
        variance = where(data.mask, std**2, found.variance[own] + posterior.noise_variance()[data.level])
        std = sign.astype(std.dtype) * jnp.sqrt(variance * posterior.variance_inflation()[data.level])
        return transform.unwarp(mean[None] + _INTERVAL.astype(std.dtype)[:, None] * std[None], data.level[None])

    values = jnp.moveaxis(model.posterior.map(one, model.transform, model.spec.signs), 0, 2)
    return Relative(values, jnp.take_along_axis(model.origin, model.data.level, axis=1, mode="clip").T)


def assess(method: Method, spec: Spec, state: State, fitted: Fitted) -> Assessment:
    """All that a summary says about the model."""
    model = surrogate_of(method, spec, state, fitted)
    prices = outlook.prices(method, spec, state)(state.warm.pool).mean(axis=2)
    return Assessment(_correlation(model), prices / spec.buying.at_top(prices)[:, None], _left_out(model))


def diagnostics(method: Method, spec: Spec, state: State) -> Diagnostics:
    """The parameters as they are, and their loss on the data as they are."""
    warm, data = state.warm, units.model_data(spec, state, state.rows.usable)
    loss = method.model.loss  # type: ignore[attr-defined]
    losses = update.warp_all(method, data, warm.warp)[1].map(lambda data, params: loss(params, data), warm.model)
    gain = where(warm.gain < 0, missing(), warm.gain)
    rows = state.rows
    return Diagnostics(
        warm.model, warm.warp, losses, gain, rows.suspect, rows.reason[jnp.argmax(where(rows.used, rows.id, -1))]
    )


def hint_beliefs(_: Method, spec: Spec, state: State) -> tuple[Array, Array, Array]:
    """`Hints.agreement`, and the belief that follows from it."""
    assert spec.hints is not None
    found = spec.hints.agreement(spec.domain.features, state.rows, spec.buying.top)
    return *found, spec.hints.belief(*found)
