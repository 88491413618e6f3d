"""Reading the posterior at given designs, and what was fitted."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfosemo_jax._arrays import take, where
from mfosemo_jax._optimizer import units, update, values
from mfosemo_jax._optimizer.facts import Facts
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.records import Diagnostics, Prediction, missing
from mfosemo_jax._optimizer.spec import Spec
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._optimizer.units import Relative
from mfosemo_jax._optimizer.update import Fitted
from mfosemo_jax.models import GP, BoxCox, Posterior
from mfosemo_jax.models._surrogate import Surrogate
from mfosemo_jax.models._warps import Warp
from mfosemo_jax.pareto._dominance import volume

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
        correlation: Of each level with the top one, the hints' included.
        leave_one_out: Each value's median, and the two ends of its 90% interval, by the others: [3, n, outputs].
        hinted: What each level of the hints expects of each row's design, in the model's unit.
    """

    correlation: Float[Array, "outputs levels"]
    leave_one_out: Relative
    hinted: Float[Array, "outputs hints n"]


def relative(model: Surrogate, z: Float[Array, "k *batch"], levels: Array | None = None) -> Relative:
    """Values of the first k outputs, with the outputs last and beside their origins, ready for `units.to_user`."""
    return Relative(jnp.moveaxis(model.unwarp(z, levels, floored=True), 0, -1), model.origin(levels)[: len(z)])


def summarize(model: Surrogate, mean: Array, std: Array, levels: Array | None = None) -> Summary:
    """Undo the warp for moments [outputs, n] of the first few outputs."""
    found, origin = relative(model, jnp.stack([mean, mean - std, mean + std], axis=1), levels)
    return Summary(Relative(found[0], origin), (found[2] - found[1]) / 2)


def _moments(spec: Spec, model: Surrogate, points: Array, stated: Array) -> tuple[Array, Array]:
    at = spec.ladders.between(stated[None], points.dtype)[0] if spec.ladders.any else stated
    return model.predict(spec.domain.features(points), at)


def summary(method: Method, spec: Spec, state: State, fitted: Fitted, points: Any, stated: Any) -> Summary:
    """The posterior at one fidelity vector."""
    return summarize(fitted.model, *_moments(spec, fitted.model, points, stated), spec.ladders.levels(stated))


def quantiles(
    method: Method, spec: Spec, state: State, fitted: Fitted, points: Any, stated: Any, probabilities: Any
) -> Relative:
    """The values [q, n, outputs] below which the user's value lies with these probabilities."""
    mean, std = _moments(spec, fitted.model, points, stated)
    deviations = spec.signs.astype(std.dtype)[:, None] * jax.scipy.special.ndtri(probabilities)
    return relative(fitted.model, mean[:, None] + std[:, None] * deviations[:, :, None], spec.ladders.levels(stated))


def predict(method: Method, spec: Spec, state: State, fitted: Fitted, designs: Any, stated: Array) -> Prediction:
    """`summary` at designs, in the user's units."""
    points = spec.domain.encoding.encode(designs, state.budget.dtype)
    return summary(method, spec, state, fitted, points, stated).to_user(spec, state.scale)


def user_quantiles(method: Method, spec: Spec, state: State, fitted: Fitted, designs: Any, *which: Array) -> Array:
    """`quantiles` at designs, in the user's units."""
    points = spec.domain.encoding.encode(designs, state.budget.dtype)
    return units.to_user(spec, state.scale, quantiles(method, spec, state, fitted, points, *which))


def correlation(method: Method, spec: Spec, state: State, fitted: Fitted) -> Float[Array, "outputs levels"]:
    """The correlation, over the designs so far, of each fidelity with the top one."""
    found = fitted.model.each(lambda own: own.correlation())
    return where(spec.scheme.exists, found[:, : spec.scheme.levels], missing())


def assess(method: Method, spec: Spec, state: State, fitted: Fitted) -> Assessment:
    """All that a summary says about the model."""
    count = len(state.rows.used)

    def one(posterior: Posterior, warp: Warp, sign: Array) -> Assessment:
        data, (mean, std) = posterior.data, posterior.leave_one_out()
        ends = warp.unwarp(mean + _INTERVAL.astype(std.dtype)[:, None] * sign * std, data.level, floored=True)
        hinted = [posterior.predict(data.x[:count], level)[0] for level in range(spec.scheme.levels, data.levels)]
        left_out = Relative(ends[:, :count], take(warp.frame.origin, data.level[:count]))
        return Assessment(posterior.correlation(), left_out, jnp.array(hinted).reshape(-1, count))

    found = fitted.model.each(one, fitted.model.warps, spec.signs.astype(state.budget.dtype))
    return found._replace(leave_one_out=Relative(*(jnp.moveaxis(table, 0, -1) for table in found.leave_one_out)))


def suspects(method: Method, spec: Spec, state: State) -> Array:
    """The values [n, outputs] that the screen leaves out. Finding them needs no model."""
    return values.screened(method, spec, state).suspect


def diagnostics(method: Method, spec: Spec, state: State) -> Diagnostics:
    """The parameters as they are, and their loss on the data as they are."""
    rows, params, (updated, fitted) = state.rows, state.warm.params, update.update(method, spec, state, 0, True)
    model = fitted.model
    loss = -model.each(lambda own: own.log_likelihood())
    if isinstance(gp := method.model, GP):
        scores = params[:, BoxCox.PARAMETERS :]
        params = model.each(lambda own, scores: gp.hyperprior(own.data).params(scores), scores)
        loss += 0.5 * jnp.sum(scores**2, axis=1)
    gain, last = where(state.warm.gain < 0, missing(), state.warm.gain), jnp.argmax(where(rows.used, rows.id, -1))
    return Diagnostics(params, model.warps, loss, gain, updated.rows.suspect, rows.reason[last])


def hypervolume(_: Method, spec: Spec, state: State, y: Array | None, reference: Array | None) -> Float[Array, ""]:
    """Of the feasible measured designs, with no model. `y` takes the place of the values of the first few outputs."""
    facts, count, table = Facts(spec, state), spec.objectives, state.scale * state.rows.y
    table = table if y is None else table.at[:, : y.shape[1]].set(y)
    known = state.rows.usable & facts.at_top & jnp.isfinite(table)
    repeats, total = facts.by_design(known.astype(table.dtype)), facts.by_design(where(known, table, 0))
    signs, (lower, upper) = spec.signs.astype(table.dtype), jnp.asarray(spec.limits, table.dtype)
    mean = signs * total / jnp.maximum(repeats, 1)
    valid = (
        facts.in_space & jnp.all(repeats > 0, axis=1) & jnp.all(((lower <= mean) & (mean <= upper))[:, count:], axis=1)
    )
    corner = lower[:count] if reference is None else signs[:count] * reference
    if spec.goals is not None:
        goals = jnp.asarray(spec.goals, table.dtype)
        mean = jnp.minimum(mean[:, :count], 2 * goals - mean[:, :count])
        corner = corner if reference is None else where(jnp.isfinite(goals), goals - reference, corner)
    return volume(where(valid[:, None], mean[:, :count] - corner, 0))
